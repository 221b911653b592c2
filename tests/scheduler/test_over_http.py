import asyncio
import dataclasses

import numpy as np
import pytest

from async_topk import PR, UB, Adaptive, Cascade, Client, Exhaustive, Limits, MPro, Sample
from async_topk._data import load_flights
from async_topk.mock_server import Faults, Latency, MockServer
from tests.scheduler.world import World, other_tasks

pytestmark = pytest.mark.looptime


@pytest.fixture(scope="module")
def flights():
    return load_flights()


@pytest.mark.slow
@pytest.mark.parametrize("request_cost", [0, 25])
@pytest.mark.parametrize(
    ("plan", "least_recall", "most_cost"),
    [
        (lambda *_: Exhaustive(), 1, 1),
        (lambda *_: UB(), 1, 1),
        (lambda *_: MPro(), 1, 1),
        (lambda *_: Sample(0.5), 0.2, 0.55),
        (PR.fit, 0.5, 0.8),
        (Cascade.fit, 0.85, 0.35),
        (Adaptive.fit, 0.85, 0.3),
    ],
)
async def test_the_cost_is_the_servers_bill_on_real_data(
    flights, plan, least_recall, most_cost, request_cost
):
    attributes = [dataclasses.replace(each, request_cost=request_cost) for each in flights.attributes]
    strategy = plan(flights.train[:12], attributes)
    days = [np.asarray(day) for day in flights.test[:3]]
    server = MockServer(attributes, days, latency=Latency(0.02, per_id=0.001, tail_share=0.1))
    recalls = []
    async with server, Client(server.attributes) as client:
        for number, day in enumerate(days):
            result = await client.top_k(server.ids(number), strategy=strategy, context={"query": number})
            bill = server.reset_bill()
            scores = np.nan_to_num(day) @ [each.weight for each in attributes]
            recalls.append(np.mean(scores[result.ids] >= np.sort(scores)[-10] - 1e-9))
            assert (result.cost, result.bill.requests, bill.repeated_cells) == (bill.cost, bill.requests, 0)
            assert [item.score for item in result.items] == pytest.approx(scores[result.ids])
            assert result.cost_fraction <= most_cost + 0.1 * bool(request_cost)
    assert np.mean(recalls) >= least_recall


async def test_cancelling_leaves_no_task_and_no_connection():
    server = MockServer(World().attributes(limits=Limits(batch_size=20)), faults=Faults(stall=1))
    async with server:
        before = other_tasks()
        async with Client(server.attributes) as client:
            query = asyncio.create_task(client.top_k(server.ids()))
            await asyncio.sleep(5)
            assert server.open_connections == 8
            query.cancel()
            await asyncio.sleep(1)
            assert (server.open_connections, other_tasks()) == (0, before)
            assert client.bill.cost == client.bill.possibly_charged_cost == server.bill.cost > 0
