"""A cache in a file, used from a thread of its own."""

import asyncio
import os
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

from async_topk._cache import Cache
from async_topk._caches.entries import checked_ttl, fresh_after
from async_topk._caches.sqlite_file import CacheFile
from async_topk._checks import whole_number
from async_topk._errors import ArgumentError
from async_topk._types import Id

T = TypeVar("T")


class SQLiteCache(Cache):
    """Keeps cells in a file that outlives the process, and that processes on one machine may share.

    A cell is used for `ttl` seconds (None: no limit). The file holds the latest `max_cells` that were bought.
    """

    _outlives_process = True

    def __init__(
        self, path: str | os.PathLike[str], *, ttl: float | None = None, max_cells: int = 10_000_000
    ) -> None:
        if not isinstance(path, str | os.PathLike) or os.fspath(path) in ("", ":memory:"):
            raise ArgumentError(f"path must be a file name, not {path!r}; MemoryCache needs no file")
        self._path = os.path.abspath(os.path.expanduser(path))
        self._ttl = checked_ttl(ttl)
        self._max_cells = whole_number("max_cells", max_cells)
        self._lock = threading.Lock()
        self._clients = 0
        self._session: tuple[ThreadPoolExecutor, CacheFile] | None = None

    def __repr__(self) -> str:
        return f"SQLiteCache({self._path!r}, ttl={self._ttl}, max_cells={self._max_cells})"

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), ttl=self._ttl, max_cells=self._max_cells), (self._path,)

    async def _open(self) -> None:
        with self._lock:
            self._clients += 1
            if self._session is None:
                thread = ThreadPoolExecutor(1, "async-topk-cache")
                self._session = thread, CacheFile(self._path, self._max_cells)
        try:
            await asyncio.wrap_future(self._submit(CacheFile.open))
        except BaseException:
            await self._close()
            raise

    async def _close(self) -> None:
        with self._lock:
            self._clients -= 1
            if self._clients:
                return
            assert self._session is not None
            (thread, file), self._session = self._session, None
        closed = thread.submit(file.close)
        thread.shutdown(wait=False)
        await asyncio.shield(asyncio.wrap_future(closed))

    async def _get(self, namespace: str, ids: Sequence[Id]) -> list[float | None]:
        oldest = fresh_after(time.time(), self._ttl)
        return await asyncio.wrap_future(self._submit(CacheFile.get, namespace, list(ids), oldest))

    async def _put(self, namespace: str, ids: Sequence[Id], values: Sequence[float]) -> None:
        written = self._submit(CacheFile.put, namespace, list(ids), list(values), time.time())
        # The cells are paid for, so they are stored even if the query is cancelled meanwhile.
        await asyncio.shield(asyncio.wrap_future(written))

    def _submit(self, action: Callable[..., T], *arguments: object) -> Future[T]:
        assert self._session is not None, "no client has the cache open"
        thread, file = self._session
        return thread.submit(action, file, *arguments)
