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
from async_topk.redis._quota import KEYS
from tests.caches.test_sqlite import python
from tests.fleet.conftest import PASSWORD
from tests.fleet.test_cache import VERSION_1

pytestmark = pytest.mark.services

RELEASED_SCRIPT = Path(__file__).with_name("quota-0.1.0.lua").read_text()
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
async def limiters(redis_server):
    """Makes two rate limiters on one quota, as two processes would have."""
    async with AsyncExitStack() as stack:

        def make(name="vendor", lease=10, **caps):
            quota = RedisQuota(redis_server.url, name=name, lease=lease)
            pair = [quota._rate_limiter(Limits(**caps)) for _ in range(2)]
            for limiter in pair:
                stack.push_async_callback(limiter.aclose)
            return pair

        yield make


async def waiting(limiter, ids=1, cost=0.0, tokens=0):
    """Asks for a permit, and returns the waiting task once Redis has turned the request down."""
    task = asyncio.create_task(limiter.acquire(ids, cost, tokens))
    await asyncio.sleep(0)
    await turned_down(limiter, task)
    return task


async def turned_down(limiter, task, after=0):
    """Waits until the quota's line shows that the limiter's latest permit was refused later than `after`.

    That is a time on Redis's clock, in milliseconds.
    """
    assert not task.done()
    permit, line = limiter._waiting[-1], limiter._keys[KEYS.index("line")]
    async with asyncio.timeout(20):
        while True:
            entry = json.loads(await limiter._connection.redis.hget(line, limiter._name) or "{}")
            assert not task.done()
            if entry.get("permit") == permit.text and entry["asked"] > after:
                return
            await asyncio.sleep(0.005)


def redis_milliseconds(server):
    seconds, microseconds = server.run("TIME")
    return 1000 * seconds + microseconds / 1000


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


async def test_a_large_request_is_not_starved(limiters):
    one, other = limiters(ids_in_flight=10)
    held = await one.acquire(4, 0.0)
    large = await waiting(other, 10)
    small = await waiting(one, 1)
    held.release(sent=True)
    (await soon(large)).release(sent=True)
    await soon(small)


async def test_unsent_and_cancelled_requests_give_their_share_back(limiters):
    one, other = limiters(requests_per_period=1, period=60)
    permit = await one.acquire(1, 0.5)
    (await waiting(one)).cancel()
    second = await waiting(other)
    permit.release(sent=False)
    (await soon(second)).release(sent=True)
    (await waiting(one)).cancel()
    await soon(limiters(name="another vendor", requests_per_period=1)[0].acquire(1, 0.0))


async def test_a_lease_lasts_while_its_process_does(limiters, redis_server):
    async with MockServer(PRICED, latency=60) as server:
        replica = await python(REPLICA, server.url("a"), redis_server.url, '{"concurrency": 1}')
        replica.stdin.write(b"\n")
        while not server.bill.requests and replica.returncode is None:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        try:
            limiter, _ = limiters(concurrency=1)
            turn = await waiting(limiter)
            # The replica's lease of one second would have ended by then, had it not been renewed.
            await turned_down(limiter, turn, after=redis_milliseconds(redis_server) + 1600)
        finally:
            replica.kill()
            await replica.communicate()
        await soon(turn)


async def test_counts_what_version_1_wrote(limiters, redis_server):
    async with Redis.from_url(redis_server.url) as redis:
        for command in VERSION_1["quota"]:
            await redis.execute_command(*command)
    for caps in ({"ids_in_flight": 8}, {"ids_per_period": 8}):
        limiter, _ = limiters(**caps)
        (await waiting(limiter, 2)).cancel()
        (await soon(limiter.acquire(1, 0.0))).release(sent=False)


@pytest.mark.parametrize("unit", ["tokens", "cost"])
async def test_a_permit_counts_as_reserved_and_then_as_settled(unit, limiters):
    def amount(count):
        return {"cost": 0.0, "tokens": 0} | {unit: count}

    one, other = limiters(**{f"{unit}_per_period": 1000}, period=60)
    permit = await one.acquire(1, **amount(900))
    second = await waiting(other, **amount(500))
    permit.release(sent=True, **amount(300))
    (await soon(second)).release(sent=True, **amount(650))
    (await waiting(one, **amount(51))).cancel()
    await soon(one.acquire(1, **amount(50)))


def ask_as_released(server, wanted, **caps):
    """Runs release 0.1.0's own script, and returns how many permits it grants."""
    keys = [f"async-topk:v1:quota:{{vendor}}:{key}" for key in ("flying", "window", "totals", "line")]
    call = {"meter": "old", "caps": caps, "wanted": wanted, "held": [], "sent": [], "unsent": []}
    times = {"period": 60_000, "transit": 1000, "lease": 10_000, "patience": 1}
    return server.run("EVAL", RELEASED_SCRIPT, len(keys), *keys, json.dumps(call | times))[0]


async def test_shares_its_counts_with_a_released_process(limiters, redis_server):
    limiter, _ = limiters(ids_per_period=10, tokens_per_period=100, period=60)
    await limiter.acquire(6, 0.5, 40)
    assert ask_as_released(redis_server, ["old-0 3 0.5", "old-1 2 0.5"], ids=10) == 1
    assert ask_as_released(redis_server, ["old-2 1 0.25"], cost=1) == 0
    assert ask_as_released(redis_server, []) == 0
    (await waiting(limiter, 2)).cancel()
    (await waiting(limiter, 1, tokens=61)).cancel()
    await soon(limiter.acquire(1, 0.0, 60))


async def test_tokens_end_even_if_a_released_process_drops_their_permit(limiters, redis_server):
    brief, _ = limiters(period=0.05)
    lasting, _ = limiters(tokens_per_period=100, period=60)
    (await brief.acquire(1, 0.0, 70)).release(sent=True)
    await lasting.acquire(1, 0.0, 30)
    await asyncio.sleep(1.1)
    ask_as_released(redis_server, [])
    await soon(lasting.acquire(1, 0.0, 70))
    (await waiting(lasting, tokens=1)).cancel()


@pytest.mark.parametrize("cap", ["ids_per_period", "cost_per_period", "tokens_per_period"])
@pytest.mark.parametrize("released_process_asks", [False, True])
async def test_evicted_totals_are_recounted(cap, released_process_asks, limiters, redis_server):
    limiter, _ = limiters(**{cap: 10}, period=60)
    await limiter.acquire(8, 8.0, 8)
    assert redis_server.run("DEL", "async-topk:v1:quota:{vendor}:totals") == 1
    if released_process_asks:
        assert ask_as_released(redis_server, ["old-0 1 1.0"]) == 1
    (await waiting(limiter, 3, cost=3.0, tokens=3)).cancel()
    await soon(limiter.acquire(1, 1.0, 1))


@pytest.mark.parametrize("key", KEYS)
async def test_any_evicted_key_heals_within_a_period(key, limiters, redis_server):
    limiter, _ = limiters(ids_per_period=10, tokens_per_period=10, period=0.1)
    (await limiter.acquire(5, 0.0, 5)).release(sent=True)
    redis_server.run("DEL", f"async-topk:v1:quota:{{vendor}}:{key}")
    (await soon(limiter.acquire(10, 0.0, 10))).release(sent=True)
    await asyncio.sleep(0.15)
    lasting, _ = limiters(ids_per_period=10, tokens_per_period=10, period=60)
    await soon(lasting.acquire(9, 0.0, 9))
    (await waiting(lasting, 2)).cancel()
    (await waiting(lasting, 1, tokens=2)).cancel()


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
