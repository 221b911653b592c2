"""One cache and one quota for many processes. Needs the `redis` extra."""

from async_topk.redis._cache import RedisCache
from async_topk.redis._quota import RedisQuota

__all__ = ["RedisCache", "RedisQuota"]
