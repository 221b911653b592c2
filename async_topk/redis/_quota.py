"""Limits that hold across processes."""

import asyncio
import itertools
import json
import math
import secrets
from collections import deque
from contextlib import suppress
from dataclasses import dataclass

from async_topk._checks import real_number
from async_topk._deciding.layout import PRICE_TOLERANCE
from async_topk._errors import ArgumentError, TransientError
from async_topk._limits import LONGEST_TRANSIT, Limits, Meter
from async_topk.redis._quota_script import KEYS, SCRIPT
from async_topk.redis._server import KEY_PREFIX, Server, Unavailable

# A waiting meter asks again within these times, and loses its place after `_PATIENCE` of silence.
_SHORTEST_PAUSE, _LONGEST_PAUSE, _PATIENCE = 0.005, 0.25, 2.0
# Redis's clock is read in whole milliseconds, and a server's window may include its far edge.
_EDGE = 0.002
_WANTED_PER_CALL = 64


class RedisQuota:
    """Makes a `Limits` hold across every process that uses the same Redis and `name`.

    While Redis cannot be reached no request is sent: each attempt fails as a transient fault that costs
    nothing. `timeout` is the longest wait for Redis, and `lease` how long the slots of a process that died
    stay taken, both in seconds.
    """

    def __init__(self, url: str, *, name: str, timeout: float = 2.0, lease: float = 10.0) -> None:
        if not isinstance(name, str) or not name.strip():
            raise ArgumentError(f"a quota's name must be a non-empty string, not {name!r}")
        self._server = Server(url, timeout)
        self._name = name
        self._lease = real_number("lease", lease, minimum=0.1)

    def __repr__(self) -> str:
        return f"RedisQuota({self._server!r}, name={self._name!r})"

    def _meter(self, limits: Limits) -> Meter:
        return _RedisMeter(self._server, self._name, self._lease, limits)


@dataclass(slots=True, eq=False)
class _Permit:
    meter: "_RedisMeter"
    text: str
    turn: asyncio.Future[None]

    def release(self, *, sent: bool) -> None:
        self.meter._release(self, sent)


class _RedisMeter:
    """One task does all the talking, so Redis sees a permit's grant and its end in that order."""

    def __init__(self, server: Server, name: str, lease: float, limits: Limits) -> None:
        self._server = server
        self._redis = server.connect()
        self._script = self._redis.register_script(SCRIPT)
        self._keys = [f"{KEY_PREFIX}:quota:{{{name}}}:{key}" for key in KEYS]
        self._lease = lease
        self._token = secrets.token_hex(8)
        self._numbers = itertools.count()
        caps = {
            "concurrency": limits.concurrency,
            "ids_in_flight": limits.ids_in_flight,
            "requests": limits.requests_per_period,
            "ids": limits.ids_per_period,
            "cost": limits.cost_per_period and limits.cost_per_period * (1 + PRICE_TOLERANCE),
        }
        times = {
            "period": limits.period + _EDGE,
            "transit": LONGEST_TRANSIT,
            "lease": lease,
            "patience": _PATIENCE,
        }
        self._terms = {key: math.ceil(seconds * 1000) for key, seconds in times.items()} | {
            "meter": self._token,
            "caps": {key: float(cap) for key, cap in caps.items() if cap is not None},
        }
        self._waiting: deque[_Permit] = deque()
        self._held: set[_Permit] = set()
        # In a long outage the oldest are dropped. By then their leases have ended anyway.
        self._ended: deque[tuple[str, bool]] = deque(maxlen=10_000)
        self._news = asyncio.Event()
        self._closing = False
        self._task: asyncio.Task[None] | None = None

    async def acquire(self, ids: int, cost: float) -> _Permit:
        text = f"{self._token}-{next(self._numbers):x} {int(ids)} {abs(float(cost))!r}"
        permit = _Permit(self, text, asyncio.get_running_loop().create_future())
        self._waiting.append(permit)
        self._news.set()
        if self._task is None:
            self._task = asyncio.create_task(self._talk())
        try:
            await permit.turn
        except asyncio.CancelledError:
            permit.release(sent=False)
            raise
        return permit

    async def aclose(self) -> None:
        self._closing = True
        self._news.set()
        try:
            if self._task is not None:
                await self._task
        finally:
            await self._redis.aclose()

    def _release(self, permit: _Permit, sent: bool) -> None:
        if permit in self._held:
            self._held.remove(permit)
            self._ended.append((permit.text, sent))
        self._news.set()

    async def _talk(self) -> None:
        while True:
            last = self._closing
            self._news.clear()
            pause = await self._exchange()
            if last:
                return
            with suppress(TimeoutError):
                async with asyncio.timeout(pause):
                    await self._news.wait()

    async def _exchange(self) -> float | None:
        """Tells Redis what changed and takes what it grants. Returns how long the next call may wait."""
        self._waiting = deque(permit for permit in self._waiting if not permit.turn.done())
        wanted = list(itertools.islice(self._waiting, _WANTED_PER_CALL))
        ended = list(self._ended)
        self._ended.clear()
        call = self._terms | {
            "wanted": [permit.text for permit in wanted],
            "held": [permit.text for permit in self._held],
            "sent": [text for text, sent in ended if sent],
            "unsent": [text for text, sent in ended if not sent],
        }
        try:
            async with self._server.answering():
                granted, milliseconds = await self._script(self._keys, [json.dumps(call)])
        except Exception as error:  # Whatever it was, the waiters must hear of it.
            # Redis may have granted these before the reply was lost.
            self._ended += [*ended, *((permit.text, False) for permit in wanted)]
            self._refuse_all(str(error) if isinstance(error, Unavailable) else type(error).__name__)
            return self._lease / 4 if self._held or self._ended else None

        for permit in wanted[:granted]:
            self._held.add(self._waiting.popleft())
            if permit.turn.done():
                permit.release(sent=False)
            else:
                permit.turn.set_result(None)
        if not self._waiting:
            return self._lease / 4 if self._held else None
        return min(max(int(milliseconds) / 1000, _SHORTEST_PAUSE), _LONGEST_PAUSE, self._lease / 4)

    def _refuse_all(self, reason: str) -> None:
        message = f"no request is sent without the shared quota: {reason}"
        while self._waiting:
            if not (turn := self._waiting.popleft().turn).done():
                turn.set_exception(TransientError(message, may_be_charged=False))
