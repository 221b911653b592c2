"""What an open client's queries share."""

from __future__ import annotations

import asyncio
import itertools
import secrets
from collections.abc import Sequence
from contextlib import AsyncExitStack
from typing import TYPE_CHECKING

from async_topk._attempt import Attempt, Resources
from async_topk._attribute import Attribute
from async_topk._deciding.layout import Layout
from async_topk._errors import TopKError
from async_topk._events import Reporter
from async_topk._paying.dispatch import Dispatcher
from async_topk._paying.endpoint import Endpoint
from async_topk._paying.ledger import Ledger
from async_topk._paying.sharing import CellStore

if TYPE_CHECKING:
    from async_topk._paying.errand import Errand
    from async_topk._paying.query import Query


class Runtime:
    def __init__(
        self,
        attributes: Sequence[Attribute],
        layout: Layout,
        store: CellStore | None,
        ledger: Ledger,
        reporter: Reporter,
    ) -> None:
        self.loop = asyncio.get_running_loop()
        self.layout = layout
        self.store = store
        self.ledger = ledger
        self.reporter = reporter
        self.dispatcher = Dispatcher(layout)
        self.endpoints = [Endpoint(attributes, group, layout, self.dispatcher) for group in layout.groups]
        self.endpoint_of = {column: endpoint for endpoint in self.endpoints for column in endpoint.group}
        self.query_numbers = itertools.count(1)
        self.queries: dict[Query, None] = {}
        self.errands: dict[Errand, None] = {}
        self._resources = Resources()
        self._closers = AsyncExitStack()
        self._key_prefix = secrets.token_hex(12)
        self._key_numbers = itertools.count()

    def new_attempt(self) -> Attempt:
        return Attempt(f"{self._key_prefix}-{next(self._key_numbers):x}", self._resources)

    async def open(self) -> None:
        if self.store is not None:
            await self.store.cache._open()
            self._closers.push_async_callback(self.store.cache._close)
        for gate in self.dispatcher.gates:
            if gate.meter is not None:
                self._closers.push_async_callback(gate.meter.aclose)
        for endpoint in self.endpoints:
            self._closers.callback(endpoint.watchdog.close)
        self._closers.push_async_callback(self._resources.aclose)

    async def close(self) -> None:
        async with self._closers:
            for query in list(self.queries):
                query.abort(TopKError("the client was closed while the query ran; see client.bill"))
            while self.errands:
                await asyncio.wait([errand.task for errand in self.errands])
