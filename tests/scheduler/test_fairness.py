"""One query must not starve others, and overload is waited out."""

import asyncio

import pytest

from async_topk import (
    Attribute,
    Cache,
    Client,
    Limits,
    MemoryCache,
    RetryPolicy,
    ThrottledError,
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
    assert (result.exact, "the cache failed" in result.warnings[0]) == (True, True)


@pytest.mark.parametrize("refusal", [ThrottledError(), TransientError("503", may_be_charged=False)], ids=repr)
async def test_overload_lowers_the_concurrency_which_rises_again(refusal):
    capacity, refused = 2, []

    async def overloaded(call):
        if world.active > capacity:
            refused.append(call)
            raise refusal

    world = World(300, 1, latency=0.1, behave=overloaded)
    async with Client(world.attributes(limits=Limits(batch_size=1, concurrency=16))) as client:
        assert await seconds_of(client.top_k(world.ids)) < 1.3 * 300 / 2 * 0.1
        assert len(refused) < 100
        capacity = 99
        await client.top_k(world.ids)
        assert await seconds_of(client.top_k(world.ids)) == pytest.approx(1.9)


async def test_a_limit_by_the_minute_with_no_retry_after_is_waited_out():
    async def spent(call):
        if call.at < 60:
            raise ThrottledError

    world = World(10, 1, behave=spent)
    async with Client(world.attributes()) as client:
        assert 60 < await seconds_of(client.top_k(world.ids)) < 65
    assert len(world.calls) < 45


async def test_a_patient_policy_outlasts_a_cold_start():
    async def cold(call):
        if call.at < 25:
            raise TransientError("503", may_be_charged=False)

    world = World(500, 1, behave=cold)
    async with Client(world.attributes(retry=RetryPolicy(attempts=100))) as client:
        assert await seconds_of(client.top_k(world.ids)) < 30


async def test_clients_that_are_given_one_limits_object_share_its_quota():
    world = World(10, 1, latency=0.2)
    attributes = world.attributes(limits=Limits(concurrency=1, requests_per_period=2))

    async def ask():
        async with Client(attributes) as client:
            await client.top_k(world.ids)

    await asyncio.gather(*(ask() for _ in range(4)))
    for _ in range(4):
        await ask()
    times = [call.at for call in world.calls]
    assert (world.peak, min(later - at for at, later in zip(times, times[2:], strict=False)) > 1) == (1, True)
    assert now() < 4.5
