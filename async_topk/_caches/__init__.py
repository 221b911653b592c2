"""Caches within one machine."""

from async_topk._caches.memory import MemoryCache
from async_topk._caches.sqlite import SQLiteCache

__all__ = ["MemoryCache", "SQLiteCache"]
