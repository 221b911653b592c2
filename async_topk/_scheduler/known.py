"""Lines up the values and texts that come with a query with its ids."""

from collections.abc import Iterable, Mapping, Sequence, Set
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from async_topk._categories import CategoryError, is_missing
from async_topk._checks import LARGEST_MAGNITUDE, excerpt
from async_topk._errors import ArgumentError
from async_topk._search.layout import Layout
from async_topk._types import Floats


def known_values(layout: Layout, known: Any, ids: Sequence[Any]) -> dict[int, Floats]:
    """The values in `known=`, by column, with one for each id."""
    if known is None:
        known = {}
    if not hasattr(known, "items"):
        raise ArgumentError(f"known must map attribute names to values, not be {type(known).__name__}")
    values = {}
    for name, given in known.items():
        column = layout.column_of(name, "known")
        values[column] = _column(layout, column, given, ids)
    for column in np.flatnonzero(layout.known).tolist():
        if ids and column not in values:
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
    entries: Any = given
    if not isinstance(given, np.ndarray):
        entries = given.tolist() if hasattr(given, "tolist") else list(given)
    if len(entries) != len(ids):
        lacking = f", so there is none for id {ids[len(entries)]!r}" if len(entries) < len(ids) else ""
        raise ArgumentError(
            f"{name} has the wrong length: {len(entries)} entries for {len(ids)} ids{lacking}"
        )
    return entries


def _column(layout: Layout, column: int, given: Any, ids: Sequence[Any]) -> Floats:
    name = f"known[{layout.names[column]!r}]"
    entries = aligned(name, given, ids)
    if column not in layout.scorer.categories:
        return _numbers(name, entries, ids, for_model=not layout.scorer.linear)
    try:
        return layout.scorer.categories[column].encode(entries)
    except CategoryError as error:
        raise ArgumentError(f"{name} for id {ids[error.row]!r} {error}") from None


def _numbers(name: str, entries: Any, ids: Sequence[Any], *, for_model: bool) -> Floats:
    """A model takes None for a missing value, as a frame gives it. In a sum, None is likelier a mistake."""
    numeric = isinstance(entries, np.ndarray) and entries.dtype.kind in "biuf"
    if not numeric and not set(map(type, entries)) <= {float, int}:
        for id, entry in zip(ids, entries, strict=True):
            if entry is None and not for_model:
                raise ArgumentError(
                    f"{name} for id {id!r} must be a number, not None; NaN stands for a missing value"
                )
            if not (isinstance(entry, Real | Decimal | np.bool_) or is_missing(entry)):
                raise ArgumentError(f"{name} for id {id!r} must be a number, not {excerpt(entry)}")
        entries = [np.nan if is_missing(entry) else entry for entry in entries]
    try:
        values: Floats = np.array(entries, np.float64)
    except OverflowError:
        raise ArgumentError(f"{name} holds a number too large for a float") from None
    if (huge := np.abs(values) > LARGEST_MAGNITUDE).any():
        raise ArgumentError(f"{name} for id {ids[int(huge.argmax())]!r} is infinite or too large to score")
    return values
