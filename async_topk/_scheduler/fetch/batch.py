"""Buys one batch: holds its slot and its money, and splits it when the service refuses it."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Awaitable
from typing import Any, NamedTuple

import numpy as np

from async_topk._errors import BatchTooLargeError, SourceError, TransientError
from async_topk._events import EventKind
from async_topk._scheduler.fetch.request import Abandoned, Request
from async_topk._scheduler.ledger import Reservation
from async_topk._scheduler.state import QueryState
from async_topk._source import Attempt, PartialReply
from async_topk._types import Floats, Ints

# Halving finds one bad id in two requests a level; this is enough for two in a batch.
_NARROWING_REQUESTS_PER_LEVEL = 4
# A transient fault that comes back this often is not mere bad luck.
_ATTEMPTS_BEFORE_NARROWING = 3
_SAMPLES = 2


class _Failure(NamedTuple):
    rows: Ints
    fault: SourceError
    attempts: int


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
    """Starts with a slot already taken, and reserves the price of one attempt, which the budget must cover.

    It is the `Caller` of its requests.
    """

    def __init__(self, query: QueryState, column: int, rows: Ints) -> None:
        super().__init__(query, column, rows)
        self.query_number, self.reports_probes = query.number, query.reports_probes
        self._reservation = Reservation(query.ledger, query.supply.quotes[self.endpoint], rows)
        self._request: Request | None = None
        self._has_slot = True
        self._narrowing_left = 0

    @property
    def busy(self) -> bool:
        return self._request is not None and self._request.in_flight > 0

    def call(self, rows: Ints, attempt: Attempt) -> Awaitable[Floats]:
        query, endpoint = self.query, self.endpoint
        return endpoint.call(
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
        return self._buy(self.rows, just_chosen=True)

    async def _bought(self, rows: Ints, values: Floats) -> None:
        self.query.deliver(self.column, rows, values)

    def _clean_up(self) -> None:
        self._reservation.release()
        self.query.lending.discard(self)
        if self._has_slot:
            self.endpoint.slots.give_back()
        # The request points back here, and a cycle would wait for the garbage collector.
        self._request = None

    async def _buy(self, rows: Ints, *, just_chosen: bool = False) -> None:
        while len(rows) > (size := self.endpoint.accepted_size):
            await self._buy(rows[:size])
            rows, just_chosen = rows[size:], False
        patience = attempts = self.endpoint.policy.attempts
        if len(rows) > 1 and attempts >= _ATTEMPTS_BEFORE_NARROWING + _SAMPLES:
            patience = _ATTEMPTS_BEFORE_NARROWING
        if (failure := await self._ask(rows, patience, just_chosen)) is None:
            return
        rows, fault, sent = failure
        # With no attempts left for samples, only other answers can show that the service is well.
        persists = sent >= patience and (
            patience < attempts or self.query.failures.has_answered(self.endpoint)
        )
        if len(rows) > 1 and fault._may_be_one_id and (persists or not isinstance(fault, TransientError)):
            await self._narrow(failure)
        else:
            await self._settle(failure)

    async def _ask(self, rows: Ints, patience: int, just_chosen: bool = False) -> _Failure | None:
        """Hands the rows back to the query, unless they failed."""
        query = self.query
        request = self._request = Request(self, self.endpoint, rows, self._reservation, just_chosen, patience)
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
            return _Failure(request.rows, fault, request.attempts_sent)
        else:
            await self._bought(request.rows, values)
        return None

    async def _settle(self, failure: _Failure) -> None:
        rows, fault, _ = failure
        if isinstance(fault, BatchTooLargeError):
            self.endpoint.refused_size(len(rows))
            if len(rows) > 1:
                await self._buy(rows[: len(rows) // 2])
                await self._buy(rows[len(rows) // 2 :])
                return
        self.query.fail(self.column, rows, fault)

    async def _narrow(self, failure: _Failure) -> None:
        """Two single ids first show whether the fault is the whole request's, which halving would pay for."""
        (rows, fault, sent), failures, endpoint = failure, self.query.failures, self.endpoint
        transient = isinstance(fault, TransientError)
        failed: list[_Failure] = []
        self._narrowing_left = _NARROWING_REQUESTS_PER_LEVEL * (len(rows) - 1).bit_length()
        if (sampling := self.query.locks[endpoint]).locked():
            self.lend_slot()
        async with sampling:
            for patience in (max(endpoint.policy.attempts - sent - 1, 1), 1):
                if not transient and failures.has_answered(endpoint):
                    break
                place = len(rows) * (2 + len(failed)) // 5
                sample, rows = rows[place : place + 1], np.delete(rows, place)
                if (own := await self._ask(sample, patience)) is None:
                    break
                failed.append(own)
            if len(failed) == _SAMPLES and (transient or str(failed[0].fault) == str(failed[1].fault)):
                rows = np.concatenate([rows, *(each.rows for each in failed)])
                self.query.fail(self.column, rows, fault, whole_request=not transient and len(rows) > 2)
                return
        for own in failed:
            await self._settle(own)
        # A transient fault may have passed, and a sample that failed may have been the only bad id.
        rest = (
            await self._try_part(rows)
            if transient or failed or len(rows) == 1
            else failure._replace(rows=rows)
        )
        await self._halve(rest)

    async def _halve(self, failure: _Failure | None) -> None:
        if failure is None:
            return
        rows, fault, _ = failure
        if len(rows) == 1 or not fault._may_be_one_id:
            await self._settle(failure)
        elif self._narrowing_left <= 0:
            if not isinstance(fault, TransientError) or (
                failure := await self._ask(rows, self.endpoint.policy.attempts)
            ):
                await self._settle(failure)
        else:
            first, others = await self._try_part(rows[: len(rows) // 2]), rows[len(rows) // 2 :]
            # If the first half is sound, the second need not be paid for to see it fail.
            second = (
                await self._try_part(others) if first or len(others) == 1 else failure._replace(rows=others)
            )
            await self._halve(first)
            await self._halve(second)

    async def _try_part(self, rows: Ints) -> _Failure | None:
        self._narrowing_left -= 1
        return (
            await self._ask(rows, 1 if len(rows) > 1 else _ATTEMPTS_BEFORE_NARROWING) if len(rows) else None
        )
