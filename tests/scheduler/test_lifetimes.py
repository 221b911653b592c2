"""Queries that are drawn late, left early, called from elsewhere or held up by a file."""

import asyncio
import contextlib
import itertools
import sys
import threading

import numpy as np
import pytest

from async_topk import (
    Adaptive,
    ArgumentError,
    Attribute,
    Client,
    Exhaustive,
    MemoryCache,
    TopKError,
    read_history,
)
from tests.scheduler.world import World, now, other_tasks


async def near(ids, context):
    return [-abs(id - context["user"]["target"]) for id in ids]


async def test_many_queries_are_taken_as_they_were_when_drawn():
    def refilled():
        context, bonus = {"user": {}}, np.zeros(50)
        rows = [(target, id) for target in (10, 20, 30) for id in range(50)]
        for target, group in itertools.groupby(rows, key=lambda row: row[0]):
            context["user"]["target"] = target
            bonus[:] = 0
            bonus[target + 1] = 5
            yield {"ids": (id for _, id in group), "context": context, "known": {"bonus": bonus}}

    async with Client([Attribute("near", 1, 1, near), Attribute("bonus", 1, 0)]) as client:
        found = [result.ids async for result in client.top_k_many(refilled(), k=2)]
    assert found == [[11, 10], [21, 20], [31, 30]]


@pytest.mark.looptime
@pytest.mark.parametrize("many", [False, True])
async def test_leaving_a_stream_in_its_block_stops_the_spending(many):
    world = World(5000)
    async with Client(world.attributes()) as client:
        options = {"strategy": Exhaustive()}
        stream = (
            client.top_k_many([range(9), world.ids], **options)
            if many
            else client.stream(world.ids, **options)
        )
        async with stream as named:
            async for _ in named:
                break
        assert not other_tasks()
        spent = client.bill.cost
        await asyncio.sleep(60)
    assert world.asked_cost() <= client.bill.cost == spent < 5000 * sum(world.costs)


async def test_a_client_on_another_loop_fails_at_once_and_says_what_to_use():
    world = World()
    async with Client(world.attributes()) as client:
        with pytest.raises(TopKError, match="use a BlockingClient"):
            await asyncio.to_thread(lambda: asyncio.run(client.top_k(world.ids)))
    assert not world.calls


@pytest.mark.skipif(sys.platform == "win32", reason="needs flock")
async def test_a_locked_history_file_neither_breaks_the_deadline_nor_loses_the_query(tmp_path):
    import fcntl

    world, path = World(20, latency=0), tmp_path / "past.jsonl"
    with path.open("w") as other:
        fcntl.flock(other, fcntl.LOCK_EX)
        async with Client(world.attributes(), record=path) as client:
            result = await client.top_k(world.ids, strategy=Exhaustive(), timeout=0.5)
            assert (result.exact, result.recorded) == (True, False)
            assert "the history file is busy" in result.warnings[0]
            fcntl.flock(other, fcntl.LOCK_UN)
    assert (read_history(path, world.attributes())[0] == world.matrix).all()


@pytest.mark.looptime
async def test_closing_does_not_wait_for_a_source_or_a_cache_that_is_stuck():
    class Stuck(MemoryCache):
        async def close(self):
            await released.wait()

    async def stubborn(ids, context):
        while not released.is_set():
            with contextlib.suppress(asyncio.CancelledError):
                await released.wait()

    released, started = asyncio.Event(), now()
    async with Client([Attribute("a", 1, 1, stubborn)], cache=Stuck()) as client:
        result = await client.top_k(range(5), timeout=1)
    assert (result.stop_reason, result.cost, now() - started < 4) == ("timeout", 5, True)
    released.set()
    await asyncio.wait(other_tasks())


@pytest.mark.looptime
async def test_cached_values_take_no_budget():
    rng = np.random.default_rng(0)
    fixed = rng.lognormal(0, 0.5, 400)
    tables = [np.column_stack([fixed, rng.lognormal(0, 0.5, 400)]) for _ in range(30)]

    async def quality(ids, context):
        return fixed[ids]

    async def model(ids, context):
        return tables[context["query"]][ids, 1]

    attributes = [Attribute("quality", 1, 20, quality, context_keys=[]), Attribute("model", 0.5, 10, model)]
    strategy = Adaptive.fit(tables[:20], [Attribute("quality", 1, 1), attributes[1]])
    async with Client(attributes) as client:
        plain = [
            await client.top_k(range(400), strategy=strategy, context={"query": q}) for q in range(20, 30)
        ]
    async with Client(attributes, cache=MemoryCache()) as client:
        await client.top_k(range(400), context={"query": 0})
        for query, expected in enumerate(plain, 20):
            needed = expected.bill.attributes["model"].cost
            for budget in (needed, 0):
                result = await client.top_k(
                    range(400), strategy=strategy, context={"query": query}, budget=budget
                )
                assert (result.ids, result.stop_reason, result.cost) == (expected.ids, "complete", budget)
                assert result.bill.attributes["quality"].cache_hits == 400


@pytest.mark.parametrize("make", [list, np.array, lambda ids: [str(id) for id in ids]])
async def test_a_repeated_id_is_found_among_very_many(make):
    async with Client([Attribute("near", 1, 1, near)]) as client:
        with pytest.raises(ArgumentError, match=r"id '?7'? is repeated"):
            await client.top_k(make([*range(100_000), 7]))


async def test_a_model_is_never_called_on_the_loop():
    threads = set()

    def model(matrix):
        threads.add(threading.current_thread())
        return matrix[:, 0] * matrix[:, 1]

    world = World(latency=0)
    async with Client(world.attributes(), score=model) as client:
        for budget in (None, 500):
            snapshots = [each async for each in client.stream(world.ids, budget=budget)]
            assert len(snapshots[-1].result.ids) == 10
        result = await client.top_k(world.ids)
    assert threads
    assert threading.current_thread() not in threads
    assert (result.ids, result.exact) == (np.argsort(-model(world.matrix))[:10].tolist(), True)
