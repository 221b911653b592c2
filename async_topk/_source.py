"""The source contract: what a source can learn of its attempt, and checks of what it returns or raises."""

import math
from collections.abc import Awaitable, Callable, Hashable, Mapping, Sequence
from contextlib import AsyncExitStack
from contextvars import ContextVar
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from async_topk._checks import LARGEST_MAGNITUDE
from async_topk._errors import ReplyError, SourceError, TransientError
from async_topk._secrets import masked
from async_topk._types import Floats, Id

T = TypeVar("T")


class Resources:
    """Connection and thread pools that live as long as one client.

    Keeping them here leaves sources stateless, so one source can serve several clients and loops.
    """

    def __init__(self) -> None:
        self._opened: dict[Hashable, Any] = {}
        self._closers = AsyncExitStack()

    def get(self, key: Hashable, create: Callable[[], T], close: Callable[[T], Awaitable[object]]) -> T:
        if key not in self._opened:
            self._opened[key] = create()
            self._closers.push_async_callback(close, self._opened[key])
        return cast(T, self._opened[key])

    async def aclose(self) -> None:
        self._opened.clear()
        await self._closers.aclose()


class Attempt(NamedTuple):
    idempotency_key: str
    resources: Resources


current_attempt: ContextVar[Attempt | None] = ContextVar("async_topk_attempt", default=None)


def idempotency_key() -> str | None:
    """Inside a source, a key that stays the same on retries of one batch. None outside a client."""
    attempt = current_attempt.get()
    return attempt.idempotency_key if attempt else None


_PLAIN_TYPES = {float, int, bool, type(None)}


def check_order(lent: list[Id], ids: list[Id], borrower: str) -> None:
    """The user's code gets a copy of the ids. If it sorts that, it answers in the wrong order."""
    if lent != ids and sorted(map(repr, lent)) == sorted(map(repr, ids)):
        raise ReplyError(f"the {borrower} reordered its list of ids, so its values cannot be matched")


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
    return f"{type(error).__name__}: {masked(str(error))}".removesuffix(": ")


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
    shown = repr(error) + str(error)
    fault.__cause__ = error if masked(shown) == shown else None
    return fault


class ListedError(TransientError):
    """Stands for a source's own exception that the policy's `retry_on` lists."""
