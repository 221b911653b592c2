"""One query must not starve the others."""

import asyncio

import pytest

from async_topk import (
    Attribute,
    Cache,
    Client,
    Limits,
    MemoryCache,
    RetryPolicy,
    TransientError,
)
from tests.scheduler.world import World, now

pytestmark = pytest.mark.looptime


async def seconds_of(query):
    started, result = now(), await query
    assert result.stop_reason == "complete"
    return now() - started


@pytest.mark.parametrize("poisoned", [1, 2])
@pytest.mark.parametrize("fails_after", [0.005, 0.3])
async def test_queries_that_the_service_chokes_on_do_not_hold_up_healthy_ones(poisoned, fails_after):
    async def model(ids, context):
        await asyncio.sleep(fails_after if context else 0.005)
        if context:
            raise TransientError("choked")
        return ids

    async with Client([Attribute("a", 1, 1, model)]) as client:
        bad = [client.top_k(range(1000), context={"bad": 1}, on_error="degrade") for _ in range(poisoned)]
        failing = asyncio.gather(*bad)
        for _ in range(30):
            await asyncio.sleep(0.1)
            assert await seconds_of(client.top_k(range(50))) < 2 * fails_after + 0.05
        assert {result.stop_reason for result in await failing} == {"source_error"}


async def test_a_small_query_takes_its_turn_under_a_rate():
    world = World(100_000, 1)
    async with Client(
        world.attributes(bounds=None, limits=Limits(concurrency=64, ids_per_period=1000))
    ) as client:
        huge = asyncio.create_task(client.top_k(world.ids[:50_000], timeout=5))
        await asyncio.sleep(0.5)
        assert await seconds_of(client.top_k(range(10))) < 2
        await huge


@pytest.mark.parametrize("hedge_after", [None, 0.1])
async def test_a_stalled_shared_request_is_not_inherited(hedge_after):
    world = World(50, 1)
    world.behave = lambda call: asyncio.sleep(999 * (len(world.calls) == 1))
    async with Client(
        world.attributes(retry=RetryPolicy(hedge_after=hedge_after)), cache=MemoryCache()
    ) as client:
        queries = [asyncio.create_task(client.top_k(world.ids, timeout=0.08))]
        for _ in range(10):
            await asyncio.sleep(0.05)
            queries.append(asyncio.create_task(client.top_k(world.ids, timeout=0.5)))
        results = await asyncio.gather(*queries)
    assert ([result.exact for result in results[1:]], len(world.calls)) == ([True] * 10, 2)


async def test_a_request_that_is_only_slow_is_still_shared():
    world = World(50, 1, latency=3)
    async with Client(world.attributes(), cache=MemoryCache()) as client:
        for start in (0, 25):
            await asyncio.gather(
                *(seconds_of(client.top_k(range(start, start + 25), timeout=4)) for _ in range(3))
            )
    assert len(world.calls) == 2


async def test_a_cache_that_never_answers_does_not_keep_the_slots():
    class Stuck(Cache):
        async def get(self, *arguments):
            await asyncio.Event().wait()

        put = get

    world = World(10, 1)
    async with Client(world.attributes(version="1", limits=Limits(concurrency=1)), cache=Stuck()) as client:
        assert (await client.top_k(world.ids, timeout=1)).stop_reason == "timeout"
        assert now() == pytest.approx(1)
        result = await client.top_k(world.ids)
    assert (result.exact) is True
    assert "the cache failed" in result.warnings[0]
