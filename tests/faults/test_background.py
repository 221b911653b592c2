"""Seeded days of a busy client that audits afterwards, with faults, limits and callers that leave."""

import asyncio
import random
from collections import Counter

import numpy as np
import pytest

from async_topk import Client, Exhaustive, Limits, MemoryCache, RetryPolicy, TransientError
from async_topk._scheduler import background
from async_topk._scheduler.arguments import QUERY_KEYS, Call
from async_topk._scheduler.tuner import Choice, Receipt, Tuner
from tests.faults.test_schedules import SEEDS
from tests.scheduler.services import FULL_COST, ROWS, WEIGHTS, K, Services, fitted, matrix_of
from tests.scheduler.world import other_tasks

pytestmark = pytest.mark.looptime


class RandomTuner(Tuner):
    def __init__(self, rng):
        self.rng, self.choices, self.observed = rng, [], Counter()

    async def _choose(self, setup, problem):
        plan, doubt = fitted("adaptive"), self.rng.choice([None, "in doubt"])
        self.choices.append(
            self.rng.choice([Choice(Exhaustive()), Choice(plan), Choice(plan, True, (), doubt)])
        )
        return self.choices[-1]

    async def _observe(self, setup, observation):
        self.observed[id(observation.choice)] += 1
        return Receipt()

    async def _close(self, setup):
        pass


class FlakyServices(Services):
    """A refusal is free. Any other request is charged as it arrives."""

    def __init__(self, rng):
        super().__init__(lambda *request: rng.uniform(0.01, 0.05))
        self.rng, self.refusals = rng, rng.choice([0, 0.1])

    def source(self, column):
        read = super().source(column)

        async def flaky(ids, context):
            if self.rng.random() < self.refusals:
                raise TransientError("busy", may_be_charged=False)
            return await read(ids, context)

        return flaky


@pytest.mark.parametrize("seed", SEEDS[: max(len(SEEDS) // 10, 1)])
async def test_every_query_is_billed_and_reported_once(seed, monkeypatch):
    monkeypatch.setattr(background, "_LONGEST_LAG", 6)
    monkeypatch.setattr(background, "_LONGEST_LAG_IN_DOUBT", 2)
    rng = random.Random(seed)
    services, tuner = FlakyServices(rng), RandomTuner(rng)
    limits = Limits(batch_size=rng.choice([30, 100]), concurrency=rng.choice([1, 2, 8]))
    attributes = services.attributes(limits=limits, retry=RetryPolicy(attempts=2), version="1")
    cache = rng.choice([None, MemoryCache()])

    async def caller():
        for _ in range(8):
            number, budget = rng.randrange(20), rng.choice([None, 0.4 * FULL_COST])
            stated = {"ids": range(ROWS), "k": K, "strategy": tuner, "context": {"query": number}}
            stated |= {"budget": budget, "timeout": rng.choice([None, None, 0.3]), "on_error": "degrade"}
            query = client._top_k(Call(**dict.fromkeys(QUERY_KEYS) | stated), rng.choice([0, 1]))
            try:
                result = await asyncio.wait_for(query, rng.choice([None, None, rng.uniform(0.001, 0.2)]))
            except TimeoutError:
                continue
            assert result.cost <= (budget or np.inf)
            for item in result.items:
                assert item.estimated or item.score == pytest.approx(matrix_of(number)[item.id] @ WEIGHTS)

    async with Client(attributes, cache=cache, background_allowance=rng.choice([0.3, 1])) as client:
        await asyncio.gather(*(caller() for _ in range(5)))
        if rng.random() < 0.5:
            await client.wait()
            assert all(pool.free == limits.concurrency for pool in client._runtime.dispatcher.pools)
    assert client.bill.cost == pytest.approx(services.bill)
    assert [tuner.observed[id(choice)] for choice in tuner.choices] == [1] * len(tuner.choices)
    assert not other_tasks()
