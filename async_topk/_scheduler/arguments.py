"""A query's arguments, copied as they are when it is made, and checked before any money is spent."""

import asyncio
import math
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np

from async_topk._attribute import Attribute, callable_of
from async_topk._checks import LARGEST_MAGNITUDE, excerpt, real_number, whole_number
from async_topk._errors import ArgumentError
from async_topk._search.layout import Layout
from async_topk._search.strategy import Strategy, given_strategy
from async_topk._source import use_of_texts
from async_topk._strategies.exhaustive import Exhaustive
from async_topk._strategies.paper import MPro
from async_topk._types import Floats, Id

QUERY_KEYS = ("ids", "k", "strategy", "context", "budget", "timeout", "on_error", "known", "texts", "weights")
_IDS_AT_ONCE = 1 << 15
_CONTAINERS = {dict, defaultdict, OrderedDict, list, set, np.ndarray}


@dataclass(frozen=True)
class QueryArguments:
    """`layout` has the query's own weights. `known` holds, by column, a value for each row."""

    ids: Sequence[Id]
    k: int
    strategy: Strategy
    context: dict[str, Any]
    budget: float
    timeout: float
    degrade: bool
    layout: Layout
    known: dict[int, Floats]
    texts: list[str] | None
    weights: dict[str, float] | None


class ArgumentReader:
    def __init__(self, attributes: Sequence[Attribute], layout: Layout) -> None:
        for attribute in attributes:
            if attribute.source is None and not attribute._comes_with_query:
                raise ArgumentError(
                    f"attribute {attribute.name!r} has no source, which a query needs; "
                    "if its values come with each query in known=, give it cost=0"
                )
        self._layout = layout
        self._sourceless = np.flatnonzero(layout.known).tolist()
        self._need_texts = [c for c, a in enumerate(attributes) if use_of_texts(callable_of(a)) == "needed"]
        self._longest_texts = {c: a.max_text for c, a in enumerate(attributes) if a.max_text is not None}
        provable = layout.scorer.linear and np.isfinite(layout.high).all()
        self._exact = MPro() if provable else Exhaustive()

    def read(self, call: Mapping[str, Any]) -> QueryArguments:
        """`call` holds the arguments of `top_k` by name. `checked_ids` must follow."""
        ids, k, strategy, context, budget, timeout, on_error, known, texts, weights = map(
            call.get, QUERY_KEYS
        )
        count = whole_number("k", k)
        strategy = self._exact if strategy is None else given_strategy(strategy)
        if not isinstance(context, Mapping | None):
            raise ArgumentError(f"context must be a dict, not {type(context).__name__}")
        if on_error not in ("raise", "degrade"):
            raise ArgumentError(f'on_error must be "raise" or "degrade", not {on_error!r}')
        if isinstance(ids, str | bytes) or not isinstance(ids, Iterable):
            raise ArgumentError(f"ids must be a list of strings or integers, not {type(ids).__name__}")
        # The garbage collector soon stops walking a tuple of plain ids, and never stops walking a list.
        listed = (
            ids if isinstance(ids, range) else tuple(ids.tolist() if isinstance(ids, np.ndarray) else ids)
        )
        layout = self._layout.with_weights(weights)
        values = self._known(known, listed)
        return QueryArguments(
            ids=listed,
            k=min(count, len(listed)),
            strategy=strategy,
            context=_snapshot(dict(context or {})),
            budget=_cap("budget", budget),
            timeout=_cap("timeout", timeout),
            degrade=on_error == "degrade",
            layout=layout,
            known=values,
            texts=self._texts(texts, listed, values),
            weights={name: float(weight) for name, weight in weights.items()} if weights else None,
        )

    def _known(self, known: Any, ids: Sequence[Any]) -> dict[int, Floats]:
        layout = self._layout
        if known is not None and not hasattr(known, "items"):
            raise ArgumentError(f"known must map attribute names to values, not be {type(known).__name__}")
        values = {
            layout.column_of(name, "known"): _numbers(f"known[{name!r}]", given, ids)
            for name, given in (() if known is None else known.items())
        }
        for column in self._sourceless if ids else ():
            if column not in values:
                name = layout.names[column]
                raise ArgumentError(f"attribute {name!r} has no source, so give known={{{name!r}: values}}")
        for column in values:
            if others := [layout.names[other] for other in layout.group_of[column] if other not in values]:
                raise ArgumentError(
                    f"known has {layout.names[column]!r} without {others}, which share its requests"
                )
        return values

    def _texts(self, given: Any, ids: Sequence[Any], known: Mapping[int, Floats]) -> list[str] | None:
        names = self._layout.names
        if given is None:
            if ids and (wanting := [names[column] for column in self._need_texts if column not in known]):
                raise ArgumentError(f"the source of attribute {wanting[0]!r} reads texts, so give texts=")
            return None
        texts = list(_aligned("texts", given, ids))
        for id, text in zip(ids, texts, strict=True):
            if not isinstance(text, str):
                raise ArgumentError(f"the text for id {id!r} must be a string, not {excerpt(text)}")
        for column, most in self._longest_texts.items():
            for id, text in zip(ids, texts, strict=True):
                if len(text) > most and column not in known:
                    raise ArgumentError(
                        f"the text for id {id!r} has {len(text):,} characters, "
                        f"more than the max_text of attribute {names[column]!r}, {most:,}"
                    )
        return texts


