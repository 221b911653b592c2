"""The server's own caps. They share no code with the client's limits, which they are there to check."""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from async_topk._checks import real_number, whole_number

# Timers and sums of prices both round, and a client that is exactly at a cap is within it.
_CLOCK_TOLERANCE = 1e-6
_AMOUNT_TOLERANCE = 1e-9


@dataclass(frozen=True, kw_only=True)
class Caps:
    """What the server accepts. None means no cap, and the rates hold over any `period` seconds.

    A request that could never fit gets 413, and one that does not fit now gets 429.
    send_retry_after: whether a 429 for a rate says when the request would fit.
    """

    batch_size: int | None = None
    concurrency: int | None = None
    ids_in_flight: int | None = None
    requests_per_period: int | None = None
    ids_per_period: int | None = None
    cost_per_period: float | None = None
    tokens_per_period: int | None = None
    tokens_per_request: int | None = None
    period: float = 1.0
    send_retry_after: bool = True

    def __post_init__(self) -> None:
        rates = ("requests_per_period", "ids_per_period", "tokens_per_period")
        for name in ("batch_size", "concurrency", "ids_in_flight", "tokens_per_request", *rates):
            if getattr(self, name) is not None:
                whole_number(name, getattr(self, name))
        if self.cost_per_period is not None:
            real_number("cost_per_period", self.cost_per_period, above=0)
        real_number("period", self.period, above=0)


class Demand(NamedTuple):
    """What one request counts for against the caps."""

    ids: int
    price: float
    tokens: int


class _SlidingWindow:
    """The amounts that were admitted in the last period, against one cap."""

    def __init__(self, cap: float | None, period: float) -> None:
        self.cap = math.inf if cap is None else cap * (1 + _AMOUNT_TOLERANCE)
        self._period = period
        self._expiries: deque[tuple[float, float]] = deque()
        self._used = 0.0

    def wait(self, now: float, amount: float) -> float:
        while self._expiries and self._expiries[0][0] <= now + _CLOCK_TOLERANCE:
            self._used -= self._expiries.popleft()[1]
        excess, fits_at = self._used + amount - self.cap, now
        for expiry, freed in self._expiries:
            if excess <= 0:
                break
            excess, fits_at = excess - freed, expiry
        return fits_at - now

    def add(self, now: float, amount: float) -> None:
        if self.cap < math.inf:
            self._expiries.append((now + self._period, amount))
            self._used += amount


class Gate:
    """A count of the admitted requests against one `Caps`. Refused ones use up nothing."""

    def __init__(self, caps: Caps) -> None:
        self.caps = caps
        self._requests = _SlidingWindow(caps.requests_per_period, caps.period)
        self._ids = _SlidingWindow(caps.ids_per_period, caps.period)
        self._cost = _SlidingWindow(caps.cost_per_period, caps.period)
        self._tokens = _SlidingWindow(caps.tokens_per_period, caps.period)
        self._most_tokens = min(caps.tokens_per_request or math.inf, self._tokens.cap)
        self._largest = min(caps.batch_size or math.inf, caps.ids_in_flight or math.inf, self._ids.cap)
        self._requests_in_flight = 0
        self._ids_in_flight = 0

    def never_fits(self, demand: Demand) -> bool:
        return (
            demand.ids > self._largest or demand.price > self._cost.cap or demand.tokens > self._most_tokens
        )

    def is_busy(self, ids: int) -> bool:
        no_slot = self._requests_in_flight >= (self.caps.concurrency or math.inf)
        return no_slot or self._ids_in_flight + ids > (self.caps.ids_in_flight or math.inf)

    def wait(self, now: float, demand: Demand) -> float:
        """Seconds until the rates have room for this request."""
        return max(window.wait(now, amount) for window, amount in self._windows(demand))

    def enter(self, now: float, demand: Demand) -> None:
        for window, amount in self._windows(demand):
            window.add(now, amount)
        self._requests_in_flight += 1
        self._ids_in_flight += demand.ids

    def _windows(self, demand: Demand) -> "zip[tuple[_SlidingWindow, float]]":
        return zip((self._requests, self._ids, self._cost, self._tokens), (1, *demand), strict=True)

    def leave(self, ids: int) -> None:
        self._requests_in_flight -= 1
        self._ids_in_flight -= ids
