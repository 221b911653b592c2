"""Reads some queries in full, to record them as history and to notice a strategy going stale."""

import asyncio
import os
import random
import warnings
import weakref
from collections import deque
from statistics import fmean

import numpy as np

from async_topk._errors import StaleStrategyWarning, TopKError
from async_topk._history import append_query, check_recordable
from async_topk._scheduler.arguments import QueryArguments
from async_topk._scheduler.state import QueryState
from async_topk._search.layout import Layout
from async_topk._search.pricing import spendable
from async_topk._search.replay import recall_of
from async_topk._search.search import MISSING, READ, Search
from async_topk._strategies.exhaustive import Exhaustive

_AUDITS_PER_FALSE_ALARM = 10_000
_STAKES = np.array([0.05, 0.1, 0.2, 0.4, 0.6, 0.8])


class RecallMonitor:
    """A Shiryaev-Roberts detector that bets on each audit falling short of the target.

    While mean recall meets the target the bets are at best fair, whatever its distribution, so false
    alarms are on average at least `_AUDITS_PER_FALSE_ALARM` audits apart. A new bet starts at every
    audit, so a long healthy past does not delay the alarm.
    """

    def __init__(self, target: float) -> None:
        self.target = target
        self.recent: deque[float] = deque(maxlen=10)
        self._wealth = np.zeros(len(_STAKES))

    def alarmed_by(self, recall: float) -> bool:
        self.recent.append(recall)
        shortfall = (self.target - recall) / max(1 - self.target, 1e-3)
        self._wealth = (self._wealth + 1) * (1 + _STAKES * shortfall)
        if self._wealth.mean() < _AUDITS_PER_FALSE_ALARM:
            return False
        self._wealth[:] = 0
        return True


class Auditor:
    def __init__(self, share: float, path: str | os.PathLike[str] | None, layout: Layout) -> None:
        self._share = share
        self._path = path
        self._layout = layout
        self._random = random.Random()
        self._monitors: dict[int, RecallMonitor] = {}

    def check_history_file(self) -> None:
        if self._path is not None:
            check_recordable(self._path, self._layout.names)

    def selects(self, arguments: QueryArguments) -> bool:
        """Decided before any value is seen, so that the audited queries are a fair sample."""
        if isinstance(arguments.strategy, Exhaustive) or self._random.random() >= self._share:
            return False
        return self._layout.prices.full_cost(len(arguments.ids)) <= spendable(arguments.budget)

    def measure(self, query: QueryState, audited: Search) -> float:
        """The recall of the strategy's own answer, from a query that is now read in full."""
        recall = recall_of(audited.winners(), self._layout.scores(query.search.values), audited.k)
        query.emit("audit", message=f"recall {recall:.3g}")
        strategy = query.arguments.strategy
        target = strategy._recall_target()
        if target is None:
            return recall
        if id(strategy) not in self._monitors:
            self._monitors[id(strategy)] = RecallMonitor(target)
            weakref.finalize(strategy, self._monitors.pop, id(strategy), None)
        monitor = self._monitors[id(strategy)]
        if monitor.alarmed_by(recall):
            message = (
                f"the strategy has gone stale: its recall is significantly under the target of {target:g} "
                f"({fmean(monitor.recent):.2f} in the last {len(monitor.recent)} audits); "
                "fit it again on recent history"
            )
            query.warn("stale", message)
            warnings.warn(message, StaleStrategyWarning, stacklevel=4)
        return recall

    async def record(self, query: QueryState) -> bool:
        if self._path is None:
            return False
        if not query.audited and not isinstance(query.arguments.strategy, Exhaustive):
            # Even if it read every cell, it did so because of their values, which is a biased sample.
            if not self._share:
                query.warn("record", "not recorded: only Exhaustive() and audited queries make fair history")
            return False
        search = query.search
        if (search.state < READ).any():
            query.warn("record", "not recorded: the query was not read in full")
            return False
        values = np.where(search.state == MISSING, np.nan, search.values)
        try:
            await asyncio.to_thread(append_query, self._path, query.arguments.ids, self._layout.names, values)
        except (OSError, TopKError) as error:
            query.warn("record", f"not recorded: {error}")
            return False
        return True
