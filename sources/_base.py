"""What every source of ours has: a batch cap, fields, and a way to call the user's own functions."""

import asyncio
import contextvars
import inspect
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Collection, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

from async_topk._attribute import Field
from async_topk._checks import suggestion
from async_topk._errors import ArgumentError, BatchTooLargeError
from async_topk._source import Attempt, Resources, as_source_error, check_order, current_attempt
from async_topk._types import Context, Id
from async_topk.sources._templates import Inputs


class BaseSource(ABC):
    """A source that checks its arguments and leaves the request itself to `_fetch`."""

    max_batch: int | None = None
    uses_texts = False

    # None when the source replies with one plain list of values.
    _fields: tuple[str, ...] | None = None
    _one_id_only = False

    async def __call__(
        self, ids: Iterable[Id], context: Context | None = None, *, texts: Iterable[str] | None = None
    ) -> Any:
        """One value for each id, or `{field: values}`. One call is one request and is never retried."""
        if isinstance(ids, str):
            raise ArgumentError("ids must be a list of ids, not one string")
        batch = list(ids)
        if not batch:
            return self._without_values(0)
        if self._one_id_only and len(batch) > 1:
            raise BatchTooLargeError(f"{self!r} takes one id at a time, but got {len(batch)}")
        listed = None if texts is None or not self.uses_texts else _one_text_each(texts, batch)
        inputs = Inputs(batch, {} if context is None else context, listed)
        # Each further coroutine costs time whenever the request wakes.
        if (attempt := current_attempt.get()) is not None:
            return await self._fetch(attempt, inputs)
        return await within_attempt(self._fetch, inputs)

    def __getitem__(self, name: str) -> Field:
        """One of several values in a reply, as an attribute's source. They share one request."""
        if self._fields is None:
            raise ArgumentError(f"{self!r} gives one value for each id, so it has no field {name!r}")
        if name not in self._fields:
            raise ArgumentError(f"{self!r} has no field {name!r}; {suggestion(name, self._fields)}")
        return Field(self, name)

    @abstractmethod
    async def _fetch(self, attempt: Attempt, inputs: Inputs) -> Any: ...

    def _without_values(self, count: int) -> Any:
        return [None] * count if self._fields is None else {name: [None] * count for name in self._fields}

    def _refuse_unknown(self, options: Iterable[str], known: Collection[str]) -> None:
        if unknown := [name for name in options if name not in known]:
            own = type(self).__init__.__kwdefaults__ or {}
            hint = suggestion(unknown[0], [*own, *known])
            raise ArgumentError(f"{type(self).__name__} has no option {unknown[0]!r}; {hint}")


def _one_text_each(texts: Iterable[str], ids: list[Id]) -> list[str]:
    listed = [texts] if isinstance(texts, str) else list(texts)
    if len(listed) != len(ids):
        raise ArgumentError(f"texts must hold one text for each id, not {len(listed)} for {len(ids)}")
    return listed


def nonempty_text(where: str, value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise ArgumentError(f"{where} must be a non-empty string, not {value!r}")
    return value


def distinct_names(where: str, value: object) -> tuple[str, ...]:
    if not isinstance(value, list | tuple) or not value:
        raise ArgumentError(f"{where} must be a non-empty list of names")
    names = tuple(nonempty_text(f"each of {where}", name) for name in value)
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ArgumentError(f"{where} has {repeated[0]!r} twice")
    return names


def flag(where: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise ArgumentError(f"{where} must be true or false, not {value!r}")
    return value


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
    """A pool of threads for a user's blocking functions, which lasts as long as the client."""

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
    """A copy of the ids for a user's function."""
    copy = ids.copy()
    yield copy
    check_order(copy, ids, "function")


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
