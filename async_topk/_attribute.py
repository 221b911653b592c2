"""One input of the score, its price, and where its values come from."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Any

from async_topk._checks import LARGEST_MAGNITUDE, real_number, whole_number
from async_topk._errors import ArgumentError
from async_topk._limits import Limits, RetryPolicy
from async_topk._traits import Traits
from async_topk._types import Source


class _Unstated(float):
    """A default that can be told from the same number given by the user."""


_UNSTATED = _Unstated()
_UNSTATED_COST = _Unstated(1.0)
_PRICES = ("cost", "request_cost", "token_cost", "output_token_cost", "cached_token_cost")


@dataclass(frozen=True, eq=False)
class Field:
    """One attribute's part of a source that replies with several, as `{name: [one value per id], ...}`.

    Attributes whose fields have the same source object are filled by one request. A candidate then costs
    the sum of their prices, and the largest of their `request_cost`s is charged once.
    """

    source: Source = field(repr=False)
    name: str

    def __post_init__(self) -> None:
        if not callable(self.source):
            raise ArgumentError(f"the source of field {self.name!r} must be an async callable")


@dataclass(frozen=True, eq=False)
class Attribute:
    """A value that each candidate has, its part in the score, and its price.

    Attributes:
        name: What results, history and models call it.
        weight: Its weight in the sum. With 0 it serves only to predict the others. A client that is given
            `score=` does not use it.
        cost: The price of one value. Unless it is stated, that is 0 beside a price for tokens, and else 1.
        source: An async function of `(ids, context)` that returns a value for each id, or a `Field`. A
            function with a `texts` parameter also gets the candidates' texts. An attribute with no source
            and no price takes its values from `known=`. Fitting and evaluating need no source.
        bounds: The `(low, high)` that every value lies within. `missing` may lie outside. A value outside
            them is used as it is, with a warning, and the answer is then not `exact`.
        missing: What stands for a value that the service says it lacks. Unless it is stated, that is 0 in a
            weighted sum, and NaN for a model. For a model's categorical feature it may be a category's text.
        request_cost: A further price for each request, or for each unit that the reply reports.
        token_cost: A further price for each input token.
        output_token_cost: The price of an output token, if it differs from `token_cost`.
        cached_token_cost: The lower price of an input token that came from the service's prompt cache.
        count_tokens: Counts the tokens in a text. Without it, a token is reserved for each byte.
        max_text: The most characters that a text may have. A query with a longer one is refused.
        limits: The service's caps.
        retry: What to do when a request fails or is slow.
        context_keys: The context entries that the value depends on, for the cache. None means all.
        version: A part of the cache key. Change it when the source's values change.
    """

    name: str
    weight: float | None = None
    cost: float = _UNSTATED_COST
    source: Source | Field | None = field(default=None, repr=False)
    _: KW_ONLY
    bounds: tuple[float, float] | None = None
    missing: float | str = _UNSTATED
    request_cost: float = 0.0
    token_cost: float = 0.0
    output_token_cost: float | None = None
    cached_token_cost: float | None = None
    count_tokens: Callable[[str], int] | None = field(default=None, repr=False)
    max_text: int | None = None
    limits: Limits | None = None
    retry: RetryPolicy | None = None
    context_keys: Sequence[str] | None = None
    version: str | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise ArgumentError(f"an attribute's name must be a non-empty string, not {self.name!r}")
        self._check_number("weight", least=-LARGEST_MAGNITUDE)
        # Only a model, which has no weights, takes a category.
        if not (isinstance(self.missing, str) and self.weight is None):
            self._check_number("missing", least=-LARGEST_MAGNITUDE)
        self._settle_prices()
        if self.max_text is not None:
            whole_number(self._about("max_text"), self.max_text)
        if not (self.count_tokens is None or callable(self.count_tokens)):
            raise ArgumentError(f"{self._about('count_tokens')} must be a function of a text")
        if self.bounds is not None:
            self._set("bounds", self._checked_bounds(self.bounds))
        if not (self.source is None or isinstance(self.source, Field) or callable(self.source)):
            kind = type(self.source).__name__
            raise ArgumentError(f"{self._about('source')} must be an async callable, not {kind}")
        self._check_type("limits", Limits)
        self._check_type("retry", RetryPolicy)
        self._check_type("version", str)
        if self.context_keys is not None:
            keys = self.context_keys
            if not isinstance(keys, list | tuple) or not all(isinstance(key, str) for key in keys):
                raise ArgumentError(f"{self._about('context_keys')} must be a list of strings")
            self._set("context_keys", tuple(keys))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_traits"}

    @cached_property
    def _traits(self) -> Traits:
        return Traits.of(callable_of(self))

    def _read_traits_anew(self) -> None:
        """A source may have been changed since an earlier client read it."""
        vars(self).pop("_traits", None)

    @property
    def _states_missing(self) -> bool:
        return type(self.missing) is not _Unstated

    @property
    def _states_cost(self) -> bool:
        return type(self.cost) is not _Unstated

    @property
    def _cache_discount(self) -> float:
        """How much less a cached token costs than another input token."""
        return 0.0 if self.cached_token_cost is None else self.token_cost - self.cached_token_cost

    @property
    def _token_costs(self) -> tuple[float, float]:
        return self.token_cost, self.token_cost if self.output_token_cost is None else self.output_token_cost

    @property
    def _comes_with_query(self) -> bool:
        return self.source is None and not (self.cost or self.request_cost or any(self._token_costs))

    def _about(self, key: str) -> str:
        return f"{key} of attribute {self.name!r}"

    def _set(self, key: str, value: object) -> None:
        object.__setattr__(self, key, value)

    def _check_type(self, key: str, expected: type) -> None:
        if not isinstance(getattr(self, key), expected | None):
            raise ArgumentError(f"{self._about(key)} must be a {expected.__name__}")

    def _check_number(self, key: str, least: float) -> None:
        value = getattr(self, key)
        may_be_none = key in ("weight", "output_token_cost", "cached_token_cost")
        if not (type(value) is _Unstated or (value is None and may_be_none)):
            self._set(key, real_number(self._about(key), value, minimum=least, maximum=LARGEST_MAGNITUDE))

    def _settle_prices(self) -> None:
        for key in _PRICES:
            self._check_number(key, least=0)
        if self._cache_discount < 0:
            raise ArgumentError(f"{self._about('cached_token_cost')} cannot be more than its token_cost")
        if not self._states_cost and any(self._token_costs):
            self._set("cost", 0.0)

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
