"""Limits that hold across processes. quota.lua holds the rules and the format of the keys."""

import asyncio
import itertools
import json
import math
import secrets
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib.resources import files

from async_topk._checks import real_number
from async_topk._errors import ArgumentError, TransientError
from async_topk._limits import LONGEST_TRANSIT, Limits, RateLimiter
from async_topk._search.pricing import spendable
from async_topk.redis._server import BRIEF_WAIT, KEY_PREFIX, Connection, Refused, Server, Unavailable

KEYS = ("flying", "window", "totals", "line", "tokens")
SCRIPT = files(__package__).joinpath("quota.lua").read_text(encoding="utf-8")

# A waiting limiter asks again after a pause between these two, in seconds.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.005, 0.25
# It loses its place in line after eight of the longest pauses, by when its process has probably died.
_LONGEST_SILENCE = 2.0
# Redis's clock is read in whole milliseconds, and a server's window may include its far edge.
_EDGE = 0.002
# Redis serves nobody else while a script runs, so each call is kept short.
_WANTED_PER_CALL = 64


class RedisQuota:
    """Makes a `Limits` hold across every process that uses the same Redis and `name`.

    `concurrency`, `ids_in_flight` and the rates then count all those processes together. Give them all the
    same `Limits`, since each holds the shared counts against its own caps. Budgets, retry budgets, circuit
    breakers and `Retry-After` pauses are not shared.

    A Lua script grants each request on Redis's clock, so the machines' clocks need not agree. That adds a
    round trip to Redis before each request. Waiting clients take turns and ask again every 5 to 250 ms, and a
    large request is not starved by small ones. The counts are in five keys, `async-topk:v1:quota:{NAME}:*`,
    which expire once the quota is idle. Processes on release 0.1.0 share the same counts, apart from tokens.

    A client does not start if Redis refuses the script. While Redis cannot be reached no request is sent, and
    each attempt fails as a transient fault that costs nothing. If Redis loses the counts, the service can see
    up to twice its rates for one period, and twice its slots until the next renewal of leases.

    Args:
        url: A `redis://`, `rediss://` (TLS) or `unix://` address of a primary.
        name: Which quota this is.
        timeout: The longest wait for Redis, in seconds.
        lease: How long the slots of a process that died stay taken, in seconds. A live process renews its
            leases four times as often. One whose event loop is blocked for a whole lease loses its slots,
            though its requests may still be running.
    """

    _checked = False

    def __init__(self, url: str, *, name: str, timeout: float = 2.0, lease: float = 10.0) -> None:
        if not isinstance(name, str) or not name.strip():
            raise ArgumentError(f"a quota's name must be a non-empty string, not {name!r}")
        self._server = Server(url, timeout)
        self._name = name
        self._lease = real_number("lease", lease, minimum=0.1)

    def __repr__(self) -> str:
        return f"RedisQuota({self._server!r}, name={self._name!r})"

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_checked": False}

    async def _check(self) -> None:
        if not self._checked:
            limiter = _RedisRateLimiter(self._server, self._name, self._lease, Limits())
            try:
                await limiter.rehearse()
                self._checked = True
            except Refused:
                raise
            except Unavailable:
                pass  # An outage may pass, and until then no request is sent.
            finally:
                await limiter.aclose()

    def _rate_limiter(self, limits: Limits) -> RateLimiter:
        return _RedisRateLimiter(self._server, self._name, self._lease, limits)


@dataclass(slots=True, eq=False)
class _Permit:
    """A permit is one request's share of the quota. `turn` is settled once Redis grants it."""

    limiter: "_RedisRateLimiter"
    name: str
    ids: int
    cost: float
    tokens: int
    turn: asyncio.Future[None]

    @property
    def text(self) -> str:
        tokens = f" tokens={math.ceil(self.tokens)}" if self.tokens > 0 else ""
        return f"{self.name}{tokens} {int(self.ids)} {abs(float(self.cost))!r}"

    def release(self, *, sent: bool, cost: float | None = None, tokens: int | None = None) -> None:
        settled = replace(
            self, cost=self.cost if cost is None else cost, tokens=self.tokens if tokens is None else tokens
        )
        self.limiter._release(self, settled.text if sent else None)


class _RedisRateLimiter:
    """Gets one client's permits from Redis.

    One task does all the talking, so Redis sees a permit's grant and its end in that order.
    """

    def __init__(self, server: Server, name: str, lease: float, limits: Limits) -> None:
        self._connection = Connection(server)
        self._script = self._connection.redis.register_script(SCRIPT)
        self._keys = [f"{KEY_PREFIX}:quota:{{{name}}}:{key}" for key in KEYS]
        self._lease = lease
        self._name = secrets.token_hex(8)
        self._numbers = itertools.count()
        caps = {
            "concurrency": limits.concurrency,
            "ids_in_flight": limits.ids_in_flight,
            "requests": limits.requests_per_period,
            "ids": limits.ids_per_period,
            "cost": limits.cost_per_period and spendable(limits.cost_per_period),
            "tokens": limits.tokens_per_period,
        }
        times = {
            "period": limits.period + _EDGE,
            "transit": LONGEST_TRANSIT,
            "lease": lease,
            "patience": _LONGEST_SILENCE,
        }
        self._terms = {key: math.ceil(seconds * 1000) for key, seconds in times.items()} | {
            "limiter": self._name,
            "caps": {key: float(cap) for key, cap in caps.items() if cap is not None},
        }
        self._waiting: deque[_Permit] = deque()
        self._held: set[_Permit] = set()
        # Each has its settled text, or None if it was not sent. In a long outage the oldest are dropped, and
        # by then their leases have ended anyway.
        self._ended: deque[tuple[str, str | None]] = deque(maxlen=10_000)
        self._news = asyncio.Event()
        self._closing = False
        self._task: asyncio.Task[None] | None = None

    def try_acquire(self, ids: int, cost: float, tokens: int = 0) -> None:
        return None

    async def acquire(self, ids: int, cost: float, tokens: int = 0) -> _Permit:
        name = f"{self._name}-{next(self._numbers):x}"
        permit = _Permit(self, name, ids, cost, tokens, asyncio.get_running_loop().create_future())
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

    async def rehearse(self) -> None:
        """Takes a permit on keys beside the quota's own, which shows whether Redis will run the script."""
        brief = {"caps": {}, "period": 1, "transit": 1, "lease": 1, "patience": 1}
        call = self._terms | brief | {"wanted": [f"{self._name} 1 0.0"], "held": [], "sent": [], "unsent": []}
        async with self._connection.answering(BRIEF_WAIT):
            await self._script([f"{key}:check" for key in self._keys], [json.dumps(call)])

    async def aclose(self) -> None:
        self._closing = True
        self._news.set()
        try:
            if self._task is not None:
                # What Redis does not hear of ends with its lease.
                with suppress(TimeoutError):
                    await asyncio.wait_for(self._task, BRIEF_WAIT)
        finally:
            await self._connection.aclose()

    def _release(self, permit: _Permit, settled: str | None) -> None:
        if permit in self._held:
            self._held.remove(permit)
            self._ended.append((permit.text, settled))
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
            "sent": [[text, settled] for text, settled in ended if settled],
            "unsent": [text for text, settled in ended if not settled],
        }
        try:
            async with self._connection.answering():
                granted, milliseconds = await self._script(self._keys, [json.dumps(call)])
        except Exception as error:  # Whatever it was, the waiters must hear of it.
            # Redis may have granted these before the reply was lost.
            self._ended += [*ended, *((permit.text, None) for permit in wanted)]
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
