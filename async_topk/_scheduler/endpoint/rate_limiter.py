"""The caps of one `Limits`, over every client, thread and event loop of this process."""

import asyncio
import heapq
import itertools
import math
import os
import threading
import weakref
from collections import deque
from contextlib import suppress
from dataclasses import dataclass

from async_topk._limits import LONGEST_TRANSIT, Limits, RateLimiter
from async_topk._search.pricing import spendable

# Whether a server's window includes its far edge is not known.
_EDGE = 0.001


@dataclass(slots=True, eq=False)
class _Permit:
    """One request's share of the caps. It is `counted` while it weighs on the rates."""

    limiter: "LocalRateLimiter"
    loop: asyncio.AbstractEventLoop
    ids: int
    cost: float
    tokens: int
    counted: bool = False
    turn: asyncio.Future[None] | None = None

    def release(self, *, sent: bool, cost: float | None = None, tokens: int | None = None) -> None:
        self.limiter._release(self, sent, cost, tokens)


class LocalRateLimiter:
    """A sliding window of requests, which stays within a server's token bucket or fixed window.

    Only the first in line watches the clock, on its own loop, so no loop has to outlive its waiters.
    """

    def __init__(self, limits: Limits) -> None:
        self._period = limits.period
        rates = (
            limits.requests_per_period,
            limits.ids_per_period,
            limits.cost_per_period,
            limits.tokens_per_period,
        )
        self._has_rates = any(rates)
        self._most_requests, self._most_ids, most_cost, self._most_tokens = (cap or math.inf for cap in rates)
        self._most_cost = spendable(most_cost)
        self._free_slots, self._free_ids = limits.concurrency, limits.ids_in_flight or math.inf
        self._lock = threading.Lock()
        self._line: deque[_Permit] = deque()
        self._expiries: list[tuple[float, int, _Permit]] = []
        self._tie_breaker = itertools.count()
        self._latest = -math.inf
        self._requests = self._ids = self._tokens = 0
        self._cost = 0.0

    def try_acquire(self, ids: int, cost: float, tokens: int = 0) -> _Permit | None:
        permit = _Permit(self, asyncio.get_running_loop(), ids, cost, tokens)
        with self._lock:
            return permit if not self._line and self._granted(permit) else None

    async def acquire(self, ids: int, cost: float, tokens: int = 0) -> _Permit:
        loop, due = asyncio.get_running_loop(), -math.inf
        permit = _Permit(self, loop, ids, cost, tokens)
        with self._lock:
            self._line.append(permit)
        try:
            while True:
                with self._lock:
                    first = self._line[0] is permit
                    if first and self._granted(permit, due):
                        return permit
                    permit.turn = turn = loop.create_future()
                    due = self._expiries[0][0] if first and self._expiries else math.inf
                woken, _ = await asyncio.wait([turn], timeout=None if due == math.inf else due - loop.time())
                # A timer may fire a clock tick early, and what it was set for is due all the same.
                due = -math.inf if woken else due
        finally:
            with self._lock, suppress(ValueError):
                self._line.remove(permit)
                self._wake_first()

    async def aclose(self) -> None:
        """The counts outlive each client."""

    def _release(self, permit: _Permit, sent: bool, cost: float | None, tokens: int | None) -> None:
        with self._lock:
            self._free_slots += 1
            self._free_ids += permit.ids
            if permit.counted and cost is not None and tokens is not None:
                self._cost += cost - permit.cost
                self._tokens += tokens - permit.tokens
                permit.cost, permit.tokens = cost, tokens
            if not sent:
                self._forget(permit)
            elif permit.counted:
                self._expire_after(permit, 0.0)
            if self._line:
                self._wake_first()

    def _wake_first(self) -> None:
        while self._line and (turn := self._line[0].turn) is not None:
            try:
                turn.get_loop().call_soon_threadsafe(_wake, turn)
                return
            except RuntimeError:  # Its loop was closed under it.
                self._line.popleft()

    def _granted(self, permit: _Permit, due: float = -math.inf) -> bool:
        if self._has_rates and not self._within_rates(permit, max(permit.loop.time(), due)):
            return False
        if not self._free_slots or permit.ids > self._free_ids:
            return False
        self._free_slots -= 1
        self._free_ids -= permit.ids
        if self._has_rates:
            permit.counted = True
            self._requests += 1
            self._ids += permit.ids
            self._cost += permit.cost
            self._tokens += permit.tokens
            self._expire_after(permit, LONGEST_TRANSIT)
        return True

    def _within_rates(self, permit: _Permit, now: float) -> bool:
        # Time runs backwards only if a loop keeps a clock of its own, as in tests in virtual time.
        passed, self._latest = math.inf if now < self._latest - LONGEST_TRANSIT else now, now
        while self._expiries and self._expiries[0][0] <= passed:
            self._forget(heapq.heappop(self._expiries)[2])
        return (
            self._requests < self._most_requests
            and self._ids + permit.ids <= self._most_ids
            and self._cost + permit.cost <= self._most_cost
            and self._tokens + permit.tokens <= self._most_tokens
        )

    def _forget(self, permit: _Permit) -> None:
        if permit.counted:
            permit.counted = False
            self._requests -= 1
            self._ids -= permit.ids
            self._tokens -= permit.tokens
            self._cost = self._cost - permit.cost if self._requests else 0.0

    def _expire_after(self, permit: _Permit, transit: float) -> None:
        expiry = permit.loop.time() + transit + self._period + _EDGE
        heapq.heappush(self._expiries, (expiry, next(self._tie_breaker), permit))


def _wake(turn: asyncio.Future[None]) -> None:
    if not turn.done():
        turn.set_result(None)


# By process id too, since a forked child must not wait for requests that only its parent will end.
_limiters: weakref.WeakKeyDictionary[Limits, dict[int, LocalRateLimiter]] = weakref.WeakKeyDictionary()


def rate_limiter_for(limits: Limits) -> RateLimiter:
    if limits.shared is not None:
        return limits.shared._rate_limiter(limits)
    return _limiters.setdefault(limits, {}).setdefault(os.getpid(), LocalRateLimiter(limits))
