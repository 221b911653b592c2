"""What an open client's queries share."""

import asyncio
import itertools
from collections.abc import Sequence
from contextlib import AsyncExitStack
from typing import Any, Protocol

from async_topk._attribute import Attribute
from async_topk._errors import TopKError
from async_topk._events import Reporter
from async_topk._scheduler.cache_keys import CacheKeys
from async_topk._scheduler.endpoint.endpoint import Endpoint
from async_topk._scheduler.endpoint.slots import Dispatcher
from async_topk._scheduler.ledger import Ledger
from async_topk._search.layout import Layout
from async_topk._source import Resources


class LiveQuery(Protocol):
    def abort(self, error: BaseException) -> None: ...


class Fetch(Protocol):
    task: asyncio.Task[None]
    endpoint: Endpoint

    @property
    def busy(self) -> bool: ...

    def cancel(self) -> None: ...


class Runtime:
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
        self.endpoints = [
            Endpoint(attributes, group, layout, self.dispatcher, self._resources) for group in layout.groups
        ]
        self.endpoint_of = {column: endpoint for endpoint in self.endpoints for column in endpoint.group}
        self.query_numbers = itertools.count(1)
        # Dicts serve as ordered sets, which keeps runs repeatable.
        self.queries: dict[LiveQuery, None] = {}
        self.fetches: dict[Fetch, None] = {}
        # The cells that are being bought right now, each with the fetch that other queries may wait for.
        self.shared_fetches: dict[object, Any] = {}
        self._closers = AsyncExitStack()

    async def open(self) -> None:
        if self.cache is not None:
            await self.cache.open()
            self._closers.push_async_callback(self.cache.close)
        for pool in self.dispatcher.pools:
            if pool.rate_limiter is not None:
                self._closers.push_async_callback(pool.rate_limiter.aclose)
        for endpoint in self.endpoints:
            self._closers.callback(endpoint.timeouts.close)
        self._closers.push_async_callback(self._resources.aclose)

    async def close(self) -> None:
        async with self._closers:
            for query in list(self.queries):
                query.abort(TopKError("the client was closed while the query ran; see client.bill"))
            while self.fetches:
                await asyncio.wait([fetch.task for fetch in self.fetches])
