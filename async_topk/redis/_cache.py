"""A cache that many machines share."""

from __future__ import annotations

import asyncio
import math
import struct
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

from async_topk._caches.base import Cache, checked_ttl, fresh_after, id_key
from async_topk._types import Id
from async_topk.redis._server import KEY_PREFIX, Server, Unavailable

if TYPE_CHECKING:
    from redis.asyncio import Redis

# The value, then the Unix time at which it was bought.
_ENTRY = struct.Struct("<dd")


@dataclass
class _Link:
    redis: Redis
    clients: int = 0
    resting_until: float = -math.inf
    last_fault: str = ""


class RedisCache(Cache):
    """Keeps each cell in Redis for `ttl` seconds (None: until Redis evicts it).

    A client does not start if Redis cannot be reached. In a later outage queries go on, buy what they cannot
    look up, and say so in their warnings. `timeout` is the longest wait for Redis, in seconds.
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
            self._links[loop] = _Link(self._server.connect())
        self._links[loop].clients += 1
        try:
            await self.get("", [""])
        except BaseException:
            await self.close()
            raise

    async def close(self) -> None:
        loop = asyncio.get_running_loop()
        self._links[loop].clients -= 1
        if not self._links[loop].clients:
            await self._links.pop(loop).redis.aclose()

    async def get(self, namespace: str, ids: Sequence[Id]) -> list[float | None]:
        async with self._redis() as redis:
            entries = cast(list[bytes | None], await redis.mget(_keys(namespace, ids)))
        oldest = fresh_after(time.time(), self._ttl)
        return [_value(entry, oldest) for entry in entries]

    async def put(self, namespace: str, ids: Sequence[Id], values: Sequence[float]) -> None:
        now, milliseconds = time.time(), None if self._ttl is None else math.ceil(self._ttl * 1000)
        async with self._redis() as redis, redis.pipeline(transaction=False) as pipeline:
            for key, value in zip(_keys(namespace, ids), values, strict=True):
                pipeline.set(key, _ENTRY.pack(value, now), px=milliseconds)
            await pipeline.execute()

    @asynccontextmanager
    async def _redis(self) -> AsyncIterator[Redis]:
        loop = asyncio.get_running_loop()
        link, started = self._links[loop], loop.time()
        if started < link.resting_until:
            raise Unavailable(link.last_fault)
        try:
            async with self._server.answering():
                yield link.redis
        except Unavailable as fault:
            # Resting four times as long as the failure took keeps a silent server from slowing every batch.
            link.resting_until = loop.time() + 4 * (loop.time() - started)
            link.last_fault = str(fault)
            raise


def _keys(namespace: str, ids: Sequence[Id]) -> list[bytes]:
    start = f"{KEY_PREFIX}:cell:{namespace}:".encode()
    return [start + id_key(id) for id in ids]


def _value(entry: bytes | None, oldest: float) -> float | None:
    if entry is None or len(entry) != _ENTRY.size:
        return None
    value, bought_at = _ENTRY.unpack(entry)
    return float(value) if bought_at > oldest else None
