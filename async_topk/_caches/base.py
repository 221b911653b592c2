"""What a cache is, and what ours agree on: how an id is stored, and when a value is too old."""

import math
import os
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from typing import ClassVar

from async_topk._categories import Value, number_of
from async_topk._checks import real_number
from async_topk._types import Id


class Cache(ABC):
    """Keeps bought values, so that none is bought twice. Subclass it to keep them in a store of your own.

    A namespace is a digest of all that a value depends on besides its id. The ids 1 and "1" are different
    keys. NaN is stored like any value: it says that the service has none. A value is text only if it is a
    model's category, such as the name of a shop. The client reports an exception from `get` or `put` as a
    warning and goes on without the cache.

    Attributes:
        outlives_process: Whether values survive this process. If so, every source needs a lasting name.
    """

    outlives_process: ClassVar[bool] = True

    @abstractmethod
    async def get(self, namespace: str, ids: Sequence[Id]) -> Sequence[Value | None]:
        """Returns one entry for each id, with None where nothing fresh is stored."""

    @abstractmethod
    async def put(self, namespace: str, ids: Sequence[Id], values: Sequence[Value]) -> None:
        """Returns once the values would survive this process being killed, if they ever do."""

    async def open(self) -> None:  # noqa: B027
        """Called as each client starts. May raise `TopKError`, before any money is spent."""

    async def close(self) -> None:  # noqa: B027
        """Called as each client ends. Other clients may still be using the cache, or do so later."""


def cached_numbers(found: Sequence[Value | None], *, categorical: bool) -> list[float | None]:
    """What `Cache.get` gave, as numbers. Text is as good as absent unless the score takes a category."""
    if categorical:
        return [None if value is None else number_of(value) for value in found]
    return [None if isinstance(value, str) else value for value in found]


def id_key(id: Id) -> bytes:
    """Keeps 1 apart from "1", and holds integers of any size and strings with lone surrogates."""
    return b"s" + id.encode("utf-8", "surrogatepass") if isinstance(id, str) else b"i%d" % id


def checked_ttl(ttl: float | None) -> float | None:
    return None if ttl is None else real_number("ttl", ttl, above=0)


def fresh_after(now: float, ttl: float | None) -> float:
    """The reader's `ttl` decides, so that shortening it takes effect on values already stored."""
    return -math.inf if ttl is None else now - ttl


class ForkSafeLock:
    """A lock that a fork waits for, so that no child inherits it taken, or what it guards half changed."""

    def __init__(self, before_fork: Callable[[], None] = lambda: None) -> None:
        self._lock = threading.Lock()
        self.before_fork = before_fork
        with _forking:
            _locks.add(self)

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *exception: object) -> None:
        self._lock.release()


_locks: weakref.WeakSet[ForkSafeLock] = weakref.WeakSet()
_forking = threading.Lock()
_taken = ExitStack()


def _take_locks() -> None:
    _forking.acquire()
    for lock in list(_locks):
        _taken.enter_context(lock)
        lock.before_fork()


def _release_locks() -> None:
    _taken.close()
    _forking.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_take_locks, after_in_parent=_release_locks, after_in_child=_release_locks)
