"""One running query: joins a search to the endpoints, and decides when it is over."""

import asyncio
import contextvars
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from async_topk._bill import Bill
from async_topk._deciding.exhaustive import ExhaustiveSearch
from async_topk._deciding.search import Search
from async_topk._errors import SourceError, TopKError
from async_topk._events import EventKind
from async_topk._paying.endpoint import Endpoint
from async_topk._paying.errand import Errand
from async_topk._paying.faults import Faults
from async_topk._paying.launcher import fill_free_slots, fill_offer, lacks_only_a_slot
from async_topk._paying.ledger import Ledger
from async_topk._paying.order import Order
from async_topk._paying.runtime import Runtime
from async_topk._result import StopReason
from async_topk._types import Floats, Id, Ints

T = TypeVar("T")

# A source that is slow to honour its cancellation is left to the client, so deadlines stay hard.
_CANCELLATION_WAIT = 0.05
# A snapshot reads every cell, so a large query takes one only after this share of them changed.
_SMALL_QUERY_CELLS = 100_000
_CHANGE_PER_SNAPSHOT = 0.02


class Query:
    search: Search
    bill: Bill

    def __init__(self, runtime: Runtime, order: Order, started: float, *, audit: bool) -> None:
        self.runtime = runtime
        self.order = order
        self.started = started
        self.number = next(runtime.query_numbers)
        self.ledger = Ledger(runtime.layout, order.budget, runtime.ledger)
        self.faults = Faults()
        self.warnings: dict[object, str] = {}
        self.bounds_hold = True
        self._timed_out = False
        self.error: BaseException | None = None
        # The strategy's own finished search, once an audit has taken over from it.
        self.audited: Search | None = None
        self.errands: dict[Errand, None] = {}
        self.stopped = asyncio.Event()
        self._cells_told = 0
        # Sources see the caller's context variables, such as a trace id, whoever freed the slot.
        self.variables = contextvars.copy_context()

        self._audit = audit
        self._ids = np.fromiter(order.ids, object, len(order.ids))
        self._inbox: defaultdict[int, list[tuple[Ints, Floats]]] = defaultdict(list)
        self._news = asyncio.Event()
        self._cells_shown = 0
        self._deadline: asyncio.TimerHandle | None = None
        self._grace: asyncio.TimerHandle | None = None
        store = runtime.store
        self.namespaces = {e: store.namespaces(e.group, order.context) for e in runtime.endpoints if store}
        if not order.ids:
            self.stopped.set()
            return
        self.search = order.strategy._start(runtime.layout, len(order.ids), order.k, order.budget)
        runtime.queries[self] = None
        if order.timeout < math.inf:
            self._deadline = runtime.loop.call_at(started + order.timeout, self._guarded, self._time_out)
        self.wake()

    @property
    def winding_down(self) -> bool:
        """Whether no further attempt may start."""
        if self.stopped.is_set() or (self.faults and (self.audited or not self.order.degrade)):
            return True
        late = self._deadline is not None and self.runtime.loop.time() >= self._deadline.when()
        return late or self.search.done

    @property
    def stop_reason(self) -> StopReason:
        # An audit starts only once the answer is complete, and cannot spoil it.
        if self.audited or not self.order.ids:
            return "complete"
        if self.faults:
            return "source_error"
        return "complete" if self.search.done else "timeout" if self._timed_out else "budget"

    def ids_of(self, rows: Ints) -> list[Id]:
        ids: list[Id] = self._ids[rows].tolist()
        return ids

    def wake(self) -> None:
        if not self.stopped.is_set():
            self.runtime.dispatcher.wake(self)

    def use_free_slots(self) -> None:
        self._guarded(self._advance)

    def use_offer(self, room: Ints) -> bool:
        return bool(self._guarded(self._take_offer, room))

    def deliver(self, column: int, rows: Ints, values: Floats) -> None:
        if not self.stopped.is_set():
            self._inbox[column].append((rows, values))
            self.faults.answered(self.runtime.endpoint_of[column])
            self.runtime.dispatcher.wake(self)

    def tell_search(self) -> None:
        """Replies that land in one turn of the loop are told together, before any decision."""
        while self._inbox and not self.stopped.is_set():
            column, replies = self._inbox.popitem()
            rows, values = (
                replies[0] if len(replies) == 1 else map(np.concatenate, zip(*replies, strict=True))
            )
            self._inspect(self.runtime.endpoint_of[column], rows, values)
            self.search.tell(column, rows, values)
            self._told(rows)

    def fail(self, column: int, rows: Ints, fault: SourceError) -> None:
        if self.stopped.is_set():
            return
        self.tell_search()
        if self.search.done or not self.search.still_wanted(column, rows).any():
            # Nothing depends on these cells any more, so the answer is as good without them.
            self.withdraw(column, rows)
            return
        endpoint = self.runtime.endpoint_of[column]
        if message := self.faults.add(endpoint, self.ids_of(rows), fault):
            self.warn(endpoint, message)
        self.search.fail(column, rows)
        self._told(rows)
        self.wake()

    def withdraw(self, column: int, rows: Ints) -> None:
        if len(rows) and not self.stopped.is_set():
            self.search.withdraw(column, rows)
            self.wake()

    def emit(self, kind: EventKind, endpoint: Endpoint | None = None, **details: Any) -> None:
        self.runtime.reporter.emit(kind, self.number, attribute=endpoint and endpoint.name, **details)

    def warn(self, topic: object, message: str) -> None:
        if topic not in self.warnings:
            self.warnings[topic] = message
            self.emit("warning", message=message)

    async def news(self) -> bool:
        """Waits for a change worth showing. False means that the query has stopped."""
        if not self.stopped.is_set():
            await self._news.wait()
            self._news.clear()
            self._cells_shown = self._cells_told
        return not self.stopped.is_set()

    def abort(self, error: BaseException) -> None:
        if not self.stopped.is_set():
            self.error = error
            self._stop()

    async def close(self) -> None:
        """Cancels the query if it still runs, and waits for what was cancelled to end."""
        self.abort(asyncio.CancelledError())
        try:
            await _until_cancelled_ones_end(self.errands)
            if self.runtime.store:
                # Leaving a request that only this query still waited for cancels that one in turn.
                await _until_cancelled_ones_end(self.runtime.errands)
        finally:
            self.bill = self.ledger.bill()
            cancelled = isinstance(self.error, asyncio.CancelledError)
            outcome = "cancelled" if cancelled else "error" if self.error else self.stop_reason
            seconds = self.runtime.loop.time() - self.started
            self.emit("stop", ids=len(self.order.ids), cost=self.bill.cost, seconds=seconds, outcome=outcome)

    def _guarded(self, step: Callable[..., T], *arguments: object) -> T | None:
        # This runs in a loop callback, where an error would be logged and the caller left waiting.
        if self.stopped.is_set():
            return None
        try:
            self.tell_search()
            return step(*arguments)
        except Exception as error:
            self.abort(error)
            return None

    def _advance(self) -> None:
        if self._audit and not self.audited and self.search.done and not self.faults:
            self.audited, self.search = self.search, ExhaustiveSearch.continuing(self.search)
        if not self.winding_down:
            fill_free_slots(self)
        if self.winding_down:
            self._wind_down()
            return
        if self._grace is not None:
            self._grace.cancel()
            self._grace = None
        queued = self.runtime.dispatcher.queue(self)
        if not self.errands and not (queued and lacks_only_a_slot(self)):
            if self.order.budget == math.inf:
                raise TopKError("the search stopped before it was done; this is a fault in async-topk")
            self._stop()

    def _take_offer(self, room: Ints) -> bool:
        taken = not self.winding_down and fill_offer(self, room)
        if not self.errands:
            self.wake()
        return taken

    def _wind_down(self) -> None:
        # Requests in flight are paid for. A short wait makes the bill certain and fills the cache.
        busy = [errand.endpoint.patience() for errand in self.errands if errand.busy]
        if not busy:
            self._stop()
        elif self._grace is None:
            self._grace = self.runtime.loop.call_later(max(busy), self._guarded, self._stop_if_wound_down)

    def _stop_if_wound_down(self) -> None:
        self._grace = None
        if self.winding_down:
            self._stop()
        else:
            self.wake()

    def _time_out(self) -> None:
        self._timed_out = True
        self._stop()

    def _stop(self) -> None:
        if self._deadline is not None and self.runtime.loop.time() >= self._deadline.when():
            self._timed_out = True
        self.stopped.set()
        self._news.set()
        for timer in (self._deadline, self._grace):
            if timer is not None:
                timer.cancel()
        self.runtime.queries.pop(self, None)
        self.runtime.dispatcher.dismiss(self)
        for errand in self.errands:
            errand.call_off()

    def _told(self, rows: Ints) -> None:
        self._cells_told += len(rows)
        cells = self.search.state.size
        if (
            cells <= _SMALL_QUERY_CELLS
            or self._cells_told - self._cells_shown >= cells * _CHANGE_PER_SNAPSHOT
        ):
            self._news.set()

    def _inspect(self, endpoint: Endpoint, rows: Ints, values: Floats) -> None:
        if np.count_nonzero(lacking := np.isnan(values)):
            for column, count in zip(endpoint.group, lacking.sum(axis=0).tolist(), strict=True):
                self.ledger.lacked(column, count)
        for column, low, high in endpoint.bounds:
            cells = values[:, endpoint.group.index(column)]
            if np.count_nonzero(outside := (cells < low) | (cells > high)):
                self.bounds_hold = False
                first = int(outside.argmax())
                self.warn(
                    column,
                    f"attribute {self.runtime.layout.names[column]!r} gave {float(cells[first])!r} for id "
                    f"{self.order.ids[rows[first]]!r}, outside its bounds ({low:g}, {high:g}), "
                    "so the answer is not proven",
                )


async def _until_cancelled_ones_end(errands: dict[Errand, None]) -> None:
    if tasks := [errand.task for errand in errands if errand.task.cancelling() or errand.task.done()]:
        await asyncio.wait(tasks, timeout=_CANCELLATION_WAIT)
