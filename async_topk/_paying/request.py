"""One logical request: its waits, its attempts and its hedge."""

from __future__ import annotations

import asyncio
from typing import TYPE_CHECKING

from tenacity import AsyncRetrying, RetryCallState, retry_if_exception, wait_random_exponential

from async_topk._attempt import Attempt
from async_topk._errors import SourceError, ThrottledError, TransientError
from async_topk._limits import Permit
from async_topk._paying.ledger import Ledger, Purpose
from async_topk._paying.replies import ListedError
from async_topk._types import Floats, Ints

if TYPE_CHECKING:
    from async_topk._paying.query import Query


class CalledOff(Exception):
    """The rows are no longer wanted, or the budget does not cover another attempt."""


class Purse:
    """Money that the ledger has reserved for a purchase's next attempt."""

    def __init__(self, ledger: Ledger, reserved: float) -> None:
        self._ledger = ledger
        self.held = reserved

    def cover(self, price: float) -> None:
        if price > self.held + self._ledger.spendable:
            raise CalledOff
        self._ledger.reserve(price - self.held)
        self.held = price

    def empty(self) -> None:
        self._ledger.reserve(-self.held)
        self.held = 0.0


class Request:
    """`rows` may shrink until the first attempt. From then on the body and its key stay the same."""

    def __init__(self, query: Query, column: int, rows: Ints, purse: Purse, just_chosen: bool) -> None:
        self.rows = rows
        self.in_flight = 0
        self._query = query
        self._column = column
        self._endpoint = query.runtime.endpoint_of[column]
        self._purse = purse
        self._just_chosen = just_chosen
        self._attempt = query.runtime.new_attempt()
        self._attempts_sent = 0
        self._created = query.runtime.loop.time()
        self._turns_waited = 0

    async def run(self) -> Floats:
        # Nearly every request succeeds at once, and tenacity's set-up would double its CPU time.
        try:
            return await self._try()
        except SourceError as fault:
            first_fault = fault
        policy = self._endpoint.policy
        retrying = AsyncRetrying(
            stop=self._must_stop,
            wait=wait_random_exponential(multiplier=policy.wait_initial, max=policy.wait_max),
            retry=retry_if_exception(self._worth_retrying),
            before_sleep=self._before_retry,
            sleep=asyncio.sleep,
            reraise=True,
        )
        async for attempt in retrying:
            with attempt:
                if attempt.retry_state.attempt_number == 1:
                    raise first_fault
                values = await self._try()
        return values

    def _worth_retrying(self, error: BaseException) -> bool:
        return isinstance(error, SourceError) and isinstance(
            error, (ListedError, *self._endpoint.policy.retry_on)
        )

    def _must_stop(self, state: RetryCallState) -> bool:
        fault = state.outcome.exception() if state.outcome else None
        policy = self._endpoint.policy
        # A service that throttles this batch while it answers others is only making it wait its turn.
        self._turns_waited += (
            policy.attempts > 1
            and isinstance(fault, ThrottledError)
            and self._endpoint.health.last_answer >= self._created
            and self._query.runtime.loop.time() - self._created < policy.retry_after_max
        )
        if state.attempt_number - self._turns_waited >= policy.attempts:
            return True
        # The service sets the pace of these retries itself, so they cannot be a storm.
        paced = isinstance(fault, ThrottledError) or getattr(fault, "retry_after", None) is not None
        return not paced and not self._endpoint.retries.spend()

    def _before_retry(self, state: RetryCallState) -> None:
        self._raise_if_abandoned()
        self._purse.cover(self._endpoint.price(len(self.rows)))
        fault = state.outcome.exception() if state.outcome else None
        seconds = max(state.upcoming_sleep, getattr(fault, "retry_after", None) or 0.0)
        self._query.emit("retry", self._endpoint, ids=len(self.rows), seconds=seconds, message=str(fault))
        self._query.wake()

    async def _try(self) -> Floats:
        purpose: Purpose = "retry" if self._attempts_sent else "first"
        if self._endpoint.policy.hedge_after is None:
            return await self._send(purpose, self._attempt)
        return await self._send_hedged(purpose)

    async def _send_hedged(self, purpose: Purpose) -> Floats:
        on_the_wire = asyncio.Event()
        original = asyncio.create_task(self._send(purpose, self._attempt, on_the_wire))
        copy = asyncio.create_task(self._hedge(on_the_wire))
        try:
            await asyncio.wait([original, copy], return_when=asyncio.FIRST_COMPLETED)
            if not original.done() and copy.exception() is None:
                return copy.result()
            await asyncio.wait([original])
            if original.exception() is not None and (self.in_flight or copy.done()):
                await asyncio.wait([copy])
                if copy.exception() is None:
                    return copy.result()
            return original.result()
        finally:
            original.cancel()
            copy.cancel()
            await asyncio.gather(original, copy, return_exceptions=True)

    async def _hedge(self, on_the_wire: asyncio.Event) -> Floats:
        endpoint = self._endpoint
        await on_the_wire.wait()
        delay = endpoint.hedge_delay(len(self.rows))
        if delay is None:
            raise CalledOff
        await asyncio.sleep(delay)
        await endpoint.gate.take_next()
        try:
            if not endpoint.hedges.spend():
                raise CalledOff
            # A server that knows the original's key would refuse the copy while the original runs.
            return await self._send("hedge", self._query.runtime.new_attempt())
        finally:
            endpoint.gate.give_back()

    async def _send(
        self, purpose: Purpose, attempt: Attempt, on_the_wire: asyncio.Event | None = None
    ) -> Floats:
        query, endpoint = self._query, self._endpoint
        if not self._just_chosen or query.faults or query.stopped.is_set():
            self._raise_if_abandoned()
        direct = self._just_chosen and endpoint.gate.meter is None and endpoint.health.is_clear(query.number)
        self._just_chosen = False
        permit = None if direct else await self._clearance()
        sent = False
        try:
            if not direct:
                self._drop_unwanted_rows()
            self._purse.cover(self._endpoint.price(len(self.rows)))
            sent = True
            if on_the_wire is not None:
                on_the_wire.set()
            return await self._billed_call(purpose, attempt)
        finally:
            if permit is not None:
                permit.release(sent=sent)

    def _raise_if_abandoned(self) -> None:
        if self._query.winding_down:
            raise CalledOff
        self._query.faults.raise_if_given_up(self._endpoint)

    async def _clearance(self) -> Permit | None:
        endpoint = self._endpoint
        while True:
            await endpoint.health.wait(self._query.number)
            if endpoint.gate.meter is None:
                return None
            permit = await endpoint.gate.meter.acquire(len(self.rows), endpoint.price(len(self.rows)))
            if endpoint.health.is_clear(self._query.number):
                return permit
            permit.release(sent=False)

    def _drop_unwanted_rows(self) -> None:
        query = self._query
        query.tell_search()
        self._raise_if_abandoned()
        wanted = query.search.still_wanted(self._column, self.rows)
        if not wanted.any():
            raise CalledOff
        if not self._attempts_sent and not wanted.all():
            query.withdraw(self._column, self.rows[~wanted])
            self.rows = self.rows[wanted]

    async def _billed_call(self, purpose: Purpose, attempt: Attempt) -> Floats:
        query, endpoint, count = self._query, self._endpoint, len(self.rows)
        price, self._purse.held = self._purse.held, 0.0
        query.ledger.sent(endpoint.column, count, purpose)
        if purpose == "first":
            endpoint.retries.earn()
            endpoint.hedges.earn()
        ticket = endpoint.health.sent()
        self._attempts_sent += 1
        self.in_flight += 1
        clock = query.runtime.loop.time
        started, outcome, message = clock(), "possibly_charged", "cancelled in flight"
        try:
            values = await endpoint.call(query.ids_of(self.rows), query.order.context, attempt)
        except SourceError as fault:
            message = str(fault)
            if not fault.may_be_charged:
                query.ledger.refused(endpoint.column, count)
                self._purse.held += price
                outcome, price = "refused", 0.0
            if isinstance(fault, TransientError):
                endpoint.health.failed(ticket, query.number, fault)
            else:
                endpoint.health.answered(ticket)
            raise
        except BaseException:
            endpoint.health.abandoned(ticket)
            raise
        else:
            outcome, message, seconds = "answered", "", clock() - started
            query.ledger.answered(endpoint.column, count, seconds)
            endpoint.health.answered(ticket)
            endpoint.answered(count, seconds)
            return values
        finally:
            self.in_flight -= 1
            if query.runtime.reporter.hears("probe"):
                figures = {"ids": count, "cost": price, "seconds": clock() - started}
                query.emit("probe", endpoint, outcome=outcome, message=message, **figures)
