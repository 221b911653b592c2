"""The client keeps to a service's limits, and waits out an overload."""

import asyncio

import pytest

from async_topk import (
    Client,
    Limits,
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
    assert (world.peak) == (1)
    assert min(later - at for at, later in zip(times, times[2:], strict=False)) > 1
    assert now() < 4.5
