"""Buys one batch: holds its slot and its money, and splits it when the service refuses it."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable
from typing import Any

import numpy as np

from async_topk._errors import BatchTooLargeError, SourceError, TransientError
from async_topk._events import EventKind
from async_topk._scheduler.fetch.narrowing import (
    ATTEMPTS_BEFORE_NARROWING,
    SAMPLES,
    Failure,
    Narrowing,
    is_odd,
)
from async_topk._scheduler.fetch.request import Abandoned, Request
from async_topk._scheduler.ledger import Reservation
from async_topk._scheduler.state import QueryState
from async_topk._source import Attempt, PartialReply
from async_topk._types import Floats, Ints


class FetchTask(ABC):
    """A task that gets some cells of one column. While its query runs, it hands every row back."""

    task: asyncio.Task[None]

    def __init__(self, query: QueryState, column: int, rows: Ints) -> None:
        self.query = query
        self.column = column
        self.rows = rows
        self.endpoint = query.runtime.endpoint_of[column]
        self.started = query.runtime.loop.time()

    def start(self) -> None:
        query = self.query
        self.task = query.runtime.loop.create_task(self._main(), context=query.variables.copy())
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
    def _run(self) -> Awaitable[None]: ...

    @abstractmethod
    def _clean_up(self) -> None: ...

    async def _main(self) -> None:
        await self._run()
        # Ending here frees the slot in the turn of the reply, so that both cost one decision.
        self.task.remove_done_callback(self._ended)
        self._ended(None)

    def _ended(self, task: asyncio.Task[None] | None) -> None:
        del self.query.fetches[self], self.query.runtime.fetches[self]
        self._clean_up()
        if task is not None and (error := asyncio.CancelledError() if task.cancelled() else task.exception()):
            self.query.abort(error)
        self.query.wake()


class _GivenUp(Exception):
    """The query no longer calls this endpoint."""


class BatchFetch(FetchTask):
    """A task that buys one batch from its source.

    It starts with a slot already taken, and reserves the price of one attempt, which the budget must cover.
    It is the `Caller` of its requests, and the `Buyer` of its narrowing.
    """

    def __init__(self, query: QueryState, column: int, rows: Ints) -> None:
        super().__init__(query, column, rows)
        self.query_number, self.reports_probes = query.number, query.reports_probes
        self._reservation = Reservation(query.ledger, query.supply.quotes[self.endpoint], rows)
        self._request: Request | None = None
        self._has_slot = True

    @property
    def busy(self) -> bool:
        return self._request is not None and self._request.in_flight > 0

    def call(self, rows: Ints, attempt: Attempt) -> Awaitable[Floats]:
        query, endpoint = self.query, self.endpoint
        return endpoint.call(
            query.ids_of(rows), query.texts_of(endpoint, rows), query.arguments.context, attempt
        )

    def raise_if_abandoned(self, *, just_chosen: bool = False) -> None:
        if just_chosen and not self.query.failures.first and not self.query.stopped.is_set():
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

    def lend_slot(self) -> None:
        if self._has_slot:
            self._has_slot = False
            self.query.lending.add(self)
            self.endpoint.slots.give_back()

    async def regain_slot(self) -> None:
        if not self._has_slot:
            await self.endpoint.slots.take_next()
            self._has_slot = True
            self.query.lending.remove(self)

    def place_in_line(self) -> asyncio.Lock:
        return self.query.locks[self.endpoint.slots]

    def report(self, kind: EventKind, **details: Any) -> None:
        if self.query.runtime.reporter.hears(kind):
            self.query.emit(kind, self.endpoint, **details)
        if kind == "retry":
            self.query.last_faults[self.endpoint] = details["message"]
            self.query.wake()

    def warn(self, message: str) -> None:
        self.query.warn((self.endpoint, "usage"), message)

    def _run(self) -> Awaitable[None]:
        return self.buy(self.rows, just_chosen=True)

    async def _bought(self, rows: Ints, values: Floats) -> None:
        self.query.deliver(self.column, rows, values)

    def _clean_up(self) -> None:
        self._reservation.release()
        self.query.lending.discard(self)
        if self._has_slot:
            self.endpoint.slots.give_back()
        # The request points back here, and a cycle would wait for the garbage collector.
        self._request = None

    async def buy(self, rows: Ints, *, just_chosen: bool = False) -> None:
        while len(rows) > (size := self.endpoint.accepted_size):
            await self.buy(rows[:size])
            rows, just_chosen = rows[size:], False
        most_attempts = allowed = self.endpoint.policy.attempts
        if len(rows) > 1 and allowed >= ATTEMPTS_BEFORE_NARROWING + SAMPLES:
            most_attempts = ATTEMPTS_BEFORE_NARROWING
        if (failure := await self.ask(rows, most_attempts, just_chosen)) is None:
            return
        # With no attempts left for samples, only other answers can show that the service is well.
        can_tell = most_attempts < allowed or self.query.failures.has_answered(self.endpoint)
        persists = failure.attempts >= most_attempts and can_tell
        if len(failure.rows) > 1 and (persists or not isinstance(failure.fault, TransientError)):
            await Narrowing(self, failure).run()
        else:
            await self.settle(failure)

    async def ask(self, rows: Ints, most_attempts: int, just_chosen: bool = False) -> Failure | None:
        query = self.query
        request = Request(self, self.endpoint, rows, self._reservation, just_chosen, most_attempts)
        self._request = request
        try:
            values = await request.run()
        except Abandoned:
            query.withdraw(self.column, request.rows)
        except _GivenUp:
            query.fail(self.column, request.rows, query.failures.first[self.endpoint])
        except PartialReply as partial:
            readable = np.delete(np.arange(len(request.rows)), partial.unreadable)
            await self._bought(request.rows[readable], partial.values[readable])
            query.fail(self.column, request.rows[partial.unreadable], partial)
        except SourceError as fault:
            return Failure(request.rows, fault, request.attempts_sent)
        else:
            self.endpoint.round_trips.observe(len(request.rows), request.answered_at - request.created)
            await self._bought(request.rows, values)
        return None

    async def settle(self, failure: Failure) -> None:
        rows, fault, _ = failure
        is_too_large = isinstance(fault, BatchTooLargeError)
        if is_too_large:
            self.endpoint.refused_size(len(rows))
        if is_too_large and len(rows) > 1:
            await self.buy(rows[: len(rows) // 2])
            await self.buy(rows[len(rows) // 2 :])
            return
        texts = self.query.texts_of(self.endpoint, rows)
        if texts and (is_too_large or all(map(is_odd, texts))):
            fault._blames_text = True
        self.query.fail(self.column, rows, fault)
