"""Describes a query to its caller, while it runs and when it has stopped, and records what it read."""

import asyncio
import math
import os
from collections.abc import Callable, Coroutine, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np

from async_topk._errors import ScoreError, TopKError
from async_topk._history import append_query
from async_topk._history.history import Query as Record
from async_topk._result import Bill, Item, Progress, QueryError, Result, StopReason
from async_topk._scheduler.audit import Auditor
from async_topk._scheduler.background import Background
from async_topk._scheduler.observation import Lessons, lessons_of, observation_of
from async_topk._scheduler.query import Query
from async_topk._scheduler.source_warnings import source_warnings
from async_topk._scheduler.state import QueryState
from async_topk._scheduler.tuner import Observation, Receipt, Setup, Tuner
from async_topk._search.evidence import Evidence
from async_topk._search.search import MISSING, NO_ROWS, READ, Search
from async_topk._source import describe
from async_topk._types import Id, Ints

T = TypeVar("T")

# After the deadline, the answer is still worth this many seconds, or this share of the timeout, to a model.
_RANKING_GRACE = 0.1
_WRITING_GRACE = 0.05
# An attribute that is missing for this many candidates, and for all, is more likely asked for wrongly.
_SIZEABLE_QUERY, _FEWEST_MISSING = 20, 10
_NO_LESSONS = Lessons()


