"""Whether an endpoint may be called now: its pause, its circuit breaker and its retry budget."""

import asyncio
import contextlib
import itertools
import math
from collections.abc import Callable

from async_topk._errors import SourceError, ThrottledError, TransientError
from async_topk._limits import RetryPolicy

_TRIALS_BEFORE_DOWN = 2


class RetryBudget:
    """Extra requests, earned at `ratio` per first attempt and saved up to `reserve`."""

    def __init__(self, ratio: float, reserve: float) -> None:
        self._ratio = ratio
        self._reserve = reserve
        self._saved = reserve

    def earn(self) -> None:
        self._saved = min(self._reserve, self._saved + self._ratio)

    def spend(self) -> bool:
        if self._saved < 1:
            return False
        self._saved -= 1
        return True


class CircuitBreaker:
    """When the circuit opens, requests wait for a few trials, so that a short burst of faults fails nothing.

    If those fail too, the endpoint is down: requests fail at once until a later trial succeeds.
    Failures count as consecutive in the order of sending, because faults often return before answers.
    """

    def __init__(self, policy: RetryPolicy, patience: Callable[[], float]) -> None:
        self._policy = policy
        self._patience = patience
        self._loop = asyncio.get_running_loop()
        self._tickets = itertools.count()
        self._failed_since_answer: dict[int, bool] = {}
        self._paused_until = -math.inf
        self._refusing_until = -math.inf
        self._next_trial: float | None = None
        self._trial: int | None = None
        self._trial_overdue = -math.inf
        self._opened = 0.0
        self._failed_trials = 0
        self._failed_queries: set[int] = set()
        self.last_answer = -math.inf
        self._last_fault = ""
        self._changed = asyncio.Event()

    def delay(self, query: int) -> float:
        """How long a request must wait before it asks again. Raises if it should not wait."""
        now = self._loop.time()
        if now < self._refusing_until:
            raise self._refusal("the service asked for a longer pause than retry_after_max")
        pause = self._paused_until - now
        if pause > 0 or self._next_trial is None:
            return max(pause, 0.0)
        # A service may choke on one query's context alone, so a second query is tried at once.
        second_opinion = len(self._failed_queries) == 1 and query not in self._failed_queries
        if self._trial is None and (now >= self._next_trial or second_opinion):
            return 0.0
        if self._failed_trials < _TRIALS_BEFORE_DOWN:
            return self._next_trial - now if self._trial is None else math.inf
        if self._trial is not None and now < self._trial_overdue:
            return self._trial_overdue - now
        raise self._refusal("the endpoint is down and its circuit is open")

    def is_clear(self, query: int) -> bool:
        try:
            return not self.delay(query)
        except SourceError:
            return False

    async def wait(self, query: int) -> None:
        while delay := self.delay(query):
            with contextlib.suppress(TimeoutError):
                # The floor keeps a timer that fires a clock tick early from spinning.
                async with asyncio.timeout(None if delay == math.inf else max(delay, 0.001)):
                    await self._changed.wait()

    def sent(self) -> int:
        """Gives the attempt a ticket. If it is a trial, others wait a while for its outcome."""
        ticket = next(self._tickets)
        if self._next_trial is None:
            self._failed_since_answer[ticket] = False
        else:
            self._trial = ticket
            self._trial_overdue = self._loop.time() + max(self._patience(), self._policy.breaker_cooldown)
        return ticket

    def answered(self, ticket: int) -> None:
        """The service responded, if only to refuse that one request."""
        outcomes = self._failed_since_answer
        while outcomes and (oldest := next(iter(outcomes))) <= ticket:
            del outcomes[oldest]
        self.last_answer = self._loop.time()
        self._failed_queries.clear()
        if self._next_trial is not None:
            self._next_trial, self._trial, self._failed_trials = None, None, 0
            self._announce()

    def failed(self, ticket: int, query: int, fault: TransientError) -> None:
        now = self._loop.time()
        self._last_fault = str(fault)
        if len(self._failed_queries) < 2:
            self._failed_queries.add(query)
        if fault.retry_after is not None and fault.retry_after > self._policy.retry_after_max:
            # One absurd header must not shut a long-lived client out for days.
            self._refusing_until = now + max(self._policy.retry_after_max, self._policy.wait_max)
        elif fault.retry_after is not None:
            self._paused_until = max(self._paused_until, now + fault.retry_after)
        if ticket == self._trial:
            self._next_trial, self._trial = now + self._policy.breaker_cooldown, None
            # A service that throttles is alive, and its window may be a minute long.
            if not isinstance(fault, ThrottledError) or now - self._opened > self._policy.retry_after_max:
                self._failed_trials += 1
            self._announce()
        elif ticket in self._failed_since_answer:
            self._failed_since_answer[ticket] = True
            runs = itertools.groupby(self._failed_since_answer.values())
            if max(len(list(run)) for failed, run in runs if failed) >= self._policy.breaker_failures:
                self._opened, self._next_trial = now, now + self._policy.breaker_cooldown
                self._failed_since_answer.clear()

    def abandoned(self, ticket: int) -> None:
        self._failed_since_answer.pop(ticket, None)
        if ticket == self._trial:
            self._trial = None
            self._announce()

    def _announce(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()

    def _refusal(self, reason: str) -> SourceError:
        return SourceError(f"{reason} (last fault: {self._last_fault})", may_be_charged=False)
