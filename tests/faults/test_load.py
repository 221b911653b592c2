"""The default policies under steady failure, at a server's caps, and through an outage.

With FAULT_SEEDS set they run at full size, and `-s` shows the figures.
"""

import asyncio
import os

import numpy as np
import pytest

from async_topk import Attribute, Client, Exhaustive, Limits, MPro
from async_topk.mock_server import Faults, Latency, MockServer
from tests.faults.schedules import TRANSIENT_FAULTS, caps_like

pytestmark = pytest.mark.looptime

WEIGHTS = {"a": 4, "b": 2, "c": -1, "d": 0.5}
THOROUGH = "FAULT_SEEDS" in os.environ
CAPS = [
    (True, {"cost_per_period": 1000}),
    (False, {"requests_per_period": 40}),
    (False, {"ids_per_period": 500, "ids_in_flight": 40}),
]


def attributes(limits=lambda: None):
    return [
        Attribute(name, weight, cost=cost, bounds=(0, 1), limits=limits())
        for cost, (name, weight) in enumerate(WEIGHTS.items(), 1)
    ]


def true_top(matrix, k):
    return np.argsort(-matrix @ list(WEIGHTS.values()))[:k].tolist()


@pytest.mark.parametrize("concurrency", [1, 20] if THOROUGH else [3])
async def test_mpro_stays_exact_when_a_fifth_of_requests_fail(concurrency):
    matrices = np.random.default_rng(0).random((100 if THOROUGH else 3, 1000, len(WEIGHTS)))
    faults = Faults(**dict.fromkeys(TRANSIENT_FAULTS, 0.2 / len(TRANSIENT_FAULTS)))
    server = MockServer(attributes(), matrices, faults=faults, latency=Latency(0.02, spread=0.3))
    async with server, Client(server.attributes) as client:
        queries = [{"ids": range(1000), "context": {"query": query}} for query in server.queries]
        answers = client.top_k_many(queries, strategy=MPro(), concurrency=concurrency, on_error="degrade")
        results = [result async for result in answers]
    exact = [(result, matrix) for result, matrix in zip(results, matrices, strict=True) if result.exact]
    failing = server.bill.faults.total() / server.bill.requests
    print(f"{len(exact)} of {len(results)} exact, with {failing:.1%} of requests failing")
    assert failing == pytest.approx(0.2, abs=3 * (0.16 / server.bill.requests) ** 0.5)
    assert len(exact) >= 0.99 * len(results)
    assert all(result.ids == true_top(matrix, 10) for result, matrix in exact)


@pytest.mark.parametrize(("shared", "cap"), CAPS if THOROUGH else CAPS[:1])
async def test_200_queries_with_limits_at_the_servers_caps_draw_no_429(shared, cap):
    limits = Limits(batch_size=20, concurrency=4, **cap)
    priced = attributes(lambda: limits if shared else Limits(**vars(limits)))
    matrices = np.random.default_rng(0).random((200, 60 if THOROUGH else 6, len(WEIGHTS)))
    caps = {"shared_caps" if shared else "caps": caps_like(limits)}
    server = MockServer(priced, matrices, latency=Latency(0.01, spread=0.5), log_size=10**6, **caps)
    async with server, Client(server.attributes) as client:
        results = await asyncio.gather(
            *(client.top_k(server.ids(query), k=3, context={"query": query}) for query in server.queries)
        )
    assert server.bill.refusals == {}
    assert [result.ids for result in results] == [true_top(matrix, 3) for matrix in matrices]
    assert sum(result.cost for result in results) == server.bill.cost
    # A client that kept far under the caps would draw no 429 either.
    first_second = [
        entry for entry in server.bill.log if entry.time < 1 and (shared or entry.endpoint == "a")
    ]
    used = {
        "requests_per_period": len(first_second),
        "ids_per_period": sum(len(entry.ids) for entry in first_second),
        "cost_per_period": sum(entry.cost for entry in first_second),
    }
    assert all(used[name] >= 0.9 * cap[name] for name in used.keys() & cap.keys())


async def requests_while_down(faults, queries_per_second, seconds):
    """The requests that arrive from second 2 for `seconds`, and the result of a query long after."""
    server = MockServer(["a"], rows=200, latency=0.02, log_size=10**6)
    async with server, Client(server.attributes) as client:

        async def query(delay):
            await asyncio.sleep(delay)
            return await client.top_k(server.ids(), strategy=Exhaustive(), on_error="degrade")

        starts = np.arange(0.01, 2 + seconds, 1 / queries_per_second)
        queries = asyncio.gather(*map(query, starts))
        await asyncio.sleep(2)
        server.set_faults(faults)
        await asyncio.sleep(seconds)
        server.set_faults(None)
        await queries
        later = await query(3)
    return sum(2 <= entry.time < 2 + seconds for entry in server.bill.log), later


@pytest.mark.parametrize("fault", ["unavailable", "error_after_charge", "drop_before_charge", "throttle"])
@pytest.mark.parametrize(("queries_per_second", "seconds"), [(1, 10), (20, 1)])
async def test_an_outage_draws_at_most_half_as_many_requests_again(fault, queries_per_second, seconds):
    usual, _ = await requests_while_down(None, queries_per_second, seconds)
    drawn, later = await requests_while_down(Faults(**{fault: 1}), queries_per_second, seconds)
    print(f"{drawn} requests against the usual {usual}")
    assert 0 < drawn <= 1.5 * usual
    assert later.exact
