"""A cache in this process."""

import asyncio
from collections import OrderedDict
from collections.abc import Sequence
from functools import partial
from typing import Any

from async_topk._caches.base import Cache, ForkSafeLock, checked_ttl, fresh_after
from async_topk._categories import Value
from async_topk._checks import whole_number
from async_topk._types import Id


class MemoryCache(Cache):
    """Keeps values in this process. Clients in any thread may share one, and a pickled copy starts empty.

    Args:
        ttl: The age in seconds past which a value is bought again. None means never.
        max_cells: The most values to keep. Past that, the least recently used go.
    """

    outlives_process = False

    def __init__(self, *, ttl: float | None = None, max_cells: int = 1_000_000) -> None:
        self._ttl = checked_ttl(ttl)
        self._max_cells = whole_number("max_cells", max_cells)
        self._cells: OrderedDict[tuple[str, Id], tuple[Value, float]] = OrderedDict()
        self._lock = ForkSafeLock()

    def __repr__(self) -> str:
        return f"MemoryCache(ttl={self._ttl}, max_cells={self._max_cells})"

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), ttl=self._ttl, max_cells=self._max_cells), ()

    async def get(self, namespace: str, ids: Sequence[Id]) -> list[Value | None]:
        oldest = fresh_after(asyncio.get_running_loop().time(), self._ttl)
        with self._lock:
            return [self._value((namespace, id), oldest) for id in ids]

    async def put(self, namespace: str, ids: Sequence[Id], values: Sequence[Value]) -> None:
        now = asyncio.get_running_loop().time()
        with self._lock:
            for id, value in zip(ids, values, strict=True):
                self._cells[namespace, id] = value, now
                self._cells.move_to_end((namespace, id))
            while len(self._cells) > self._max_cells:
                self._cells.popitem(last=False)

    def _value(self, key: tuple[str, Id], oldest: float) -> Value | None:
        if (entry := self._cells.get(key)) is None:
            return None
        value, bought_at = entry
        if bought_at <= oldest:
            del self._cells[key]
            return None
        self._cells.move_to_end(key)
        return value
