import asyncio
import contextlib

import pytest

from async_topk import UB, Client, Exhaustive, Limits, MPro, RetryPolicy, TransientError
from tests.scheduler.world import World, now, other_tasks

pytestmark = pytest.mark.looptime


@pytest.mark.parametrize("strategy", [Exhaustive(), UB(), MPro()])
@pytest.mark.parametrize("budget", [0, 0.5, 60, 199.5, 260])
@pytest.mark.parametrize("request_cost", [0, 7])
async def test_a_tight_budget_is_a_hard_cap_and_gives_a_flagged_answer(strategy, budget, request_cost):
    world = World()
    async with Client(world.attributes(request_cost=request_cost)) as client:
        result = await client.top_k(world.ids, strategy=strategy, budget=budget)
    assert result.cost == world.asked_cost() + request_cost * len(world.calls) <= budget
    assert result.cost >= 0.75 * budget - request_cost - 3
    assert (result.stop_reason, result.exact, len(result.items)) == ("budget", False, 10)
    for item in result.items:
        assert item.estimated == (len(item.values) < 3)
        assert item.estimated or item.score == pytest.approx(world.matrix[item.id] @ world.weights)


async def test_a_budget_of_exactly_the_price_is_enough_despite_rounding():
    world = World(30)
    world.costs = [0.1, 0.1, 0.1]
    async with Client(world.attributes(limits=Limits(batch_size=1))) as client:
        result = await client.top_k(world.ids, strategy=Exhaustive(), budget=9)
    assert result.exact
    assert result.cost <= 9


@pytest.mark.parametrize("hedge_after", [None, 0.001])
async def test_retries_and_hedges_stay_within_the_budget(hedge_after):
    async def flaky(call):
        unlucky = len(world.calls) % 2
        await asyncio.sleep(0.01)
        if unlucky:
            raise TransientError

    world = World(behave=flaky)
    async with Client(world.attributes(retry=RetryPolicy(hedge_after=hedge_after))) as client:
        result = await client.top_k(world.ids, strategy=Exhaustive(), budget=1300)
    assert result.stop_reason == "budget"
    assert 1200 < result.cost == world.asked_cost() <= 1300


async def test_a_query_out_of_money_does_not_wait_for_a_busy_client_to_go_quiet():
    world = World(2000, latency=1)
    async with Client(world.attributes(limits=Limits(batch_size=10, concurrency=2))) as client:
        load = asyncio.create_task(client.top_k(world.ids, strategy=Exhaustive()))
        await asyncio.sleep(0.5)
        assert (await client.top_k(world.ids, budget=5)).stop_reason == "budget"
        assert now() < 20
        await load


async def test_the_deadline_gives_the_best_answer_so_far_and_bills_what_was_in_flight():
    world = World(behave=lambda call: asyncio.sleep(50 if call.column == 2 else 0))
    async with Client(world.attributes()) as client:
        result = await client.top_k(world.ids, strategy=Exhaustive(), timeout=3)
        assert (now(), other_tasks()) == (pytest.approx(3), set())
    assert (result.stop_reason, result.exact) == ("timeout", False)
    assert result.ids == (-world.matrix[:, :2] @ world.weights[:2]).argsort()[:10].tolist()
    assert (result.cost, result.bill.possibly_charged_cost) == (1200, 600)
    assert result.explain(world.best(11)[-1]).verdict in ("won", "unfinished")


async def test_a_deadline_of_zero_spends_nothing():
    world = World()
    async with Client(world.attributes()) as client:
        assert (await client.top_k(world.ids, timeout=0)).stop_reason == "timeout"
    assert world.calls == []


async def test_a_source_that_resists_cancellation_does_not_move_the_deadline():
    async def stubborn(call):
        with contextlib.suppress(asyncio.CancelledError):
            await asyncio.sleep(99)
        await asyncio.sleep(10)

    world = World(10, 1, behave=stubborn)
    async with Client(world.attributes()) as client:
        result = await client.top_k(world.ids, timeout=1)
        assert (result.stop_reason, result.cost) == ("timeout", 10)
        assert now() < 1.1
    assert other_tasks() == set()
