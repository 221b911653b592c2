"""The client: long-lived, and shared by concurrent queries."""

import asyncio
import os
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Iterable, Mapping
from typing import Any, Literal, Self

from async_topk._attribute import Attribute, callable_of, checked_attributes
from async_topk._caches.base import Cache
from async_topk._checks import real_number, whole_number
from async_topk._errors import ArgumentError, TopKError
from async_topk._events import Event, Reporter
from async_topk._result import Bill, Progress, Result
from async_topk._scheduler.arguments import QUERY_KEYS, checked_arguments
from async_topk._scheduler.audit import Auditor
from async_topk._scheduler.cache_keys import CacheKeys
from async_topk._scheduler.ledger import Ledger
from async_topk._scheduler.many import in_order
from async_topk._scheduler.outcome import conclude, progress_of
from async_topk._scheduler.query import Query
from async_topk._scheduler.runtime import Runtime
from async_topk._search.layout import Layout
from async_topk._search.strategy import Strategy
from async_topk._types import Context, Id

QueryInput = Iterable[Id] | Mapping[str, Any]


class Client:
    """Finds the top k over `attributes`. Use it as `async with Client(attributes) as client`.

    cache: where bought cells are kept, so that none is bought twice.
    record: a history file. Queries that were to be read in full, and were, are appended to it.
    audit: the share of queries to read in full, to measure the recall that strategies reach.
    on_event: called with an `Event` for each probe, retry and stop.
    """

    def __init__(
        self,
        attributes: Iterable[Attribute],
        *,
        cache: Cache | None = None,
        record: str | os.PathLike[str] | None = None,
        audit: float = 0.0,
        on_event: Callable[[Event], object] | None = None,
    ) -> None:
        self._attributes = checked_attributes(attributes)
        for attribute in self._attributes:
            if callable_of(attribute) is None:
                raise ArgumentError(f"attribute {attribute.name!r} has no source, which a query needs")
        self._layout = Layout(self._attributes)
        self._cache_keys = None if cache is None else CacheKeys(cache, self._attributes)
        self._auditor = Auditor(real_number("audit", audit, minimum=0, maximum=1), record, self._layout)
        self._reporter = Reporter(on_event)
        self._ledger = Ledger(self._layout)
        self._runtime: Runtime | None = None

    async def __aenter__(self) -> Self:
        if self._runtime is not None:
            raise TopKError("the client is already open")
        self._auditor.check_history_file()
        runtime = Runtime(self._attributes, self._layout, self._cache_keys, self._ledger, self._reporter)
        await runtime.open()
        self._runtime = runtime
        return self

    async def __aexit__(self, *exception: object) -> None:
        runtime, self._runtime = self._runtime, None
        if runtime is not None:
            await runtime.close()

    @property
    def bill(self) -> Bill:
        """The bill of every query so far: running, failed and cancelled ones too."""
        return self._ledger.bill()

    async def top_k(
        self,
        ids: Iterable[Id],
        k: int = 10,
        *,
        strategy: Strategy | None = None,
        context: Context | None = None,
        budget: float | None = None,
        timeout: float | None = None,
        on_error: Literal["raise", "degrade"] = "raise",
    ) -> Result:
        """The k ids with the highest weighted sum. With no `strategy` the answer is exact.

        `context` is handed to every source. `budget` (in cost units) and `timeout` (in seconds) are
        hard limits: at either, the best answer so far comes back, flagged by its `stop_reason`.
        A probe that fails for good raises `QueryError`, or with `on_error="degrade"` flags the result.
        """
        query = await self._start(locals())
        try:
            await query.state.stopped.wait()
        finally:
            await query.close()
        return await conclude(query, self._auditor)

    async def stream(
        self,
        ids: Iterable[Id],
        k: int = 10,
        *,
        strategy: Strategy | None = None,
        context: Context | None = None,
        budget: float | None = None,
        timeout: float | None = None,
        on_error: Literal["raise", "degrade"] = "raise",
    ) -> AsyncGenerator[Progress, None]:
        """`top_k` as a series of snapshots; the last has the `result`. Closing it cancels the query.

        The query does not wait for a slow reader, who gets fewer snapshots.
        """
        query = await self._start(locals())
        try:
            while await query.news():
                yield progress_of(query.state)
        finally:
            await query.close()
        yield progress_of(query.state, await conclude(query, self._auditor))

    def top_k_many(
        self,
        queries: Iterable[QueryInput] | AsyncIterable[QueryInput],
        k: int = 10,
        *,
        concurrency: int = 16,
        strategy: Strategy | None = None,
        context: Context | None = None,
        budget: float | None = None,
        timeout: float | None = None,
        on_error: Literal["raise", "degrade"] = "raise",
    ) -> AsyncGenerator[Result, None]:
        """Runs `concurrency` queries at a time and yields their results in the order given.

        Each query is a list of ids, or a dict of `top_k` arguments that override those given here.
        `queries` is read only a little ahead of the results, so it may be endless.
        """
        defaults = dict(zip(QUERY_KEYS[1:], (k, strategy, context, budget, timeout, on_error), strict=True))

        async def run(query: QueryInput) -> Result:
            own = dict(query) if isinstance(query, Mapping) else {"ids": query}
            if "ids" not in own or not own.keys() <= set(QUERY_KEYS):
                raise ArgumentError(f"a query needs 'ids' and may have {QUERY_KEYS[1:]}, not {list(own)}")
            return await self.top_k(**{**defaults, **own})

        return in_order(run, queries, whole_number("concurrency", concurrency))

    async def _start(self, call: Mapping[str, object]) -> Query:
        """`call` holds the arguments of `top_k` by name."""
        started = asyncio.get_running_loop().time()
        arguments = await checked_arguments(self._layout, call)
        if self._runtime is None:
            raise TopKError("the client is not open: use `async with Client(attributes) as client`")
        query = Query(self._runtime, arguments, started, audit=self._auditor.selects(arguments))
        query.start()
        return query
