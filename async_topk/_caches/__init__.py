"""Caches within one machine."""

from async_topk._caches.base import Cache
from async_topk._caches.memory import MemoryCache
from async_topk._caches.sqlite import SQLiteCache

__all__ = ["Cache", "MemoryCache", "SQLiteCache"]
