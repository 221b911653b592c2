"""A cache in a file, used from a thread of its own."""

import asyncio
import math
import os
import sqlite3
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from tenacity import retry, retry_if_exception, stop_after_delay, wait_random

from async_topk._caches.base import Cache, checked_ttl, fresh_after, id_key
from async_topk._checks import whole_number
from async_topk._errors import ArgumentError, FormatError
from async_topk._types import Id

APPLICATION_ID = int.from_bytes(b"topk")
VERSION = 1
_LOCK_WAIT = 10.0
_IDS_PER_SELECT = 900
_HEADER_BYTES = 100

# `serial` counts writes, so the size bound is one range delete. A null value is a cell the service lacks.
_SCHEMA = """CREATE TABLE cells (
    serial INTEGER PRIMARY KEY, namespace TEXT NOT NULL, id BLOB NOT NULL, value REAL,
    bought_at REAL NOT NULL, UNIQUE (namespace, id))"""


def _is_busy(error: BaseException) -> bool:
    return getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY")


class CacheFile:
    """The file and its format. Every call blocks, and all must come from one thread."""

    def __init__(self, path: str, max_cells: int) -> None:
        self._path = path
        self._max_cells = max_cells
        self._opened: sqlite3.Connection | None = None

    def open(self) -> sqlite3.Connection:
        if self._opened is None:
            try:
                self._opened = self._connect()
            except sqlite3.OperationalError as error:
                raise ArgumentError(f"cannot open the cache {self._path}: {error}") from error
            except sqlite3.Error as error:
                raise FormatError(f"{self._path} is damaged or not a cache: {error}") from error
        return self._opened

    def close(self) -> None:
        if self._opened is not None:
            self._opened.close()
            self._opened = None

    def get(self, namespace: str, ids: Sequence[Id], oldest: float) -> list[float | None]:
        keys = [id_key(id) for id in ids]
        found = {}
        for start in range(0, len(keys), _IDS_PER_SELECT):
            part = keys[start : start + _IDS_PER_SELECT]
            marks = ",".join("?" * len(part))
            select = f"SELECT id, value FROM cells WHERE namespace = ? AND bought_at > ? AND id IN ({marks})"
            for key, value in self.open().execute(select, [namespace, oldest, *part]):
                found[key] = math.nan if value is None else float(value)
        return [found.get(key) for key in keys]

    def put(self, namespace: str, ids: Sequence[Id], values: Sequence[float], now: float) -> None:
        rows = [(namespace, id_key(id), value, now) for id, value in zip(ids, values, strict=True)]
        with _writing(self.open()) as database:
            database.executemany("INSERT OR REPLACE INTO cells VALUES (NULL, ?, ?, ?, ?)", rows)
            database.execute(
                "DELETE FROM cells WHERE serial <= (SELECT max(serial) FROM cells) - ?", [self._max_cells]
            )

    # While processes race to set up a new file, SQLite can report a lock without waiting for it.
    @retry(
        retry=retry_if_exception(_is_busy),
        stop=stop_after_delay(_LOCK_WAIT),
        wait=wait_random(0, 0.05),
        reraise=True,
    )
    def _connect(self) -> sqlite3.Connection:
        # SQLite takes a file of one byte for an empty database, and would write over it.
        if os.path.isfile(self._path) and 0 < os.path.getsize(self._path) < _HEADER_BYTES:
            raise sqlite3.DatabaseError("file is not a database")
        database = sqlite3.connect(self._path, timeout=_LOCK_WAIT, isolation_level=None)
        try:
            if self._is_blank(database):
                with _writing(database):
                    if self._is_blank(database):
                        database.execute(f"PRAGMA application_id = {APPLICATION_ID}")
                        database.execute(f"PRAGMA user_version = {VERSION}")
                        database.execute(_SCHEMA)
            # A commit then survives a killed process without waiting for the disk.
            database.execute("PRAGMA journal_mode = WAL")
            database.execute("PRAGMA synchronous = NORMAL")
            database.execute("SELECT serial, namespace, id, value, bought_at FROM cells LIMIT 1").fetchall()
        except BaseException:
            database.close()
            raise
        return database

    def _is_blank(self, database: sqlite3.Connection) -> bool:
        """Refuses a database that is neither blank nor ours, having only read it."""
        owner, version, objects = database.execute(
            "SELECT application_id, user_version, (SELECT count(*) FROM sqlite_master) "
            "FROM pragma_application_id, pragma_user_version"
        ).fetchone()
        if not (owner or version or objects):
            return True
        if owner != APPLICATION_ID:
            raise FormatError(f"{self._path} is another program's database; give the cache a file of its own")
        if version > VERSION:
            raise FormatError(
                f"{self._path} has cache format version {version}, from a newer release; "
                f"this one reads up to {VERSION}, so upgrade async-topk"
            )
        return False


@contextmanager
def _writing(database: sqlite3.Connection) -> Iterator[sqlite3.Connection]:
    database.execute("BEGIN IMMEDIATE")
    with database:
        yield database


T = TypeVar("T")


class SQLiteCache(Cache):
    """Keeps cells in a file that outlives the process, and that processes on one machine may share.

    A cell is used for `ttl` seconds (None: no limit). The file holds the latest `max_cells` that were bought.
    """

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

    async def open(self) -> None:
        with self._lock:
            self._clients += 1
            if self._session is None:
                thread = ThreadPoolExecutor(1, "async-topk-cache")
                self._session = thread, CacheFile(self._path, self._max_cells)
        try:
            await asyncio.wrap_future(self._submit(CacheFile.open))
        except BaseException:
            await self.close()
            raise

    async def close(self) -> None:
        with self._lock:
            self._clients -= 1
            if self._clients:
                return
            assert self._session is not None
            (thread, file), self._session = self._session, None
        closed = thread.submit(file.close)
        thread.shutdown(wait=False)
        await asyncio.shield(asyncio.wrap_future(closed))

    async def get(self, namespace: str, ids: Sequence[Id]) -> list[float | None]:
        oldest = fresh_after(time.time(), self._ttl)
        return await asyncio.wrap_future(self._submit(CacheFile.get, namespace, list(ids), oldest))

    async def put(self, namespace: str, ids: Sequence[Id], values: Sequence[float]) -> None:
        written = self._submit(CacheFile.put, namespace, list(ids), list(values), time.time())
        # The cells are paid for, so they are stored even if the query is cancelled meanwhile.
        await asyncio.shield(asyncio.wrap_future(written))

    def _submit(self, action: Callable[..., T], *arguments: object) -> Future[T]:
        assert self._session is not None, "no client has the cache open"
        thread, file = self._session
        return thread.submit(action, file, *arguments)