def _aligned(name: str, given: Any, ids: Sequence[Any]) -> Any:
    """One entry for each id, from a sequence in their order or a mapping by id."""
    if hasattr(given, "iloc") and given.ndim == 1:
        labels = list(given.index)
        positional = labels == list(range(len(ids)))
        if positional and labels != list(ids) and set(labels) == set(ids):
            raise ArgumentError(
                f"{name} is a series whose index may or may not be the ids; give a list or a dict"
            )
        by_label = not positional and not set(labels).isdisjoint(ids)
        given = dict(zip(labels, given, strict=True)) if by_label else given.tolist()
    if isinstance(given, Mapping):
        for id in ids:
            if id not in given:
                raise ArgumentError(f"{name} has nothing for id {id!r}")
        return [given[id] for id in ids]
    if (
        isinstance(given, str | bytes | Set)
        or not isinstance(given, Iterable)
        or getattr(given, "ndim", 1) != 1
    ):
        raise ArgumentError(
            f"{name} must be a list in the order of ids or a dict by id, not {excerpt(given)}"
        )
    entries = (
        given
        if isinstance(given, np.ndarray)
        else given.tolist()
        if hasattr(given, "tolist")
        else list(given)
    )
    if len(entries) != len(ids):
        lacking = f", so there is none for id {ids[len(entries)]!r}" if len(entries) < len(ids) else ""
        raise ArgumentError(
            f"{name} has the wrong length: {len(entries)} entries for {len(ids)} ids{lacking}"
        )
    return entries


def _numbers(name: str, given: Any, ids: Sequence[Any]) -> Floats:
    entries = _aligned(name, given, ids)
    numeric = isinstance(entries, np.ndarray) and entries.dtype.kind in "biuf"
    if not numeric and not set(map(type, entries)) <= {float, int}:
        for id, entry in zip(ids, entries, strict=True):
            if not isinstance(entry, Real | Decimal | np.bool_):
                hint = "; NaN stands for a missing value" if entry is None else ""
                raise ArgumentError(f"{name} for id {id!r} must be a number, not {excerpt(entry)}{hint}")
    try:
        values: Floats = np.array(entries, np.float64)
    except OverflowError:
        raise ArgumentError(f"{name} holds a number too large for a float") from None
    if (huge := np.abs(values) > LARGEST_MAGNITUDE).any():
        raise ArgumentError(f"{name} for id {ids[int(huge.argmax())]!r} is infinite or too large to score")
    return values


def _snapshot(value: Any) -> Any:
    """Copies plain containers, which a caller may refill for its next query while this one runs."""
    if type(value) not in _CONTAINERS:
        return value
    copy = value.copy()
    if isinstance(value, dict) and not _CONTAINERS.isdisjoint(map(type, value.values())):
        copy.update((key, _snapshot(entry)) for key, entry in value.items())
    elif isinstance(value, list) and not _CONTAINERS.isdisjoint(map(type, value)):
        copy[:] = map(_snapshot, value)
    return copy


def _cap(name: str, value: object) -> float:
    return math.inf if value is None or value == math.inf else real_number(name, value, minimum=0)


async def checked_ids(ids: Sequence[Any]) -> Sequence[Id]:
    """The ids as plain strings and integers, none of them repeated. It gives way to other tasks."""
    if isinstance(ids, range):
        return ids
    parts, hashes, plain = [], [], True
    for start in range(0, len(ids), _IDS_AT_ONCE):
        part = ids[start : start + _IDS_AT_ONCE]
        if not set(map(type, part)) <= {str, int}:
            part, plain = tuple(map(_plain_id, part)), False
        parts.append(part)
        if len(ids) > _IDS_AT_ONCE:
            hashes.append(np.fromiter(map(hash, part), np.int64, len(part)))
            await asyncio.sleep(0)
    ids = ids if plain else tuple(chain.from_iterable(parts))
    # Growing a set of a million ids would hold up the loop, and sorting their hashes does not.
    suspects = [ids[row] for row in await asyncio.to_thread(_colliding, hashes)] if hashes else ids
    if len(set(suspects)) < len(suspects):
        raise ArgumentError(f"id {Counter(suspects).most_common(1)[0][0]!r} is repeated; ids must be unique")
    return ids


def _colliding(parts: list[Any]) -> list[int]:
    ordered = np.sort(hashes := np.concatenate(parts))
    rows: list[int] = np.flatnonzero(np.isin(hashes, ordered[1:][ordered[1:] == ordered[:-1]])).tolist()
    return rows


def _plain_id(id: object) -> Id:
    plain = id.item() if isinstance(id, np.integer | np.str_) else id
    if isinstance(plain, bool) or not isinstance(plain, str | int):
        raise ArgumentError(f"ids must be strings or integers, but {id!r} is a {type(id).__name__}")
    return plain
