import asyncio
import contextvars

import pytest

from async_topk import PR, UB, ArgumentError, Client, Exhaustive, Limits, MPro, RetryPolicy, TopKError
from async_topk._search.layout import Layout
from async_topk._search.replay import replay
from tests.scheduler.world import World, now, other_tasks

pytestmark = pytest.mark.looptime


@pytest.mark.parametrize("kind", [UB, MPro, PR])
async def test_one_probe_in_flight_costs_what_the_sequential_algorithm_does(kind):
    world = World(120)
    attributes = world.attributes(limits=Limits(batch_size=1, concurrency=1))
    strategy = kind.fit([World(120, seed=1).matrix], attributes)
    async with Client(attributes) as client:
        result = await client.top_k(world.ids, strategy=strategy)
    expected = replay(strategy, Layout(attributes), world.matrix, 10, sequential=True)
    assert (result.cost, len(world.calls), world.peak) == (expected.cost, expected.requests, 1)


@pytest.mark.parametrize("strategy", [Exhaustive(), UB(), MPro()])
async def test_a_stalled_request_holds_up_only_its_own_rows(strategy):
    world = World(400)
    world.behave = lambda call: asyncio.sleep(20 if call is world.calls[0] else 0)
    async with Client(world.attributes(limits=Limits(batch_size=20))) as client:
        result = await client.top_k(world.ids, strategy=strategy)
    assert result.ids == world.best(10)
    assert any(call.at < 1 for call in world.calls_to(2))
    assert sum(len(call.ids) for call in world.calls if call.at > 19) <= 60


async def test_all_endpoints_work_at_once_each_within_its_own_limits():
    world = World(1600, latency=1)
    async with Client(world.attributes()) as client:
        await client.top_k(world.ids, strategy=Exhaustive())
    assert (world.peak, now()) == (24, pytest.approx(2))


async def test_concurrent_queries_share_one_quota():
    world = World(100)
    limits = Limits(batch_size=10, concurrency=5, ids_in_flight=35)
    async with Client(world.attributes(limits=limits)) as client:
        results = await asyncio.gather(*(client.top_k(world.ids) for _ in range(20)))
    assert all(result.ids == world.best(10) for result in results)
    assert world.peak <= 5
    assert 25 < world.peak_ids <= 35
    assert client.bill.cost == sum(result.cost for result in results) == world.asked_cost()


@pytest.mark.parametrize(
    ("cap", "size"),
    [
        ({"requests_per_period": 6}, lambda call: 1),
        ({"ids_per_period": 60}, lambda call: len(call.ids)),
        ({"cost_per_period": 120}, lambda call: len(call.ids) * (1 + call.column)),
    ],
)
async def test_rates_hold_in_every_window_and_are_nearly_used_up(cap, size):
    world = World(100)
    (most,) = cap.values()
    async with Client(world.attributes(limits=Limits(batch_size=10, period=2, **cap))) as client:
        await asyncio.gather(*(client.top_k(world.ids, strategy=Exhaustive()) for _ in range(4)))
    for start in world.calls:
        assert sum(size(call) for call in world.calls if start.at <= call.at <= start.at + 2) <= most
    assert now() <= 2 * sum(map(size, world.calls)) / most * 1.2


async def test_a_small_query_does_not_wait_for_a_large_one():
    world = World(2000, latency=1)
    async with Client(world.attributes(limits=Limits(batch_size=10, concurrency=2))) as client:
        large = asyncio.create_task(client.top_k(world.ids, strategy=Exhaustive()))
        await asyncio.sleep(0.5)
        await client.top_k(world.ids[:10], strategy=Exhaustive())
        assert now() <= 5
        assert (await large).ids == world.best(10)


async def test_a_probe_that_waited_for_a_rate_is_dropped_if_its_row_was_pruned():
    world = World(60, 2)
    world.weights = [1.0, 0.3]
    cheap = world.attributes()[0]
    expensive = world.attributes(limits=Limits(batch_size=1, ids_per_period=1))[1]
    async with Client([cheap, expensive]) as client:
        await client.top_k(world.ids, k=1, strategy=UB())
    best = 0.0
    for call in world.calls_to(1):
        first, second = world.matrix[call.ids[0]]
        assert first + 0.3 >= best
        best = max(best, first + 0.3 * second)


@pytest.mark.parametrize(("request_cost", "sizes"), [(0, [10, 10, 10, 10]), (5, [32, 8])])
async def test_batches_spread_over_free_slots_unless_requests_have_a_price(request_cost, sizes):
    world = World(40, 1, behave=lambda call: asyncio.sleep(0.01 * len(call.ids)))
    limits = Limits(batch_size=32, concurrency=4)
    async with Client(world.attributes(limits=limits, request_cost=request_cost)) as client:
        for _ in range(2):
            world.calls.clear()
            await client.top_k(world.ids, strategy=Exhaustive())
    assert [len(call.ids) for call in world.calls] == sizes


