"""Pools that belong to the client, and calls to the user's own functions."""

import asyncio
import contextvars
import inspect
from collections import Counter
from collections.abc import Awaitable, Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from async_topk._attempt import Attempt, Resources, current_attempt
from async_topk._errors import ReplyError
from async_topk._paying.replies import as_source_error
from async_topk._types import Id

T = TypeVar("T")

# Threads start on demand and `Limits.concurrency` bounds the demand. A small cap here would make calls
# queue while their timeout runs.
MOST_THREADS = 1024


async def within_attempt(run: Callable[..., Awaitable[T]], *arguments: Any) -> T:
    """Awaits `run(attempt, *arguments)`. Outside a client, the attempt's pools last for this call only."""
    attempt = current_attempt.get()
    if attempt is not None:
        return await run(attempt, *arguments)
    resources = Resources()
    try:
        return await run(Attempt("", resources), *arguments)
    finally:
        await resources.aclose()


class Threads:
    def __init__(self, most: int) -> None:
        self._executor = ThreadPoolExecutor(most, thread_name_prefix="async-topk")
        self._unfinished: set[Future[Any]] = set()

    @classmethod
    def of(cls, attempt: Attempt, owner: object = None, most: int = MOST_THREADS) -> "Threads":
        return attempt.resources.get((cls, owner), lambda: cls(most), cls.aclose)

    async def call(self, function: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Any:
        """Calls an async function on the loop, and any other in a thread."""
        if inspect.iscoroutinefunction(function):
            return await function(*arguments, **keywords)
        bound = partial(function, *arguments, **keywords)
        future = self._executor.submit(contextvars.copy_context().run, _guarded, bound)
        self._unfinished.add(future)
        future.add_done_callback(self._unfinished.discard)
        result = await asyncio.wrap_future(future)
        return await result if inspect.isawaitable(result) else result

    async def aclose(self) -> None:
        # A thread cannot be interrupted, so one that is stuck in a call is left to end by itself.
        idle = all(future.done() for future in self._unfinished.copy())
        self._executor.shutdown(wait=idle, cancel_futures=True)


@contextmanager
def lent(ids: list[Id]) -> Iterator[list[Id]]:
    """A copy of the ids for a user's function. One that sorts it would answer in the wrong order."""
    copy = ids.copy()
    yield copy
    if copy != ids and Counter(map(repr, copy)) == Counter(map(repr, ids)):
        raise ReplyError("the function reordered its list of ids, so its values cannot be matched")


async def call_before_sending(
    attempt: Attempt, name: str, function: Callable[..., Any], ids: list[Id], *arguments: Any
) -> Any:
    """Calls a function that prepares the request. Nothing has been sent, so its failure costs nothing."""
    try:
        with lent(ids) as batch:
            return await Threads.of(attempt).call(function, batch, *arguments)
    except Exception as error:
        fault = as_source_error(error, retry_on=())
    fault.args = (f"the {name} function failed: {fault}",)
    fault.may_be_charged = False
    raise fault


def _guarded(function: Callable[[], Any]) -> Any:
    try:
        return function()
    except StopIteration as error:
        # An asyncio future cannot hold StopIteration: whoever awaits it would hang.
        raise RuntimeError("the function raised StopIteration") from error
