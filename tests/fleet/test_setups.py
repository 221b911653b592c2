"""A Redis setup works, heals, or is refused as the client starts."""

import asyncio
from contextlib import suppress

import pytest

from async_topk import ArgumentError, Attribute, Client, Limits, RetryPolicy, TopKError
from async_topk.redis import RedisCache, RedisQuota
from tests.fleet.conftest import PASSWORD, RedisServer
from tests.services.launching import free_ports

pytestmark = [pytest.mark.services, pytest.mark.parametrize("use", ["cache", "quota"])]


async def own_value(ids, context):
    return [float(id) for id in ids]


def client_with(use, url):
    limits = Limits(batch_size=5, shared=RedisQuota(url, name="vendor") if use == "quota" else None)
    attribute = Attribute("a", 1, 1, own_value, limits=limits, retry=RetryPolicy(attempts=3))
    return Client([attribute], cache=RedisCache(url) if use == "cache" else None)


async def check_it_works(use, client, ids):
    first, again = [await client.top_k(ids, 1) for _ in range(2)]
    assert (first.ids, first.cost, first.warnings) == ([ids[-1]], len(ids), ())
    assert again.cost == (0 if use == "cache" else len(ids))


async def check_it_is_refused(use, url, message):
    with pytest.raises(TopKError, match=message) as caught:
        async with client_with(use, url):
            pass
    assert PASSWORD not in str(caught.value)
    assert asyncio.all_tasks() == {asyncio.current_task()}


@pytest.mark.parametrize(
    "options",
    ["decode_responses=True", "protocol=3", "encoding=utf-16", "health_check_interval=1&client_name=a"],
)
async def test_an_applications_url_works(options, use, redis_server):
    async with client_with(use, f"{redis_server.url}?{options}") as client:
        await check_it_works(use, client, range(20))


async def test_an_unknown_option_is_named(use, redis_server):
    with pytest.raises(ArgumentError, match=r"unusable option.*pool_size"):
        async with client_with(use, f"{redis_server.url}?pool_size=3"):
            pass


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("REPLICAOF 127.0.0.1 1", "not a replica"),
        ("ACL SETUSER default -@write", "its user needs"),
        ("ACL SETUSER default resetkeys ~shop:*", "its user needs"),
        ("CONFIG SET requirepass another", "password"),
    ],
)
async def test_a_server_that_refuses_is_refused(command, message, use, redis_server):
    redis_server.run(*command.split())
    await check_it_is_refused(use, redis_server.url, message)


async def test_an_absent_database_is_refused(use, redis_server):
    await check_it_is_refused(use, redis_server.url.replace("/0", "/99"), "DB index")


async def test_a_cluster_is_refused(use, redis_server):
    redis_server.kill()
    redis_server.start("--cluster-enabled", "yes", "--cluster-port", str(free_ports(1)[0]))
    await check_it_is_refused(use, redis_server.url, "Cluster is not supported")


async def test_a_restart_between_queries_goes_unnoticed(use, redis_server):
    async with client_with(use, redis_server.url) as client:
        await check_it_works(use, client, range(40))
        redis_server.kill()
        redis_server.start()
        await check_it_works(use, client, range(40, 80))


async def test_a_failover_behind_one_address_heals(use, redis_server, tmp_path):
    successor, primary, pumps = RedisServer(tmp_path), redis_server, []

    async def pump(reader, writer):
        with suppress(OSError):
            while data := await reader.read(1 << 16):
                writer.write(data)
        writer.close()

    async def forward(reader, writer):
        far_reader, far_writer = await asyncio.open_connection("127.0.0.1", primary.port)
        pumps.extend(map(asyncio.create_task, (pump(reader, far_writer), pump(far_reader, writer))))

    successor.start()
    try:
        async with await asyncio.start_server(forward, "127.0.0.1", 0) as front:
            url = f"redis://:{PASSWORD}@127.0.0.1:{front.sockets[0].getsockname()[1]}"
            async with client_with(use, url) as client:
                await check_it_works(use, client, range(40))
                redis_server.run("REPLICAOF", "127.0.0.1", successor.port)
                primary = successor
                await check_it_works(use, client, range(40, 80))
                assert successor.run("DBSIZE")
            await asyncio.gather(*pumps)
    finally:
        successor.kill()
