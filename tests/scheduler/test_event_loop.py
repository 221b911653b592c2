"""A client keeps to its own event loop, and does long work off it."""

import asyncio
import threading

import numpy as np
import pytest

from async_topk import (
    ArgumentError,
    Attribute,
    Client,
    TopKError,
)
from tests.scheduler.world import World


async def near(ids, context):
    return [-abs(id - context["user"]["target"]) for id in ids]


async def test_a_client_on_another_loop_fails_at_once_and_says_what_to_use():
    world = World()
    async with Client(world.attributes()) as client:
        with pytest.raises(TopKError, match="use a BlockingClient"):
            await asyncio.to_thread(lambda: asyncio.run(client.top_k(world.ids)))
    assert not world.calls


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
