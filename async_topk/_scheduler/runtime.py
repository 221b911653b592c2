"""What an open client's queries share."""

import asyncio
import contextvars
import itertools
import math
import weakref
from collections.abc import Callable, Coroutine, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack
from typing import Any, Protocol, TypeVar

from async_topk._attribute import Attribute
from async_topk._errors import TopKError
from async_topk._events import Reporter
from async_topk._scheduler.cache_keys import CacheKeys
from async_topk._scheduler.endpoint.endpoint import Endpoint
from async_topk._scheduler.endpoint.slots import Dispatcher
from async_topk._scheduler.endpoint.timing import LatencyModel
from async_topk._scheduler.ledger import Ledger
from async_topk._scheduler.tokens import Quote
from async_topk._search.layout import Layout
from async_topk._search.strategy import Strategy
from async_topk._source import Resources
from async_topk._types import Ints

T = TypeVar("T")

# Closing waits this long for each thing that may be stuck: requests, files and the cache.
_CLOSING_WAIT = 1.0


class LiveQuery(Protocol):
    """This is all that the runtime knows of a running query."""

    in_background: bool

    def abort(self, error: BaseException) -> None: ...


class Fetch(Protocol):
    """This is all that the runtime and a query know of a task that gets cells."""

    task: asyncio.Task[None]
    endpoint: Endpoint
    rows: Ints
    started: float

    @property
    def busy(self) -> bool: ...

    def cancel(self) -> None: ...


class Runtime:
    """The runtime holds the endpoints, threads and tasks of a client, from its opening to its close."""

    def __init__(
        self,
        attributes: Sequence[Attribute],
        layout: Layout,
        cache_keys: CacheKeys | None,
        ledger: Ledger,
        reporter: Reporter,
    ) -> None:
        self.loop = asyncio.get_running_loop()
        self.layout = layout
        self.cache_keys = cache_keys
        self.cache = cache_keys.cache if cache_keys else None
        self.ledger = ledger
        self.reporter = reporter
        self.dispatcher = Dispatcher(layout)
        self._resources = Resources()
        shared = self.dispatcher, self._resources, LatencyModel()
        self.endpoints = [Endpoint(attributes, group, layout, *shared) for group in layout.groups]
        self.endpoint_of = {column: endpoint for endpoint in self.endpoints for column in endpoint.group}
        self.flat_quotes = {each: Quote(layout.prices, each.column, each.usage) for each in self.endpoints}
        self.metered_endpoints = [e for e in self.endpoints if e.usage.needs_sizes or e.usage.most_units]
        self.listwise_endpoints = [endpoint for endpoint in self.endpoints if endpoint.traits.listwise]
        # How long the model usually takes, and the strategies that are known to be fitted for it.
        self.model_seconds = 0.0
        self.checked: weakref.WeakValueDictionary[int, Strategy] = weakref.WeakValueDictionary()
        self.query_numbers = itertools.count(1)
        # Dicts serve as ordered sets, which keeps runs repeatable.
        self.queries: dict[LiveQuery, None] = {}
        self.fetches: dict[Fetch, None] = {}
        # The loop's time when the last query that had a caller stopped.
        self.last_answered = -math.inf
        # The cells that are being bought right now, each with the fetch that other queries may wait for.
        self.shared_fetches: dict[object, Any] = {}
        self._closers = AsyncExitStack()
        self._background: set[asyncio.Task[Any]] = set()
        # The loop's own pool may be full of the application's work. A locked file gets a thread to itself.
        self._threads = ThreadPoolExecutor(32, "async-topk-search")
        self._writer = ThreadPoolExecutor(1, "async-topk-history")

    def in_thread(self, function: Callable[..., T], *arguments: object) -> asyncio.Future[T]:
        return self.loop.run_in_executor(self._threads, contextvars.copy_context().run, function, *arguments)

    async def write(self, writing: Callable[[], object]) -> bool:
        await asyncio.shield(self.loop.run_in_executor(self._writer, writing))
        return True

    def in_background(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Starts work that may outlive its query, and that closing waits a while for."""
        self._background.add(task := self.loop.create_task(work))
        task.add_done_callback(self._background.discard)
        return task

    def ranking_seconds(self, timeout: float) -> float:
        """The part of a timeout that a model needs to rank what was read."""
        return min(self.model_seconds, timeout / 2) if self.layout.scorer.slow else 0.0

    def timed_work(self, seconds: float) -> None:
        self.model_seconds += (seconds - self.model_seconds) / 2

    async def open(self) -> None:
        for pool in self.dispatcher.pools:
            if pool.limits.shared is not None:
                await pool.limits.shared._check()
        if self.cache is not None:
            await self.cache.open()
            self._closers.push_async_callback(self._close_cache, self.cache.close)
        for pool in self.dispatcher.pools:
            if pool.rate_limiter is not None:
                self._closers.push_async_callback(pool.rate_limiter.aclose)
        for endpoint in self.endpoints:
            self._closers.callback(endpoint.timeouts.close)
        self._closers.push_async_callback(self._resources.aclose)

    def abort_queries(self, *, but_background: bool = False) -> None:
        for query in list(self.queries):
            if not (but_background and query.in_background):
                query.abort(TopKError("the client was closed while the query ran; see client.bill"))

    async def close(self) -> None:
        async with self._closers:
            self.abort_queries()
            tasks = [*(fetch.task for fetch in self.fetches), *self._background]
            if tasks and (stuck := (await asyncio.wait(tasks, timeout=_CLOSING_WAIT))[1]):
                for task in stuck:
                    task.cancel()
                await asyncio.wait(stuck, timeout=_CLOSING_WAIT / 10)

    async def _close_cache(self, close: Callable[[], Coroutine[Any, Any, None]]) -> None:
        closing = self.in_background(close())
        if (await asyncio.wait([closing], timeout=_CLOSING_WAIT))[0]:
            closing.result()
