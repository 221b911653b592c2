"""Buys one batch: holds its slot and its money, and splits it when the service refuses it."""

import asyncio
from abc import ABC, abstractmethod
from typing import Any

from async_topk._errors import BadIdError, BatchTooLargeError, SourceError
from async_topk._events import EventKind
from async_topk._scheduler.fetch.request import Abandoned, Request
from async_topk._scheduler.ledger import Reservation
from async_topk._scheduler.state import QueryState
from async_topk._source import Attempt
from async_topk._types import Floats, Ints

# Halving finds one bad id in two requests a level; this is enough for two in a batch.
_NARROWING_REQUESTS_PER_LEVEL = 4


class FetchTask(ABC):
    """Gets some cells of one column. While its query runs, it hands every row back."""

    task: asyncio.Task[None]

    def __init__(self, query: QueryState, column: int, rows: Ints) -> None:
        self.query = query
        self.column = column
        self.rows = rows
        self.endpoint = query.runtime.endpoint_of[column]

    def start(self) -> None:
        query = self.query
        self.task = query.runtime.loop.create_task(self._run(), context=query.variables.copy())
        # A task cancelled before its first step never runs a `finally`.
        self.task.add_done_callback(self._ended)
        query.fetches[self] = query.runtime.fetches[self] = None

    @property
    def busy(self) -> bool:
        """Whether stopping now would lose something that is being paid for."""
        return False

    def cancel(self) -> None:
        """The query has stopped."""
        self.task.cancel()

    @abstractmethod
    async def _run(self) -> None: ...

    @abstractmethod
    def _clean_up(self) -> None: ...

    def _ended(self, task: asyncio.Task[None]) -> None:
        del self.query.fetches[self], self.query.runtime.fetches[self]
        self._clean_up()
        if task.cancelled():
            self.query.abort(asyncio.CancelledError())
        elif error := task.exception():
            self.query.abort(error)
        self.query.wake()


class _GivenUp(Exception):
    """The query no longer calls this endpoint."""


class BatchFetch(FetchTask):
    """Starts with a slot already taken, and reserves the price of one attempt, which the budget must cover.

    It is the `Caller` of its requests.
    """

    def __init__(self, query: QueryState, column: int, rows: Ints) -> None:
        super().__init__(query, column, rows)
        self.query_number = query.number
        self._reservation = Reservation(query.ledger, query.supply.quotes[self.endpoint], rows)
        self._request: Request | None = None

    @property
    def busy(self) -> bool:
        return self._request is not None and self._request.in_flight > 0

    async def call(self, rows: Ints, attempt: Attempt) -> Floats:
        query, endpoint = self.query, self.endpoint
        return await endpoint.call(
            query.ids_of(rows), query.texts_of(endpoint, rows), query.arguments.context, attempt
        )

    def raise_if_abandoned(self, *, just_chosen: bool = False) -> None:
        if just_chosen and not self.query.failures and not self.query.stopped.is_set():
            return
        if self.query.winding_down:
            raise Abandoned
        if self.query.failures.gave_up_on(self.endpoint):
            raise _GivenUp

    def still_wanted(self, rows: Ints, *, may_shrink: bool) -> Ints:
        wanted = self.query.still_wanted(self.column, rows)
        self.raise_if_abandoned()
        if not wanted.any():
            raise Abandoned
        if not may_shrink or wanted.all():
            return rows
        self.query.withdraw(self.column, rows[~wanted])
        return rows[wanted]

    def report(self, kind: EventKind, **details: Any) -> None:
        if self.query.runtime.reporter.hears(kind):
            self.query.emit(kind, self.endpoint, **details)
        if kind == "retry":
            self.query.last_faults[self.endpoint] = details["message"]
            self.query.wake()

    def warn(self, message: str) -> None:
        self.query.warn((self.endpoint, "usage"), message)

    async def _run(self) -> None:
        await self._buy(self.rows, just_chosen=True)

    async def _bought(self, rows: Ints, values: Floats) -> None:
        self.query.deliver(self.column, rows, values)

    def _clean_up(self) -> None:
        self._reservation.release()
        self.endpoint.slots.give_back()
        # The request points back here, and a cycle would wait for the garbage collector.
        self._request = None

    async def _buy(self, batch: Ints, *, just_chosen: bool) -> None:
        narrowing_left = _NARROWING_REQUESTS_PER_LEVEL * (len(batch) - 1).bit_length()
        parts = [batch]
        while parts:
            rows = parts.pop()
            if len(rows) > (size := self.endpoint.accepted_size):
                parts += [rows[size:], rows[:size]]
                continue
            request = self._request = Request(self, self.endpoint, rows, self._reservation, just_chosen)
            just_chosen = False
            try:
                values = await request.run()
            except Abandoned:
                self.query.withdraw(self.column, request.rows)
            except _GivenUp:
                self.query.fail(self.column, request.rows, self.query.failures.first[self.endpoint])
            except SourceError as fault:
                rows = request.rows
                if split := isinstance(fault, BatchTooLargeError):
                    self.endpoint.refused_size(len(rows))
                elif split := isinstance(fault, BadIdError) and narrowing_left > 0:
                    narrowing_left -= 2
                if split and len(rows) > 1:
                    parts += [rows[len(rows) // 2 :], rows[: len(rows) // 2]]
                else:
                    self.query.fail(self.column, rows, fault)
            else:
                await self._bought(request.rows, values)
