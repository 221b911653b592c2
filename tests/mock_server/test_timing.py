import asyncio
from urllib.parse import urlsplit

import aiohttp
import numpy as np
import pytest

from async_topk import ArgumentError, Attribute
from async_topk.mock_server import Faults, Latency, MockServer
from tests.mock_server.talking import Caller, serving

pytestmark = pytest.mark.looptime


async def test_latency_adds_its_fixed_per_id_and_per_cost_parts():
    attributes = [Attribute("a", 1, cost=3, request_cost=4), "b", "c"]
    latency = {"a": Latency(1, per_id=0.1, per_cost=0.01), "b": 0.25}
    async with serving(attributes, latency=latency) as (_, ask):
        seconds = [(await ask(name, [0, 1])).seconds for name in "abc"]
    assert seconds == pytest.approx([1.3, 0.25, 0], abs=1e-5)


async def seconds_under(latency, seed=0):
    async with serving(["a"], latency=latency, seed=seed) as (_, ask):
        return np.round([(await ask("a", [0])).seconds for _ in range(200)], 4)


async def test_the_tail_follows_its_share_and_its_seed():
    latency = Latency(0.1, tail_share=0.2, tail_factor=5)
    first, same, other = [(await seconds_under(latency, seed)).tolist() for seed in (1, 1, 2)]
    assert first == same != other
    assert set(first) == {0.1, 0.5}
    assert first.count(0.5) == pytest.approx(40, abs=16)


async def test_the_spread_is_log_normal_about_the_fixed_time():
    logs = np.log(await seconds_under(Latency(1, spread=0.5)))
    assert (logs.mean(), logs.std()) == pytest.approx((0, 0.5), abs=0.1)


@pytest.mark.parametrize("turns", [*range(12), 500])
async def test_stopping_is_immediate_and_clean_at_any_stage_of_a_request(turns, caplog):
    loop = asyncio.get_running_loop()
    tasks, started = asyncio.all_tasks(), loop.time()
    async with aiohttp.ClientSession() as session:
        async with MockServer(["a"], faults=Faults(stall=1)) as server:
            url = server.url("a")

            async def ask():
                async with session.post(url, json={"ids": [0]}):
                    pass

            calls = asyncio.gather(*(ask() for _ in range(5)), return_exceptions=True)
            for _ in range(turns):
                await asyncio.sleep(0)
        assert all(isinstance(outcome, aiohttp.ClientConnectionError) for outcome in await calls)
    assert loop.time() - started < 0.01
    assert asyncio.all_tasks() == tasks
    assert not caplog.records


async def test_open_connections_are_counted():
    async with MockServer(["a"], latency=1) as server:
        async with aiohttp.ClientSession() as session:
            await asyncio.gather(*(Caller(server, session)("a", [0]) for _ in range(3)))
            assert server.open_connections == 3
        await asyncio.sleep(0.001)
        assert server.open_connections == 0


async def test_it_listens_on_loopback_and_names_a_port_that_is_taken():
    async with MockServer(["a"]) as server:
        address = urlsplit(server.url())
        assert address.hostname == "127.0.0.1"
        with pytest.raises(ArgumentError, match=f"port {address.port}"):
            async with MockServer(["a"], port=address.port):
                pass
