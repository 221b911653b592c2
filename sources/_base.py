"""What every source of ours has: a batch cap and fields."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from difflib import get_close_matches
from typing import Any

from async_topk._attempt import Attempt
from async_topk._attribute import Field
from async_topk._errors import ArgumentError, BatchTooLargeError
from async_topk._types import Context, Id
from async_topk.sources._calling import within_attempt


class BaseSource(ABC):
    max_batch: int | None = None

    # None when the source replies with one plain list of values.
    _fields: tuple[str, ...] | None = None
    _one_id_only = False

    async def __call__(self, ids: Iterable[Id], context: Context | None = None) -> Any:
        """One value for each id, or `{field: values}`. One call is one request and is never retried."""
        if isinstance(ids, str):
            raise ArgumentError("ids must be a list of ids, not one string")
        batch = list(ids)
        if not batch:
            return self._without_values(0)
        if self._one_id_only and len(batch) > 1:
            raise BatchTooLargeError(f"{self!r} takes one id at a time, but got {len(batch)}")
        return await within_attempt(self._fetch, batch, {} if context is None else context)

    def __getitem__(self, name: str) -> Field:
        """One of several values in a reply, as an attribute's source. They share one request."""
        if self._fields is None:
            raise ArgumentError(f"{self!r} gives one value for each id, so it has no field {name!r}")
        if name not in self._fields:
            raise ArgumentError(f"{self!r} has no field {name!r}{suggestion(name, self._fields)}")
        return Field(self, name)

    @abstractmethod
    async def _fetch(self, attempt: Attempt, ids: list[Id], context: Context) -> Any: ...

    def _without_values(self, count: int) -> Any:
        return [None] * count if self._fields is None else {name: [None] * count for name in self._fields}

    def _refuse_unknown(self, options: Iterable[str], known: Collection[str]) -> None:
        for name in options:
            if name not in known:
                own = type(self).__init__.__kwdefaults__ or {}
                hint = suggestion(name, [*own, *known])
                raise ArgumentError(f"{type(self).__name__} has no option {name!r}{hint}")


def suggestion(name: object, known: Collection[str]) -> str:
    close = get_close_matches(str(name), known, n=1)
    return f"; did you mean {close[0]!r}?" if close else f"; choose from {', '.join(known)}"


def nonempty_text(where: str, value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ArgumentError(f"{where} must be a non-empty string, not {value!r}")
    return value


def distinct_names(where: str, value: object) -> tuple[str, ...]:
    if not isinstance(value, list | tuple) or not value:
        raise ArgumentError(f"{where} must be a non-empty list of names")
    names = tuple(nonempty_text(f"each of {where}", name) for name in value)
    for name in names:
        if names.count(name) > 1:
            raise ArgumentError(f"{where} has {name!r} twice")
    return names


def flag(where: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise ArgumentError(f"{where} must be true or false, not {value!r}")
    return value
