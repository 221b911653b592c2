"""A file, source or cache that is stuck holds up neither a deadline nor a close."""

import asyncio
import contextlib
import sys

import pytest

from async_topk import (
    Attribute,
    Client,
    Exhaustive,
    MemoryCache,
    read_history,
)
from tests.scheduler.world import World, now, other_tasks


@pytest.mark.skipif(sys.platform == "win32", reason="needs flock")
async def test_a_locked_history_file_neither_breaks_the_deadline_nor_loses_the_query(tmp_path):
    import fcntl

    world, path = World(20, latency=0), tmp_path / "past.jsonl"
    with path.open("w") as other:
        fcntl.flock(other, fcntl.LOCK_EX)
        async with Client(world.attributes(), record=path) as client:
            result = await client.top_k(world.ids, strategy=Exhaustive(), timeout=0.5)
            assert (result.exact) is True
            assert (result.recorded) is False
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
    assert (result.stop_reason) == ("timeout")
    assert (result.cost) == (5)
    assert now() - started < 4
    released.set()
    await asyncio.wait(other_tasks())
