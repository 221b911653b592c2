"""Turns each kind of scorer into attributes."""

import inspect
import os
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from async_topk._attribute import Attribute, checked_attributes
from async_topk._blocking import BlockingClient
from async_topk._errors import ArgumentError
from async_topk._limits import RetryPolicy
from async_topk._reranker.loading import range_of
from async_topk._reranker.local import LocalModel
from async_topk._reranker.text_source import TextSource, checked_scores
from async_topk._source import Attempt
from async_topk.sources._base import BaseSource, Threads, within_attempt

_NAME = "rerank"


def gives_attributes(scorer: object) -> bool:
    """Whether the scorer is attributes or a client, and not a model, a source or a function."""
    if isinstance(scorer, str | bytes | BaseSource) or hasattr(scorer, "predict"):
        return False
    return isinstance(scorer, Attribute | Iterable | BlockingClient)


def attributes_of(scorer: Any, version: str | None = None) -> Sequence[Attribute]:
    """A scorer that states no price is priced by length."""
    if isinstance(scorer, Attribute):
        return [scorer]
    if gives_attributes(scorer):
        return checked_attributes(scorer)
    if isinstance(scorer, BaseSource):
        return [_priced_by_length(scorer, version, count_tokens=_bytes_in)]
    if isinstance(scorer, str | os.PathLike) or hasattr(scorer, "predict"):
        model = LocalModel(scorer)
        return [_priced_by_length(model, version, limits=model.limits, retry=model.retry)]
    if callable(scorer):
        # Only the function knows how long it may take, and a call in a thread cannot be interrupted.
        return [_priced_by_length(ScoringFunction(scorer), version, retry=RetryPolicy(timeout=None))]
    raise ArgumentError(
        "the scorer must be a model's name, an object with predict(pairs), a function of (query, texts), "
        f"a source such as a RerankSource, or attributes, not {type(scorer).__name__}"
    )


def score_range(attributes: Sequence[Attribute]) -> tuple[float, float] | None:
    """The lowest and the highest weighted sum of the attributes, or None if one of them does not tell."""
    low = high = 0.0
    for attribute in attributes:
        if attribute.weight == 0:
            continue
        bounds = attribute.bounds
        if bounds is None and isinstance(attribute.source, LocalModel):
            bounds = range_of(attribute.source.model)
        if bounds is None or attribute.weight is None:
            return None
        ends = [attribute.weight * bound for bound in bounds]
        low, high = low + min(ends), high + max(ends)
    return low, high


def _priced_by_length(source: Any, version: str | None, **settings: Any) -> Attribute:
    settings.setdefault("count_tokens", len)
    return Attribute(_NAME, weight=1, cost=0, source=source, token_cost=1, version=version, **settings)


def _bytes_in(text: str) -> int:
    """A service's own count of tokens replaces this bound, if its replies report one."""
    return len(text.encode("utf-8", "surrogatepass"))


class ScoringFunction(TextSource):
    """This source calls a plain or async function of `(query, texts)`. A plain one runs in a thread."""

    def __init__(self, function: Callable[..., Any]) -> None:
        _check_signature(function)
        self._function = function
        named = function if hasattr(function, "__qualname__") else type(function)
        super().__init__(function, f"{named.__module__}.{named.__qualname__}")

    async def _score(self, query: str, texts: list[str]) -> list[Any]:
        return await within_attempt(self._call, query, texts)

    async def _call(self, attempt: Attempt, query: str, texts: list[str]) -> list[Any]:
        return checked_scores(await Threads.of(attempt).call(self._function, query, texts), len(texts))


def _check_signature(function: Callable[..., Any]) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return  # Some compiled functions do not tell.
    try:
        signature.bind("query", ["text"])
    except TypeError:
        raise ArgumentError(
            f"the scorer must take (query, texts), but this function takes {list(signature.parameters)}; "
            "a function of (ids, context, texts) is the source of an Attribute"
        ) from None
