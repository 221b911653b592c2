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
    """Keeps the rates and the in-flight caps of one `Limits` for one client."""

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
    """An endpoint's caps. Attributes of one client that are given the same object share one quota.

    `requests_per_period`, `ids_per_period` and `cost_per_period` hold over any `period` seconds.
    `shared` (a `RedisQuota`) makes the caps hold across processes.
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

    attempts: the most tries for one batch, the first included.
    timeout: for one attempt, from the moment it is sent; None waits for ever.
    wait_initial, wait_max: the wait before retry i is random, up to `wait_initial * 2**(i - 1)`.
    retry_on: the errors to retry. A plain function's own exception types may be listed.
    retry_after_max: a longer `Retry-After` fails the batch instead of being waited out.
    retry_ratio: retries allowed per first attempt, beyond a small reserve.
    breaker_failures: this many attempts failing in a row open the circuit.
    breaker_cooldown: the time between trial requests while it is open.
    hedge_after: send a second copy of a request after this long; "auto" learns the delay.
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
