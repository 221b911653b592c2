"""Limits that hold across processes.

The script is its one atomic step: end permits, renew leases, then grant what fits.

A permit is the text `token ids cost`. Times are milliseconds on Redis's clock.

flying   sorted set: permits in flight, by the end of their lease
window   sorted set: permits that count against the rates, by when they stop counting
totals   hash: the ids and the cost of `window`
line     hash: each waiting limiter's next permit, with when it began to wait and when it last asked

A limiter may pass those that have waited longer only if their permits would still fit. So a large request
is never starved, and no limiter has to wait for another to wake up.

The reply is how many of the wanted permits were granted, and how long to wait before asking again.
"""

import asyncio
import itertools
import json
import math
import secrets
from collections import deque
from contextlib import suppress
from dataclasses import dataclass

from async_topk._checks import real_number
from async_topk._errors import ArgumentError, TransientError
from async_topk._limits import LONGEST_TRANSIT, Limits, RateLimiter
from async_topk._search.pricing import spendable
from async_topk.redis._server import KEY_PREFIX, Server, Unavailable

KEYS = ("flying", "window", "totals", "line")

SCRIPT = """
local flying, window, totals, line = unpack(KEYS)
local call = cjson.decode(ARGV[1])
local caps = call.caps
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)

local function size(permit)
  return string.match(permit, ' (%S+) (%S+)$')
end

local function forget(permit)
  if redis.call('ZREM', window, permit) == 1 then
    local ids, cost = size(permit)
    redis.call('HINCRBY', totals, 'ids', '-' .. ids)
    redis.call('HINCRBYFLOAT', totals, 'cost', '-' .. cost)
  end
end

for _, permit in ipairs(call.unsent) do
  redis.call('ZREM', flying, permit)
  forget(permit)
end
for _, permit in ipairs(call.sent) do
  redis.call('ZREM', flying, permit)
  redis.call('ZADD', window, 'XX', 'LT', now + call.period, permit)
end
for _, permit in ipairs(call.held) do
  redis.call('ZADD', flying, now + call.lease, permit)
end
redis.call('ZREMRANGEBYSCORE', flying, '-inf', now)
for _, permit in ipairs(redis.call('ZRANGEBYSCORE', window, '-inf', now)) do
  forget(permit)
end

local used = {concurrency = 0, ids_in_flight = 0, requests = redis.call('ZCARD', window)}
if used.requests == 0 then
  redis.call('DEL', totals)
end
used.ids = tonumber(redis.call('HGET', totals, 'ids') or 0)
used.cost = tonumber(redis.call('HGET', totals, 'cost') or 0)
for _, permit in ipairs(redis.call('ZRANGE', flying, 0, -1)) do
  used.concurrency = used.concurrency + 1
  used.ids_in_flight = used.ids_in_flight + size(permit)
end

local function count(permit)
  local ids, cost = size(permit)
  used.concurrency, used.ids_in_flight = used.concurrency + 1, used.ids_in_flight + ids
  used.requests, used.ids, used.cost = used.requests + 1, used.ids + ids, used.cost + cost
end

local function over(name)
  return caps[name] and used[name] > caps[name]
end

local waiting = {}
local entries = redis.call('HGETALL', line)
for place = 1, #entries, 2 do
  local entry = cjson.decode(entries[place + 1])
  if entry.asked + call.patience < now then
    redis.call('HDEL', line, entries[place])
  else
    waiting[entries[place]] = entry
  end
end
local since = waiting[call.meter] and waiting[call.meter].since or now + 1
waiting[call.meter] = nil
redis.call('HDEL', line, call.meter)

local granted, pause = 0, 0
for _, permit in ipairs(call.wanted) do
  for meter, entry in pairs(waiting) do
    if entry.since < since or (entry.since == since and meter < call.meter) then
      count(entry.permit)
      waiting[meter] = nil
    end
  end
  count(permit)
  local too_fast = over('requests') or over('ids') or over('cost')
  if too_fast or over('concurrency') or over('ids_in_flight') then
    redis.call('HSET', line, call.meter, cjson.encode({permit = permit, since = since, asked = now}))
    local first = redis.call('ZRANGE', window, 0, 0, 'WITHSCORES')
    if too_fast and first[2] then
      pause = math.min(first[2] - now, call.period)
    end
    break
  end
  local ids, cost = size(permit)
  redis.call('ZADD', flying, now + call.lease, permit)
  redis.call('ZADD', window, now + call.transit + call.period, permit)
  redis.call('HINCRBY', totals, 'ids', ids)
  redis.call('HINCRBYFLOAT', totals, 'cost', cost)
  granted = granted + 1
  for _, entry in pairs(waiting) do
    since = math.max(since, entry.since + 1)
  end
  since = math.max(since, now)
end

local life = math.max(call.lease, call.transit + call.period, call.patience)
for _, key in ipairs(KEYS) do
  if redis.call('PTTL', key) < life then
    redis.call('PEXPIRE', key, life)
  end
end
return {granted, pause}
"""

# A waiting limiter asks again within these times, and loses its place after `_PATIENCE` of silence.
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

    def _rate_limiter(self, limits: Limits) -> RateLimiter:
        return _RedisRateLimiter(self._server, self._name, self._lease, limits)


@dataclass(slots=True, eq=False)
class _Permit:
    limiter: "_RedisRateLimiter"
    text: str
    turn: asyncio.Future[None]

    def release(self, *, sent: bool, cost: float | None = None, tokens: int | None = None) -> None:
        self.limiter._release(self, sent)


class _RedisRateLimiter:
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
            "cost": limits.cost_per_period and spendable(limits.cost_per_period),
        }
        times = {
            "period": limits.period + _EDGE,
            "transit": LONGEST_TRANSIT,
            "lease": lease,
            "patience": _PATIENCE,
        }
        self._terms = {key: math.ceil(seconds * 1000) for key, seconds in times.items()} | {
            "limiter": self._token,
            "caps": {key: float(cap) for key, cap in caps.items() if cap is not None},
        }
        self._waiting: deque[_Permit] = deque()
        self._held: set[_Permit] = set()
        # In a long outage the oldest are dropped. By then their leases have ended anyway.
        self._ended: deque[tuple[str, bool]] = deque(maxlen=10_000)
        self._news = asyncio.Event()
        self._closing = False
        self._task: asyncio.Task[None] | None = None

    async def acquire(self, ids: int, cost: float, tokens: int = 0) -> _Permit:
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
