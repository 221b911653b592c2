"""Checks what a source returned or raised."""

import math
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from async_topk._checks import LARGEST_MAGNITUDE
from async_topk._errors import ReplyError, SourceError, TransientError
from async_topk._types import Floats, Id

_PLAIN_TYPES = {float, int, bool, type(None)}
_CREDENTIALS = re.compile(
    r"(?<=://)[^/\s]+(?=@)"
    r"|(?<=\?)[^\s'\"]*=[^\s'\"]*"
    r"|\b(?:bearer|basic)\s+[\w.~+/=-]{8,}"
    r"|(?:api[-_ ]?key|token|secret|password)['\"]?\s*[:=]\s*['\"]?[^\s'\",]+",
    re.IGNORECASE,
)


def checked_reply(reply: Any, ids: Sequence[Id], fields: Sequence[str] | None) -> Floats:
    """One row per id and one column per field, with NaN for no value."""
    if fields is None:
        return _checked_column(reply, ids)[:, None]
    if not isinstance(reply, Mapping):
        raise ReplyError(f"the reply must map field names to values, but is a {type(reply).__name__}")
    for field in fields:
        if field not in reply:
            raise ReplyError(f"the reply has no field {field!r}, only {list(reply)}")
    return np.column_stack([_checked_column(reply[field], ids) for field in fields])


def _checked_column(reply: Any, ids: Sequence[Id]) -> Floats:
    if hasattr(reply, "tolist"):
        labels = list(reply.index) if hasattr(reply, "iloc") else []
        if labels != list(ids) and set(labels) == set(ids):
            raise ReplyError("the reply is labelled with the ids in another order; return .loc[ids].tolist()")
        reply = reply.tolist()
    if not isinstance(reply, list | tuple):
        raise ReplyError(f"the reply must be a list with one value per id, but is a {type(reply).__name__}")
    if len(reply) != len(ids):
        raise ReplyError(f"the reply has the wrong length: {len(reply)} values for {len(ids)} ids")
    if _all_finite_and_plain(reply):
        return np.fromiter(reply, np.float64, len(reply))
    if not set(map(type, reply)) <= _PLAIN_TYPES:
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


def describe(error: BaseException) -> str:
    """An exception from someone else's code, without what looks like a credential."""
    return f"{type(error).__name__}: {_CREDENTIALS.sub('***', str(error))}".removesuffix(": ")


def as_source_error(error: BaseException, retry_on: tuple[type[Exception], ...]) -> SourceError:
    if isinstance(error, SourceError):
        return error
    fault: SourceError
    if isinstance(error, retry_on):
        fault = ListedError(describe(error))
    elif isinstance(error, ConnectionError | TimeoutError):
        fault = TransientError(describe(error))
    else:
        fault = SourceError(describe(error))
    # The original's traceback helps, but it would print the credential.
    fault.__cause__ = None if _CREDENTIALS.search(repr(error) + str(error)) else error
    return fault


class ListedError(TransientError):
    """Stands for a source's own exception that the policy's `retry_on` lists."""
