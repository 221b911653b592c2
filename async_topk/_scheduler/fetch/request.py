"""One logical request: its waits, its attempts and its hedge."""

import asyncio
from collections.abc import Awaitable
from typing import Any, Protocol

from tenacity import AsyncRetrying, RetryCallState, retry_if_exception, wait_random_exponential

from async_topk._errors import OptionRefusedError, SourceError, ThrottledError, TransientError
from async_topk._events import EventKind
from async_topk._limits import Permit, RetryPolicy
from async_topk._scheduler.endpoint.breaker import is_refusal
from async_topk._scheduler.endpoint.endpoint import Endpoint
from async_topk._scheduler.ledger import Purpose, Reservation
from async_topk._source import Attempt, ListedError, Usage
from async_topk._types import Floats, Ints

# Attempts that are not counted wait this many seconds longer each time, so that they never spin.
_WAIT_PER_TURN = 0.002
# A chat model may refuse three options and lower a fourth twice. This stops a source that never settles.
_MOST_REFUSED_OPTIONS = 8


class Abandoned(Exception):
    """The rows are no longer wanted, or the budget does not cover another attempt."""


class Caller(Protocol):
    """All that a request knows of whoever wants its rows."""

    query_number: int
    reports_probes: bool

    def call(self, rows: Ints, attempt: Attempt) -> Awaitable[Floats]:
        """Makes one attempt at these rows."""

    def raise_if_abandoned(self, *, just_chosen: bool = False) -> None: ...

    def still_wanted(self, rows: Ints, *, may_shrink: bool) -> Ints:
        """The rows to send after a wait. Raises if there are none."""

    def lend_slot(self) -> None:
        """Lets other queries use the slot during a wait that may be this query's alone."""

    async def regain_slot(self) -> None: ...

    def place_in_line(self) -> asyncio.Lock:
        """A query has one place at the rate limiter, so that queries take turns there."""

    def report(self, kind: EventKind, **details: Any) -> None: ...

    def warn(self, message: str) -> None: ...


