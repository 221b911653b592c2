"""What a source says of itself, as one value."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, Self

from async_topk._checks import whole_number
from async_topk._errors import ArgumentError
from async_topk._types import Context, Id

UseOfTexts = Literal["none", "optional", "needed"]


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What the client must know of a source to batch, price and cache its values.

    A source states them in an attribute named `traits`. One that wraps another carries them all with
    `wrapper.traits = Traits.of(inner)`, and changes any with `dataclasses.replace`. A source may also have
    each trait as an attribute of its own, with `uses_texts = True` for `texts`, and `cache_key = None` for
    values that must not be cached. A client reads them once, when it is made.

    Attributes:
        texts: Whether the source takes `texts=`, a list in the order of the ids: `"none"`, `"optional"` or
            `"needed"`. For a function, a parameter of that name says so.
        uses_ids: False if values depend on the texts alone, so that they are cached by text alone.
        max_batch: The most ids in one request.
        cacheable: False if values must never be cached.
        cache_key: All that values depend on besides id, text and context. Without it, the cache goes by the
            attribute's `version`, or else by which function or object the source is.
        history_key: The same for a tuning folder, which outlasts a move to another host. It defaults to
            `cache_key`.
        listwise: True if a value depends on the other ids in its request.
        local: True for a model in this process, whose round trips cost no time on a network.
        prompt_for: A function of `(id, text, context)` that returns all that the service reads for one
            candidate, from which its tokens are bounded. `text` is None if the query has no texts.
        extra_tokens: The most input tokens that the service adds for each candidate.
        max_output_tokens: The most output tokens for each candidate.
        most_units: A function from each candidate's bound on tokens to the most units that a request for
            them is charged.
    """

    texts: UseOfTexts = "none"
    uses_ids: bool = True
    max_batch: int | None = None
    cacheable: bool = True
    cache_key: str | None = None
    history_key: str | None = None
    listwise: bool = False
    local: bool = False
    prompt_for: Callable[[Id, str | None, Context], str] | None = field(default=None, repr=False)
    extra_tokens: int | None = None
    max_output_tokens: int | None = None
    most_units: Callable[[list[int]], int] | None = field(default=None, repr=False)
    # The innermost source, which names the values in a cache where nothing else does.
    _origin: Any = field(default=None, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.texts not in ("none", "optional", "needed"):
            raise ArgumentError(f'texts must be "none", "optional" or "needed", not {self.texts!r}')
        if self.max_batch is not None:
            whole_number("max_batch", self.max_batch)

    @classmethod
    def of(cls, source: object) -> Self:
        """The traits of any source, however it states them."""
        if isinstance(stated := getattr(source, "traits", None), cls):
            return stated if stated._origin is not None else replace(stated, _origin=source)
        found = {each.name: getattr(source, each.name) for each in fields(cls) if _states(source, each.name)}
        key = found.get("cache_key")
        found["cacheable"] = key is not None or "cache_key" not in found
        found["cache_key"] = None if key is None else str(key)
        found.setdefault("history_key", getattr(source, "_values_key", key))
        # Other classes use these names for things of their own.
        found["local"] = found.get("local") is True
        if not hasattr(found.get("max_batch"), "__index__"):
            found["max_batch"] = None
        return cls(**found, texts=_use_of_texts(source), _origin=source)


def _states(source: object, name: str) -> bool:
    return name not in ("texts", "cacheable", "_origin") and hasattr(source, name)


def _use_of_texts(source: Any) -> UseOfTexts:
    if hasattr(source, "uses_texts"):
        return "needed" if source.uses_texts else "none"
    try:
        parameters = list(inspect.signature(source).parameters.values())
    except (TypeError, ValueError):
        return "none"
    # The first two take the ids and the context, whatever they are called.
    for parameter in parameters[2:]:
        if parameter.name == "texts":
            return "needed" if parameter.default is parameter.empty else "optional"
    return "none"
