"""A source made of a blocking or per-id Python function."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from async_topk._checks import whole_number
from async_topk._errors import ArgumentError, ReplyError
from async_topk._source import Attempt
from async_topk.sources._base import MOST_THREADS, BaseSource, Threads, distinct_names, flag, lent
from async_topk.sources._templates import Inputs


class FunctionSource(BaseSource):
    """Runs a blocking function, such as a vendor's SDK, in threads. An async one runs on the loop.

        FunctionSource(catalog.price_of, per_id=True)

    Args:
        function: Takes a list of ids, or one id with `per_id`. It also gets the context if it has a
            parameter named `context` or requires a second argument. If it requires `texts`, or `text`
            with `per_id`, it gets those by that name. Its exceptions pass unchanged.
        per_id: Whether the function takes one id and returns one value, in place of lists.
        fields: The names of several values that it returns in a mapping. `source[name]` is then an
            attribute's source.
        max_batch: The most ids in one call.
        threads: The most calls that run at once, counting those that timed out, since a thread cannot be
            interrupted. Use 1, with `Limits(concurrency=1)`, for an SDK that is not thread-safe.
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
        self._one_id_only = flag("per_id", per_id)
        self._context_passing, self.uses_texts = _passing(function, "text" if per_id else "texts")
        self._fields = None if fields is None else distinct_names("fields", fields)
        self._threads = MOST_THREADS if threads is None else whole_number("threads", threads)
        if max_batch is not None:
            self.max_batch = whole_number("max_batch", max_batch)
        if per_id:
            self.max_batch = 1

    def __repr__(self) -> str:
        # The repr of a partial or a bound method shows its arguments or its object, keys included.
        return f"FunctionSource({getattr(self._function, '__qualname__', type(self._function).__name__)})"

    async def _fetch(self, attempt: Attempt, inputs: Inputs) -> Any:
        ids, context = inputs.ids, inputs.context
        arguments = [context] if self._context_passing == "position" else []
        keywords: dict[str, Any] = {"context": context} if self._context_passing == "keyword" else {}
        if self.uses_texts:
            texts = inputs.needed_texts()
            keywords |= {"text": texts[0]} if self._one_id_only else {"texts": texts}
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


def _passing(function: Callable[..., Any], texts_name: str) -> tuple[str | None, bool]:
    """How the function takes the context, and whether it takes texts.

    An optional second parameter of another name, as in `get(key, default=None)`, is left alone.
    """
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return None, False
    required = [each.name for each in list(signature.parameters.values())[1:] if each.default is each.empty]
    texts = {texts_name: 0} if texts_name in required else {}
    ways: list[tuple[str | None, list[int], dict[str, int]]] = [(None, [0], {}), ("position", [0, 0], {})]
    if "context" in signature.parameters:
        ways = [("keyword", [0], {"context": 0}), ("position", [0, 0], {})]
    for way, arguments, keywords in ways:
        try:
            signature.bind(*arguments, **keywords, **texts)
        except TypeError:
            continue
        return way, bool(texts)
    raise ArgumentError("function must take the ids, or the ids and the context")
