"""How much an endpoint may be asked for, and what to do when an attempt fails or is slow."""

from dataclasses import dataclass
from typing import Literal, Protocol, runtime_checkable

from async_topk._checks import real_number, whole_number
from async_topk._errors import ArgumentError, TransientError

# A request reaches the server some time between its sending and its reply. To stay under the server's
# own count, it holds its share of a rate until one period after the reply, or after this many seconds.
LONGEST_TRANSIT = 1.0


class Permit(Protocol):
    """Leave to send one request."""

    def release(self, *, sent: bool, cost: float | None = None, tokens: int | None = None) -> None:
        """Ends the request. An unsent one gives its share of the rates back. Never blocks or raises.

        `cost` and `tokens` are what the reply reported, and count in place of what was asked for.
        """


class RateLimiter(Protocol):
    """Keeps the rates and the in-flight caps of one `Limits`."""

    def try_acquire(self, ids: int, cost: float, tokens: int = 0) -> Permit | None:
        """A permit, if one can be had without waiting."""

    async def acquire(self, ids: int, cost: float, tokens: int = 0) -> Permit:
        """Waits, first come first served, until one request of this size fits."""

    async def aclose(self) -> None: ...


@runtime_checkable
class SharedQuota(Protocol):
    """A place where several processes count against one `Limits`."""

    def _rate_limiter(self, limits: "Limits") -> RateLimiter: ...

    async def _check(self) -> None:
        """Raises if the place is set up so that it can never work."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Limits:
    """A service's caps. One object is one quota, shared by all attributes and clients in the process.

    The rates hold over any `period` seconds, as the service counts them: a request keeps its share until
    one period after its reply. Queries take turns, so a large one does not hold up a small one.

    Attributes:
        batch_size: The most ids in one request.
        concurrency: The most requests in flight.
        ids_in_flight: The most ids in flight.
        requests_per_period: The most requests in a period.
        ids_per_period: The most ids in a period.
        cost_per_period: The most money in a period.
        tokens_per_period: The most input and output tokens in a period.
        tokens_per_request: The most tokens in one request.
        period: The length of a period, in seconds.
        shared: A `RedisQuota`, which makes the caps hold across processes.
    """

    batch_size: int = 100
    concurrency: int = 8
    ids_in_flight: int | None = None
    requests_per_period: int | None = None
    ids_per_period: int | None = None
    cost_per_period: float | None = None
    tokens_per_period: int | None = None
    tokens_per_request: int | None = None
    period: float = 1.0
    shared: SharedQuota | None = None

    def __post_init__(self) -> None:
        whole_number("batch_size", self.batch_size)
        whole_number("concurrency", self.concurrency)
        for name in (
            "ids_in_flight",
            "requests_per_period",
            "ids_per_period",
            "tokens_per_period",
            "tokens_per_request",
        ):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name))
        if self.cost_per_period is not None:
            real_number("cost_per_period", self.cost_per_period, above=0)
        real_number("period", self.period, above=0)
        if self.shared is not None and not isinstance(self.shared, SharedQuota):
            raise ArgumentError(f"shared must be a RedisQuota, not {type(self.shared).__name__}")


@dataclass(frozen=True, kw_only=True)
class RetryPolicy:
    """One endpoint's retries, circuit breaker and hedging. Times are in seconds.

    Attributes:
        attempts: The most tries for one batch. With the default, and a fifth of requests failing, one batch
            in ten million uses them up. For up to `retry_after_max`, a refusal is not counted while the
            service answers other requests, and with 10 or more attempts a throttled one never is.
        timeout: The time for one attempt, from when it is sent. None waits for ever. An attempt that its
            query's deadline cancels is no fault, so keep this under your deadlines.
        wait_initial: The wait before a retry is random, up to a limit that starts here and doubles.
        wait_max: Where that limit stops.
        retry_on: The errors to retry. Your function's own exception types may be listed.
        retry_after_max: `Retry-After` pauses the whole endpoint. A longer one than this makes it fail at
            once, for this long.
        retry_ratio: The retries earned by each first attempt, which are saved up to 20 plus the concurrency.
            Retries that the service or the breaker paces are exempt.
        breaker_failures: After this many transient faults in a row the circuit opens, and requests wait
            while trials go out. Once a trial has failed for every five `attempts`, and at least two, requests
            fail at once until a later trial succeeds. A query that drew none of the faults is tried at once.
        breaker_cooldown: The time between trials.
        hedge_after: A request still unanswered after this long is sent again, and both are billed. `"auto"`
            uses twice the usual time, or the 90th percentile if that is longer. Beyond a reserve of five, at
            most one request in ten is hedged.
    """

    attempts: int = 10
    timeout: float | None = 30.0
    wait_initial: float = 0.05
    wait_max: float = 2.0
    retry_on: tuple[type[Exception], ...] = (TransientError,)
    retry_after_max: float = 120.0
    retry_ratio: float = 0.4
    breaker_failures: int = 10
    breaker_cooldown: float = 2.0
    hedge_after: float | Literal["auto"] | None = None

    def __post_init__(self) -> None:
        whole_number("attempts", self.attempts)
        whole_number("breaker_failures", self.breaker_failures)
        for name in ("wait_initial", "wait_max", "retry_after_max", "retry_ratio", "breaker_cooldown"):
            real_number(name, getattr(self, name), minimum=0)
        if self.timeout is not None:
            real_number("timeout", self.timeout, above=0)
        if self.hedge_after not in (None, "auto"):
            real_number('hedge_after (seconds, or "auto")', self.hedge_after, above=0)
        kinds = tuple(self.retry_on) if isinstance(self.retry_on, list | tuple) else (self.retry_on,)
        if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
            raise ArgumentError(f"retry_on must list exception classes, not {self.retry_on!r}")
        object.__setattr__(self, "retry_on", kinds)
