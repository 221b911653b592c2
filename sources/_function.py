"""A source made of a blocking or per-id Python function."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from async_topk._checks import whole_number
from async_topk._errors import ArgumentError, ReplyError
from async_topk._source import Attempt
from async_topk._types import Context, Id
from async_topk.sources._base import MOST_THREADS, BaseSource, Threads, distinct_names, flag, lent


class FunctionSource(BaseSource):
    """Runs a blocking function, such as a vendor's SDK, in threads. An async one runs on the loop.

        FunctionSource(catalog.price_of, per_id=True)

    function: takes a list of ids, or one id with `per_id`. It also gets the context if it has a
        parameter named `context` or requires a second argument. Its exceptions pass unchanged.
    fields: names of several values that it returns in a mapping. `source[name]` is then an
        attribute's source.
    threads: the most calls that run at once, counting those that timed out and have not returned.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        per_id: bool = False,
        fields: Sequence[str] | None = None,
        max_batch: int | None = None,
        threads: int | None = None,
    ) -> None:
        if not callable(function):
            raise ArgumentError(f"function must be callable, not {type(function).__name__}")
        self._function = function
        self._context_passing = _context_passing(function)
        self._one_id_only = flag("per_id", per_id)
        self._fields = None if fields is None else distinct_names("fields", fields)
        self._threads = MOST_THREADS if threads is None else whole_number("threads", threads)
        if max_batch is not None:
            self.max_batch = whole_number("max_batch", max_batch)
        if per_id:
            self.max_batch = 1

    def __repr__(self) -> str:
        # The repr of a partial or a bound method shows its arguments or its object, keys included.
        return f"FunctionSource({getattr(self._function, '__qualname__', type(self._function).__name__)})"

    async def _fetch(self, attempt: Attempt, ids: list[Id], context: Context) -> Any:
        arguments = [context] if self._context_passing == "position" else []
        keywords = {"context": context} if self._context_passing == "keyword" else {}
        threads = Threads.of(attempt, self, self._threads)
        if not self._one_id_only:
            with lent(ids) as batch:
                return await threads.call(self._function, batch, *arguments, **keywords)
        result = await threads.call(self._function, ids[0], *arguments, **keywords)
        if self._fields is None:
            return [result]
        if result is None:
            return self._without_values(1)
        if not isinstance(result, Mapping) or not all(name in result for name in self._fields):
            raise ReplyError(f"{self!r} must return None or a mapping with {', '.join(self._fields)}")
        return {name: [result[name]] for name in self._fields}


def _context_passing(function: Callable[..., Any]) -> str | None:
    """An optional second parameter of another name, as in `get(key, default=None)`, is left alone."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return None
    ways: list[tuple[str | None, list[int], dict[str, int]]] = [(None, [0], {}), ("position", [0, 0], {})]
    if "context" in signature.parameters:
        ways = [("keyword", [0], {"context": 0}), ("position", [0, 0], {})]
    for way, arguments, keywords in ways:
        try:
            signature.bind(*arguments, **keywords)
        except TypeError:
            continue
        return way
    raise ArgumentError("function must take the ids, or the ids and the context")
