"""A cache in a file, used from a thread of its own."""

import asyncio
import logging
import math
import os
import random
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar

from async_topk._caches.base import Cache, ForkSafeLock, checked_ttl, fresh_after, id_key
from async_topk._categories import Value
from async_topk._checks import whole_number
from async_topk._errors import ArgumentError, FormatError, TopKError
from async_topk._types import Id

T = TypeVar("T")
logger = logging.getLogger("async_topk")

APPLICATION_ID = int.from_bytes(b"topk")
VERSION = 1
# Other writers hold the lock for milliseconds, so a long hold is reported rather than waited out. These are
# the seconds that a call waits for the lock, after which a write stops waiting, and between two tries.
_LOCK_WAIT, _LOCK_NOTICE, _LONGEST_PAUSE = 0.5, 0.1, 0.01
# While the file is locked, this many values wait in some tens of megabytes.
_MOST_UNSAVED = 200_000
# SQLite before 3.32 takes at most 999 parameters in a statement.
_IDS_PER_SELECT = 900
# Every SQLite database starts with a header of this size.
_HEADER_BYTES = 100
# This mark keeps a release that knows no categories from reading one as a number.
_TEXT = b"s"

# `serial` counts writes, so the size bound is one range delete. A null value is a cell the service lacks.
_SCHEMA = """CREATE TABLE cells (
    serial INTEGER PRIMARY KEY, namespace TEXT NOT NULL, id BLOB NOT NULL, value REAL,
    bought_at REAL NOT NULL, UNIQUE (namespace, id))"""


class Locked(TopKError):
    """Another connection holds the lock that an operation needs."""

    def __str__(self) -> str:
        return f"{self.args[0]} is locked by another connection; new values wait in memory until it is free"


