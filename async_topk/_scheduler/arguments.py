"""A query's arguments, checked before any money is spent."""

import asyncio
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from async_topk._checks import real_number, whole_number
from async_topk._errors import ArgumentError
from async_topk._search.layout import Layout
from async_topk._search.strategy import Strategy, checked_strategy
from async_topk._strategies.exhaustive import Exhaustive
from async_topk._strategies.paper import MPro
from async_topk._types import Id

QUERY_KEYS = ("ids", "k", "strategy", "context", "budget", "timeout", "on_error")
_IDS_AT_ONCE = 1 << 16
_CONTAINERS = {dict, list, np.ndarray}


@dataclass(frozen=True)
class QueryArguments:
    ids: list[Id]
    k: int
    strategy: Strategy
    context: dict[str, Any]
    budget: float
    timeout: float
    degrade: bool


async def checked_arguments(layout: Layout, call: Mapping[str, object]) -> QueryArguments:
    ids, k, strategy, context, budget, timeout, on_error = map(call.get, QUERY_KEYS)
    count = whole_number("k", k)
    plan = checked_strategy(_exact_strategy(layout) if strategy is None else strategy, layout)
    if not isinstance(context, Mapping | None):
        raise ArgumentError(f"context must be a dict, not {type(context).__name__}")
    if on_error not in ("raise", "degrade"):
        raise ArgumentError(f'on_error must be "raise" or "degrade", not {on_error!r}')
    money, seconds = _cap("budget", budget), _cap("timeout", timeout)
    entries = _snapshot(dict(context or {}))
    listed = await _checked_ids(ids)
    return QueryArguments(
        listed, min(count, len(listed)), plan, entries, money, seconds, on_error == "degrade"
    )


def _exact_strategy(layout: Layout) -> Strategy:
    return MPro() if np.isfinite(layout.high).all() else Exhaustive()


def _snapshot(value: Any) -> Any:
    """Copies plain containers, which a caller may refill for its next query while this one runs."""
    kind = type(value)
    if kind is dict and not _CONTAINERS.isdisjoint(map(type, value.values())):
        return {key: _snapshot(entry) for key, entry in value.items()}
    if kind is list and not _CONTAINERS.isdisjoint(map(type, value)):
        return [_snapshot(entry) for entry in value]
    return value.copy() if kind in _CONTAINERS else value


def _cap(name: str, value: object) -> float:
    return math.inf if value is None or value == math.inf else real_number(name, value, minimum=0)


async def _checked_ids(ids: object) -> list[Id]:
    if isinstance(ids, str | bytes) or not isinstance(ids, Iterable):
        raise ArgumentError(f"ids must be a list of strings or integers, not {type(ids).__name__}")
    listed: list[Any] = ids.tolist() if isinstance(ids, np.ndarray) else list(ids)
    seen: set[Id] = set()
    for start in range(0, len(listed), _IDS_AT_ONCE):
        if start:
            await asyncio.sleep(0)
        part = listed[start : start + _IDS_AT_ONCE]
        if not set(map(type, part)) <= {str, int}:
            part = listed[start : start + _IDS_AT_ONCE] = [_plain_id(id) for id in part]
        seen.update(part)
        if len(seen) < start + len(part):
            repeated, _ = Counter(listed[: start + len(part)]).most_common(1)[0]
            raise ArgumentError(f"id {repeated!r} is repeated; ids must be unique")
    return listed


def _plain_id(id: object) -> Id:
    plain = id.item() if isinstance(id, np.integer | np.str_) else id
    if isinstance(plain, bool) or not isinstance(plain, str | int):
        raise ArgumentError(f"ids must be strings or integers, but {id!r} is a {type(id).__name__}")
    return plain
