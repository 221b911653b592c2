"""One term of the weighted sum, and where its values come from."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

from async_topk._checks import LARGEST_MAGNITUDE, real_number
from async_topk._errors import ArgumentError
from async_topk._limits import Limits, RetryPolicy
from async_topk._types import Source


@dataclass(frozen=True, eq=False)
class Field:
    """One column of a source that replies with several: `{name: [one value per id], ...}`.

    Attributes whose fields have the same source object are filled by one request.
    """

    source: Source = field(repr=False)
    name: str

    def __post_init__(self) -> None:
        if not callable(self.source):
            raise ArgumentError(f"the source of field {self.name!r} must be an async callable")


@dataclass(frozen=True, eq=False)
class Attribute:
    """A value that each candidate has, its weight in the score, and its price.

    cost: the price of one cell. request_cost: a further price for each request.
    source: `async (ids, context) -> values`, or a `Field`. It may be left out for fitting.
    bounds: `(low, high)` that every value lies within. `missing` need not.
    missing: the value of a cell that the service says it lacks.
    context_keys: the context entries that the value depends on, for the cache. None means all.
    version: part of the cache key. Change it when the source's values change.
    """

    name: str
    weight: float
    cost: float = 1.0
    source: Source | Field | None = field(default=None, repr=False)
    _: KW_ONLY
    bounds: tuple[float, float] | None = None
    missing: float = 0.0
    request_cost: float = 0.0
    limits: Limits | None = None
    retry: RetryPolicy | None = None
    context_keys: Sequence[str] | None = None
    version: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise ArgumentError(f"an attribute's name must be a non-empty string, not {self.name!r}")
        for key in ("weight", "missing"):
            span = {"minimum": -LARGEST_MAGNITUDE, "maximum": LARGEST_MAGNITUDE}
            self._set(key, real_number(self._about(key), getattr(self, key), **span))
        for key in ("cost", "request_cost"):
            self._set(key, real_number(self._about(key), getattr(self, key), minimum=0))
        if self.bounds is not None:
            self._set("bounds", self._checked_bounds(self.bounds))
        if not (self.source is None or isinstance(self.source, Field) or callable(self.source)):
            kind = type(self.source).__name__
            raise ArgumentError(f"{self._about('source')} must be an async callable, not {kind}")
        for key, expected in (("limits", Limits), ("retry", RetryPolicy), ("version", str)):
            if not isinstance(getattr(self, key), expected | None):
                raise ArgumentError(f"{self._about(key)} must be a {expected.__name__}")
        if self.context_keys is not None:
            keys = self.context_keys
            if not isinstance(keys, list | tuple) or not all(isinstance(key, str) for key in keys):
                raise ArgumentError(f"{self._about('context_keys')} must be a list of strings")
            self._set("context_keys", tuple(keys))

    def _about(self, key: str) -> str:
        return f"{key} of attribute {self.name!r}"

    def _set(self, key: str, value: object) -> None:
        object.__setattr__(self, key, value)

    def _checked_bounds(self, bounds: Any) -> tuple[float, float]:
        about = self._about("bounds")
        try:
            low, high = bounds
        except (TypeError, ValueError):
            raise ArgumentError(f"{about} must be a pair (low, high), not {bounds!r}") from None
        low, high = real_number(f"each of the {about}", low), real_number(f"each of the {about}", high)
        if low > high:
            raise ArgumentError(f"{about} must be (low, high), but {low:g} is above {high:g}")
        return low, high


def checked_attributes(attributes: Iterable[Attribute]) -> tuple[Attribute, ...]:
    listed = tuple(attributes) if isinstance(attributes, Iterable) else ()
    if not listed or not all(isinstance(attribute, Attribute) for attribute in listed):
        raise ArgumentError("attributes must be a non-empty list of Attribute objects")
    name, count = Counter(attribute.name for attribute in listed).most_common(1)[0]
    if count > 1:
        raise ArgumentError(f"attribute name {name!r} is repeated")
    return listed


def request_groups(attributes: Sequence[Attribute]) -> list[tuple[int, ...]]:
    """The positions of the attributes that each endpoint fills."""
    groups: dict[object, list[int]] = {}
    for column, attribute in enumerate(attributes):
        source = attribute.source
        key = _identity(source.source) if isinstance(source, Field) else column
        groups.setdefault(key, []).append(column)
    return [tuple(columns) for columns in groups.values()]


def _identity(source: Source) -> tuple[int, int]:
    # Each look-up of a method makes a new object, but it is still one endpoint.
    return id(getattr(source, "__self__", None)), id(getattr(source, "__func__", source))


def callable_of(attribute: Attribute) -> Source | None:
    return attribute.source.source if isinstance(attribute.source, Field) else attribute.source


def shared_setting(members: Sequence[Attribute], key: str) -> Any:
    """The `limits` or `retry` of attributes that share requests. One of them may state it for all."""
    stated = [value for member in members if (value := getattr(member, key)) is not None]
    if any(vars(value) != vars(stated[0]) for value in stated):
        names = ", ".join(repr(member.name) for member in members)
        raise ArgumentError(f"attributes {names} share one request, so their {key} must be the same")
    return stated[0] if stated else None
