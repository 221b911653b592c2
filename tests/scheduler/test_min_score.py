"""With `min_score`, at most k items come back and none is under it, whatever the strategy."""

import math
import pickle
from statistics import fmean

import numpy as np
import pytest

from async_topk import PR, ArgumentError, Cascade, Client, Exhaustive, MPro, Sample
from async_topk._search.replay import recall_of
from tests.scheduler.services import FULL_COST, ROWS, WEIGHTS, K, Services, ask, fitted, matrix_of

pytestmark = pytest.mark.looptime

STRATEGIES = {
    "exhaustive": Exhaustive,
    "mpro": MPro,
    "pr": lambda: PR.fit([matrix_of(n) for n in range(1000, 1005)], Services().attributes(), K),
    "sample": lambda: Sample(0.5),
    "cascade": lambda: Cascade(["a0", "a1"], 20),
    "adaptive": lambda: fitted("adaptive"),
    "unranked": lambda: fitted("adaptive", ranked=False),
}


@pytest.mark.parametrize("name", STRATEGIES)
async def test_only_true_scores_that_reach_it_come_back(name):
    strategy, recalls, sizes = STRATEGIES[name](), [], set()
    async with Client(Services().attributes(bounds=(-6, 6))) as client:
        for number, least in enumerate([-math.inf if name != "unranked" else -9, 2.0, 2.5, 9.0] * 4):
            scores = matrix_of(number) @ WEIGHTS
            result = await ask(client, number, strategy=strategy, min_score=least)
            assert [item.score for item in result.items] == pytest.approx(scores[result.ids])
            assert all(scores[result.ids] >= least)
            best = [row for row in np.argsort(-scores)[:K].tolist() if scores[row] >= least]
            assert result.exact == (name in ("exhaustive", "mpro"))
            assert not result.exact or result.ids == best
            recalls.append(len(set(best) & set(result.ids)) / len(best) if best else 1)
            assert recall_of(np.array(result.ids, int), scores, K, least) == recalls[-1]
            sizes.add(len(result.ids))
    assert {0, K} < sizes
    assert fmean(recalls) >= (0.9 if name != "sample" else 0.4)


@pytest.mark.parametrize("limit", [{"budget": 0.02 * FULL_COST}, {"timeout": 0.01}, {"budget": 0}])
async def test_a_query_that_is_cut_short_returns_no_guess_under_it(limit):
    async with Client(Services().attributes()) as client:
        result = await ask(client, 0, strategy=fitted("adaptive"), min_score=2.2, **limit)
    assert result.stop_reason != "complete"
    assert len(result.items) < K
    assert all(item.score >= 2.2 for item in result.items)
    assert result.warnings or result.items


async def test_an_empty_answer_explains_itself_and_streams():
    async with Client(Services().attributes(), audit=1) as client:
        stream = client.stream(range(ROWS), K, strategy=fitted("adaptive"), context={"query": 0}, min_score=9)
        snapshots = [snapshot async for snapshot in stream]
    assert all(snapshot.items == snapshot.proven == [] for snapshot in snapshots)
    result = pickle.loads(pickle.dumps(snapshots[-1].result))
    assert result.audited_recall == 1
    assert (result.explain(3).verdict, result.explain(3).threshold) == ("outscored", 9)


@pytest.mark.parametrize("least", [math.nan, math.inf, "0.5", True])
async def test_a_minimum_that_is_no_number_is_refused_before_anything_is_bought(least):
    async with Client(Services().attributes()) as client:
        with pytest.raises(ArgumentError, match="min_score"):
            await ask(client, 0, min_score=least)
    assert client.bill.requests == 0
