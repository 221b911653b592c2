"""A query's arguments, copied as they are when it is made, and checked before any money is spent."""

import asyncio
import math
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from async_topk._attribute import Attribute
from async_topk._checks import checked_min_score, excerpt, real_number, whole_number
from async_topk._errors import ArgumentError
from async_topk._scheduler.known import aligned, known_values
from async_topk._scheduler.tuner import Tuner
from async_topk._search.layout import Layout
from async_topk._search.strategy import Strategy, given_strategy
from async_topk._strategies.exhaustive import Exhaustive
from async_topk._strategies.paper import MPro
from async_topk._types import Context, Floats, Id, Known, Texts

_IDS_AT_ONCE = 1 << 15
_CONTAINERS = {dict, defaultdict, OrderedDict, list, set, np.ndarray}


class Call(NamedTuple):
    """A call holds the arguments of one query as the caller gave them. `Client.top_k` describes them.

    No field has a default, so a way to ask that leaves one out fails at once.
    """

    ids: Iterable[Id]
    k: int
    strategy: Strategy | Tuner | None
    context: Context | None
    known: Known | None
    texts: Texts | None
    weights: Mapping[str, float] | None
    min_score: float | None
    budget: float | None
    timeout: float | None
    on_error: Literal["raise", "degrade"]
    name: str | None

    def overridden_by(self, query: Iterable[Id] | Mapping[str, Any]) -> Self:
        """This call with one query of `top_k_many`, which is its ids or a dict of arguments."""
        own = dict(query) if isinstance(query, Mapping) else {"ids": query}
        if "ids" not in own or not own.keys() <= set(self._fields):
            raise ArgumentError(f"a query needs 'ids' and may have {self._fields[1:]}, not {list(own)}")
        return self._replace(**own)


QUERY_KEYS = Call._fields


@dataclass(frozen=True)
class QueryArguments:
    """These are the arguments of a `Call`, checked and copied. A limit that was not given is infinite.

    `layout` has the query's own weights. `known` holds, by column, a value for each row.
    """

    ids: Sequence[Id]
    k: int
    strategy: Strategy | Tuner
    context: dict[str, Any]
    known: dict[int, Floats]
    texts: list[str] | None
    weights: dict[str, float] | None
    min_score: float
    budget: float
    timeout: float
    on_error: Literal["raise", "degrade"]
    name: str | None
    layout: Layout

    @property
    def question(self) -> str | None:
        question = self.context.get("query")
        return question if isinstance(question, str) else None


def default_strategy(layout: Layout) -> Strategy:
    """The exact search for a query that gives no strategy."""
    provable = layout.scorer.linear and np.isfinite(layout.high).all()
    return MPro() if provable else Exhaustive()


class ArgumentReader:
    """The reader checks calls against one client's attributes."""

    def __init__(self, attributes: Sequence[Attribute], layout: Layout) -> None:
        for attribute in attributes:
            if attribute.source is None and not attribute._comes_with_query:
                raise ArgumentError(
                    f"attribute {attribute.name!r} has no source, which a query needs; "
                    "if its values come with each query in known=, give it cost=0"
                )
        self._layout = layout
        self._need_texts = [c for c, a in enumerate(attributes) if a._traits.texts == "needed"]
        self._longest_texts = {c: a.max_text for c, a in enumerate(attributes) if a.max_text is not None}
        self._exact = default_strategy(layout)

    def read(self, call: Call) -> QueryArguments:
        """`checked_ids` must follow."""
        count = whole_number("k", call.k)
        strategy = self._exact if call.strategy is None else given_strategy(call.strategy)
        if not isinstance(call.context, Mapping | None):
            raise ArgumentError(f"context must be a dict, not {type(call.context).__name__}")
        if call.on_error not in ("raise", "degrade"):
            raise ArgumentError(f'on_error must be "raise" or "degrade", not {call.on_error!r}')
        if not isinstance(call.name, str | None):
            raise ArgumentError(f"name must be a string, not {excerpt(call.name)}")
        ids = _listed(call.ids)
        layout = self._layout.with_weights(call.weights)
        known = known_values(self._layout, call.known, ids)
        return QueryArguments(
            ids=ids,
            k=min(count, len(ids)),
            strategy=strategy,
            context=_snapshot(dict(call.context or {})),
            known=known,
            texts=self._texts(call.texts, ids, known),
            weights={name: float(weight) for name, weight in call.weights.items()} if call.weights else None,
            min_score=checked_min_score(call.min_score),
            budget=_cap("budget", call.budget),
            timeout=_cap("timeout", call.timeout),
            on_error=call.on_error,
            name=call.name,
            layout=layout,
        )

    def _texts(self, given: Any, ids: Sequence[Any], known: Mapping[int, Floats]) -> list[str] | None:
        names = self._layout.names
        if given is None:
            if ids and (wanting := [names[column] for column in self._need_texts if column not in known]):
                raise ArgumentError(f"the source of attribute {wanting[0]!r} reads texts, so give texts=")
            return None
        texts = list(aligned("texts", given, ids))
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


def _listed(ids: object) -> Sequence[Any]:
    if isinstance(ids, str | bytes) or not isinstance(ids, Iterable):
        raise ArgumentError(f"ids must be a list of strings or integers, not {type(ids).__name__}")
    if isinstance(ids, range):
        return ids
    # The garbage collector soon stops walking a tuple of plain ids, and never stops walking a list.
    return tuple(ids.tolist() if isinstance(ids, np.ndarray) else ids)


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