class CacheFile:
    """The file and its format. Calls block on the disk, but raise `Locked` rather than wait for a lock."""

    def __init__(self, path: str, max_cells: int) -> None:
        self.path = path
        self._max_cells = max_cells
        self._opened: sqlite3.Connection | None = None
        self.unsaved: dict[tuple[str, bytes], tuple[Value, float]] = {}
        # A child that inherits a connection believes that it holds the parent's locks, even on a connection
        # of its own, and can corrupt the file. So each side of a fork opens the file anew.
        self.lock = ForkSafeLock(before_fork=self.close)

    def open(self) -> sqlite3.Connection:
        if self._opened is None:
            try:
                with self._naming_locks():
                    self._opened = self._connect()
            except sqlite3.OperationalError as error:
                raise ArgumentError(f"cannot open the cache {self.path}: {error}") from error
            except sqlite3.Error as error:
                raise FormatError(f"{self.path} is damaged or not a cache: {error}") from error
        return self._opened

    def close(self) -> None:
        if self._opened is not None:
            self._opened.close()
            self._opened = None

    def get(self, namespace: str, ids: Sequence[Id], oldest: float) -> list[Value | None]:
        keys = [id_key(id) for id in ids]
        held = ((key, self.unsaved.get((namespace, key))) for key in keys)
        found = {key: entry[0] for key, entry in held if entry and entry[1] > oldest}
        others = [key for key in keys if key not in found]
        for start in range(0, len(others), _IDS_PER_SELECT):
            part = others[start : start + _IDS_PER_SELECT]
            marks = ",".join("?" * len(part))
            select = f"SELECT id, value FROM cells WHERE namespace = ? AND bought_at > ? AND id IN ({marks})"
            with self._naming_locks():
                for key, value in self.open().execute(select, [namespace, oldest, *part]):
                    found[key] = _read_value(value)
        return [found.get(key) for key in keys]

    def keep(self, namespace: str, ids: Sequence[Id], values: Sequence[Value], now: float) -> None:
        if len(self.unsaved) < _MOST_UNSAVED:
            self.unsaved |= {
                (namespace, id_key(id)): (value, now) for id, value in zip(ids, values, strict=True)
            }

    def put(self, namespace: str, ids: Sequence[Id], values: Sequence[Value], now: float) -> None:
        self.keep(namespace, ids, values, now)
        self.save()

    def save(self) -> None:
        """Writes what is kept in memory. With nothing kept, it only shows whether the file is locked."""
        unsaved, self.unsaved = self.unsaved, {}
        try:
            with self._naming_locks(), _writing(self.open()) as database:
                rows = ((*key, _stored_value(value), now) for key, (value, now) in unsaved.items())
                database.executemany("INSERT OR REPLACE INTO cells VALUES (NULL, ?, ?, ?, ?)", rows)
                database.execute(
                    "DELETE FROM cells WHERE serial <= (SELECT max(serial) FROM cells) - ?", [self._max_cells]
                )
        except Locked:
            self.unsaved = unsaved
            raise

    @contextmanager
    def _naming_locks(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            if getattr(error, "sqlite_errorname", "").startswith(("SQLITE_BUSY", "SQLITE_PROTOCOL")):
                raise Locked(self.path) from None
            raise

    def _connect(self) -> sqlite3.Connection:
        # SQLite takes a file of one byte for an empty database, and would write over it.
        if os.path.isfile(self.path) and 0 < os.path.getsize(self.path) < _HEADER_BYTES:
            raise sqlite3.DatabaseError("file is not a database")
        database = sqlite3.connect(self.path, timeout=0, isolation_level=None, check_same_thread=False)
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
            raise FormatError(f"{self.path} is another program's database; give the cache a file of its own")
        if version > VERSION:
            raise FormatError(
                f"{self.path} has cache format version {version}, from a newer release; "
                f"this one reads up to {VERSION}, so upgrade async-topk"
            )
        return False


def _stored_value(value: Value) -> float | bytes:
    """A category's text is stored as bytes, since the column would turn a text such as 007 into a number."""
    return _TEXT + value.encode("utf-8", "surrogatepass") if isinstance(value, str) else value


def _read_value(stored: float | bytes | None) -> Value:
    if isinstance(stored, bytes):
        return stored.removeprefix(_TEXT).decode("utf-8", "surrogatepass")
    return math.nan if stored is None else float(stored)


@contextmanager
def _writing(database: sqlite3.Connection) -> Iterator[sqlite3.Connection]:
    database.execute("BEGIN IMMEDIATE")
    with database:
        yield database


class _Session:
    """One event loop's use of the file. Its thread does the work, and the loop does the waiting for locks."""

    def __init__(self, file: CacheFile) -> None:
        self.clients = 0
        self._file = file
        self._thread = ThreadPoolExecutor(1, "async-topk-cache")
        self._locked_since: dict[bool, float] = {}
        self._clock = asyncio.get_running_loop().time
        self._saver: asyncio.Task[None] | None = None

    async def run(self, action: Callable[..., T], *arguments: object, seconds: float = _LOCK_WAIT) -> T:
        """Tries until the lock has been held for `seconds`, counted from when it was first met."""
        writes = action in (CacheFile.put, CacheFile.save)
        while True:
            try:
                answer = await self._once(action, *arguments)
            except Locked:
                self._locked_since.setdefault(writes, self._clock())
                if writes and self.clients and (self._saver is None or self._saver.done()):
                    self._saver = asyncio.create_task(self._save_when_free())
                if self._clock() - self._locked_since[writes] >= seconds:
                    raise
                await asyncio.sleep(random.uniform(0, _LONGEST_PAUSE))
            else:
                self._locked_since.pop(writes, None)
                return answer

    async def put(self, *arguments: object) -> None:
        if self._clock() - self._locked_since.get(True, math.inf) < _LOCK_NOTICE:
            return await self.run(CacheFile.put, *arguments)
        # A query does not wait for its last write, so only an error raised at once reaches its result.
        self._once(CacheFile.keep, *arguments)
        raise Locked(self._file.path)

    async def close(self) -> None:
        try:
            if self._saver is not None:
                self._saver.cancel()
                await asyncio.wait([self._saver])
            # Only after the work in the queue is it known whether anything is unsaved.
            await self._once(lambda file: None)
            if self._file.unsaved:
                await self._save(seconds=_LOCK_WAIT)
        except Locked as error:
            logger.warning("the cache closed with unsaved values: %s", error)
        finally:
            closed = self._once(CacheFile.close)
            self._thread.shutdown(wait=False)
        await closed

    async def _save_when_free(self) -> None:
        while True:
            await asyncio.sleep(_LOCK_NOTICE)
            with suppress(Locked):
                return await self._save(seconds=0)

    async def _save(self, seconds: float) -> None:
        try:
            await self.run(CacheFile.save, seconds=seconds)
        except (ArgumentError, sqlite3.Error) as error:
            logger.warning("the cache could not save its values: %s", error)

    def _once(self, action: Callable[..., T], *arguments: object) -> asyncio.Future[T]:
        outcome: Future[T] = Future()

        def work() -> None:
            try:
                with self._file.lock:
                    outcome.set_result(action(self._file, *arguments))
            except Exception as error:
                outcome.set_exception(error)

        # The values are paid for, so they are stored even if the query is cancelled meanwhile.
        outcome.set_running_or_notify_cancel()
        try:
            self._thread.submit(work)
        except RuntimeError:
            # Executors refuse work once the program is exiting.
            work()
        return asyncio.wrap_future(outcome)


class SQLiteCache(Cache):
    """Keeps values in a file that outlives the process, and that processes on one machine may share.

    Each reply is committed before its slot is used again, so a job that is killed and run again pays twice
    only for the requests that were in flight. A power cut can also lose the last few commits.

    If another connection keeps the file locked, nothing waits over half a second for it, and queries warn.
    About 200,000 new values are then served from memory, and saved once the file is free.

    The file uses SQLite's write-ahead log, which needs a local disk. Expired values stay in it until they are
    bought again or pushed out. To clear it, delete it and any `-wal` and `-shm` files beside it while no
    client is running. Its format has a version, which is 1. Another program's database, a newer version or a
    damaged file raises `FormatError` as the client starts, and is left as it was.

    Args:
        path: The file, in a folder that exists.
        ttl: The age in seconds past which a value is bought again. None means never.
        max_cells: How many of the latest values the file holds.
    """

    def __init__(
        self, path: str | os.PathLike[str], *, ttl: float | None = None, max_cells: int = 10_000_000
    ) -> None:
        if not isinstance(path, str | os.PathLike) or os.fspath(path) in ("", ":memory:"):
            raise ArgumentError(f"path must be a file name, not {path!r}; MemoryCache needs no file")
        self._path = os.path.abspath(os.path.expanduser(path))
        self._ttl = checked_ttl(ttl)
        self._max_cells = whole_number("max_cells", max_cells)
        self._file = CacheFile(self._path, self._max_cells)
        self._sessions: dict[asyncio.AbstractEventLoop, _Session] = {}

    def __repr__(self) -> str:
        return f"SQLiteCache({self._path!r}, ttl={self._ttl}, max_cells={self._max_cells})"

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), ttl=self._ttl, max_cells=self._max_cells), (self._path,)

    async def open(self) -> None:
        loop = asyncio.get_running_loop()
        if loop not in self._sessions:
            self._sessions[loop] = _Session(self._file)
        self._sessions[loop].clients += 1
        try:
            with suppress(Locked):
                await self._session().run(CacheFile.open)
            with suppress(Locked, sqlite3.Error):
                await self._session().run(CacheFile.save, seconds=_LOCK_NOTICE)
        except BaseException:
            await self.close()
            raise

    async def close(self) -> None:
        loop = asyncio.get_running_loop()
        self._sessions[loop].clients -= 1
        if not self._sessions[loop].clients:
            await self._sessions.pop(loop).close()

    async def get(self, namespace: str, ids: Sequence[Id]) -> list[Value | None]:
        oldest = fresh_after(time.time(), self._ttl)
        return await self._session().run(CacheFile.get, namespace, list(ids), oldest)

    async def put(self, namespace: str, ids: Sequence[Id], values: Sequence[Value]) -> None:
        await self._session().put(namespace, list(ids), list(values), time.time())

    def _session(self) -> _Session:
        if (session := self._sessions.get(asyncio.get_running_loop())) is None:
            raise TopKError("no client has the cache open")
        return session
