"""Limits, retry policies, the cache and Redis."""

from dataclasses import replace
from typing import Any

from async_topk._cache import Cache
from async_topk._config.document import Section, parameters_of
from async_topk._errors import ReplyError, SourceError, ThrottledError, TransientError
from async_topk._limits import Limits
from async_topk._retry_policy import RetryPolicy
from async_topk._text import suggestion

_RETRIED = {kind.__name__: kind for kind in (TransientError, ThrottledError, ReplyError, SourceError)}


class Settings:
    def __init__(self, top: Section, *, offline: bool) -> None:
        self._top = top
        self._offline = offline
        self.default_retry = _retry(top.child("retry"), RetryPolicy()) if "retry" in top.values else None
        self._named = {name: self._limits(table, name) for name, table in top.children("limits").items()}

    def stated_in(self, table: Section) -> dict[str, Any]:
        """The `limits` and `retry` that an attribute's or a source's table has."""
        stated: dict[str, Any] = {}
        if isinstance(name := table.values.get("limits"), str):
            if name not in self._named:
                raise table.error("limits", f"no limits are named {name!r}; {suggestion(name, self._named)}")
            stated["limits"] = self._named[name]
        elif name is not None:
            stated["limits"] = self._limits(table.child("limits"), None)
        if "retry" in table.values:
            stated["retry"] = _retry(table.child("retry"), self.default_retry or RetryPolicy())
        return stated

    def cache(self) -> Cache | None:
        return None

    def _limits(self, table: Section, name: str | None) -> Limits:
        table.allow(parameters_of(Limits))
        options: dict[str, Any] = {**table.values, "shared": None}
        with table.blamed():
            return Limits(**options)


def _retry(table: Section, base: RetryPolicy) -> RetryPolicy:
    table.allow(parameters_of(RetryPolicy))
    # TOML has no null.
    options: dict[str, Any] = {
        key: None if value is False and key in ("timeout", "hedge_after") else value
        for key, value in table.values.items()
    }
    if "retry_on" in options:
        names = list(map(str, table.get("retry_on", list, [])))
        for name in set(names) - _RETRIED.keys():
            raise table.error("retry_on", f"cannot hold {name!r}; {suggestion(name, _RETRIED)}")
        options["retry_on"] = tuple(_RETRIED[name] for name in names)
    with table.blamed():
        return replace(base, **options)
