"""The source contract: what a source is given, what it may say of itself, and checks of its reply.

A source is `async (ids, context) -> values`. It makes one attempt and never retries. It may also have:

uses_texts          True if it takes `texts=`, a list in the order of `ids`. A function needs only a
                    parameter of that name; with a default, it can do without.
uses_ids            False if its values depend on the texts alone, so that they are cached by text alone.
max_batch           the most ids in one request.
cache_key           all that its values depend on besides id, text and context; None if it must not be cached.
listwise            True if a value depends on the other ids in its request.
prompt_for          `(id, text, context) -> str`: all that the service reads for one candidate, from which
                    its tokens are bounded. `text` is None if the query has no texts.
extra_tokens        the most input tokens that the service adds for each candidate.
max_output_tokens   the most output tokens for each candidate.
most_units          `(token bounds) -> int`: the most units that a request for these candidates is charged.
"""

import inspect
import math
import struct
from collections.abc import Awaitable, Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack
from contextvars import ContextVar
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any, Literal, NamedTuple, TypeVar, cast

import numpy as np

from async_topk._checks import LARGEST_MAGNITUDE, real_number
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


@dataclass(slots=True)
class Usage:
    """What a service said that one attempt used. None where it did not say."""

    tokens: int | None = None
    output_tokens: int | None = None
    units: float | None = None


class Attempt(NamedTuple):
    idempotency_key: str
    resources: Resources
    usage: Usage | None = None


current_attempt: ContextVar[Attempt | None] = ContextVar("async_topk_attempt", default=None)


def idempotency_key() -> str | None:
    """Inside a source, a key that stays the same on retries of one batch. None outside a client."""
    attempt = current_attempt.get()
    return attempt.idempotency_key if attempt else None


_PLAIN_TYPES = {float, int, bool, type(None)}


def report_usage(
    *, tokens: int | None = None, output_tokens: int | None = None, units: float | None = None
) -> None:
    """Inside a source, tells the client what the service charged for this attempt.

    The bill then holds these figures in place of those that were reserved, even if the source goes on to
    raise. Several calls in one attempt add up. Outside a client it does nothing.

    Args:
        tokens: The input tokens, each priced at the attribute's `token_cost`.
        output_tokens: The output tokens.
        units: The units, such as Cohere's search units, each priced at `request_cost`.
    """
    attempt = current_attempt.get()
    for name, count in (("tokens", tokens), ("output_tokens", output_tokens), ("units", units)):
        if count is not None:
            amount = real_number(name, count, minimum=0)
            if attempt is not None and (usage := attempt.usage) is not None:
                setattr(
                    usage,
                    name,
                    (getattr(usage, name) or 0) + (amount if name == "units" else math.ceil(amount)),
                )


def use_of_texts(source: Any) -> Literal["none", "optional", "needed"]:
    if hasattr(source, "uses_texts"):
        return "needed" if source.uses_texts else "none"
    try:
        parameters = list(inspect.signature(source).parameters.values())
    except (TypeError, ValueError):
        return "none"
    # The first two take the ids and the context, whatever they are called.
    for parameter in parameters[2:]:
        if parameter.name == "texts":
            return "needed" if parameter.default is parameter.empty else "optional"
    return "none"


def strings_in(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping | list | tuple):
        for entry in value.values() if isinstance(value, Mapping) else value:
            yield from strings_in(entry)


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
        return np.frombuffer(struct.pack(f"{len(reply)}d", *reply))  # Twice as quick as NumPy's own ways.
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


class PartialReply(ReplyError):
    """Only some ids' values cannot be read. `reply` holds the others, which are paid for and so are kept."""

    reply: Any = None
    unreadable: Sequence[int] = ()
    values: Floats


class ListedError(TransientError):
    """Stands for a source's own exception that the policy's `retry_on` lists."""
