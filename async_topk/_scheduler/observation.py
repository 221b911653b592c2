"""Works out what a stopped query teaches: its record for the history, and its news for a tuner."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from async_topk._history.history import Query as Record
from async_topk._result import StopReason
from async_topk._scheduler.endpoint.endpoint import Endpoint
from async_topk._scheduler.query import Query
from async_topk._scheduler.runtime import Runtime
from async_topk._scheduler.state import QueryState
from async_topk._scheduler.tuner import Observation, ScoredRows, Tuner
from async_topk._search.search import FAILED, READ, Search
from async_topk._strategies.audit import audited_recall
from async_topk._types import Floats, Ints

# A candidate that a source refuses can never win, so a query is whole without it. If more than this share
# fail, the fault is the source's.
_MOST_REFUSED = 0.1
# A correlation over fewer rows is mostly noise, and one over more is hardly better.
_FEWEST_SAMPLED, _MOST_SAMPLED = 5, 128
# The values that a client remembers having been asked for, to know what a cache would have held.
_MOST_REMEMBERED, _MOST_REMEMBERED_ROWS = 200_000, 2000


@dataclass(frozen=True)
class Lessons:
    """Lessons are what a query's cells show beyond its answer. `Observation` describes most of the fields.

    recall: that of the strategy's own answer, if the query was audited in full.
    record: the query as history, if every value was read.
    part: the rows of which every value was read. Only a tuner learns from a query that lacks some.
    """

    drift: tuple[str, ...] = ()
    recall: float | None = None
    recall_at_most: float | None = None
    record: Record | None = None
    part: Record | None = None
    coverage: float = 0.0
    finished: bool = False
    sample: ScoredRows | None = None


def lessons_of(state: QueryState, *, record: bool) -> Lessons:
    """This reads the search, so it must have the query's turn. `record` says whether history is wanted."""
    search, own = state.search, state.audited or state.search
    is_tuned = isinstance(state.arguments.strategy, Tuner)
    recall = None
    if state.audited is not None and (state.is_read_in_full or is_tuned or not state.failures):
        recall = audited_recall(own, search)
    drift: list[str] = []
    fitted = state.strategy._fitted_for()
    if fitted and search.k < search.rows:
        drift = fitted.caveats(own)
    finished = state.stop_reason == "complete" or (state.stop_reason == "source_error" and own.done)
    part, coverage, is_whole = None, 0.0, False
    # A plan that was cut short never came to its audit, but what it read is all that an audit could have.
    if record or (is_tuned and not finished):
        at_hand = search.state >= READ
        at_hand[:, list(state.arguments.known)] = True
        rows = np.flatnonzero(at_hand.all(axis=1))
        is_whole = len(rows) == search.rows
        if is_whole or (is_tuned and len(rows)):
            part, coverage = _record_of(state, rows), _coverage(state, len(rows))
    return Lessons(
        drift=tuple(drift),
        recall=recall if recall is not None and state.is_read_in_full else None,
        recall_at_most=recall,
        record=part if record and is_whole else None,
        part=part,
        coverage=coverage,
        finished=finished,
        sample=_sample_of(state, own) if is_tuned and fitted else None,
    )


def observation_of(query: Query, stop_reason: StopReason | None, lessons: Lessons) -> Observation:
    """`stop_reason` is None for a query that failed or was cancelled."""
    # A query whose rest was read in the background is observed once, through its follow-up.
    state, choice, asked = query.state, query.choice, (query.earlier or query).state
    arguments = asked.arguments
    # An audit is left out if it would not fit the timeout or the background allowance.
    was_tried = query.in_full or (choice.audit and not lessons.finished)
    in_full = bool(arguments.ids) and was_tried
    obstacle = ""
    if in_full and lessons.coverage < 1 and stop_reason not in (None, "score_error"):
        obstacle = _obstacle(state, stop_reason)
    return Observation(
        choice,
        len(arguments.ids),
        arguments.k,
        arguments.budget,
        query.whole_cost,
        _plain_cost(asked),
        finished=lessons.finished,
        in_full=in_full,
        obstacle=obstacle,
        record=lessons.part if in_full else None,
        coverage=lessons.coverage,
        drift=lessons.drift,
        recall_at_most=lessons.recall_at_most,
        sample=lessons.sample,
    )


