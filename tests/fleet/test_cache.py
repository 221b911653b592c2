import asyncio
import json
from pathlib import Path

import pytest
from redis.asyncio import Redis

from async_topk import Client, TopKError
from async_topk.mock_server import MockServer
from async_topk.redis import RedisCache
from tests.caches.contract import (
    check_categories_stay_text,
    check_holds_the_awkward_cells,
    check_nothing_is_bought_twice,
    check_round_trip,
    opened,
)
from tests.fleet.conftest import PASSWORD

pytestmark = pytest.mark.services

VERSION_1 = json.loads(Path(__file__).with_name("v1.json").read_text())


@pytest.mark.parametrize(
    "check", [check_round_trip, check_categories_stay_text, check_nothing_is_bought_twice]
)
async def test_contract(check, redis_server):
    await check(RedisCache(redis_server.url))


async def test_reads_version_1(redis_server):
    async with Redis.from_url(redis_server.url) as redis:
        await redis.mset(
            {key.encode("latin-1"): bytes.fromhex(cell) for key, cell in VERSION_1["cells"].items()}
        )
    async with opened(RedisCache(redis_server.url)) as cache:
        await check_holds_the_awkward_cells(cache)


async def test_a_cell_ends_with_its_writers_ttl_or_its_readers(redis_server):
    lasting, brief = RedisCache(redis_server.url), RedisCache(redis_server.url, ttl=0.05)
    async with opened(lasting), opened(brief):
        await lasting.put("n", [1], [1.0])
        await brief.put("n", [2], [2.0])
        await asyncio.sleep(0.1)
        assert await lasting.get("n", [1, 2]) == [1, None]
        assert await brief.get("n", [1, 2]) == [None, None]


async def test_a_wrong_password_stops_the_client_from_starting(redis_server):
    with pytest.raises(TopKError, match=rf"127\.0\.0\.1:{redis_server.port}.*password") as caught:
        await RedisCache(redis_server.url.replace(PASSWORD, PASSWORD + "x")).open()
    assert PASSWORD not in str(caught.value)


@pytest.mark.parametrize(("begin", "end"), [("kill", "start"), ("freeze", "thaw")])
async def test_queries_go_on_through_an_outage(begin, end, redis_server):
    cache = RedisCache(redis_server.url, timeout=0.3)
    async with MockServer(["a"], rows=300) as server, Client(server.attributes, cache=cache) as client:
        before = await client.top_k(server.ids())
        getattr(redis_server, begin)()
        during = await client.top_k(server.ids())
        assert (during.ids, during.cost, server.bill.cost) == (before.ids, 300, 600)
        assert "Redis" in during.warnings[0]
        assert PASSWORD not in during.warnings[0]

        getattr(redis_server, end)()
        async with asyncio.timeout(20):
            while (await client.top_k(server.ids())).cost:  # noqa: ASYNC110
                await asyncio.sleep(0.1)