async def test_batches_stay_full_when_time_does_not_grow_with_ids():
    world = World(40, 1)
    async with Client(world.attributes(limits=Limits(batch_size=32))) as client:
        for _ in range(5):
            await client.top_k(world.ids, strategy=Exhaustive())
    assert [len(call.ids) for call in world.calls] == [32, 8] * 5


@pytest.mark.parametrize("retry", [None, RetryPolicy(hedge_after=0.3)])
@pytest.mark.parametrize("after", [0, 0.5, 1.5])
async def test_cancelling_leaves_nothing_running_and_stays_on_the_bill(after, retry):
    world, events = World(latency=1), []
    limits = Limits(batch_size=20, concurrency=12, requests_per_period=11)
    async with Client(world.attributes(limits=limits, retry=retry), on_event=events.append) as client:
        query = asyncio.create_task(client.top_k(world.ids))
        await asyncio.sleep(after)
        query.cancel()
        with pytest.raises(asyncio.CancelledError):
            await query
        assert (other_tasks(), world.active) == (set(), 0)
        assert client.bill.cost == world.asked_cost()
        assert [event.outcome for event in events if event.kind == "stop"] == ["cancelled"]
        assert (await client.top_k(world.ids)).ids == world.best(10)


async def test_closing_the_client_ends_its_queries():
    world = World(latency=5)
    async with Client(world.attributes()) as client:
        query = asyncio.create_task(client.top_k(world.ids))
        await asyncio.sleep(1)
    with pytest.raises(TopKError, match="closed while the query ran"):
        await query
    assert other_tasks() == set()


async def test_sources_see_the_context_and_the_context_variables_of_their_own_query():
    trace, seen = contextvars.ContextVar("trace"), set()
    world = World(30, 1)
    read = world.source(0)

    async def source(ids, context):
        seen.add((context["name"], trace.get()))
        return await read(ids, context)

    async def query(name):
        trace.set(name)
        await client.top_k(world.ids, context={"name": name})

    world.source = lambda column: source
    async with Client(world.attributes(limits=Limits(batch_size=5, concurrency=1))) as client:
        await asyncio.gather(query("x"), query("y"))
    assert seen == {("x", "x"), ("y", "y")}


async def test_a_stream_shows_winners_as_they_are_proven():
    world = World()
    async with Client(world.attributes(limits=Limits(batch_size=2, concurrency=1))) as client:
        steps = [progress async for progress in client.stream(world.ids, k=5)]
    proven = [[item.id for item in step.proven] for step in steps]
    assert all(ids == world.best(len(ids)) for ids in proven)
    assert len({len(ids) for ids in proven}) > 3
    assert [step.cost for step in steps] == sorted(step.cost for step in steps)
    assert steps[0].open_rows > steps[-4].open_rows > steps[-1].open_rows == 0
    assert [step.result is None for step in steps] == [True] * (len(steps) - 1) + [False]
    assert steps[-1].result.ids == steps[-1].ids == proven[-1] == world.best(5)


async def test_leaving_a_stream_stops_the_spending():
    world = World()
    async with Client(world.attributes(limits=Limits(batch_size=2, concurrency=1))) as client:
        async for _ in client.stream(world.ids):
            break
        await asyncio.sleep(10)
        assert len(world.calls) <= 3
        assert other_tasks() == set()


async def test_many_queries_come_back_in_order_and_are_read_only_a_little_ahead():
    world, drawn = World(50), []
    world.behave = lambda call: asyncio.sleep(5 if call is world.calls[0] else 0)

    def queries():
        for k in range(1, 41):
            drawn.append(k)
            yield {"ids": world.ids, "k": k}

    async with Client(world.attributes()) as client:
        sizes = []
        async for result in client.top_k_many(queries(), concurrency=2, strategy=Exhaustive()):
            sizes.append(len(result.ids))
            assert len(drawn) - len(sizes) <= 8
    assert sizes == list(range(1, 41))
    assert world.peak == 6


async def test_many_queries_from_a_slow_producer_do_not_wait_for_the_next_one():
    world = World(20)

    async def queries():
        yield world.ids
        await asyncio.sleep(100)

    async with Client(world.attributes()) as client:
        assert [now() < 1 async for _ in client.top_k_many(queries())] == [True]


@pytest.mark.parametrize("bad", [[1, 1], {"ids": [1], "limit": 3}])
async def test_a_bad_query_among_many_is_raised_after_the_results_before_it(bad):
    world = World(20)
    async with Client(world.attributes()) as client:
        results = client.top_k_many([world.ids, bad, *[world.ids] * 50], concurrency=2)
        assert (await anext(results)).ids == world.best(10)
        with pytest.raises(ArgumentError, match=r"repeated|limit"):
            await anext(results)
        assert other_tasks() == set()
    assert world.most_repeats() == 1
