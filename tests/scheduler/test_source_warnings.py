"""A source that fails, or is set up wrongly, shows in the result."""

import asyncio

import numpy as np
import pytest

from async_topk import (
    Adaptive,
    Attribute,
    Cascade,
    Client,
    Exhaustive,
    Limits,
    MemoryCache,
    RetryPolicy,
    SourceError,
    TransientError,
)
from tests.scheduler.world import World

pytestmark = pytest.mark.looptime


@pytest.mark.parametrize("kind", ["none", "by hand", "Adaptive", "Cascade"])
@pytest.mark.parametrize("failing", [range(200), range(100)])
async def test_a_degraded_answer_follows_a_predictor_of_weight_zero(kind, failing):
    rng = np.random.default_rng(0)

    def table():
        return (level := rng.normal(size=(200, 1))) + [0, 0.01] * rng.normal(size=level.shape)

    async def rerank(ids, context):
        if not set(ids).isdisjoint(failing):
            raise SourceError("down")
        return today[ids, 1]

    served = [Attribute("retriever", 0, 0), Attribute("rerank", 1, 10, rerank, limits=Limits(batch_size=50))]
    strategy = {"none": None, "by hand": Cascade(["retriever"], 20)}.get(kind, kind)
    if isinstance(strategy, str):
        fitted = {"Adaptive": Adaptive, "Cascade": Cascade}[kind]
        strategy = fitted.fit([table() for _ in range(20)], served, k=5)
    today = table()
    async with Client(served) as client:
        known = {"retriever": today[:, 0]}
        result = await client.top_k(range(200), 5, strategy=strategy, known=known, on_error="degrade")
    assert result.stop_reason == "source_error"
    assert set(result.ids) <= set(np.argsort(-today[:, 0])[:7].tolist())


@pytest.mark.parametrize(("rows", "warned"), [(5, False), (200, True)])
async def test_an_attribute_that_is_missing_for_every_id_is_pointed_out(rows, warned):
    world = World(rows)
    world.matrix[:, 1], world.matrix[1:, 2] = np.nan, np.nan
    async with Client(world.attributes()) as client:
        result = await client.top_k(world.ids, strategy=Exhaustive())
    assert [warning.split(" is missing for all")[0] for warning in result.warnings] == [
        "attribute 'a1'"
    ] * warned


@pytest.mark.parametrize(("batch_size", "whole"), [(100, True), (60, False)])
async def test_a_listwise_source_gets_one_request_or_the_answer_says_so(batch_size, whole):
    async def by_size(call):
        await asyncio.sleep(0.01 * len(call.ids))

    world = World(96, 1, behave=by_size)
    source = world.source(0)
    source.listwise = True
    async with Client([Attribute("a", 1, 1, source, limits=Limits(batch_size=batch_size))]) as client:
        for rows in (96, 20, 90, 30, 96, 96):
            result = await client.top_k(world.ids[:rows])
    assert (result.exact, result.bill.requests) == (whole, 1 if whole else 2)
    assert whole or "is listwise" in result.warnings[0]


async def test_a_context_key_that_names_nothing_cannot_mix_up_two_queries():
    async def near(ids, context):
        return [-abs(id - context.get("target", 0)) for id in ids]

    async with Client(
        [Attribute("near", 1, 1, near, context_keys=["traget"])], cache=MemoryCache()
    ) as client:
        results = [await client.top_k(range(9), 1, context={"target": target}) for target in (2, 7, 2)]
        unkeyable = await client.top_k(range(9), 1, context={"target": 5, "session": object()})
        assert (await client.top_k(range(9), 1)).warnings == ()
    assert [(result.ids, result.cost) for result in results] == [([2], 9), ([7], 9), ([2], 0)]
    assert (unkeyable.ids) == ([5])
    assert "names 'traget'" in results[0].warnings[0]


async def test_a_query_that_times_out_reports_the_last_fault():
    async def loading(ids, context):
        raise TransientError("the model is loading")

    async with Client([Attribute("a", 1, 1, loading, retry=RetryPolicy(wait_initial=1))]) as client:
        result = await client.top_k(range(9), timeout=1.5)
    assert result.stop_reason == "timeout"
    assert "the model is loading" in result.warnings[0]
