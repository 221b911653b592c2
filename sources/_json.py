"""Strict JSON in both directions, and a reply's items in the order of the ids that were asked for."""

import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import date
from typing import Any

import numpy as np

from async_topk._categories import categorical_fields
from async_topk._errors import ReplyError, SourceError
from async_topk._types import Id

MAX_DEPTH = 64

_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))
_KINDS = {dict: "an object", list: "a list", str: "text", bool: "a boolean", type(None): "null"}


def kind_of(value: object) -> str:
    return _KINDS.get(type(value), "a number")


def _plain(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, date):
        return value.isoformat()
    raise TypeError(f"it holds a {type(value).__name__}")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    parsed = dict(pairs)
    if len(parsed) < len(pairs) and any(parsed[key] != value for key, value in pairs):
        raise ReplyError("an object in the reply has two values for one key")
    return parsed


_ENCODER = json.JSONEncoder(allow_nan=False, separators=(",", ":"), check_circular=False, default=_plain)
_DECODER = json.JSONDecoder(object_pairs_hook=_without_repeats)


def encode(value: object) -> bytes:
    try:
        return _ENCODER.encode(value).encode()
    except (TypeError, ValueError, RecursionError) as error:
        raise SourceError(f"the request cannot be sent as JSON: {error}", may_be_charged=False) from None


def decode(body: bytes) -> Any:
    """Raises ReplyError for JSON that we refuse, and ValueError for anything that is not JSON."""
    if body.count(b"[") + body.count(b"{") > MAX_DEPTH and _depth(body) > MAX_DEPTH:
        raise ReplyError(f"the reply is nested more than {MAX_DEPTH} levels deep")
    text = body.decode("utf-8", "replace").removeprefix("\ufeff").strip(" \t\r\n")
    parsed, end = _DECODER.raw_decode(text)
    if end < len(text):
        raise ValueError("more text follows the JSON")
    return parsed


def _depth(body: bytes) -> int:
    """Measured before parsing, because the parser recurses."""
    unescaped = body.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), dtype=np.uint8)
    quotes = marks == ord('"')
    brackets = marks[~(np.logical_xor.accumulate(quotes) | quotes)]
    opens = (brackets == ord("[")) | (brackets == ord("{"))
    return int(np.cumsum(np.where(opens, np.int8(1), np.int8(-1)), dtype=np.int32).max(initial=0))


ABSENT: Any = ...

_VALUE_TYPES = frozenset((float, int, bool, type(None)))


class Unreadable(ReplyError):
    """A stand-in for a value that cannot be read, so that it fails only its own id."""


def by_position(items: Any, count: int, what: str) -> list[Any]:
    if not isinstance(items, list):
        raise ReplyError(f"{what} should be a list, but is {kind_of(items)}")
    if len(items) != count:
        raise ReplyError(f"{what} has length {len(items)}, but the number of ids asked for is {count}")
    return items


def by_index(indexed: Iterable[tuple[Any, Any]], count: int) -> list[Any]:
    """Items by the position that each claims, with ABSENT where none does."""
    placed = [ABSENT] * count
    for index, item in indexed:
        if type(index) is not int:
            raise ReplyError(f"an item's index should be a whole number, but is {index!r}")
        if not 0 <= index < count:
            raise ReplyError(f"an item has index {index}, but only 0 to {count - 1} were sent")
        if placed[index] is not ABSENT:
            raise ReplyError(f"the reply has index {index} twice")
        placed[index] = item
    return placed


def by_id(labelled: Iterable[tuple[Any, Any]], ids: Sequence[Id]) -> list[Any]:
    """Items by the id that each carries, with ABSENT where none does."""
    # JSON keys are always text, so 7 matches "7" unless both were asked for.
    as_text = len(set(map(str, ids))) == len(set(ids))
    keys = [str(id_) for id_ in ids] if as_text else ids
    found = dict.fromkeys(keys, ABSENT)
    for label, item in labelled:
        if type(label) not in (str, int):
            raise ReplyError(f"an item's id should be text or a whole number, but is {kind_of(label)}")
        key = str(label) if as_text else label
        if key not in found:
            raise ReplyError(f"the reply has id {label!r}, which was not asked for")
        if found[key] is not ABSENT and found[key] != item:
            raise ReplyError(f"the reply has two different items for id {label!r}")
        found[key] = item
    return [found[key] for key in keys]


def are_all_finite(values: list[Any]) -> bool:
    """One sum clears the usual reply without a loop in Python."""
    try:
        return math.isfinite(sum(values, 0.0))
    except (TypeError, OverflowError):
        return False


def numbers(
    values: list[Any], ids: Sequence[Id], what: str = "the value", field: str | None = None
) -> list[Any]:
    """`values`, with an `Unreadable` for each that is not a finite number, a boolean, NaN or None.

    Text is kept too if a model takes this `field` of the reply as a category.
    """
    if are_all_finite(values):
        return values
    with suppress(OverflowError):
        if _VALUE_TYPES.issuperset(map(type, values)) and math.isfinite(sum(filter(None, values), 0.0)):
            return values
    takes_text = field in categorical_fields.get()
    return [
        value if takes_text and isinstance(value, str) else _number(value, f"{what} for id {id_!r}")
        for id_, value in zip(ids, values, strict=True)
    ]


def _number(value: Any, what: str) -> Any:
    if isinstance(value, Unreadable):
        return Unreadable(f"{what} cannot be read: {value}")
    if type(value) not in _VALUE_TYPES:
        shown = f"the text {value[:200]!r}" if isinstance(value, str) else kind_of(value)
        return Unreadable(f"{what} should be a number, but is {shown}")
    if value is not None and abs(value) > sys.float_info.max:
        return Unreadable(f"{what} is infinite")
    return value
