"""Drives one query: asks its search for batches, starts their fetches, and decides when it is over."""

import asyncio
import math
from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from async_topk._errors import TopKError
from async_topk._result import Bill
from async_topk._scheduler.arguments import QueryArguments
from async_topk._scheduler.fetch.batch import BatchFetch
from async_topk._scheduler.fetch.single_flight import CachedFetch
from async_topk._scheduler.runtime import Fetch, Runtime
from async_topk._scheduler.state import QueryState
from async_topk._search.search import Batch
from async_topk._strategies.exhaustive import ExhaustiveSearch
from async_topk._types import Ints

T = TypeVar("T")

# A source that is slow to honour its cancellation is left to the client, so deadlines stay hard.
_CANCELLATION_WAIT = 0.05
# A snapshot reads every cell, so a large query takes one only after this share of them changed.
_SMALL_QUERY_CELLS = 100_000
_CHANGE_PER_SNAPSHOT = 0.02


class Query:
    bill: Bill

    def __init__(self, runtime: Runtime, arguments: QueryArguments, started: float, *, audit: bool) -> None:
        self.state = QueryState(runtime, arguments, started, self._wake, self.abort)
        self.error: BaseException | None = None
        self._runtime = runtime
        self._started = started
        self._audit = audit
        self._news = asyncio.Event()
        self._cells_shown = 0
        self._deadline: asyncio.TimerHandle | None = None
        self._grace: asyncio.TimerHandle | None = None
        keys = runtime.cache_keys
        self._namespaces = {e: keys.namespaces(e.group, arguments.context) for e in runtime.endpoints if keys}

    def start(self) -> None:
        state, runtime, arguments = self.state, self._runtime, self.state.arguments
        if not arguments.ids:
            state.stopped.set()
            return
        rows = len(arguments.ids)
        state.search = arguments.strategy._start(runtime.layout, rows, arguments.k, arguments.budget)
        runtime.queries[self] = None
        if state.deadline < math.inf:
            self._deadline = runtime.loop.call_at(state.deadline, self._guarded, self._time_out)
        self._wake()

    async def news(self) -> bool:
        """Waits for a change worth showing. False means that the query has stopped."""
        if not self.state.stopped.is_set():
            await self._news.wait()
            self._news.clear()
            self._cells_shown = self.state.cells_told
        return not self.state.stopped.is_set()

    def abort(self, error: BaseException) -> None:
        if not self.state.stopped.is_set():
            self.error = error
            self._stop()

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

    def _wake(self) -> None:
        if not self.state.stopped.is_set():
            self._runtime.dispatcher.wake(self)

    def _guarded(self, step: Callable[..., T], *arguments: object) -> T | None:
        # This runs in a loop callback, where an error would be logged and the caller left waiting.
        if self.state.stopped.is_set():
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
        if self._audit and not state.audited and state.search.done and not state.failures:
            state.audited, state.search = state.search, ExhaustiveSearch.continuing(state.search)
        if not state.winding_down:
            self._fill_free_slots()
        if state.winding_down:
            self._wind_down()
            return
        if self._grace is not None:
            self._grace.cancel()
            self._grace = None
        queued = self._runtime.dispatcher.queue(self)
        if not state.fetches and not (queued and self._lacks_only_a_slot()):
            if state.arguments.budget == math.inf:
                raise TopKError("the search stopped before it was done; this is a fault in async-topk")
            self._stop()

    def _fill_free_slots(self) -> None:
        batches = []
        while batch := self._reserve(self._runtime.dispatcher.room()):
            batches.append(batch)
        # Spare slots are handed out only now, so that spreading one batch cannot crowd out the next.
        for number, batch in enumerate(batches):
            endpoint = self._runtime.endpoint_of[batch.column]
            rivals = len(batches) - number if len(endpoint.slots.columns) > len(endpoint.group) else 1
            self._launch(batch, endpoint.slots.free // rivals)

    def _take_offer(self, room: Ints) -> bool:
        batch = None if self.state.winding_down else self._reserve(room)
        if batch is not None:
            self._launch(batch, spare_slots=0)
        if not self.state.fetches:
            self._wake()
        return batch is not None

    def _lacks_only_a_slot(self) -> bool:
        """Tells waiting from being out of money. Under load, the pools may never all be open at once."""
        if self.state.arguments.budget == math.inf:
            return True
        layout = self._runtime.layout
        batch = self._next_batch(layout.batch_sizes * layout.concurrency)
        if batch is not None:
            self.state.search.withdraw(*batch)
        return batch is not None

    def _next_batch(self, room: Ints) -> Batch | None:
        search = self.state.search
        if self.state.arguments.budget < math.inf:
            search.budget_left = self.state.ledger.left
            room = np.minimum(room, search.layout.prices.affordable(self.state.ledger.spendable))
        return search.next_batch(room)

    def _reserve(self, room: Ints) -> Batch | None:
        batch = self._next_batch(room)
        if batch is not None:
            prices, count = self._runtime.layout.prices, len(batch.rows)
            self._runtime.endpoint_of[batch.column].slots.take(prices.requests(batch.column, count))
            self.state.ledger.reserve(prices.cost(batch.column, count))
        return batch

    def _launch(self, batch: Batch, spare_slots: int) -> None:
        endpoint = self._runtime.endpoint_of[batch.column]
        pieces = endpoint.pieces(batch.rows, spare_slots)
        if extra := len(pieces) - self._runtime.layout.prices.requests(batch.column, len(batch.rows)):
            endpoint.slots.take(extra)
        namespaces = self._namespaces.get(endpoint)
        for rows in pieces:
            if namespaces:
                CachedFetch(self.state, batch.column, rows, namespaces).start()
            else:
                BatchFetch(self.state, batch.column, rows).start()

    def _wind_down(self) -> None:
        # Requests in flight are paid for. A short wait makes the bill certain and fills the cache.
        busy = [fetch.endpoint.patience() for fetch in self.state.fetches if fetch.busy]
        if not busy:
            self._stop()
        elif self._grace is None:
            self._grace = self._runtime.loop.call_later(max(busy), self._guarded, self._stop_if_wound_down)

    def _stop_if_wound_down(self) -> None:
        self._grace = None
        if self.state.winding_down:
            self._stop()
        else:
            self._wake()

    def _time_out(self) -> None:
        self.state.timed_out = True
        self._stop()

    def _stop(self) -> None:
        state = self.state
        state.timed_out |= self._runtime.loop.time() >= state.deadline
        state.stopped.set()
        self._news.set()
        for timer in (self._deadline, self._grace):
            if timer is not None:
                timer.cancel()
        self._runtime.queries.pop(self, None)
        self._runtime.dispatcher.dismiss(self)
        for fetch in state.fetches:
            fetch.cancel()


async def _until_cancelled_ones_end(fetches: Iterable[Fetch]) -> None:
    if tasks := [fetch.task for fetch in fetches if fetch.task.cancelling() or fetch.task.done()]:
        await asyncio.wait(tasks, timeout=_CANCELLATION_WAIT)
