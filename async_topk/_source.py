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
    """The pools of connections and threads that live as long as one client.

    Keeping them here leaves sources stateless, so one source can serve several clients and loops.
    """

    def __init__(self) -> None:
        self._opened: dict[Hashable, Any] = {}
        self._closers = AsyncExitStack()

    def get(
        self, key: Hashable, create: Callable[[], T], close: Callable[[T], Awaitable[object]] | None = None
    ) -> T:
        if key not in self._opened:
            self._opened[key] = create()
            if close is not None:
                self._closers.push_async_callback(close, self._opened[key])
        return cast(T, self._opened[key])

    async def aclose(self) -> None:
        self._opened.clear()
        await self._closers.aclose()


@dataclass(slots=True)
class Usage:
    """What a source says about one attempt, besides its values. A count is None if the service gave none.

    Attributes:
        tokens: The input tokens, with the `cached_tokens` among them.
        wrote_output: Whether there were output tokens, even if nobody counted them.
        cause_of_ties: Why the value is a plain grade, which other candidates may well share.
    """

    tokens: int | None = None
    cached_tokens: int | None = None
    output_tokens: int | None = None
    units: float | None = None
    wrote_output: bool = False
    cause_of_ties: str | None = None

    @property
    def has_counts(self) -> bool:
        return not (self.tokens is None and self.output_tokens is None and self.units is None)


class Attempt(NamedTuple):
    """What the client gives a source for one attempt, through `current_attempt`."""

    idempotency_key: str
    resources: Resources
    usage: Usage | None = None


current_attempt: ContextVar[Attempt | None] = ContextVar("async_topk_attempt", default=None)


def idempotency_key() -> str | None:
    """Inside a source, a key that stays the same on retries of one batch. None outside a client."""
    attempt = current_attempt.get()
    return attempt.idempotency_key if attempt else None


def report_usage(
    *,
    tokens: int | None = None,
    output_tokens: int | None = None,
    units: float | None = None,
    cached_tokens: int | None = None,
) -> None:
    """Inside a source, tells the client what the service charged for this attempt.

    The bill then holds these figures in place of those that were reserved, even if the source goes on to
    raise. Several calls in one attempt add up. Outside a client it does nothing.

    Args:
        tokens: The input tokens, each priced at the attribute's `token_cost`.
        output_tokens: The output tokens.
        units: The units, such as Cohere's search units, each priced at `request_cost`.
        cached_tokens: Those of `tokens` that came from the service's prompt cache, each priced at
            `cached_token_cost`.
    """
    attempt = current_attempt.get()
    usage = (attempt and attempt.usage) or Usage()
    counts = {
        "tokens": tokens,
        "output_tokens": output_tokens,
        "units": units,
        "cached_tokens": cached_tokens,
    }
    for name, count in counts.items():
        if count is not None:
            amount = real_number(name, count, minimum=0)
            if name != "units":
                amount = math.ceil(amount)
            setattr(usage, name, (getattr(usage, name) or 0) + amount)


def strings_in(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, Mapping):
        yield from strings_in(list(value.values()))
    elif isinstance(value, list | tuple):
        for entry in value:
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
    """A stand-in for a source's own exception that the policy's `retry_on` lists."""