class Request:
    """One batch's request to its source, with all its attempts.

    `rows` may shrink until the first attempt. From then on the body and its key stay the same, unless the
    service refuses an option. It gives up after `most_attempts` if the fault may be that of one id.
    """

    def __init__(
        self,
        caller: Caller,
        endpoint: Endpoint,
        rows: Ints,
        reservation: Reservation,
        just_chosen: bool,
        most_attempts: int,
    ) -> None:
        self.rows = rows
        self.in_flight = 0
        self._most_attempts = most_attempts
        self._caller = caller
        self._endpoint = endpoint
        self._reservation = reservation
        self._just_chosen = just_chosen
        self._key = endpoint.new_key()
        self.attempts_sent = 0
        self.created = self.answered_at = endpoint.clock()
        self._turns_waited = 0
        self._options_refused = 0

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
            sleep=self._back_off,
            reraise=True,
        )
        async for attempt in retrying:
            with attempt:
                is_first = attempt.retry_state.attempt_number == 1
                values = await self._try_until_options_fit(first_fault if is_first else None)
        return values

    async def _try_until_options_fit(self, fault: SourceError | None) -> Floats:
        """Finding out which options a service takes is no fault, so it needs no wait and uses no attempt."""
        while True:
            if isinstance(fault, OptionRefusedError) and self._options_refused < _MOST_REFUSED_OPTIONS:
                self._options_refused += 1
                # A server would answer the old key with the old refusal.
                self._key = self._endpoint.new_key()
            elif fault is not None:
                raise fault
            try:
                return await self._try()
            except OptionRefusedError as refusal:
                fault = refusal

    def _worth_retrying(self, error: BaseException) -> bool:
        return isinstance(error, SourceError) and isinstance(
            error, (ListedError, *self._endpoint.policy.retry_on)
        )

    def _must_stop(self, state: RetryCallState) -> bool:
        fault = state.outcome.exception() if state.outcome else None
        policy, breaker, now = self._endpoint.policy, self._endpoint.breaker, self._endpoint.clock()
        if getattr(fault, "_may_be_one_id", False) and state.attempt_number >= self._most_attempts:
            return True
        # A service that refuses this batch while it answers others is only making it wait its turn.
        answering = breaker.last_answer >= self.created
        if isinstance(fault, ThrottledError):
            waits = answering or policy.attempts >= RetryPolicy.attempts
        else:
            lately = breaker.last_answer > now - 2 * policy.wait_max - self._endpoint.patience()
            waits = answering and lately and is_refusal(fault)
        if waits and policy.attempts > 1:
            self._turns_waited += 1
        uncounted = self._turns_waited if now - self.created < policy.retry_after_max else 0
        if state.attempt_number - uncounted >= policy.attempts:
            return True
        # The service or the breaker sets the pace of these retries, so they cannot be a storm.
        paced = waits or isinstance(fault, ThrottledError) or getattr(fault, "retry_after", None) is not None
        return not (paced or breaker.is_open or self._endpoint.retries.spend())

    async def _back_off(self, seconds: float) -> None:
        self._caller.lend_slot()
        await asyncio.sleep(max(seconds, min(_WAIT_PER_TURN * self._turns_waited, 1.0)))

    def _before_retry(self, state: RetryCallState) -> None:
        self._caller.raise_if_abandoned()
        if not self._reservation.covers(self.rows):
            raise Abandoned
        fault = state.outcome.exception() if state.outcome else None
        seconds = max(state.upcoming_sleep, getattr(fault, "retry_after", None) or 0.0)
        self._caller.report("retry", ids=len(self.rows), seconds=seconds, message=str(fault))

    def _try(self) -> Awaitable[Floats]:
        purpose: Purpose = "retry" if self.attempts_sent else "first"
        if self._endpoint.policy.hedge_after is None:
            return self._send(purpose, self._key)
        return self._send_hedged(purpose)

    async def _send_hedged(self, purpose: Purpose) -> Floats:
        on_the_wire = asyncio.Event()

        async def send_original() -> Floats:
            # `_send` takes a permit at once, which a task that is cancelled before it starts would keep.
            return await self._send(purpose, self._key, on_the_wire)

        original = asyncio.create_task(send_original())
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
            return await self._send("hedge", endpoint.new_key())
        finally:
            endpoint.slots.give_back()

    def _send(
        self, purpose: Purpose, key: str, on_the_wire: asyncio.Event | None = None
    ) -> Awaitable[Floats]:
        """Nearly every request may go at once, and is then spared the checks that follow a wait."""
        caller, endpoint = self._caller, self._endpoint
        just_chosen, self._just_chosen = self._just_chosen, False
        caller.raise_if_abandoned(just_chosen=just_chosen)
        if just_chosen and endpoint.breaker.is_clear(caller.query_number):
            rate_limiter = endpoint.slots.rate_limiter
            if rate_limiter is None:
                return self._billed_call(purpose, key, None, on_the_wire)
            if permit := rate_limiter.try_acquire(*self._demand()):
                return self._billed_call(purpose, key, permit, on_the_wire)
        return self._send_after_waiting(purpose, key, on_the_wire)

    async def _send_after_waiting(
        self, purpose: Purpose, key: str, on_the_wire: asyncio.Event | None
    ) -> Floats:
        permit = await self._clearance(own_slot=purpose == "hedge")
        try:
            self.rows = self._caller.still_wanted(self.rows, may_shrink=not self.attempts_sent)
        except BaseException:
            if permit is not None:
                permit.release(sent=False)
            raise
        return await self._billed_call(purpose, key, permit, on_the_wire)

    async def _clearance(self, *, own_slot: bool) -> Permit | None:
        """Waits for the circuit breaker and the rate limiter. A hedge has its `own_slot`, which it keeps."""
        caller, breaker = self._caller, self._endpoint.breaker
        rate_limiter = self._endpoint.slots.rate_limiter
        while True:
            await breaker.wait(caller.query_number, (lambda: None) if own_slot else caller.lend_slot)
            if not own_slot:
                await caller.regain_slot()
            permit = None
            if rate_limiter is not None:
                async with caller.place_in_line():
                    permit = await rate_limiter.acquire(*self._demand())
            if breaker.is_clear(caller.query_number):
                return permit
            if permit is not None:
                permit.release(sent=False)

    def _demand(self) -> tuple[int, float, int]:
        """The ids, money and tokens that the request counts for at the rate limiter."""
        model = self._endpoint.usage
        if not model.is_rationed:
            return len(self.rows), 0.0, 0
        # A bound may exceed a cap that the true figure keeps, and must not wait for ever.
        bound = self._reservation.bound(self.rows)
        return len(self.rows), min(bound.cost, model.most_cost), int(min(bound.tokens, model.most_tokens))

    async def _billed_call(
        self, purpose: Purpose, key: str, permit: Permit | None, on_the_wire: asyncio.Event | None
    ) -> Floats:
        if not self._reservation.covers(self.rows):
            if permit is not None:
                permit.release(sent=False)
            raise Abandoned
        if on_the_wire is not None:
            on_the_wire.set()
        endpoint, count, usage = self._endpoint, len(self.rows), Usage()
        charge = self._reservation.spend(purpose)
        if purpose == "first":
            endpoint.retries.earn()
            endpoint.hedges.earn()
        ticket = endpoint.breaker.sent(self._caller.query_number)
        self.attempts_sent += 1
        self.in_flight += 1
        started, outcome, message = endpoint.clock(), "possibly_charged", "cancelled in flight"
        try:
            values = await self._caller.call(self.rows, Attempt(key, endpoint.resources, usage))
        except SourceError as fault:
            message = str(fault)
            charge = self._reservation.failed(charge, usage, may_be_charged=fault.may_be_charged)
            if not charge.use.ids:
                outcome = "refused"
            if isinstance(fault, TransientError) and not isinstance(fault, OptionRefusedError):
                endpoint.breaker.failed(ticket, self._caller.query_number, fault)
            else:
                endpoint.breaker.answered(ticket)
            raise
        except BaseException:
            charge = self._reservation.failed(charge, usage, may_be_charged=True)
            endpoint.breaker.abandoned(ticket)
            raise
        else:
            self.answered_at = endpoint.clock()
            outcome, message, seconds = "answered", "", self.answered_at - started
            charge = self._reservation.answered(charge, usage, seconds)
            endpoint.breaker.answered(ticket)
            endpoint.answered(count, seconds)
            if usage.cause_of_ties:
                endpoint.usage.plain_grades[float(values[0, 0])] = usage.cause_of_ties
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
            if self._caller.reports_probes:
                seconds = endpoint.clock() - started
                self._caller.report(
                    "probe", outcome=outcome, message=message, ids=count, cost=charge.cost, seconds=seconds
                )
