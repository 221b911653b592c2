"""Reads some queries in full, to record them as history and to notice a strategy going stale."""

import random
import threading
import warnings
import weakref
from abc import abstractmethod
from collections import OrderedDict, deque
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import NamedTuple

import numpy as np

from async_topk._attribute import Attribute
from async_topk._errors import StaleStrategyWarning
from async_topk._history.history import Query as Record
from async_topk._result import StopReason
from async_topk._scheduler.state import QueryState
from async_topk._search.layout import Layout
from async_topk._search.pricing import spendable
from async_topk._search.replay import recall_of
from async_topk._search.saving import checksum
from async_topk._search.search import FAILED, MISSING, READ, UNREAD, Search
from async_topk._search.strategy import Strategy
from async_topk._strategies.exhaustive import Exhaustive, ExhaustiveSearch

_AUDITS_PER_FALSE_ALARM = 10_000
_STAKES = np.array([0.05, 0.1, 0.2, 0.4, 0.6, 0.8])
_MOST_MONITORS = 64


class Setup(NamedTuple):
    """What a client was made with."""

    attributes: tuple[Attribute, ...]
    score: object


@dataclass(frozen=True)
class Choice:
    """How one query is run. It is made before any value is seen, so that audits are a fair sample.

    audit: once the strategy is done, read the rest as far as the budget goes.
    caveats: sentences for the result, which then is not `calibrated`.
    """

    strategy: Strategy
    audit: bool = False
    caveats: tuple[str, ...] = ()


@dataclass(frozen=True)
class Observation:
    """What came of a query, also of one that failed or was cancelled (whose `stop_reason` is None).

    full_cost: what reading everything would have cost.
    drift: a sentence for each attribute whose values lay far outside the strategy's history.
    recall: that of the strategy's own answer, if the query was audited in full.
    recall_at_most: a bound on it, if the budget let the audit read only some rows.
    record: the query as history, if it was chosen to be read in full, and was.
    """

    choice: Choice
    k: int
    cost: float
    full_cost: float
    stop_reason: StopReason | None = None
    drift: tuple[str, ...] = ()
    recall: float | None = None
    recall_at_most: float | None = None
    record: Record | None = None


class Tuner(Strategy):
    """A strategy that picks another for each query, and learns from what comes of it.

    Clients on any number of loops and threads may call it at once. It watches its own audits, so the
    client raises no `StaleStrategyWarning` for them.
    """

    @abstractmethod
    async def _choose(self, setup: Setup, layout: Layout, rows: int, k: int, budget: float) -> Choice:
        """`layout` has the query's weights and prices. `Exhaustive()` reads the query in full.

        If this is still waiting when half of the query's time is gone, the query runs as an exact one.
        """

    @abstractmethod
    async def _observe(self, setup: Setup, observation: Observation) -> Sequence[str]:
        """Returns warnings for the result. The query waits for it until its deadline, and then goes on."""


class RecallMonitor:
    """A Shiryaev-Roberts detector that bets on each audit falling short of the target.

    While mean recall meets the target the bets are at best fair, whatever its distribution, so false
    alarms are on average at least `_AUDITS_PER_FALSE_ALARM` audits apart. A new bet starts at every
    audit, so a long healthy past does not delay the alarm. A recall that errs high only makes it safer.
    """

    def __init__(self, target: float, wealth: Sequence[float] = ()) -> None:
        self.target = target
        self.recent: deque[float] = deque(maxlen=10)
        self.wealth = np.array(wealth) if len(wealth) == len(_STAKES) else np.zeros(len(_STAKES))

    def alarmed_by(self, recall: float) -> bool:
        self.recent.append(recall)
        shortfall = (self.target - recall) / max(1 - self.target, 1e-3)
        self.wealth = (self.wealth + 1) * (1 + _STAKES * shortfall)
        if self.wealth.mean() < _AUDITS_PER_FALSE_ALARM:
            return False
        self.wealth[:] = 0
        return True


# By the attributes and by what a strategy holds, since both it and the client may be made anew for each call.
_monitors: weakref.WeakKeyDictionary[Attribute, OrderedDict[str, RecallMonitor]] = weakref.WeakKeyDictionary()
_monitoring = threading.Lock()


class Auditor:
    def __init__(self, setup: Setup, share: float) -> None:
        self.share = share
        self._setup = setup
        self._random = random.Random()

    def selects(self, strategy: Strategy) -> bool:
        return not isinstance(strategy, Exhaustive) and self._random.random() < self.share

    def watch(self, query: QueryState, strategy: Strategy, recall: float) -> None:
        if (target := strategy._recall_target()) is None:
            return
        key = checksum(type(strategy).__name__, strategy._to_json())
        with _monitoring:
            monitors = _monitors.setdefault(self._setup.attributes[0], OrderedDict())
            monitor = monitors[key] = monitors.pop(key) if key in monitors else RecallMonitor(target)
            if len(monitors) > _MOST_MONITORS:
                monitors.popitem(last=False)
            if not monitor.alarmed_by(recall):
                return
        message = (
            f"the strategy has gone stale: its recall is significantly under the target of {target:g} "
            f"({fmean(monitor.recent):.2f} in the last {len(monitor.recent)} audits); "
            "fit it again on recent history"
        )
        query.warn("stale", message)
        warnings.warn(message, StaleStrategyWarning, stacklevel=5)


def audit_search(finished: Search, money: float) -> Search:
    """Reads what a finished search left unread, or else the rows that are cheapest to finish.

    Those came closest to winning. The others are marked as failed, so that they are not asked for.
    """
    layout, state = finished.layout, finished.state
    columns = [group[0] for group in layout.in_full]
    unread = state[:, columns] == UNREAD
    if layout.prices.costs(columns, unread.sum(axis=0)).sum() > spendable(money):
        prices = unread @ layout.prices.amortized(finished.rows)[columns]
        order = np.lexsort((np.random.default_rng().random(finished.rows), prices))
        # A row's share of a request is only a mean, so one request of each kind is kept in hand.
        left_out = order[np.cumsum(prices[order]) > money - layout.prices.per_request[columns].sum()]
        finished.state = state.copy()
        finished.state[left_out] = np.where(state[left_out] == UNREAD, FAILED, state[left_out])
    search = ExhaustiveSearch.continuing(finished)
    finished.state = state
    return search


def audited_recall(own: Search, audit: Search) -> float:
    """The recall of the strategy's own answer among the rows whose scores are known."""
    known = np.ravel((audit.state[:, audit.layout.needed] >= READ).all(axis=1))
    winners = own.winners()
    scores = np.full(audit.rows, -np.inf)
    scores[known] = audit.scores_of(np.flatnonzero(known))
    # A winner that was accepted unfinished, and still is, gets the benefit of the doubt.
    scores[winners[~known[winners]]] = np.inf
    return recall_of(winners, scores, own.k)


def record_of(query: QueryState) -> Record | None:
    """The query as history, if every value was read."""
    search, arguments, names = query.search, query.arguments, query.search.layout.names
    if (search.state < READ).any():
        return None
    quotes = [quote for quote in query.supply.quotes.values() if quote.column not in arguments.known]
    tokens = {
        names[q.column]: q.expected_tokens() for q in quotes if q.sizes is not None and q.model.needs_sizes
    }
    units = {names[q.column]: usual for q in quotes if abs((usual := q.model.expected[2]) - 1) > 0.01}
    values = np.where(search.state == MISSING, np.nan, search.values)
    ids = tuple(map(str, arguments.ids))
    return Record("", ids, values, weights=arguments.weights, tokens=tokens or None, units=units or None)
