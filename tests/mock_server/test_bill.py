import asyncio
import json

import pytest

from async_topk import Attribute
from async_topk.mock_server import Faults
from tests.mock_server.talking import serving

pytestmark = pytest.mark.looptime

PRICED = [Attribute("a", 1, cost=2, request_cost=10), Attribute("b", 1, cost=0.5, request_cost=3)]


async def test_cells_and_requests_are_both_priced():
    async with serving(PRICED) as (server, ask):
        await ask("a", [0, 1, 2])
        await ask("a", [3])
        await ask("b", [0, "unknown"])
    a, b = server.bill.endpoints.values()
    assert (a.requests, a.charged_requests, a.cells, a.cost) == (2, 2, 4, 28)
    assert (b.requests, b.cells, b.cost) == (1, 2, 4)
    assert (server.bill.requests, server.bill.cells, server.bill.cost) == (3, 6, 32)


async def test_a_group_pays_for_all_its_cells_and_one_request():
    async with serving(PRICED, groups={"both": ["a", "b"]}) as (server, ask):
        await ask("both", [0, 1])
        assert (server.bill.cells, server.bill.cost) == (4, 2 * 2.5 + 10)


async def test_a_request_is_charged_on_arrival_even_if_the_caller_leaves():
    async with serving(PRICED, latency=10) as (server, ask):
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(ask("a", [0]), 1)
        assert server.bill.cost == 12


async def test_cells_bought_twice_are_counted_for_each_query_and_attribute():
    values = {"q": [[1, 2], [3, 4]], "r": [[5, 6], [7, 8]]}
    async with serving(PRICED, values, groups={"both": ["a", "b"]}) as (server, ask):
        await ask("a", [0, "unknown", "other"], query="q")
        await ask("b", [1], query="q")
        await ask("a", [0], query="r")
        assert server.bill.repeated_cells == 0
        await ask("a", [0, 1, 1], query="r")
        assert server.bill.repeated_cells == 2
        await ask("both", [0], query="q")
        assert server.bill.endpoints["both"].repeated_cells == 1


async def test_peak_concurrency_is_kept_for_each_endpoint_and_for_all():
    async with serving(PRICED, latency=1) as (server, ask):
        await asyncio.gather(*(ask(name, [0]) for name in "aaabb"))
        await ask("a", [0])
    assert [account.peak_concurrency for account in server.bill.endpoints.values()] == [3, 2]
    assert server.bill.peak_concurrency == 5


async def test_the_log_keeps_only_the_latest_requests():
    async with serving(PRICED, latency=2, log_size=2, faults=Faults(bad_ids=[9])) as (server, ask):
        await ask("a", [0])
        await ask("b", [1, 2], query="q", key="k")
        await ask("a", [9])
    assert list(server.bill.log) == [
        (2, "b", "q", [1, 2], "served", 4, "k"),
        (4, "a", None, [9], "bad_ids", 0, None),
    ]


async def test_the_bill_is_read_and_reset_over_http():
    async with serving(PRICED, faults={"b": Faults(unavailable=1)}) as (server, ask):
        await ask("a", [0])
        await ask("b", [0])
        read, reset, after = [
            json.loads((await ask.send(method, "bill")).text) for method in ("GET", "DELETE", "GET")
        ]
        assert read == reset
        assert (read["cost"], read["endpoints"]["b"]["refusals"]) == (12, {"503": 1})
        assert (after["cost"], after["requests"]) == (0, 0)
        await ask("a", [0])
        assert (server.bill.cost, server.bill.repeated_cells) == (12, 0)


@pytest.mark.parametrize(("idempotent", "cost", "replays"), [(True, 36, 1), (False, 48, 0)])
async def test_a_repeated_key_is_free_only_on_an_idempotent_server(idempotent, cost, replays):
    async with serving(PRICED, idempotent=idempotent) as (server, ask):
        replies = [await ask("a", [0], key=key) for key in ("k", "k", "other", None)]
        assert len({reply.text for reply in replies}) == 1
        assert (server.bill.cost, server.bill.replays) == (cost, replays)


async def test_a_key_cannot_be_reused_for_another_batch():
    async with serving(PRICED, idempotent=True) as (server, ask):
        await ask("a", [0], key="k")
        assert (await ask("a", [1], key="k")).status == 422
        assert server.bill.cost == 12


async def test_a_key_is_not_used_up_by_an_attempt_that_was_not_charged():
    async with serving(PRICED, idempotent=True, faults=Faults(error_before_charge=1)) as (server, ask):
        await ask("a", [0], key="k")
        server.set_faults(None)
        await ask("a", [0], key="k")
        assert (server.bill.cost, server.bill.replays) == (12, 0)
