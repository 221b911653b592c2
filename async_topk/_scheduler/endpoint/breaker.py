"""Whether an endpoint may be called now: its pause, overload, circuit breaker and retry budget."""

import asyncio
import contextlib
import itertools
import math
from collections.abc import Callable

from async_topk._errors import SourceError, ThrottledError, TransientError
from async_topk._limits import RetryPolicy

# One failed trial may be chance. A policy with more attempts is meant to outlast a longer outage.
_FEWEST_TRIALS, _ATTEMPTS_PER_TRIAL = 2, 5
# A service may choke on some queries' contexts alone, so another is tried at once until so many have failed.
_MOST_SUSPECTS = 4


class RetryBudget:
    """An allowance of extra requests. Each first attempt earns `ratio` of one, up to `reserve`."""

    def __init__(self, ratio: float, reserve: float) -> None:
        self._ratio = ratio
        self._reserve = reserve
        self._saved = reserve

    def earn(self) -> None:
        if self._saved < self._reserve:
            self._saved = min(self._reserve, self._saved + self._ratio)

    def spend(self) -> bool:
        if self._saved < 1:
            return False
        self._saved -= 1
        return True


def is_refusal(fault: BaseException | None) -> bool:
    """Whether the service turned the attempt away, as an overloaded one does."""
    return isinstance(fault, ThrottledError) or (
        isinstance(fault, TransientError) and not fault.may_be_charged
    )


class AdaptiveConcurrency:
    """A limit on the attempts in flight. A refusal lowers it to those still out, and answers raise it."""

    def __init__(self, most: int) -> None:
        self.limit = self.most = most
        self.in_flight = 0
        self._answers = 0

    def refused(self) -> None:
        if self.in_flight:
            self.limit, self._answers = min(self.limit, self.in_flight), 0

    def answered(self) -> None:
        self._answers += 1
        if self.limit < self.most and self._answers >= 2 * self.limit:
            self.limit, self._answers = min(self.limit + 1 + self.limit // 3, self.most), 0


class CircuitBreaker:
    """The gate that stops requests to an endpoint that keeps failing.

    When the circuit opens, requests wait for a few trials, so that a short burst of faults fails nothing.
    If those fail too, the endpoint is down: requests fail at once until a later trial succeeds.
    Failures count as consecutive in the order of sending, because faults often return before answers.
    """

    def __init__(self, policy: RetryPolicy, worth_waiting: Callable[[], float], concurrency: int) -> None:
        self._policy = policy
        self._concurrency = AdaptiveConcurrency(concurrency)
        self._trials_before_down = max(_FEWEST_TRIALS, policy.attempts // _ATTEMPTS_PER_TRIAL)
        self._worth_waiting = worth_waiting
        self._loop = asyncio.get_running_loop()
        self._tickets = itertools.count()
        self._failed_since_answer: dict[int, bool] = {}
        self._paused_until = -math.inf
        self._refusing_until = -math.inf
        self._next_trial: float | None = None
        self._trial: int | None = None
        self._trial_query = 0
        self._trial_overdue = -math.inf
        self._opened = 0.0
        self._failed_trials = 0
        self._failed_queries: set[int] = set()
        self.last_answer = -math.inf
        self._last_fault = ""
        self._waiting = False
        self._changed = asyncio.Event()

    @property
    def is_open(self) -> bool:
        return self._next_trial is not None

    def delay(self, query: int) -> float:
        """How long a request must wait before it asks again. Raises if it should not wait."""
        now = self._loop.time()
        if now < self._refusing_until:
            raise self._refusal("the service asked for a longer pause than retry_after_max")
        pause = self._paused_until - now
        if pause > 0:
            return pause
        if self._next_trial is None:
            return 0.0 if self._concurrency.in_flight < self._concurrency.limit else math.inf
        suspects = self._failed_queries
        down = self._failed_trials >= self._trials_before_down
        second_opinion = query not in suspects and len(suspects) < (2 if down else _MOST_SUSPECTS)
        if second_opinion and (self._trial is None or self._trial_query in suspects):
            return 0.0
        if self._trial is None and now >= self._next_trial:
            return 0.0
        if not down:
            return self._next_trial - now if self._trial is None else math.inf
        if self._trial is not None and now < self._trial_overdue:
            return self._trial_overdue - now
        raise self._refusal("the endpoint is down and its circuit is open")

    def is_clear(self, query: int) -> bool:
        try:
            return not self.delay(query)
        except SourceError:
            return False

    async def wait(self, query: int, while_open: Callable[[], None]) -> None:
        while delay := self.delay(query):
            if self.is_open:
                while_open()
            self._waiting = True
            with contextlib.suppress(TimeoutError):
                # The floor keeps a timer that fires a clock tick early from spinning.
                async with asyncio.timeout(None if delay == math.inf else max(delay, 0.001)):
                    await self._changed.wait()

    def sent(self, query: int) -> int:
        """Gives the attempt a ticket. If it is a trial, others wait a while for its outcome."""
        ticket = next(self._tickets)
        self._concurrency.in_flight += 1
        if self._next_trial is None:
            self._failed_since_answer[ticket] = False
        else:
            self._trial, self._trial_query = ticket, query
            seconds = max(self._worth_waiting(), self._policy.breaker_cooldown)
            self._trial_overdue = self._loop.time() + seconds
        return ticket

    def answered(self, ticket: int) -> None:
        """The service responded, if only to refuse that one request."""
        self._landed()
        self._concurrency.answered()
        outcomes = self._failed_since_answer
        while outcomes and (oldest := next(iter(outcomes))) <= ticket:
            del outcomes[oldest]
        self.last_answer = self._loop.time()
        self._failed_queries.clear()
        if self._next_trial is not None:
            self._next_trial, self._trial, self._failed_trials = None, None, 0
            # That was an outage, which says nothing of how much the service can take.
            self._concurrency.limit = self._concurrency.most
            self._announce()

    def failed(self, ticket: int, query: int, fault: TransientError) -> None:
        now = self._loop.time()
        self._last_fault = str(fault)
        self._landed()
        if fault.retry_after is None and is_refusal(fault):
            self._concurrency.refused()
        if len(self._failed_queries) < _MOST_SUSPECTS:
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
        self._landed()
        self._failed_since_answer.pop(ticket, None)
        if ticket == self._trial:
            self._trial = None
            self._announce()

    def _landed(self) -> None:
        self._concurrency.in_flight -= 1
        if self._waiting:
            self._announce()

    def _announce(self) -> None:
        self._waiting = False
        self._changed.set()
        self._changed = asyncio.Event()

    def _refusal(self, reason: str) -> SourceError:
        return SourceError(f"{reason} (last fault: {self._last_fault})", may_be_charged=False)
