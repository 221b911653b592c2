"""Strict JSON in both directions."""

import codecs
import json
from collections.abc import Mapping
from datetime import date
from typing import Any

import numpy as np

from async_topk._errors import ReplyError, SourceError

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


_ENCODER = json.JSONEncoder(allow_nan=False, separators=(",", ":"), default=_plain)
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
    return _DECODER.decode(body.removeprefix(codecs.BOM_UTF8).decode(errors="replace"))


def _depth(body: bytes) -> int:
    """Measured before parsing, because the parser recurses."""
    unescaped = body.replace(b"\\\\", b"").replace(b'\\"', b"")
    marks = np.frombuffer(unescaped.translate(None, _NOT_STRUCTURE), dtype=np.uint8)
    quotes = marks == ord('"')
    brackets = marks[~(np.logical_xor.accumulate(quotes) | quotes)]
    opens = (brackets == ord("[")) | (brackets == ord("{"))
    return int(np.cumsum(np.where(opens, np.int8(1), np.int8(-1)), dtype=np.int32).max(initial=0))
