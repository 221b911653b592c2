import asyncio

import pytest

from async_topk import Attribute
from async_topk.mock_server import Caps
from tests.mock_server.talking import serving

pytestmark = pytest.mark.looptime

PRICED = [Attribute("a", 1, cost=0.1), Attribute("b", 1, cost=0.1)]


def statuses(replies):
    return sorted(reply.status for reply in replies)


@pytest.mark.parametrize(
    "caps",
    [Caps(batch_size=3), Caps(ids_in_flight=3), Caps(ids_per_period=3), Caps(cost_per_period=0.3)],
)
async def test_a_batch_that_can_never_fit_gets_413(caps):
    async with serving(PRICED, caps=caps) as (server, ask):
        assert [(await ask("a", range(size))).status for size in (4, 3)] == [413, 200]
        assert (server.bill.cells, server.bill.refusals) == (3, {413: 1})


@pytest.mark.parametrize("cap", [{"requests_per_period": 2}, {"ids_per_period": 6}, {"cost_per_period": 0.6}])
async def test_a_rate_holds_over_a_sliding_window(cap):
    async with serving(PRICED, caps=Caps(period=10, **cap)) as (_, ask):
        seen = []
        for pause in (0, 6, 1.5, 2.499, 0.001, 1, 5):
            await asyncio.sleep(pause)
            reply = await ask("a", range(3))
            seen.append((reply.status, reply.headers.get("Retry-After")))
    assert seen == [(200, None), (200, None), (429, "3"), (429, "1"), (200, None), (429, "5"), (200, None)]


async def test_retry_after_can_be_left_out():
    async with serving(PRICED, caps=Caps(requests_per_period=1, send_retry_after=False)) as (_, ask):
        await ask("a", [0])
        reply = await ask("a", [0])
        assert reply.status == 429
        assert "Retry-After" not in reply.headers


@pytest.mark.parametrize("caps", [Caps(concurrency=2), Caps(ids_in_flight=7)])
async def test_slots_are_refused_when_full_and_freed_by_the_reply(caps):
    async with serving(PRICED, caps=caps, latency=1) as (server, ask):
        for _ in range(2):
            replies = await asyncio.gather(*(ask("a", range(3)) for _ in range(3)))
            assert statuses(replies) == [200, 200, 429]
        assert server.bill.peak_concurrency == 2


async def test_a_caller_that_leaves_frees_its_slot():
    async with serving(PRICED, caps=Caps(concurrency=1), latency=10) as (_, ask):
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(ask("a", [0]), 1)
        assert (await ask("a", [0])).status == 200


@pytest.mark.parametrize(
    ("setting", "expected"),
    [
        ({"caps": Caps(requests_per_period=1)}, [200, 200, 429, 429]),
        ({"caps": {"b": Caps(requests_per_period=1)}}, [200, 200, 200, 429]),
        ({"shared_caps": Caps(requests_per_period=1)}, [200, 429, 429, 429]),
        ({"caps": {"a": Caps(batch_size=1)}, "shared_caps": Caps(ids_per_period=2)}, [413, 200, 413, 429]),
    ],
)
async def test_caps_hold_for_each_endpoint_or_for_all(setting, expected):
    async with serving(PRICED, **setting) as (_, ask):
        assert [(await ask(name, [0, 1])).status for name in "abab"] == expected
