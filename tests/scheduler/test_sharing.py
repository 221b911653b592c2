import asyncio
import hashlib

import numpy as np
import pytest

from async_topk import (
    ArgumentError,
    Attribute,
    Cache,
    Client,
    Exhaustive,
    MemoryCache,
    SourceError,
    SQLiteCache,
)
from async_topk._scheduler.cache_keys import CacheKeys
from tests.scheduler.world import World, now, other_tasks

pytestmark = pytest.mark.looptime


async def test_nothing_is_bought_twice_by_later_or_concurrent_queries():
    world = World(300)
    world.matrix[::7, 1] = np.nan
    async with Client(world.attributes(), cache=MemoryCache()) as client:
        parts = [world.ids[start:] for start in (0, 0, 50, 130)]
        first = await asyncio.gather(*(client.top_k(ids, strategy=Exhaustive()) for ids in parts))
        again = await client.top_k(world.ids, strategy=Exhaustive())
    world.matrix = np.nan_to_num(world.matrix)
    assert first[0].ids == first[1].ids == again.ids == world.best(10)
    assert world.most_repeats() == 1
    assert sum(result.cost for result in first) == world.asked_cost() == 1800
    assert (again.cost, again.bill.cache_hits, again.bill.attributes["a1"].missing) == (0, 900, 43)


@pytest.mark.parametrize(("context_keys", "repeats"), [(None, 3), (["query"], 2), ([], 1)])
async def test_only_the_context_that_matters_is_in_the_key(context_keys, repeats):
    world = World(10)
    contexts = [{"query": 1, "user": 1}, {"user": 1, "query": 1}, {"query": 1, "user": 2}, {"query": 2}]
    async with Client(world.attributes(context_keys=context_keys), cache=MemoryCache()) as client:
        for context in contexts:
            await client.top_k(world.ids, context=context)
    assert world.most_repeats() == repeats


async def test_sources_of_the_same_name_do_not_share_cells():
    cache = MemoryCache()
    for seed in range(3):
        world = World(30, seed=seed)
        async with Client(world.attributes(), cache=cache) as client:
            assert (await client.top_k(world.ids)).ids == world.best(10)


async def test_a_source_may_opt_out_of_the_cache():
    world = World(10, 1)
    (attribute,) = world.attributes()
    attribute.source.cache_key = None
    async with Client([attribute], cache=MemoryCache()) as client:
        await asyncio.gather(client.top_k(world.ids), client.top_k(world.ids))
    assert world.most_repeats() == 2


async def test_what_cannot_be_keyed_is_refused_before_any_probe(tmp_path):
    world = World()
    with pytest.raises(ArgumentError, match=r"'a0' has no name that lasts.*version"):
        Client(world.attributes(), cache=SQLiteCache(tmp_path / "cache.db"))
    async with Client(world.attributes(), cache=MemoryCache()) as client:
        with pytest.raises(ArgumentError, match="context_keys"):
            await client.top_k(world.ids, context={"user": object()})
    assert world.calls == []


@pytest.mark.looptime(False)
def test_stored_caches_keep_their_keys():
    attribute = Attribute("a", 1, source=World().source(0), version="2")
    text = b'["a","2","",null,{"k":[1,2],"query":"x"}]'
    keys = CacheKeys(MemoryCache(), [attribute]).namespaces(
        (0,), {"query": "x", "k": np.array([1, 2])}, False, []
    )
    assert keys == (hashlib.sha256(text).hexdigest()[:32],)


@pytest.mark.parametrize("cancelled", [(0,), (1,), (0, 1), (1, 0)])
async def test_cancelling_one_of_two_queries_that_share_a_request_does_not_hurt_the_other(cancelled):
    world = World(50, 1, latency=5)
    async with Client(world.attributes(), cache=MemoryCache()) as client:
        queries = [asyncio.create_task(client.top_k(world.ids, strategy=Exhaustive())) for _ in range(2)]
        for number in cancelled:
            await asyncio.sleep(1)
            queries[number].cancel()
        results = await asyncio.gather(*queries, return_exceptions=True)
        await asyncio.sleep(0)
        assert (other_tasks(), len(world.calls), client.bill.cost) == (set(), 1, 50)
    assert now() == pytest.approx(5 if len(cancelled) == 1 else 2)
    assert all(results[number].ids == world.best(10) for number in {0, 1} - set(cancelled))


async def test_a_failure_is_neither_cached_nor_passed_to_a_waiting_query():
    async def first_fails(call):
        await asyncio.sleep(1)
        if call is world.calls[0]:
            raise SourceError

    world = World(50, 1, behave=first_fails)
    async with Client(world.attributes(), cache=MemoryCache()) as client:
        queries = [client.top_k(world.ids, strategy=Exhaustive(), on_error="degrade") for _ in range(2)]
        failed, spared = await asyncio.gather(*queries)
    assert failed.stop_reason == "source_error"
    assert (spared.exact, spared.ids, spared.cost) == (True, world.best(10), 50)


async def test_a_broken_cache_is_reported_and_the_answer_stands():
    class Broken(MemoryCache):
        async def get(self, namespace, ids):
            raise OSError("disk full")

        put = None

    world = World()
    async with Client(world.attributes(), cache=Broken()) as client:
        result = await client.top_k(world.ids)
    assert result.ids == world.best(10)
    assert "the cache failed" in result.warnings[0]


async def test_a_cache_of_ones_own_needs_only_get_and_put():
    class DictCache(Cache):
        def __init__(self):
            self.cells = {}

        async def get(self, namespace, ids):
            return [self.cells.get((namespace, id)) for id in ids]

        async def put(self, namespace, ids, values):
            self.cells.update({(namespace, id): value for id, value in zip(ids, values, strict=True)})

    world, cache = World(40), DictCache()
    for expected_cost in (40 * sum(world.costs), 0):
        async with Client(world.attributes(version="1"), cache=cache) as client:
            result = await client.top_k(world.ids, strategy=Exhaustive())
        assert (result.ids, result.cost) == (world.best(10), expected_cost)
