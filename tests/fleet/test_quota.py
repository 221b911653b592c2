import asyncio
import json
import re
import sys
from contextlib import AsyncExitStack
from dataclasses import replace
from pathlib import Path

import pytest
from redis.asyncio import Redis

from async_topk import Attribute, Client, Limits, QueryError, RetryPolicy
from async_topk.mock_server import Caps, MockServer
from async_topk.redis import RedisQuota
from tests.caches.test_sqlite import python
from tests.fleet.conftest import PASSWORD
from tests.fleet.test_cache import VERSION_1

pytestmark = pytest.mark.services

PRICED = [Attribute("a", 1, 0.1)]

REPLICA = """
import json, sys
from async_topk import Attribute, Limits, top_k_blocking
from async_topk.redis import RedisQuota
from async_topk.sources import HttpSource

url, redis_url, caps = sys.argv[1:]
shared = RedisQuota(redis_url, name="vendor", lease=1) if redis_url else None
limits = Limits(batch_size=10, shared=shared, **json.loads(caps))
attributes = [Attribute("a", 1, 0.1, HttpSource(url), limits=limits)]
print(flush=True)
input()
print(top_k_blocking(attributes, range(200), on_error="degrade").stop_reason)
"""


@pytest.fixture
async def meters(redis_server):
    """Makes two meters on one quota, as two processes would have."""
    async with AsyncExitStack() as stack:

        def make(name="vendor", lease=10, **caps):
            quota = RedisQuota(redis_server.url, name=name, lease=lease)
            pair = [quota._rate_limiter(Limits(**caps)) for _ in range(2)]
            for meter in pair:
                stack.push_async_callback(meter.aclose)
            return pair

        yield make


async def waiting(meter, ids=1, seconds=0.15):
    task = asyncio.create_task(meter.acquire(ids, 0.0))
    await asyncio.sleep(seconds)
    assert not task.done()
    return task


def soon(awaitable):
    return asyncio.wait_for(awaitable, 5)


async def run_two_replicas(server, redis_url, caps):
    replicas = [await python(REPLICA, server.url("a"), redis_url, json.dumps(caps)) for _ in range(2)]
    for replica in replicas:
        await replica.stdout.readline()
    outputs = await asyncio.gather(*(replica.communicate(b"\n") for replica in replicas))
    return [printed.decode().strip() for printed, _ in outputs]


@pytest.mark.parametrize(
    "caps",
    [
        {"concurrency": 3},
        {"ids_in_flight": 25},
        {"requests_per_period": 7, "period": 0.2},
        {"ids_per_period": 75, "period": 0.2},
        {"cost_per_period": 7.5, "period": 0.2},
    ],
    ids=lambda caps: next(iter(caps)),
)
async def test_two_processes_draw_no_429(caps, redis_server):
    async with MockServer(PRICED, latency=0.03, caps=Caps(**caps)) as server:
        assert await run_two_replicas(server, redis_server.url, caps) == ["complete"] * 2
    assert (server.bill.requests, server.bill.cells) == (40, 400)


async def test_without_the_shared_quota_they_do():
    async with MockServer(PRICED, latency=0.03, caps=Caps(concurrency=3)) as server:
        await run_two_replicas(server, "", {"concurrency": 3})
    assert server.bill.refusals[429]


async def test_a_large_request_is_not_starved(meters):
    one, other = meters(ids_in_flight=10)
    held = await one.acquire(4, 0.0)
    large = await waiting(other, 10)
    small = await waiting(one, 1)
    held.release(sent=True)
    (await soon(large)).release(sent=True)
    await soon(small)


async def test_unsent_and_cancelled_requests_give_their_share_back(meters):
    one, other = meters(requests_per_period=1, period=60)
    permit = await one.acquire(1, 0.5)
    (await waiting(one)).cancel()
    second = await waiting(other)
    permit.release(sent=False)
    (await soon(second)).release(sent=True)
    (await waiting(one)).cancel()
    await soon(meters(name="another vendor", requests_per_period=1)[0].acquire(1, 0.0))


async def test_a_lease_lasts_while_its_process_does(meters, redis_server):
    async with MockServer(PRICED, latency=60) as server:
        replica = await python(REPLICA, server.url("a"), redis_server.url, '{"concurrency": 1}')
        replica.stdin.write(b"\n")
        while not server.bill.requests and replica.returncode is None:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        try:
            turn = await waiting(meters(concurrency=1)[0], seconds=1.6)
        finally:
            replica.kill()
            await replica.communicate()
        await soon(turn)


async def test_counts_what_version_1_wrote(meters, redis_server):
    async with Redis.from_url(redis_server.url) as redis:
        for command in VERSION_1["quota"]:
            await redis.execute_command(*command)
    for caps in ({"ids_in_flight": 8}, {"ids_per_period": 8}):
        meter, _ = meters(**caps)
        (await waiting(meter, 2)).cancel()
        (await soon(meter.acquire(1, 0.0))).release(sent=False)


@pytest.mark.parametrize(("begin", "end"), [("kill", "start"), ("freeze", "thaw")])
async def test_an_outage_sends_nothing_and_then_passes(begin, end, redis_server):
    limits = Limits(shared=RedisQuota(redis_server.url, name="vendor", timeout=0.3))
    retry = RetryPolicy(attempts=2, wait_initial=0.01)
    async with (
        MockServer(PRICED) as server,
        Client([replace(server.attributes[0], limits=limits, retry=retry)]) as client,
    ):
        before = await client.top_k(server.ids())
        server.reset_bill()
        getattr(redis_server, begin)()
        with pytest.raises(QueryError, match="shared quota: Redis at") as caught:
            await client.top_k(server.ids())
        assert (caught.value.result.cost, server.bill.requests) == (0, 0)
        assert PASSWORD not in str(caught.value)
        getattr(redis_server, end)()
        assert (await client.top_k(server.ids())).ids == before.ids
    assert asyncio.all_tasks() == {asyncio.current_task()}


async def test_the_dask_example(redis_server):
    example = Path(__file__).parents[2] / "examples" / "dask_fleet.py"
    run = await asyncio.create_subprocess_exec(
        sys.executable, example, redis_server.url, stdout=asyncio.subprocess.PIPE
    )
    printed, _ = await run.communicate()
    first, second = re.findall(r"16 exact answers, cost (\d+), billed \1, 0 refused", printed.decode())
    # Replies come in another order the second time, so a few other cells may be wanted.
    assert int(second) < int(first) / 4
