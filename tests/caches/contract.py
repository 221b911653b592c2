"""What every cache must do."""

import asyncio
import math
from contextlib import asynccontextmanager

from async_topk import Attribute, Client
from async_topk.mock_server import MockServer

IDS = [1, "1", "i1", "", -7, 2**80, "naïve\0\udc80"]
VALUES = [0.1, -2.5, 1e308, 0.0, 5e-324, 3.0, math.nan]


@asynccontextmanager
async def opened(cache):
    await cache.open()
    try:
        yield cache
    finally:
        await cache.close()


async def check_holds_the_awkward_cells(cache):
    assert list(map(repr, await cache.get("space", [2, *IDS]))) == list(map(repr, [None, *VALUES]))
    assert await cache.get("other", IDS) == [None] * len(IDS)


async def check_round_trip(cache):
    async with opened(cache):
        await cache.put("space", IDS, [9.0] * len(IDS))
        await cache.put("space", IDS, VALUES)
        async with opened(cache):
            await cache.put("many", range(2500), [float(n) for n in range(2500)])
        assert await cache.get("many", range(2500)) == list(range(2500))
    async with opened(cache):
        await check_holds_the_awkward_cells(cache)


async def check_categories_stay_text(cache):
    values = ["acme", "007", "1e3", "", "nan", "naïve\0\udc80", 7.0]
    async with opened(cache):
        await cache.put("space", IDS, values)
    async with opened(cache):
        assert await cache.get("space", IDS) == values


async def check_nothing_is_bought_twice(cache):
    async with MockServer([Attribute("a", 1, 2), Attribute("b", -1, 3)], rows=300) as server:
        for ids in (server.ids()[:200], server.ids()):
            async with Client(server.attributes, cache=cache) as client:
                results = await asyncio.gather(*(client.top_k(ids, k=5) for _ in range(3)))
    best = (server.values() @ [-1, 1]).argsort()[:5].tolist()
    assert [result.ids for result in results] == [best] * 3
    assert server.bill.cost == 300 * 5
