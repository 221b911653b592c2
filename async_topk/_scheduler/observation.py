"""Works out what a stopped query teaches: its record for the history, and its news for a tuner."""

from dataclasses import dataclass

import numpy as np

from async_topk._history.history import Query as Record
from async_topk._result import StopReason
from async_topk._scheduler.query import Query
from async_topk._scheduler.state import QueryState
from async_topk._scheduler.tuner import Observation
from async_topk._search.search import MISSING, READ
from async_topk._strategies.audit import audited_recall


@dataclass(frozen=True)
class Lessons:
    """Lessons are what a query's cells show beyond its answer. `Observation` describes the fields."""

    drift: tuple[str, ...] = ()
    recall: float | None = None
    recall_at_most: float | None = None
    record: Record | None = None


def lessons_of(state: QueryState, *, record: bool) -> Lessons:
    """This reads the search, so it must have the query's turn. `record` says whether history is wanted."""
    search, own = state.search, state.audited
    recall = None
    if own is not None and (state.is_read_in_full or not state.failures):
        recall = audited_recall(own, search)
    drift: list[str] = []
    if (fitted := state.strategy._fitted_for()) and fitted.profile and search.k < search.rows:
        drift = fitted.profile.caveats(own or search)
    return Lessons(
        drift=tuple(drift),
        recall=recall if state.is_read_in_full else None,
        recall_at_most=recall,
        record=_record_of(state) if record else None,
    )


def observation_of(query: Query, stop_reason: StopReason | None, lessons: Lessons) -> Observation:
    state = query.state
    return Observation(
        query.choice,
        state.arguments.k,
        query.whole_cost,
        state.supply.full_cost(),
        stop_reason,
        **vars(lessons),
    )


def _record_of(query: QueryState) -> Record | None:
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
    return Record(
        arguments.name or "",
        ids,
        values,
        weights=arguments.weights,
        tokens=tokens or None,
        units=units or None,
        passages=search.problem.passages,
    )
