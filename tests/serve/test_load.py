"""Many callers at once, a flaky upstream, and callers that hang up."""

import asyncio
import random

import numpy as np
import pytest

from async_topk.mock_server import Faults, Latency
from tests.serve.world import QUERIES, ROWS, K, check_ranking, logits, mock_reranker, serving, until

CALLERS, REQUESTS_EACH = 64, 4
FREE_FAULTS = Faults(unavailable=0.05, throttle=0.02)
ANY_FAULTS = Faults(unavailable=0.03, error_after_charge=0.03, drop_after_charge=0.03, cut_off=0.02)


async def caller(service, number, hang_ups, recalls):
    rng = random.Random(number)
    for _ in range(REQUESTS_EACH):
        query, top_n = rng.randrange(QUERIES), rng.choice([None, K, K, 2, 10])
        shape = {"path": "/rerank", "field": "texts"} if top_n is None else {"top_n": top_n}
        patience = rng.uniform(0, 0.2) if rng.random() < hang_ups else 60
        try:
            reply = await asyncio.wait_for(service.rerank(query, **shape), patience)
        except TimeoutError:
            continue
        if reply.status not in (424, 502, 503):
            check_ranking(reply, service.truth(query), top_n)
            count = top_n or K
            recalls.append(len(set(reply.indexes[:count]) & set(service.best(query, count))) / count)


@pytest.mark.slow
@pytest.mark.parametrize(("faults", "hang_ups"), [(FREE_FAULTS, 0), (ANY_FAULTS, 0.2)])
async def test_each_caller_gets_its_own_answer_and_the_bill_is_the_upstreams(faults, hang_ups):
    upstream = mock_reranker(logits(), latency=Latency(0.002))
    recalls = []
    async with serving(upstream, attribute={"attempts": 5}) as service:
        await service.learn()
        upstream.set_faults(faults)
        await asyncio.gather(*(caller(service, number, hang_ups, recalls) for number in range(CALLERS)))
        await asyncio.to_thread(service.reranker.wait)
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
        # The query is over once its requests are dropped, and it cannot send more after that.
        await until(lambda: service.reranker.bill.possibly_charged == 16)
        requests = (await service.status())["requests"]
        assert requests["hung_up"] == sum(requests.values()) == 1
    assert service.reranker.bill.cost == upstream.bill.cost == 16 < ROWS
