"""The ways to answer a query: our client, and the gather that a user would write instead."""

import asyncio
import dataclasses
from collections import deque
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import Any, NamedTuple

import aiohttp
import numpy as np

from async_topk import Attribute, Client, Limits, RetryPolicy, Strategy
from async_topk._types import Floats, Source
from async_topk.sources import HttpSource

K = 10


class Answer(NamedTuple):
    rows: list[Any]
    cost_fraction: float
    requests: int


Ask = Callable[[list[int], int], Awaitable[Answer]]
Contender = Callable[[], AbstractAsyncContextManager[Ask]]


def pointed_at(
    url: str,
    attributes: Sequence[Attribute],
    limits: Limits,
    *,
    shared: bool,
    retry: RetryPolicy | None = None,
) -> list[Attribute]:
    return [
        dataclasses.replace(
            attribute,
            source=HttpSource(f"{url}/{attribute.name}"),
            limits=limits if shared else dataclasses.replace(limits),
            retry=retry,
        )
        for attribute in attributes
    ]


@asynccontextmanager
async def our_client(
    attributes: Sequence[Attribute], strategy: Strategy, budget: float | None = None
) -> AsyncIterator[Ask]:
    async with Client(attributes) as client:

        async def ask(ids: list[int], query: int) -> Answer:
            result = await client.top_k(ids, K, strategy=strategy, budget=budget, context={"query": query})
            return Answer(result.ids, result.cost_fraction, result.bill.requests)

        yield ask


@asynccontextmanager
async def bare_aiohttp(url: str, attributes: Sequence[Attribute], limits: Limits) -> AsyncIterator[Ask]:
    pace = _Pace(limits)
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session:

        def source(attribute: Attribute) -> Source:
            address = f"{url}/{attribute.name}"

            async def post(ids: list[int], context: dict[str, int]) -> Any:
                if limits.cost_per_period:
                    await pace.wait(len(ids) * attribute.cost)
                while True:
                    async with session.post(address, json={"ids": ids, "context": context}) as reply:
                        if reply.status != 429:
                            reply.raise_for_status()
                            return (await reply.json())["values"]
                    await asyncio.sleep(0.02)

            return post

        async with bare_gather([source(attribute) for attribute in attributes], attributes, limits) as ask:
            yield ask


@asynccontextmanager
async def bare_gather(
    sources: Sequence[Source], attributes: Sequence[Attribute], limits: Limits
) -> AsyncIterator[Ask]:
    weights = np.array([attribute.weight for attribute in attributes])
    slots = [asyncio.Semaphore(limits.concurrency) for _ in attributes]
    size = limits.batch_size

    async def fill(values: Floats, ids: list[int], query: int, column: int, start: int) -> None:
        async with slots[column]:
            values[start : start + size, column] = await sources[column](
                ids[start : start + size], {"query": query}
            )

    async def ask(ids: list[int], query: int) -> Answer:
        values = np.empty((len(ids), len(attributes)))
        batches = [(column, start) for column in range(len(attributes)) for start in range(0, len(ids), size)]
        await asyncio.gather(*(fill(values, ids, query, column, start) for column, start in batches))
        scores = np.nan_to_num(values, copy=False) @ weights
        return Answer([ids[row] for row in np.argsort(-scores)[:K]], 1.0, len(batches))

    yield ask


class _Pace:
    """Lets the gather use all of a cap on cost per period."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._sent: deque[tuple[float, float]] = deque()
        self._turn = asyncio.Lock()
        self._used = 0.0

    async def wait(self, cost: float) -> None:
        clock = asyncio.get_running_loop().time
        async with self._turn:
            while self._used + cost > (self._limits.cost_per_period or np.inf):
                sent_at, amount = self._sent.popleft()
                await asyncio.sleep(sent_at + self._limits.period - clock())
                self._used -= amount
            self._sent.append((clock(), cost))
            self._used += cost
