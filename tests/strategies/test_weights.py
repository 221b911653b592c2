"""Weights that change with each query."""

from functools import cache

import numpy as np
import pytest

from async_topk import (
    UB,
    Adaptive,
    ArgumentError,
    Attribute,
    Client,
    Exhaustive,
    MemoryCache,
    MPro,
    read_history,
)
from tests.strategies.adaptive.worlds import COSTS, WEIGHTS, attributes, fitted, queries

NAMES = [f"a{j}" for j in range(5)]
TODAY = queries(120, 1)


def sample(count, seed):
    draws = WEIGHTS * np.random.default_rng(seed).lognormal(0, 0.6, (count, 5))
    return [dict(zip(NAMES, row, strict=True)) for row in draws.tolist()]


@cache
def pooled():
    return Adaptive.fit(queries(100, 0), attributes(), 5, 0.9, weights=sample(300, 0))


def live(weights=WEIGHTS):
    def source(column):
        async def read(ids, context):
            return TODAY[context["query"]][ids, column]

        return read

    return [Attribute(NAMES[j], weights[j], COSTS[j], source(j), bounds=(-12, 12)) for j in range(5)]


async def ask(client, query, strategy, weights):
    result = await client.top_k(range(120), 5, strategy=strategy, context={"query": query}, weights=weights)
    scores = TODAY[query] @ [weights[name] for name in NAMES]
    assert [item.score for item in result.items] == pytest.approx(scores[result.ids])
    return result, len({*result.ids} & {*np.argsort(-scores)[:5]}) / 5


@pytest.mark.parametrize("strategy", [None, MPro(), UB(), Exhaustive()], ids=repr)
async def test_one_cache_serves_exact_answers_for_any_weights(strategy):
    async with Client(live(), cache=MemoryCache()) as client:
        for weights in sample(5, 1):
            result, recall = await ask(client, 0, strategy, weights | {"a0": -weights["a0"]})
            assert (recall, result.exact) == (1, True)
    assert client.bill.cost <= 120 * sum(COSTS)


async def test_one_plan_keeps_its_recall_over_the_weights_of_its_sample():
    async with Client(live()) as client:
        answers = [await ask(client, query, pooled(), own) for query, own in enumerate(sample(120, 1))]
    assert np.mean([recall for _, recall in answers]) >= 0.9
    assert np.mean([result.cost_fraction for result, _ in answers]) < 0.3
    assert np.mean([result.calibrated for result, _ in answers]) > 0.9


@pytest.mark.parametrize("weight", [100, -0.1])
async def test_a_weight_outside_the_sample_is_flagged(weight):
    async with Client(live()) as client:
        result, _ = await ask(client, 0, pooled(), dict(zip(NAMES, WEIGHTS, strict=True)) | {"a3": weight})
    assert not result.calibrated
    assert f"on attribute 'a3', not {weight}" in result.warnings[0]


async def test_an_attribute_that_no_past_query_weighed_is_still_read_for_the_winners():
    weights = [*WEIGHTS[:4], 0]
    strategy = Adaptive.fit(queries(40, 0), attributes(weights), 5, weights=[{"a0": 0.5}, {"a0": 2}])
    assert "a4" not in strategy.schedule
    async with Client(live(weights)) as client:
        result, _ = await ask(client, 0, strategy, dict(zip(NAMES, WEIGHTS, strict=True)))
    assert (result.stop_reason, result.calibrated) == ("complete", False)


async def test_recorded_history_keeps_the_weights(tmp_path):
    async with Client(live(), record=tmp_path / "past.jsonl") as client:
        for query, weights in enumerate(sample(30, 0)):
            await ask(client, query, Exhaustive(), weights)
        strategy = Adaptive.fit(read_history(tmp_path / "past.jsonl", live()), live(), 5, 0.9)
        assert (await ask(client, 50, strategy, sample(1, 0)[0]))[0].calibrated


async def test_a_plan_for_fixed_weights_refuses_others_before_spending():
    async with Client(live()) as client:
        with pytest.raises(ArgumentError, match="sample of weights"):
            await ask(client, 0, fitted(), sample(1, 0)[0])
    assert client.bill.cost == 0
