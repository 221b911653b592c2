"""One logical request: its waits, its attempts and its hedge."""

import asyncio
from typing import Any, Protocol

from tenacity import AsyncRetrying, RetryCallState, retry_if_exception, wait_random_exponential

from async_topk._errors import SourceError, ThrottledError, TransientError
from async_topk._events import EventKind
from async_topk._limits import Permit
from async_topk._scheduler.endpoint.endpoint import Endpoint
from async_topk._scheduler.ledger import Purpose, Reservation
from async_topk._source import Attempt, ListedError, Usage
from async_topk._types import Floats, Ints


class Abandoned(Exception):
    """The rows are no longer wanted, or the budget does not cover another attempt."""


class Caller(Protocol):
    """All that a request knows of whoever wants its rows."""

    query_number: int

    async def call(self, rows: Ints, attempt: Attempt) -> Floats:
        """Makes one attempt at these rows."""

    def raise_if_abandoned(self, *, just_chosen: bool = False) -> None: ...

    def still_wanted(self, rows: Ints, *, may_shrink: bool) -> Ints:
        """The rows to send after a wait. Raises if there are none."""

    def report(self, kind: EventKind, **details: Any) -> None: ...

    def warn(self, message: str) -> None: ...


class Request:
    """`rows` may shrink until the first attempt. From then on the body and its key stay the same."""

    def __init__(
        self, caller: Caller, endpoint: Endpoint, rows: Ints, reservation: Reservation, just_chosen: bool
    ) -> None:
        self.rows = rows
        self.in_flight = 0
        self._caller = caller
        self._endpoint = endpoint
        self._reservation = reservation
        self._just_chosen = just_chosen
        self._attempt = endpoint.new_attempt()
        self._attempts_sent = 0
        self._created = endpoint.clock()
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
            and self._endpoint.breaker.last_answer >= self._created
            and self._endpoint.clock() - self._created < policy.retry_after_max
        )
        if state.attempt_number - self._turns_waited >= policy.attempts:
            return True
        # The service sets the pace of these retries itself, so they cannot be a storm.
        paced = isinstance(fault, ThrottledError) or getattr(fault, "retry_after", None) is not None
        return not paced and not self._endpoint.retries.spend()

    def _before_retry(self, state: RetryCallState) -> None:
        self._caller.raise_if_abandoned()
        self._reserve()
        fault = state.outcome.exception() if state.outcome else None
        seconds = max(state.upcoming_sleep, getattr(fault, "retry_after", None) or 0.0)
        self._caller.report("retry", ids=len(self.rows), seconds=seconds, message=str(fault))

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
            raise Abandoned
        await asyncio.sleep(delay)
        await endpoint.slots.take_next()
        try:
            if not endpoint.hedges.spend():
                raise Abandoned
            # A server that knows the original's key would refuse the copy while the original runs.
            return await self._send("hedge", endpoint.new_attempt())
        finally:
            endpoint.slots.give_back()

    async def _send(
        self, purpose: Purpose, attempt: Attempt, on_the_wire: asyncio.Event | None = None
    ) -> Floats:
        caller, endpoint = self._caller, self._endpoint
        caller.raise_if_abandoned(just_chosen=self._just_chosen)
        unmetered = endpoint.slots.rate_limiter is None
        direct = self._just_chosen and unmetered and endpoint.breaker.is_clear(caller.query_number)
        self._just_chosen = False
        permit = None if direct else await self._clearance()
        try:
            if not direct:
                self.rows = caller.still_wanted(self.rows, may_shrink=not self._attempts_sent)
            self._reserve()
        except BaseException:
            if permit is not None:
                permit.release(sent=False)
            raise
        if on_the_wire is not None:
            on_the_wire.set()
        return await self._billed_call(purpose, attempt, permit)

    def _reserve(self) -> None:
        if not self._reservation.covers(self.rows):
            raise Abandoned

    async def _clearance(self) -> Permit | None:
        breaker, rate_limiter = self._endpoint.breaker, self._endpoint.slots.rate_limiter
        while True:
            await breaker.wait(self._caller.query_number)
            if rate_limiter is None:
                return None
            # A bound may exceed a cap that the true figure keeps, and must not wait for ever.
            bound, caps = self._reservation.bound(self.rows), self._endpoint.usage
            demand = min(bound.cost, caps.most_cost), int(min(bound.tokens, caps.most_tokens))
            permit = await rate_limiter.acquire(len(self.rows), *demand)
            if breaker.is_clear(self._caller.query_number):
                return permit
            permit.release(sent=False)

    async def _billed_call(self, purpose: Purpose, attempt: Attempt, permit: Permit | None) -> Floats:
        endpoint, count, usage = self._endpoint, len(self.rows), Usage()
        charge = self._reservation.spend(purpose)
        if purpose == "first":
            endpoint.retries.earn()
            endpoint.hedges.earn()
        ticket = endpoint.breaker.sent()
        self._attempts_sent += 1
        self.in_flight += 1
        started, outcome, message = endpoint.clock(), "possibly_charged", "cancelled in flight"
        try:
            values = await self._caller.call(self.rows, Attempt(attempt[0], attempt[1], usage))
        except SourceError as fault:
            message = str(fault)
            charge = self._reservation.failed(charge, usage, may_be_charged=fault.may_be_charged)
            outcome = outcome if charge.use.ids else "refused"
            if isinstance(fault, TransientError):
                endpoint.breaker.failed(ticket, self._caller.query_number, fault)
            else:
                endpoint.breaker.answered(ticket)
            raise
        except BaseException:
            charge = self._reservation.failed(charge, usage, may_be_charged=True)
            endpoint.breaker.abandoned(ticket)
            raise
        else:
            outcome, message, seconds = "answered", "", endpoint.clock() - started
            charge = self._reservation.answered(charge, usage, seconds)
            endpoint.breaker.answered(ticket)
            endpoint.answered(count, seconds)
            return values
        finally:
            self.in_flight -= 1
            if permit is not None:
                # A service may count a refusal against its rates, so only a reported usage lowers the count.
                if usage.tokens is None and usage.units is None:
                    permit.release(sent=True)
                else:
                    permit.release(sent=True, cost=charge.cost, tokens=charge.tokens)
            if charge.warning:
                self._caller.warn(charge.warning)
            seconds = endpoint.clock() - started
            self._caller.report(
                "probe", outcome=outcome, message=message, ids=count, cost=charge.cost, seconds=seconds
            )
