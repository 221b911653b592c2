"""A stream takes its queries as they are drawn, and stops when it is left."""

import asyncio
import itertools

import numpy as np
import pytest

from async_topk import (
    Attribute,
    Client,
    Exhaustive,
)
from tests.scheduler.world import World, other_tasks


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