def _obstacle(state: QueryState, stop_reason: StopReason | None) -> str:
    if state.failures:
        return "source_error"
    if stop_reason in ("budget", "timeout"):
        return str(stop_reason)
    # The answer was complete, and only its audit was cut short.
    return "budget" if state.supply.full_cost() > state.arguments.budget else "timeout"


def _coverage(state: QueryState, read_rows: int) -> float:
    search = state.search
    refused = int(np.count_nonzero((search.state == FAILED).any(axis=1))) if state.failures else 0
    if refused > max(_MOST_REFUSED * search.rows, 1):
        refused = 0
    return read_rows / (search.rows - refused)


def _sample_of(state: QueryState, search: Search) -> ScoredRows | None:
    rows = search.finished_rows()
    rows = rows[:: len(rows) // _MOST_SAMPLED + 1]
    rows = rows[(search.state[rows][:, search.layout.needed] >= READ).all(axis=1)]
    if len(rows) < _FEWEST_SAMPLED:
        return None
    return ScoredRows.of(
        _values_of(state, search, rows), search.scores_of(rows), rows, search.problem.passages
    )


def _values_of(state: QueryState, search: Search, rows: Ints) -> Floats:
    """NaN stands for one that is unread or missing. Known values count even if the search ignored them."""
    values = np.where(search.state[rows] == READ, search.values[rows], np.nan)
    for column, known in state.arguments.known.items():
        values[:, column] = known[rows]
    return values


def _record_of(query: QueryState, rows: Ints) -> Record:
    search, arguments, names = query.search, query.arguments, query.search.layout.names
    quotes = [quote for quote in query.supply.quotes.values() if quote.column not in arguments.known]
    metered = [quote for quote in quotes if quote.sizes is not None and quote.model.needs_sizes]
    tokens = {names[quote.column]: quote.expected_tokens()[rows] for quote in metered}
    units = {names[q.column]: usual for q in quotes if abs((usual := q.model.expected[2]) - 1) > 0.01}
    passages = search.problem.passages
    if passages is not None and len(rows) < search.rows:
        passages = passages.take(rows)
    return Record(
        arguments.name or "",
        tuple(map(str, query.ids_of(rows))),
        _values_of(query, search, rows),
        weights=arguments.weights,
        tokens=tokens or None,
        units=units or None,
        passages=passages,
    )


def _plain_cost(state: QueryState) -> float:
    """What the query would have cost a client that reads no predictors and all the other values."""
    supply, rows = state.supply, len(state.arguments.ids)
    if not rows:
        return 0.0
    prices, cost = supply.prices_without_cache(), 0.0
    for group in supply.layout.needed_groups():
        endpoint = state.runtime.endpoint_of[group[0]]
        cost += prices.cost(group[0], round(rows * (1 - _cached_share(state, endpoint))))
    return cost


class _Asked:
    """This remembers which values a client's latest queries had among their candidates."""

    def __init__(self) -> None:
        self._newer: set[int] = set()
        self._older: set[int] = set()

    def share_seen(self, keys: Sequence[int]) -> float:
        """The share of these keys that it had been shown before."""
        seen = sum(key in self._newer or key in self._older for key in keys)
        if len(self._newer) > _MOST_REMEMBERED // 2:
            self._older, self._newer = self._newer, set()
        self._newer.update(keys)
        return seen / len(keys)


_asked: weakref.WeakKeyDictionary[Runtime, _Asked] = weakref.WeakKeyDictionary()


def _cached_share(state: QueryState, endpoint: Endpoint) -> float:
    """The share of a query's values that the cache would hold, had every earlier query been read in full."""
    namespaces, arguments = state.supply.namespaces.get(endpoint), state.arguments
    if not namespaces:
        return 0.0
    labels = arguments.texts if endpoint.uses_texts and arguments.texts else arguments.ids
    keys = [hash((namespaces, label)) for label in labels[:_MOST_REMEMBERED_ROWS]]
    seen = _asked.setdefault(state.runtime, _Asked()).share_seen(keys)
    tally = state.ledger.tallies.get(endpoint.column)
    if tally is None or not tally.free_ids:
        return 0.0  # Whatever was stored for these candidates has expired.
    if seen * len(labels) >= tally.free_ids:
        return seen
    # Other clients have filled the cache, so the values that were asked for stand for the rest.
    return max(seen, tally.free_ids / (tally.free_ids + tally.ids))
