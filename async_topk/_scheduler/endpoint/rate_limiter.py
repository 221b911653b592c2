"""Rates and ids in flight, within one process."""

import asyncio
import heapq
import itertools
import math
from collections import deque
from dataclasses import dataclass

from async_topk._limits import LONGEST_TRANSIT, Limits, RateLimiter
from async_topk._search.pricing import spendable

# Whether a server's window includes its far edge is not known.
_EDGE = 0.001


def rate_limiter_for(limits: Limits) -> RateLimiter | None:
    if limits.shared is not None:
        return limits.shared._rate_limiter(limits)
    caps = (limits.ids_in_flight, limits.requests_per_period, limits.ids_per_period, limits.cost_per_period)
    return LocalRateLimiter(limits) if any(caps) or limits.tokens_per_period else None


@dataclass(slots=True, eq=False)
class _Permit:
    limiter: "LocalRateLimiter"
    ids: int
    cost: float
    tokens: int
    counted: bool = False

    def release(self, *, sent: bool, cost: float | None = None, tokens: int | None = None) -> None:
        if cost is not None and tokens is not None:
            self.limiter._settle(self, cost, tokens)
        self.limiter._release(self, sent)


class LocalRateLimiter:
    """A sliding window, which stays within a server's token bucket and fixed window alike."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._loop = asyncio.get_running_loop()
        self._queue: deque[tuple[_Permit, asyncio.Future[None]]] = deque()
        self._expiries: list[tuple[float, int, _Permit]] = []
        self._tie_breaker = itertools.count()
        self._timer: asyncio.TimerHandle | None = None
        self._ids_in_flight = 0
        self._requests = 0
        self._ids = 0
        self._cost = 0.0
        self._tokens = 0

    async def acquire(self, ids: int, cost: float, tokens: int = 0) -> _Permit:
        permit, turn = _Permit(self, ids, cost, tokens), self._loop.create_future()
        self._queue.append((permit, turn))
        self._serve()
        try:
            await turn
        except asyncio.CancelledError:
            if turn.cancelled():
                self._serve()
            else:
                permit.release(sent=False)
            raise
        return permit

    async def aclose(self) -> None:
        self._stop_timer()

    def _settle(self, permit: _Permit, cost: float, tokens: int) -> None:
        if permit.counted:
            self._cost += cost - permit.cost
            self._tokens += tokens - permit.tokens
            permit.cost, permit.tokens = cost, tokens

    def _release(self, permit: _Permit, sent: bool) -> None:
        self._ids_in_flight -= permit.ids
        if sent:
            self._expire_after(permit, 0.0)
        else:
            self._forget(permit)
        self._serve()

    def _serve(self, due: float = -math.inf) -> None:
        self._stop_timer()
        # A timer may fire a clock tick early, and what it was set for is due all the same.
        now = max(self._loop.time(), due)
        while self._expiries and self._expiries[0][0] <= now:
            self._forget(heapq.heappop(self._expiries)[2])
        while self._queue:
            permit, turn = self._queue[0]
            if not turn.cancelled():
                if not self._fits(permit):
                    break
                self._count(permit)
                turn.set_result(None)
            self._queue.popleft()
        if self._queue and self._expiries:
            next_due = self._expiries[0][0]
            self._timer = self._loop.call_at(next_due, self._serve, next_due)

    def _fits(self, permit: _Permit) -> bool:
        limits = self._limits
        cost_cap = spendable(limits.cost_per_period or math.inf)
        return (
            self._ids_in_flight + permit.ids <= (limits.ids_in_flight or math.inf)
            and self._requests < (limits.requests_per_period or math.inf)
            and self._ids + permit.ids <= (limits.ids_per_period or math.inf)
            and self._cost + permit.cost <= cost_cap
            and self._tokens + permit.tokens <= (limits.tokens_per_period or math.inf)
        )

    def _count(self, permit: _Permit) -> None:
        permit.counted = True
        self._ids_in_flight += permit.ids
        self._requests += 1
        self._ids += permit.ids
        self._cost += permit.cost
        self._tokens += permit.tokens
        self._expire_after(permit, LONGEST_TRANSIT)

    def _forget(self, permit: _Permit) -> None:
        if permit.counted:
            permit.counted = False
            self._requests -= 1
            self._ids -= permit.ids
            self._tokens -= permit.tokens
            self._cost = self._cost - permit.cost if self._requests else 0.0

    def _expire_after(self, permit: _Permit, transit: float) -> None:
        expiry = self._loop.time() + transit + self._limits.period + _EDGE
        heapq.heappush(self._expiries, (expiry, next(self._tie_breaker), permit))

    def _stop_timer(self) -> None:
        if self._timer is not None:
            self._timer.cancel()
            self._timer = None
