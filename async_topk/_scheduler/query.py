"""Drives one query: runs its search, in a thread where that takes long, and decides when it is over."""

import asyncio
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from async_topk._errors import TopKError
from async_topk._result import Bill
from async_topk._scheduler.arguments import QueryArguments
from async_topk._scheduler.launcher import Launcher
from async_topk._scheduler.runtime import Fetch, Runtime
from async_topk._scheduler.state import Phase, QueryState
from async_topk._scheduler.supply import Supply
from async_topk._scheduler.telemetry import QuerySpan
from async_topk._scheduler.tuner import Choice, Tuner
from async_topk._search.leftover import LeftoverSearch
from async_topk._search.problem import Problem
from async_topk._search.search import Search
from async_topk._strategies.audit import audit_fits, audit_search, audits_at_once, replayed
from async_topk._strategies.exhaustive import Exhaustive, ExhaustiveSearch
from async_topk._types import Ints

T = TypeVar("T")

# A source that is slow to honour its cancellation is left to the client, so deadlines stay hard.
_CANCELLATION_WAIT = 0.05
# A snapshot reads every cell, so a large query takes one only after this share of them changed.
_SMALL_QUERY_CELLS = 100_000
_CHANGE_PER_SNAPSHOT = 0.02


class Query:
    """A query takes its state through the phases, from the first search to the stop.

    `choice` says which strategy it runs, and whether it is audited. If a tuner made that choice, `tuner`
    holds it until it has been told the outcome. `bill` is set when the query is closed. With `audits_later`,
    the audit is left to a `FollowUp`.
    """

    bill: Bill
    span: QuerySpan
    in_background = False
    # The caller's query, if this one only goes on reading for it.
    earlier: "Query | None" = None

    def __init__(
        self,
        runtime: Runtime,
        number: int,
        started: float,
        arguments: QueryArguments,
        supply: Supply,
        choice: Choice,
        *,
        audits_later: bool = False,
    ) -> None:
        self.state = QueryState(
            runtime, number, started, arguments, supply, choice.strategy, self._wake, self.abort
        )
        self.choice = choice
        self.tuner = arguments.strategy if isinstance(arguments.strategy, Tuner) else None
        self.error: BaseException | None = None
        self._audit_is_due = choice.audit and not audits_later
        self._reads_at_once = False
        self._launcher = Launcher(self.state)
        self._runtime = runtime
        self._started = started
        self._news = asyncio.Event()
        self._cells_shown = 0
        # Replies may gather untold while the search only waits, unless they are many or are being shown.
        self._may_sleep = not (self.state.heavy or self.in_background)
        self._job: asyncio.Future[Any] | None = None
        self._deadline: asyncio.TimerHandle | None = None
        self._grace: asyncio.TimerHandle | None = None

    @property
    def in_full(self) -> bool:
        """Whether the query is meant to read everything, whatever its values."""
        return (
            self.state.audited is not None
            or self._reads_at_once
            or isinstance(self.choice.strategy, Exhaustive)
        )

    @property
    def whole_cost(self) -> float:
        """What was paid for the query, with any audit of it."""
        return self.bill.cost + (self.earlier.bill.cost if self.earlier else 0.0)

    def start(self) -> None:
        state, runtime, arguments = self.state, self._runtime, self.state.arguments
        rows, layout = len(arguments.ids), state.supply.layout
        try:
            if not layout.scorer.slow:
                self.choice.strategy._check(layout)
            if rows and not state.heavy:
                self._begin()
        except BaseException:
            state.ledger.close()
            raise
        self.span = QuerySpan(state.variables, type(arguments.strategy).__name__, rows, arguments.k)
        for warning in state.supply.warnings:
            state.warn(warning, warning)
        if not rows:
            self._stop()
            return
        runtime.queries[self] = None
        if state.deadline < math.inf:
            ranking = runtime.ranking_seconds(arguments.timeout)
            self._deadline = runtime.loop.call_at(state.deadline - ranking, self._time_out)
        if state.heavy:
            self._begin()

    async def news(self) -> bool:
        """Waits for a change worth showing. False means that the query has stopped."""
        self._may_sleep = False
        if not self.state.stopped.is_set():
            await self._news.wait()
            self._news.clear()
            self._cells_shown = self.state.cells_told
        return not self.state.stopped.is_set()

    async def in_turn(self, look: Callable[[], T]) -> T:
        """Calls a function that reads the search, while nothing else does."""
        if not self.state.heavy:
            return look()
        while self._job is not None:
            await asyncio.wait([self._job])
        return await asyncio.shield(self._work(look))

    def replay_strategy(self) -> None:
        """After the stop of a query that read everything at once, finds its strategy's own answer.

        This reads the search, so it must have the query's turn.
        """
        if self._reads_at_once:
            self.state.take_replay(replayed(self.choice.strategy, self.state.search))

    def abort(self, error: BaseException) -> None:
        if not self.state.stopped.is_set():
            self.error = error
            self._stop()

    def end_soon(self) -> None:
        """Sends nothing more, and stops once the replies that are paid for have come."""
        self.state.deadline = -math.inf
        if self.state.phase is not Phase.STARTING:
            self._wake()

    async def linger(self, seconds: float) -> None:
        """Once the caller has left, waits at most this long for replies, which make the bill certain.

        A local model is not waited for, since stopping it saves its work.
        """
        state = self.state
        if state.stopped.is_set() or all(fetch.endpoint.traits.local for fetch in state.fetches):
            return
        self.error = asyncio.CancelledError()
        if self._grace is not None:
            self._grace.cancel()
        self._grace = self._runtime.loop.call_later(seconds, self._grace_ended)
        self.end_soon()
        await state.stopped.wait()

    async def close(self) -> None:
        """Cancels the query if it still runs, and waits for what was cancelled to end."""
        state = self.state
        self.abort(asyncio.CancelledError())
        try:
            await _until_cancelled_ones_end(state.fetches)
            if self._runtime.cache is not None:
                # Leaving a request that only this query still waited for cancels that one in turn.
                await _until_cancelled_ones_end(self._runtime.fetches)
        finally:
            self.bill = state.ledger.bill()
            cancelled = isinstance(self.error, asyncio.CancelledError)
            outcome = "cancelled" if cancelled else "error" if self.error else state.stop_reason
            ids, seconds = len(state.arguments.ids), self._runtime.loop.time() - self._started
            state.emit("stop", ids=ids, cost=self.bill.cost, seconds=seconds, outcome=outcome)

    def use_free_slots(self) -> None:
        self._guarded(self._advance)

    def use_offer(self, room: Ints) -> bool:
        return bool(self._guarded(self._take_offer, room))

    def _begin(self) -> None:
        problem = self.state.supply.problem()
        if self.state.heavy:
            # This stands in, with nothing read, should the query stop before its own search is made.
            self.state.search = ExhaustiveSearch(problem)
        if self._audit_is_due and audits_at_once(problem):
            self._audit_is_due, self._reads_at_once = False, True
        phase = Phase.READING_AT_ONCE if self._reads_at_once else Phase.SEARCHING
        self._enter(phase, partial(self._first_search, problem))

    def _enter(self, phase: Phase, make_search: Callable[[], Search]) -> None:
        """Begins a phase with the search that belongs to it, which a heavy query makes in a thread."""
        state = self.state

        def take_over() -> None:
            state.search = make_search()

        state.enter(phase)
        if state.heavy:
            self._work(take_over)
        else:
            take_over()
            self._wake()

    def _first_search(self, problem: Problem) -> Search:
        strategy, supply = self.choice.strategy, self.state.supply
        if problem.layout.scorer.slow and self._runtime.checked.get(id(strategy)) is not strategy:
            strategy._check(problem.layout)
            self._runtime.checked[id(strategy)] = strategy
        if self._reads_at_once:
            return ExhaustiveSearch(problem)
        if any(free.cached for free in supply.free.values()):
            # A plan for a budget counts on mean prices, though the very values it needs may be in the cache.
            search = strategy._start(replace(problem, budget=math.inf, deadline=None))
            if (hits := supply.runs_for_free(search)) is not None:
                self.state.count_as_read(hits)
                return search
        return strategy._start(problem)

    def _start_audit(self) -> None:
        state = self.state
        self._audit_is_due = False
        if audit_fits(state.search):
            self._enter(Phase.AUDITING, partial(audit_search, state.search, state.ledger.left))
        else:
            state.warn("audit", "the audit was left out, since it would not have fitted into the timeout")
            self._wake()

    def _work(self, work: Callable[[], T]) -> asyncio.Future[T]:
        """Runs in a thread. Meanwhile the search is left alone, and replies wait in the state."""
        started = self._runtime.loop.time()

        def ended(job: asyncio.Future[T]) -> None:
            self._job, self.state.working = None, False
            self._runtime.timed_work(self._runtime.loop.time() - started)
            if error := (asyncio.CancelledError() if job.cancelled() else job.exception()):
                self.abort(error)
            self._wake()

        self.state.working = True
        self._job = self._runtime.in_thread(work)
        self._job.add_done_callback(ended)
        return self._job

    def _wake(self) -> None:
        state = self.state
        if state.phase is Phase.STOPPED:
            if not state.fetches:
                state.ledger.close()
        elif not (state.fetches and self._may_sleep and state.search.only_waits and not state.failures.first):
            self._runtime.dispatcher.wake(self)

    def _guarded(self, step: Callable[..., T], *arguments: object) -> T | None:
        # This runs in a loop callback, where an error would be logged and the caller left waiting.
        if self.state.stopped.is_set() or self.state.working:
            return None
        try:
            self.state.tell_search()
            return step(*arguments)
        except Exception as error:
            self.abort(error)
            return None

    def _advance(self) -> None:
        state = self.state
        cells, changed = state.search.state.size, state.cells_told - self._cells_shown
        if changed and (cells <= _SMALL_QUERY_CELLS or changed >= cells * _CHANGE_PER_SNAPSHOT):
            self._news.set()
        if not state.winding_down and not self._launcher.fill_free_slots():
            return
        if self._audit_is_due and state.done and not state.fetches_must_end:
            self._start_audit()
        elif state.search_is_busy and not state.fetches_must_end:
            state.search.budget_left = state.ledger.left
            self._work(state.search.work)
        elif state.winding_down:
            self._wind_down()
        else:
            self._wait()

    def _wait(self) -> None:
        """For replies or slots. With neither to wait for, the money or the time is gone."""
        state = self.state
        if self._grace is not None:
            self._grace.cancel()
            self._grace = None
        queued = self._queue_for_slots()
        if state.fetches or (queued and self._launcher.lacks_only_a_slot()):
            return
        if state.search.out_of_time:
            self._stop(timed_out=True)
        elif state.arguments.budget == math.inf:
            raise TopKError("the search stopped before it was done; this is a fault in async-topk")
        elif state.supply.is_uneven and state.phase is Phase.SEARCHING:
            self._enter(
                Phase.SPENDING_LEFTOVER, partial(LeftoverSearch, state.search, state.supply.most_prices)
            )
        else:
            self._stop()

    def _queue_for_slots(self) -> bool:
        """Arranges to be woken when there may be room again, and says whether any is lacking."""
        return self._runtime.dispatcher.queue(self)

    def _take_offer(self, room: Ints) -> bool:
        taken = not self.state.winding_down and self._launcher.fill_offer(room)
        if not self.state.fetches:
            self._wake()
        return taken

    def _wind_down(self) -> None:
        # Requests in flight are paid for. A short wait makes the bill certain and fills the cache.
        busy = [fetch.endpoint.patience() for fetch in self.state.fetches if fetch.busy]
        if not busy:
            self._stop()
        elif self._grace is None:
            self._grace = self._runtime.loop.call_later(max(busy), self._grace_ended)

    def _grace_ended(self) -> None:
        self._grace = None
        self._guarded(lambda: self._stop() if self.state.winding_down else self._wake())

    def _time_out(self) -> None:
        now, timeout = self._runtime.loop.time(), self.state.arguments.timeout
        for fetch in self.state.fetches:
            fetch.endpoint.round_trips.observe_cut_off(len(fetch.rows), now - fetch.started, timeout)
        # Replies that have just arrived are told first, if the search is free to hear them.
        self._guarded(partial(self._stop, timed_out=True))
        if not self.state.stopped.is_set():
            self._stop(timed_out=True)

    def _stop(self, *, timed_out: bool = False) -> None:
        state = self.state
        state.stop(timed_out=timed_out or self._runtime.loop.time() >= state.deadline)
        self._news.set()
        for timer in (self._deadline, self._grace):
            if timer is not None:
                timer.cancel()
        self._runtime.queries.pop(self, None)
        if not self.in_background:
            self._runtime.last_answered = self._runtime.loop.time()
        self._runtime.dispatcher.dismiss(self)
        for fetch in state.fetches:
            fetch.cancel()
        self._wake()


async def _until_cancelled_ones_end(fetches: Iterable[Fetch]) -> None:
    if tasks := [fetch.task for fetch in fetches if fetch.task.cancelling() or fetch.task.done()]:
        await asyncio.wait(tasks, timeout=_CANCELLATION_WAIT)
