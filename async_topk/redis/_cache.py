"""A cache that many machines share."""

from __future__ import annotations

import asyncio
import math
import struct
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

from async_topk._caches.base import Cache, checked_ttl, fresh_after, id_key
from async_topk._categories import Value
from async_topk._types import Id
from async_topk.redis._server import KEY_PREFIX, Connection, Refused, Server, Silent, Unavailable

if TYPE_CHECKING:
    from redis.asyncio import Redis

# The value, then the Unix time at which it was bought.
_ENTRY = struct.Struct("<dd")
# A category follows this mark after an entry. Releases that know no categories pass over such a long one.
_TEXT = b"s"
# After a failover, one repeat may still get a connection that was in use when the others were closed.
_REPEATS = 3


@dataclass
class _Link:
    """A link is one event loop's connection, and says until when Redis is left alone after a failure."""

    connection: Connection
    clients: int = 0
    resting_until: float = -math.inf
    last_fault: str = ""


class RedisCache(Cache):
    """Keeps values in Redis, where many machines share them.

    A client does not start unless it can read and write there. In a later outage queries go on, buy what they
    cannot look up, and say so in their warnings. After a failure the cache leaves Redis alone for four times
    as long as the failure took, so that a silent server does not slow every batch. To bound its size, set
    `maxmemory` on the server with the `allkeys-lru` policy.

    A value's key is `async-topk:v1:cell:DIGEST:ID`, where `ID` starts with `i` for an integer and `s` for a
    string. It holds the value and the Unix time of its purchase, as two little-endian doubles. For a category
    that is text, the value is NaN, and `s` and the text in UTF-8 follow.

    Args:
        url: A `redis://`, `rediss://` (TLS) or `unix://` address of a primary. Its password never appears in
            a repr or an error, but a pickle holds it.
        ttl: The age in seconds past which a value is bought again. Redis deletes a value after its writer's
            `ttl`, and a reader ignores one older than its own. None keeps it until Redis evicts it.
        timeout: The longest wait for Redis, in seconds.
    """

    def __init__(self, url: str, *, ttl: float | None = None, timeout: float = 2.0) -> None:
        self._server = Server(url, timeout)
        self._ttl = checked_ttl(ttl)
        self._links: dict[asyncio.AbstractEventLoop, _Link] = {}

    def __repr__(self) -> str:
        return f"RedisCache({self._server!r}, ttl={self._ttl})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_links": {}}

    async def open(self) -> None:
        loop = asyncio.get_running_loop()
        if loop not in self._links:
            self._links[loop] = _Link(Connection(self._server))
        self._links[loop].clients += 1
        try:
            # A cluster refuses to read two keys at once, and a replica or a limited user refuses to write.
            await self.get("", [0, 1])
            await self._put("", [0], [0.0], ttl=1)
        except BaseException:
            await self.close()
            raise

    async def close(self) -> None:
        loop = asyncio.get_running_loop()
        self._links[loop].clients -= 1
        if not self._links[loop].clients:
            await self._links.pop(loop).connection.aclose()

    async def get(self, namespace: str, ids: Sequence[Id]) -> list[Value | None]:
        keys = _keys(namespace, ids)
        entries = cast(list[bytes | None], await self._ask(lambda redis: redis.mget(keys))) if keys else []
        oldest = fresh_after(time.time(), self._ttl)
        return [_value(entry, oldest) for entry in entries]

    async def put(self, namespace: str, ids: Sequence[Id], values: Sequence[Value]) -> None:
        await self._put(namespace, ids, values, self._ttl)

    async def _put(
        self, namespace: str, ids: Sequence[Id], values: Sequence[Value], ttl: float | None
    ) -> None:
        now, milliseconds = time.time(), None if ttl is None else math.ceil(ttl * 1000)

        async def write(redis: Redis) -> None:
            async with redis.pipeline(transaction=False) as pipeline:
                for key, value in zip(_keys(namespace, ids), values, strict=True):
                    pipeline.set(key, _entry(value, now), px=milliseconds)
                replies = await pipeline.execute(raise_on_error=False)
            # The library's own error would quote the command, and so an id.
            if errors := [reply for reply in replies if isinstance(reply, Exception)]:
                raise errors[0]

        await self._ask(write)

    async def _ask(self, command: Callable[[Redis], Awaitable[object]]) -> object:
        loop = asyncio.get_running_loop()
        link, started = self._links[loop], loop.time()
        if started < link.resting_until:
            raise Unavailable(link.last_fault)
        try:
            # These commands are safe to repeat, and a new connection may reach a new primary.
            for _ in range(_REPEATS):
                try:
                    async with link.connection.answering() as redis:
                        return await command(redis)
                except Silent:
                    raise
                except Unavailable:
                    pass
            async with link.connection.answering() as redis:
                return await command(redis)
        except Unavailable as fault:
            # Resting four times as long as the failure took keeps a silent server from slowing every batch.
            # One that refuses writes, as when it is full, may still serve reads.
            if not isinstance(fault, Refused):
                link.resting_until = loop.time() + 4 * (loop.time() - started)
                link.last_fault = str(fault)
            raise


def _keys(namespace: str, ids: Sequence[Id]) -> list[bytes]:
    start = f"{KEY_PREFIX}:cell:{namespace}:".encode()
    return [start + id_key(id) for id in ids]


def _entry(value: Value, now: float) -> bytes:
    if isinstance(value, str):
        return _ENTRY.pack(math.nan, now) + _TEXT + value.encode("utf-8", "surrogatepass")
    return _ENTRY.pack(value, now)


def _value(entry: bytes | None, oldest: float) -> Value | None:
    """None for an entry that is absent, too old, or not one of ours."""
    if entry is None or len(entry) < _ENTRY.size:
        return None
    (number, bought_at), rest = _ENTRY.unpack_from(entry), entry[_ENTRY.size :]
    if not bought_at > oldest:
        return None
    if not rest:
        return float(number)
    if math.isnan(number) and rest.startswith(_TEXT):
        with suppress(UnicodeDecodeError):
            return rest.removeprefix(_TEXT).decode("utf-8", "surrogatepass")
    return None
