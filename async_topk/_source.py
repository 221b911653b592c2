"""The source contract: what a source is given, and what it may report or raise.

A source is `async (ids, context) -> values`. It makes one attempt and never retries. `_traits.py` has what it
may say of itself, and `_replies.py` checks its reply.
"""

import math
from collections.abc import Awaitable, Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar, cast

from async_topk._checks import real_number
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
