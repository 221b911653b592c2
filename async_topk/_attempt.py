"""What a source can learn about the attempt that it is making."""

from collections.abc import Awaitable, Callable, Hashable
from contextlib import AsyncExitStack
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar, cast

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
