import asyncio
import itertools
import math
from email.utils import parsedate_to_datetime

import aiohttp
import pytest

from async_topk.mock_server import Faults
from tests.mock_server.talking import serving

pytestmark = pytest.mark.looptime


@pytest.mark.parametrize(
    ("fault", "statuses", "cost"),
    [
        ("throttle", {429}, 0),
        ("throttle_with_seconds", {429}, 0),
        ("throttle_with_date", {429}, 0),
        ("unavailable", {503}, 0),
        ("error_before_charge", {500, 502, 504}, 0),
        ("error_after_charge", {500, 502, 504}, 20),
    ],
)
async def test_error_statuses_and_what_they_cost(fault, statuses, cost):
    async with serving(["a"], faults=Faults(**{fault: 1})) as (server, ask):
        assert {(await ask("a", [0])).status for _ in range(20)} == statuses
        assert (server.bill.cost, server.bill.faults) == (cost, {fault: 20})
        assert server.bill.refusals.total() == 20


async def test_retry_after_comes_in_both_forms_or_not_at_all():
    faults = {
        "none": Faults(throttle=1),
        "seconds": Faults(throttle_with_seconds=1, retry_after=7),
        "date": Faults(throttle_with_date=1, retry_after=7),
    }
    async with serving(list(faults), faults=faults) as (_, ask):
        none, seconds, date = [(await ask(name, [0])).headers for name in faults]
    assert "Retry-After" not in none
    assert seconds["Retry-After"] == "7"
    assert (parsedate_to_datetime(date["Retry-After"]) - parsedate_to_datetime(date["Date"])).seconds == 7


@pytest.mark.parametrize(
    ("fault", "error", "cost"),
    [
        ("drop_before_charge", aiohttp.ServerDisconnectedError, 0),
        ("drop_after_charge", aiohttp.ServerDisconnectedError, 2),
        ("cut_off", aiohttp.ClientPayloadError, 2),
    ],
)
async def test_broken_connections_and_what_they_cost(fault, error, cost, caplog):
    async with serving(["a"], faults=Faults(**{fault: 1}), latency=1) as (server, ask):
        with pytest.raises(error):
            await ask("a", [0, 1])
        assert server.bill.cost == cost
    assert not caplog.records


async def test_a_stall_is_the_right_reply_but_late():
    async with serving(["a"], [[5]], faults=Faults(stall=1, stall_seconds=60), latency=1) as (_, ask):
        reply = await ask("a", [0])
        assert (reply.values, reply.seconds) == ([5], 61)


async def test_a_page_that_is_not_json_has_status_200():
    async with serving(["a"], faults=Faults(not_json=1)) as (server, ask):
        reply = await ask("a", [0])
        assert (reply.status, reply.text[:6], server.bill.cost) == (200, "<html>", 1)


async def test_a_reply_of_the_wrong_length_is_short_or_long():
    async with serving(["a"], faults=Faults(wrong_length=1)) as (_, ask):
        assert {len((await ask("a", [3, 4])).values) for _ in range(20)} == {1, 3}


async def test_an_outage_lasts_from_its_start_to_its_end():
    await asyncio.sleep(100)
    async with serving(["a"], faults=Faults(outages=[(1, 3), (4, math.inf)])) as (server, ask):
        seen = []
        for _ in range(6):
            seen.append((await ask("a", [0])).status)
            await asyncio.sleep(1)
        assert seen == [200, 503, 503, 200, 503, 503]
        server.set_faults(Faults(outages=[(0, 1)]))
        assert (await ask("a", [0])).status == 503
        await asyncio.sleep(1)
        assert (await ask("a", [0])).status == 200
        assert (server.bill.cost, server.bill.faults) == (3, {"outage": 5})


async def test_a_bad_id_spoils_its_batch():
    async with serving(["a"], faults=Faults(bad_ids=[2])) as (server, ask):
        assert [(await ask("a", ids)).status for ids in ([0, 1, 2], [0, 1])] == [422, 200]
        assert server.bill.cost == 2


async def statuses_under(faults, seed, count):
    async with serving(["a"], faults=faults, seed=seed) as (_, ask):
        return [(await ask("a", [0])).status for _ in range(count)]


async def test_faults_follow_their_shares_and_their_seed():
    faults = Faults(throttle=0.1, unavailable=0.3)
    first, same, other = [await statuses_under(faults, seed, 300) for seed in (1, 1, 2)]
    assert first == same != other
    assert first.count(429) == pytest.approx(30, abs=15)
    assert first.count(503) == pytest.approx(90, abs=25)


async def test_server_errors_come_in_bursts():
    statuses = await statuses_under(Faults(unavailable=0.1, burst=4), 0, 200)
    runs = [(status, len(list(run))) for status, run in itertools.groupby(statuses)][:-1]
    bursts = [length for status, length in runs if status == 503]
    assert len(bursts) > 5
    assert all(length % 4 == 0 for length in bursts)
