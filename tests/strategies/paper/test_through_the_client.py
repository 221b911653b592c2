import asyncio
from dataclasses import replace

import numpy as np
import pytest

from async_topk import PR, UB, Client, Limits, MPro
from async_topk._search.layout import Layout
from benchmarks.paper_sequential import sequential
from tests.strategies.driving import drive
from tests.strategies.paper.cases import plain_case

pytestmark = pytest.mark.looptime


def served(attributes, matrix, latencies, probes):
    def source_of(column):
        async def source(ids, context):
            probes.extend((row, column) for row in ids)
            await asyncio.sleep(latencies[column])
            return matrix[ids, column].tolist()

        return source

    return [replace(attribute, source=source_of(column)) for column, attribute in enumerate(attributes)]


@pytest.mark.parametrize("kind", [UB, MPro, PR])
async def test_one_shared_slot_gives_the_sequential_probes(kind):
    rng = np.random.default_rng(0)
    attributes, [past, matrix] = plain_case(rng, queries=2, limits=Limits(batch_size=1, concurrency=1))
    strategy, probes = kind.fit([past], attributes), []
    async with Client(served(attributes, matrix, [0.01] * 4, probes)) as client:
        await client.top_k(range(len(matrix)), k=4, strategy=strategy)
    assert probes == drive(strategy, Layout(attributes), matrix, 4, rng)[1]


@pytest.mark.parametrize("slow", range(5))
async def test_one_slow_endpoint_does_not_bring_waste(slow):
    extra_costs = []
    for seed in range(3):
        attributes, [matrix] = plain_case(np.random.default_rng(seed), rows=500, width=5)
        strategy = MPro(schedule=[attribute.name for attribute in attributes])
        latencies = [1 if column == slow else 0.01 for column in range(5)]
        async with Client(served(attributes, matrix, latencies, [])) as client:
            result = await client.top_k(range(len(matrix)), strategy=strategy)
        assert result.exact
        extra_costs.append(result.cost_fraction - sequential(strategy, Layout(attributes), matrix, 10).cost)
    assert np.mean(extra_costs) <= 0.05
