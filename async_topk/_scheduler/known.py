"""Lines up the values and texts that come with a query with its ids."""

from collections.abc import Iterable, Mapping, Sequence, Set
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from async_topk._checks import LARGEST_MAGNITUDE, excerpt
from async_topk._errors import ArgumentError
from async_topk._search.layout import Layout
from async_topk._types import Floats


def known_values(layout: Layout, known: Any, ids: Sequence[Any]) -> dict[int, Floats]:
    """The values in `known=`, by column, with one for each id."""
    if known is not None and not hasattr(known, "items"):
        raise ArgumentError(f"known must map attribute names to values, not be {type(known).__name__}")
    values = {
        layout.column_of(name, "known"): _numbers(f"known[{name!r}]", given, ids)
        for name, given in (() if known is None else known.items())
    }
    for column in np.flatnonzero(layout.known).tolist() if ids else ():
        if column not in values:
            name = layout.names[column]
            raise ArgumentError(f"attribute {name!r} has no source, so give known={{{name!r}: values}}")
    for column in values:
        if others := [layout.names[other] for other in layout.group_of[column] if other not in values]:
            raise ArgumentError(
                f"known has {layout.names[column]!r} without {others}, which share its requests"
            )
    return values


def aligned(name: str, given: Any, ids: Sequence[Any]) -> Any:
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
    entries = aligned(name, given, ids)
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