@dataclass
class _Findings:
    """Findings are what the cells of a stopped query show."""

    evidence: Evidence | None = None
    items: list[Item] = field(default_factory=list)
    exact: bool = False
    failed: dict[str, list[Id]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    lessons: Lessons = _NO_LESSONS


class Concluder:
    """The concluder turns a stopped query into its result, records it, and tells its tuner."""

    def __init__(self, setup: Setup, auditor: Auditor, record: str | os.PathLike[str] | None) -> None:
        self._setup = setup
        self._auditor = auditor
        self._path = record
        # It is there while a client that has an allowance for it is open.
        self.background: Background | None = None

    async def result_of(self, query: Query, linger: float = 0.0) -> Result:
        """Waits for the query to stop. However that ends, its span is closed and its tuner is told.

        If it is cancelled, the requests in flight get `linger` seconds to be answered.
        """
        outcome: Result | BaseException
        try:
            try:
                await query.state.stopped.wait()
            except asyncio.CancelledError:
                if linger:
                    await query.linger(linger)
                raise
            finally:
                await query.close()
            outcome = await self._conclude(query)
        except BaseException as error:
            outcome = error
            raise
        finally:
            query.span.end(query.bill, outcome)
            self._tell_tuner(query)
        return outcome

    async def abandon(self, query: Query) -> None:
        """Ends a query whose caller has left."""
        try:
            await query.close()
        finally:
            query.span.end(query.bill, asyncio.CancelledError())
            self._tell_tuner(query)

    async def learn_from(self, follow_up: Query) -> None:
        """Waits for a follow-up to stop, and passes on what it shows. Its warnings reach the log."""
        assert follow_up.earlier is not None
        state, stop_reason, lessons = follow_up.state, follow_up.earlier.state.stop_reason, _NO_LESSONS
        try:
            try:
                await state.stopped.wait()
            finally:
                await follow_up.close()
            if follow_up.error is None:
                lessons = await follow_up.in_turn(partial(lessons_of, state, record=True))
            await self._pass_on(follow_up, stop_reason, lessons)
        finally:
            follow_up.span.end(follow_up.bill, follow_up.error, lessons.recall)
            self._tell_tuner(follow_up, stop_reason)

    def _pass_on(self, query: Query, stop_reason: StopReason, lessons: Lessons) -> Coroutine[Any, Any, bool]:
        """Gives a query's lessons to the monitor and the tuner now. The rest is to be awaited."""
        state = query.state
        if (recall := lessons.recall_at_most) is not None:
            bound = "at most " if lessons.recall is None else ""
            state.emit("audit", message=f"recall {bound}{recall:.3g}")
            if query.tuner is None:
                self._auditor.watch(state, query.choice.strategy, recall)
        return self._stored(query, lessons, self._tell_tuner(query, stop_reason, lessons))

    async def _stored(self, query: Query, lessons: Lessons, told: asyncio.Future[Receipt] | None) -> bool:
        """Whether the query was recorded."""
        state = query.state
        recorded = bool(state.arguments.ids) and await self._record(query, lessons.record)
        receipt = None if told is None else await _before(state.deadline, told)
        if receipt is None:
            return recorded
        for warning in receipt.warnings:
            state.warn(warning, warning)
        return recorded or receipt.recorded

    async def _conclude(self, query: Query) -> Result:
        state, choice, bill = query.state, query.choice, query.bill
        arguments, stop_reason, cause = state.arguments, state.stop_reason, query.error
        if not isinstance(cause, ScoreError | None):
            raise cause
        found = _Findings(exact=not arguments.ids)
        if arguments.ids and cause is None:
            keep = self._path is not None or query.tuner is not None
            try:
                found = await _looked_at(query, partial(_findings, query, keep and query.in_full))
                stop_reason = state.stop_reason
            except ScoreError as error:
                cause = error
            except TimeoutError:
                found, stop_reason = _unranked(state), "timeout"
        stop_reason = "score_error" if cause else stop_reason
        for warning in (*_stop_warnings(state, stop_reason, found.items), *found.warnings):
            state.warn(warning, warning)
        lessons, recorded = found.lessons, False
        raises = cause is not None or (state.answer_is_spoiled and arguments.on_error == "raise")
        is_wanted = choice.audit or query.tuner is not None or self._path is not None
        background = self.background
        pass_on = partial(self._pass_on, query, stop_reason, lessons)
        if background is None or not background.follow_up(
            query, is_wanted=is_wanted and not raises, if_dropped=pass_on
        ):
            storing = pass_on()
            if background is None or background.is_behind:
                recorded = await storing
            else:
                background.keep(storing)
        caveats = [*choice.caveats, *lessons.drift]
        if choice.doubt and lessons.recall is None and not found.exact:
            caveats.append(choice.doubt)
        if arguments.ids:
            caveats[:0] = choice.strategy._caveats(state.supply.layout, len(arguments.ids), arguments.k)
        result = Result(
            items=found.items,
            stop_reason=stop_reason,
            exact=found.exact,
            cost_fraction=_fraction(state, bill.cost),
            bill=bill,
            warnings=(*state.warnings.values(), *caveats),
            failed=found.failed,
            calibrated=not caveats,
            audited_recall=lessons.recall,
            recorded=recorded,
            _evidence=found.evidence,
        )
        if cause is not None:
            raise QueryError(f"{cause} (the query had spent {bill.cost:g})", result) from cause
        if stop_reason == "source_error" and arguments.on_error == "raise":
            raise QueryError(str(state.failures), result) from next(iter(state.failures.first.values()))
        return result

    def _tell_tuner(
        self, query: Query, stop_reason: StopReason | None = None, lessons: Lessons = _NO_LESSONS
    ) -> asyncio.Future[Receipt] | None:
        """Does so only once for a query."""
        tuner, state = query.tuner, query.state
        query.tuner = None
        if tuner is None:
            return None
        observation = observation_of(query, stop_reason, lessons)
        return state.runtime.in_background(_observed(tuner, self._setup, observation))

    async def _record(self, query: Query, record: Record | None) -> bool:
        state, path = query.state, self._path
        if path is None:
            return False
        if record is None:
            if query.in_full:
                state.warn("record", "not recorded: the query was not read in full")
            # Even if it read every cell, it did so because of their values, which is a biased sample.
            elif not self._auditor.share and not isinstance(state.arguments.strategy, Tuner):
                state.warn("record", "not recorded: only Exhaustive() and audited queries make fair history")
            return False
        extras: dict[str, Any] = {"weights": record.weights, "tokens": record.tokens, "units": record.units}
        extras |= {"name": state.arguments.name, "passages": record.passages}
        names = state.supply.layout.names
        write = partial(append_query, path, state.arguments.ids, names, record.values, **extras)
        try:
            written = await _before(state.deadline, state.runtime.in_background(state.runtime.write(write)))
        except (OSError, TopKError) as error:
            state.warn("record", f"not recorded: {error}")
            return False
        if not written:
            state.warn("record", "not recorded yet: the history file is busy, and is written once it is free")
        return bool(written)


async def progress_of(query: Query, result: Result | None = None) -> Progress | None:
    """None if the query stopped before a snapshot could be taken."""
    state = query.state
    cost = state.ledger.bill().cost if result is None else result.cost

    def look() -> tuple[list[Item], list[Item], int]:
        evidence, proven = _evidence(state, state.audited or state.search)
        return (
            evidence.items(evidence.winners),
            evidence.items(proven[: len(evidence.winners)]),
            state.search.open_rows(),
        )

    items: list[Item] = []
    proven, open_rows = items, 0
    if result is None or not (result.exact or not result.items):
        try:
            items, proven, open_rows = await _looked_at(query, look)
        except (ScoreError, TimeoutError):
            if result is None:
                return None
    if result is not None:
        items, proven = result.items, result.items if result.exact else proven
        if result.stop_reason == "complete":
            open_rows = 0
    share = _fraction(state, cost)
    return Progress(
        items=items, proven=proven, cost=cost, cost_fraction=share, open_rows=open_rows, result=result
    )


async def _looked_at(query: Query, look: Callable[[], T]) -> T:
    """Only a model can be slow enough to threaten the deadline."""
    state = query.state
    if not state.supply.layout.scorer.slow or state.deadline == math.inf:
        return await query.in_turn(look)
    grace = _RANKING_GRACE * max(1.0, state.arguments.timeout)
    async with asyncio.timeout_at(state.deadline + grace):
        return await query.in_turn(look)


async def _before(deadline: float, work: asyncio.Future[T]) -> T | None:
    """The result of `work`, or None if it is not there in time. The work goes on either way."""
    left = deadline - asyncio.get_running_loop().time()
    await asyncio.wait([work], timeout=None if left == math.inf else max(left, _WRITING_GRACE))
    return work.result() if work.done() else None


async def _observed(tuner: Tuner, setup: Setup, observation: Observation) -> Receipt:
    try:
        return await tuner._observe(setup, observation)
    except Exception as error:
        # The answer is paid for, so it is not lost over this.
        return Receipt((f"the strategy could not take note of this query: {describe(error)}",))


def _findings(query: Query, record: bool) -> _Findings:
    query.replay_strategy()
    state, bill = query.state, query.bill
    search, found = state.search, _Findings()
    if record or query.tuner or state.audited or state.strategy._fitted_for():
        found.lessons = lessons_of(state, record=record)
    if state.audited is not None and not state.is_read_in_full:
        short_of_money = state.arguments.budget < math.inf and not state.failures and not search.pending
        why = "read only what the budget allowed" if short_of_money else "could not finish"
        found.warnings.append(f"the audit {why}, so the strategy's own answer stands")
        search = state.audited
    found.evidence, proven = _evidence(state, search)
    found.items = found.evidence.items(found.evidence.winners)
    found.exact = state.stop_reason == "complete" and len(proven) == search.k
    found.failed = found.evidence.failed_ids() if state.stop_reason == "source_error" else {}
    found.warnings += [*found.evidence.caveats, *search.caveats(), *_missing_everywhere(search, bill)]
    found.warnings += source_warnings(state, search, found.evidence.winners)
    for endpoint in state.runtime.listwise_endpoints:
        answered, read = (
            state.ledger.tallies[endpoint.column].answered,
            search.state[:, endpoint.column] >= READ,
        )
        if answered > 1 or (answered and found.exact and not read.all()):
            found.exact = False
            found.warnings.append(
                f"attribute {endpoint.name!r} is listwise, but its candidates did not all go in one request, "
                "so their values may not be comparable; raise batch_size, or give it fewer candidates"
            )
    return found


def _evidence(state: QueryState, search: Search) -> tuple[Evidence, Ints]:
    """The search's cells with its winners so far, and the rows of those that are proven."""
    whole = not state.answer_is_spoiled
    evidence = Evidence(search, state.arguments.ids, bounds_hold=state.bounds_hold, whole=whole)
    return evidence, search.proven() if whole and state.bounds_hold else NO_ROWS


def _unranked(state: QueryState) -> _Findings:
    if state.arguments.min_score > -math.inf:
        return _Findings(
            warnings=["the model did not score the candidates in time, so none reaches min_score"]
        )
    first = state.arguments.ids[: state.arguments.k]
    message = "the model did not score the candidates in time, so they are in the order given"
    return _Findings(items=[Item(id, 0.0, {}, estimated=True) for id in first], warnings=[message])


def _stop_warnings(state: QueryState, stop_reason: str, items: Sequence[Item]) -> Iterator[str]:
    if stop_reason in ("timeout", "budget"):
        for endpoint, fault in state.last_faults.items():
            yield f"the {stop_reason} was reached while attribute {endpoint.name!r} was failing: {fault}"
        if guessed := sum(item.estimated for item in items):
            yield f"the {stop_reason} was reached, so {guessed} of the {len(items)} scores are guesses"
        elif len(items) < state.arguments.k:
            yield f"the {stop_reason} was reached, so more candidates than these may reach min_score"


def _missing_everywhere(search: Search, bill: Bill) -> Iterator[str]:
    for column, (name, line) in enumerate(bill.attributes.items()):
        if line.missing >= _FEWEST_MISSING and search.rows >= _SIZEABLE_QUERY:
            cells = search.state[:, column]
            if not (cells == READ).any():
                count = np.count_nonzero(cells == MISSING)
                yield f"attribute {name!r} is missing for all {count} ids asked; check their type"


def _fraction(state: QueryState, cost: float) -> float:
    full_cost = state.supply.full_cost()
    return cost / full_cost if full_cost else 0.0
