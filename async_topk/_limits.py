"""How much an endpoint may be asked for."""

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from async_topk._checks import real_number, whole_number
from async_topk._errors import ArgumentError

# A request reaches the server some time between its sending and its reply. To stay under the server's
# own count, it holds its share of a rate until one period after the reply, or after this many seconds.
LONGEST_TRANSIT = 1.0


class Permit(Protocol):
    """Leave to send one request."""

    def release(self, *, sent: bool) -> None:
        """Ends the request. An unsent one gives its share of the rates back. Never blocks or raises."""


class Meter(Protocol):
    """Keeps the rates and the in-flight caps of one `Limits` for one client."""

    async def acquire(self, ids: int, cost: float) -> Permit:
        """Waits, first come first served, until one request of this size fits."""

    async def aclose(self) -> None: ...


@runtime_checkable
class SharedQuota(Protocol):
    """A place where several processes count against one `Limits`."""

    def _meter(self, limits: "Limits") -> Meter: ...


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
    period: float = 1.0
    shared: SharedQuota | None = None

    def __post_init__(self) -> None:
        whole_number("batch_size", self.batch_size)
        whole_number("concurrency", self.concurrency)
        for name in ("ids_in_flight", "requests_per_period", "ids_per_period"):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name))
        if self.cost_per_period is not None:
            real_number("cost_per_period", self.cost_per_period, above=0)
        real_number("period", self.period, above=0)
        if self.shared is not None and not isinstance(self.shared, SharedQuota):
            raise ArgumentError(f"shared must be a RedisQuota, not {type(self.shared).__name__}")
