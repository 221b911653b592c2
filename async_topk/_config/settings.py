"""Builds the limits, retry policies, cache and self-tuning that a config describes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

from async_topk._caches import MemoryCache, SQLiteCache
from async_topk._caches.base import Cache, checked_ttl
from async_topk._checks import suggestion
from async_topk._config.document import Section, parameters_of
from async_topk._errors import ReplyError, SourceError, ThrottledError, TransientError
from async_topk._limits import Limits, RetryPolicy
from async_topk._tuning import SelfTuning

T = TypeVar("T")

_CACHE_KEYS = {"memory": ("ttl", "max_cells"), "sqlite": ("path", "ttl", "max_cells"), "redis": ("ttl",)}
_RETRIED = {kind.__name__: kind for kind in (TransientError, ThrottledError, ReplyError, SourceError)}


class Settings:
    """The settings are the tables of a config other than its attributes and sources."""

    def __init__(self, top: Section, *, offline: bool) -> None:
        self._top = top
        self._offline = offline
        self._redis = top.child("redis")
        self._redis.allow(("url", "timeout", "lease"))
        self.default_retry: RetryPolicy | None = None
        if "retry" in top.values:
            self.default_retry = _retry(top.child("retry"), RetryPolicy())
        self._named = {name: self._limits(table, name) for name, table in top.children("limits").items()}

    def stated_in(self, table: Section, base_retry: RetryPolicy | None) -> dict[str, Any]:
        """Returns the `limits` and `retry` that an attribute's or a source's table has.

        Its `retry` changes only some keys of `base_retry`.
        """
        stated: dict[str, Any] = {}
        if isinstance(name := table.values.get("limits"), str):
            if name not in self._named:
                raise table.error("limits", f"no limits are named {name!r}; {suggestion(name, self._named)}")
            stated["limits"] = self._named[name]
        elif name is not None:
            stated["limits"] = self._limits(table.child("limits"), None)
        if "retry" in table.values:
            stated["retry"] = _retry(table.child("retry"), base_retry or RetryPolicy())
        return stated

    def cache(self) -> Cache | None:
        if "cache" not in self._top.values:
            return None
        table = self._top.child("cache")
        if "path" not in table.values:
            table.require("type")
        kind = table.choice("type", _CACHE_KEYS, "sqlite")
        table.allow(
            ("type", *_CACHE_KEYS[kind]), {"url": "it belongs in [redis]", "path": 'it needs type = "sqlite"'}
        )
        if kind == "sqlite":
            table.require("path")
        if self._offline:
            return None
        table = table.expanded()
        options: dict[str, Any] = {
            key: value for key, value in table.values.items() if key not in ("type", "path")
        }
        if kind == "redis":
            with table.blamed():
                checked_ttl(options.get("ttl"))
            from async_topk.redis import RedisCache

            return self._on_redis(RedisCache, table, "type", options)
        if kind == "memory":
            with table.blamed():
                return MemoryCache(**options)
        path = table.path("path")
        with table.blamed():
            return SQLiteCache(path, **options)

    def tuning_arguments(self) -> dict[str, Any]:
        """Returns the arguments of `SelfTuning`, or nothing if there is to be none."""
        if "self_tuning" not in self._top.values:
            return {}
        table = self._top.child("self_tuning")
        table.allow(parameters_of(SelfTuning), {"path": "did you mean 'folder'?"})
        table.require("folder")
        if self._offline:
            return {}
        table = table.expanded()
        return {**table.values, "folder": table.path("folder")}

    def self_tuning(self) -> SelfTuning | None:
        if not (arguments := self.tuning_arguments()):
            return None
        with self._top.child("self_tuning").expanded().blamed():
            return SelfTuning(**arguments)

    def _limits(self, table: Section, name: str | None) -> Limits:
        table.allow(parameters_of(Limits))
        shared = table.values.get("shared", False)
        if shared is True:
            shared = name
        if shared is not False and not (isinstance(shared, str) and shared):
            raise table.error(
                "shared", "must be the quota's name in Redis or, in a [limits.NAME] table, true"
            )
        options: dict[str, Any] = {**table.values, "shared": None}
        if shared and not self._offline:
            from async_topk.redis import RedisQuota

            options["shared"] = self._on_redis(RedisQuota, table, "shared", {"name": shared})
        with table.blamed():
            return Limits(**options)

    def _on_redis(self, kind: Callable[..., T], user: Section, key: str, options: dict[str, Any]) -> T:
        if "url" not in self._redis.values:
            raise user.error(key, "it needs a [redis] table with a url")
        table = self._redis.expanded()
        taken = {key: value for key, value in table.values.items() if key in parameters_of(kind)}
        with table.blamed():
            return kind(**taken, **options)


def _retry(table: Section, base: RetryPolicy) -> RetryPolicy:
    table.allow(parameters_of(RetryPolicy))
    options = dict(table.values)
    for key in ("timeout", "hedge_after"):
        if options.get(key) is False:  # TOML has no null.
            options[key] = None
    if "retry_on" in options:
        names = list(map(str, table.get("retry_on", list, [])))
        if unknown := [name for name in names if name not in _RETRIED]:
            raise table.error("retry_on", f"cannot hold {unknown[0]!r}; {suggestion(unknown[0], _RETRIED)}")
        options["retry_on"] = tuple(_RETRIED[name] for name in names)
    with table.blamed():
        return replace(base, **options)
