"""Many callers at once, a flaky upstream, and callers that hang up."""

import asyncio
import random

import numpy as np
import pytest

from async_topk import Attribute
from async_topk.mock_server import Faults, Latency, MockServer
from tests.serve.world import QUERIES, ROWS, K, check_ranking, logits, mock_reranker, serving, until

CALLERS, REQUESTS_EACH, HANG_UPS = 64, 4, 0.2
FREE_FAULTS = Faults(unavailable=0.05, throttle=0.02)
ANY_FAULTS = Faults(unavailable=0.03, error_after_charge=0.03, drop_after_charge=0.03, cut_off=0.02)


@pytest.fixture
def patient(monkeypatch):
    """A busy machine may take more than the usual second to pass a reply on."""
    monkeypatch.setattr("async_topk._blocking._LINGER", 20)


async def caller(service, number, recalls):
    rng = random.Random(number)
    for _ in range(REQUESTS_EACH):
        query, top_n = rng.randrange(QUERIES), rng.choice([None, K, K, 2, 10])
        shape = {"path": "/rerank", "field": "texts"} if top_n is None else {"top_n": top_n}
        patience = rng.uniform(0, 0.2) if rng.random() < HANG_UPS else 60
        try:
            reply = await asyncio.wait_for(service.rerank(query, **shape), patience)
        except TimeoutError:
            continue
        if reply.status not in (424, 502, 503):
            check_ranking(reply, service.truth(query), top_n)
            count = top_n or K
            recalls.append(len(set(reply.indexes[:count]) & set(service.best(query, count))) / count)


@pytest.mark.slow
@pytest.mark.usefixtures("patient")
@pytest.mark.parametrize("faults", [FREE_FAULTS, ANY_FAULTS])
async def test_each_caller_gets_its_own_answer_and_the_bill_is_the_upstreams(faults):
    upstream = mock_reranker(logits(), latency=Latency(0.002))
    recalls = []
    async with serving(upstream, attribute={"attempts": 5}) as service:
        await service.learn()
        upstream.set_faults(faults)
        await asyncio.gather(*(caller(service, number, recalls) for number in range(CALLERS)))
        await asyncio.to_thread(service.reranker.wait)
        if faults is FREE_FAULTS:
            await until(lambda: not service.reranker.bill.possibly_charged)
    bill, charged = service.reranker.bill, upstream.bill
    assert len(recalls) > 0.7 * CALLERS * REQUESTS_EACH
    assert np.mean(recalls) > 0.9
    assert charged.faults.total() > 0
    assert bill.cost - bill.possibly_charged_cost <= charged.cost <= bill.cost
    if faults is FREE_FAULTS:
        assert bill.cost == charged.cost


async def test_a_caller_that_hangs_up_stops_the_spending():
    upstream = mock_reranker(logits(), latency=60)
    async with serving(upstream, attribute={"batch_size": 1}) as service:
        call = asyncio.create_task(service.rerank())
        await until(lambda: upstream.bill.requests == 16)
        call.cancel()
        # The upstream is too slow to be waited for, so its requests are dropped and the query ends.
        await until(lambda: not service.reranker._client._here().client._runtime.queries)
        assert service.reranker.bill.possibly_charged == 16
        requests = (await service.status())["requests"]
        assert requests["hung_up"] == sum(requests.values()) == 1
    assert service.reranker.bill.cost == upstream.bill.cost == 16 < ROWS


@pytest.mark.usefixtures("patient")
async def test_after_a_hang_up_the_replies_in_flight_make_the_bill_certain():
    priced = Attribute("rerank", 1, 0, token_cost=1)
    upstream = MockServer([priced], logits()[..., None], latency=0.2)
    async with serving(upstream, attribute={"batch_size": 1, "token_cost": 1}) as service:
        call = asyncio.create_task(service.rerank())
        await until(lambda: upstream.bill.requests == 16)
        call.cancel()
        await until(lambda: not service.reranker.bill.possibly_charged)
        assert (await service.status())["requests"]["hung_up"] == 1
    bill = service.reranker.bill
    assert bill.possibly_charged_cost == 0
    assert bill.tokens == upstream.bill.tokens > 0
    assert bill.requests == upstream.bill.requests < ROWS
