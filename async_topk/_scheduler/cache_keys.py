"""Keys cells for the cache by all that their values depend on."""

import hashlib
import inspect
import json
import secrets
import weakref
from collections.abc import Sequence
from typing import Any

import numpy as np

from async_topk._attribute import Attribute, Field
from async_topk._caches.base import Cache
from async_topk._errors import ArgumentError

Namespaces = tuple[str, ...]

# A token per function object. Unlike id(), it is never reused after the object is gone.
_tokens: weakref.WeakKeyDictionary[Any, str] = weakref.WeakKeyDictionary()


class CacheKeys:
    """This names the part of a cache that holds each attribute's values for one context."""

    def __init__(self, cache: Cache, attributes: Sequence[Attribute]) -> None:
        if not isinstance(cache, Cache):
            kind = type(cache).__name__
            raise ArgumentError(
                f"cache must be a MemoryCache, SQLiteCache, RedisCache or other Cache, not {kind}"
            )
        self.cache = cache
        self._attributes = attributes
        self._identities = [_source_identity(attribute, cache.outlives_process) for attribute in attributes]

    def namespaces(
        self, group: tuple[int, ...], context: dict[str, Any], with_texts: bool, warnings: list[str]
    ) -> Namespaces:
        """One digest per attribute of the group, or none if its values must not be cached."""
        if any(self._identities[column] is None for column in group):
            return ()
        namespaces = []
        for column in group:
            attribute = self._attributes[column]
            keys = context if attribute.context_keys is None else attribute.context_keys
            relevant = {key: context[key] for key in keys if key in context}
            if len(relevant) < min(len(set(keys)), len(context)):
                # The key may be misspelt, and then the entry that it was meant to name is among the others.
                absent = next(key for key in keys if key not in context)
                warnings.append(
                    f"context_keys of attribute {attribute.name!r} names {absent!r}, which is not in the "
                    "context, so the whole context keys its cache; give an unused entry as None"
                )
                try:
                    namespaces.append(self._namespace(column, context, with_texts))
                except ArgumentError:
                    return ()
            else:
                namespaces.append(self._namespace(column, relevant, with_texts))
        return tuple(namespaces)

    def _namespace(self, column: int, relevant: dict[str, Any], with_texts: bool) -> str:
        # Stored caches depend on this text: a change to it makes their users pay again.
        attribute = self._attributes[column]
        field = attribute.source.name if isinstance(attribute.source, Field) else None
        parts = [attribute.name, attribute.version, self._identities[column], field, relevant]
        if with_texts:
            parts.append("texts")
        try:
            text = json.dumps(parts, sort_keys=True, separators=(",", ":"), default=_plain)
        except (TypeError, ValueError) as error:
            raise ArgumentError(
                f"the context cannot key the cache for attribute {attribute.name!r}: {error}. "
                "List the entries that its values depend on in context_keys"
            ) from None
        return hashlib.sha256(text.encode()).hexdigest()[:32]


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    raise TypeError(f"a {type(value).__name__} is not JSON")


def _source_identity(attribute: Attribute, lasting: bool) -> str | None:
    traits = attribute._traits
    source = traits._origin
    if source is None or traits.listwise or not traits.cacheable:
        return None
    if traits.cache_key is not None:
        return traits.cache_key
    if attribute.version is not None:
        return ""
    if inspect.isfunction(source) and "<" not in source.__qualname__ and not source.__closure__:
        return f"{source.__module__}.{source.__qualname__}"
    # Two closures or objects can share a name and give different values.
    if lasting:
        raise ArgumentError(
            f"the source of attribute {attribute.name!r} has no name that lasts beyond this process; "
            'give the attribute a version, such as version="1", to key the cache'
        )
    owner, method = (source.__self__, source.__qualname__) if inspect.ismethod(source) else (source, "")
    try:
        return _tokens.setdefault(owner, secrets.token_hex(16)) + method
    except TypeError:
        return secrets.token_hex(16)
