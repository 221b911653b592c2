"""Checks that a source's reply holds one value for each id."""

import math
import struct
from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real
from types import MappingProxyType
from typing import Any

import numpy as np

from async_topk._categories import Categories, CategoryError, is_missing
from async_topk._checks import LARGEST_MAGNITUDE
from async_topk._errors import ReplyError
from async_topk._types import Floats, Id

_PLAIN_TYPES = {float, int, bool, type(None)}


def checked_reply(
    reply: Any,
    ids: Sequence[Id],
    fields: Sequence[str] | None,
    categories: Mapping[str | None, Categories] = MappingProxyType({}),
) -> Floats:
    """One row per id and one column per field, with NaN for no value.

    `categories` has those of each field that a model takes as a category. None stands for a lone field.
    """
    if fields is None:
        return _checked_column(reply, ids, categories.get(None))[:, None]
    if not isinstance(reply, Mapping):
        raise ReplyError(f"the reply must map field names to values, but is a {type(reply).__name__}")
    for field in fields:
        if field not in reply:
            raise ReplyError(f"the reply has no field {field!r}, only {list(reply)}")
    return np.column_stack([_checked_column(reply[field], ids, categories.get(field)) for field in fields])


def _checked_column(reply: Any, ids: Sequence[Id], categories: Categories | None) -> Floats:
    if hasattr(reply, "tolist"):
        labels = list(reply.index) if hasattr(reply, "iloc") else []
        if labels != list(ids) and set(labels) == set(ids):
            raise ReplyError("the reply is labelled with the ids in another order; return .loc[ids].tolist()")
        reply = reply.tolist()
    if not isinstance(reply, (list, tuple)):
        raise ReplyError(f"the reply must be a list with one value per id, but is a {type(reply).__name__}")
    if len(reply) != len(ids):
        raise ReplyError(f"the reply has the wrong length: {len(reply)} values for {len(ids)} ids")
    if categories is not None:
        try:
            return categories.encode(reply)
        except CategoryError as error:
            raise ReplyError(f"the value for id {ids[error.row]!r} {error}") from None
    if _all_finite_and_plain(reply):
        return np.frombuffer(struct.pack(f"{len(reply)}d", *reply))  # Twice as quick as NumPy's own ways.
    if not set(map(type, reply)) <= _PLAIN_TYPES:
        reply = [None if is_missing(value) else value for value in reply]
        for id, value in zip(ids, reply, strict=True):
            if not isinstance(value, Real | Decimal | np.bool_ | None):
                raise ReplyError(f"the value for id {id!r} is a {type(value).__name__}, not a number")
    try:
        values: Floats = np.array(reply, dtype=np.float64)
    except OverflowError:
        raise ReplyError("the reply holds a number too large for a float") from None
    if (huge := np.abs(values) > LARGEST_MAGNITUDE).any():
        raise ReplyError(f"the value for id {ids[int(huge.argmax())]!r} is infinite or too large to score")
    return values


def _all_finite_and_plain(values: Sequence[Any]) -> bool:
    """One pass in C that clears the usual reply."""
    try:
        return type(values[0]) is float and math.hypot(*values) <= LARGEST_MAGNITUDE
    except (TypeError, ValueError, OverflowError):
        return False
