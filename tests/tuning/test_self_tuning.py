"""SelfTuning on steady traffic, and when its settings change."""

import pickle
import threading

import numpy as np
import pytest

from async_topk import (
    ArgumentError,
    Attribute,
    Client,
    MemoryCache,
    SelfTuning,
    evaluate,
    load_strategy,
)
from async_topk._tuning import policy
from async_topk._tuning.archive import Archive
from tests.tuning.world import FULL, ROWS, ask, attributes, bill, matrix, read_in_full, run, said


@pytest.mark.slow
async def test_it_learns_estimates_and_then_promises_and_its_status_has_the_whole_bill(strategy):
    assert strategy.status().phase == "learning"
    results, recalls = await run(strategy, 300)
    assert all(result.exact and result.recorded for result in results[:5])
    pruned = [result for result in results if not result.exact]
    assert not pruned[0].calibrated
    assert "estimate" in pruned[0].warnings[0]
    assert pruned[-1].calibrated
    assert read_in_full(results[-100:]) < read_in_full(results[5:105]) < 25
    assert recalls.mean() >= 0.9

    status, cost = pickle.loads(pickle.dumps(strategy)).status(), sum(result.cost for result in results)
    assert (status.phase, status.queries, status.history) == ("promised", 300, read_in_full(results))
    assert (status.cost, status.saved, status.reason) == (cost, 300 * FULL - cost, None)
    assert status.audits == sum(result.audited_recall is not None for result in results)
    assert cost < 0.3 * 300 * FULL


async def test_the_audited_recall_is_that_of_the_current_plan(strategy):
    expected, recalls, checked = None, [], 0
    for seed in range(40):
        [result], _ = await run(strategy, 1, seed=seed)
        status = strategy.status()
        if status.expected_cost != expected:
            expected, recalls = status.expected_cost, []
        elif result.audited_recall is not None:
            recalls.append(result.audited_recall)
            checked += 1
        assert status.audited_recall == (pytest.approx(np.mean(recalls)) if recalls else None)
    assert checked >= 2


async def test_with_no_folder_it_learns_in_memory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    strategy = SelfTuning(None, recall=0.9)
    results, _ = await run(strategy, 20)
    assert strategy.status().phase == "estimating"
    assert read_in_full(results) == sum(result.recorded for result in results) < 12
    assert list(tmp_path.iterdir()) == []


@pytest.mark.slow
async def test_with_no_shift_it_does_not_start_over_and_its_folder_stays_bounded(strategy, monkeypatch):
    monkeypatch.setattr(policy, "_MOST_RECORDS", 40)
    strategy = SelfTuning(strategy._root, recall=0.9)
    results, recalls = await run(strategy, 5000)
    assert strategy.status().restarts == 0
    assert recalls.mean() >= 0.9
    assert 100 < read_in_full(results) < 250
    assert len(list(strategy._root.rglob("*.json*"))) <= 40 + 5


@pytest.mark.parametrize(
    "options",
    [{"given": attributes(cost=3)}, {"given": attributes(weight=2)}, {"score": lambda x: x[:, 2] ** 3}],
    ids=["price", "weight", "model"],
)
async def test_new_prices_weights_and_models_reuse_the_history(tuned, options):
    before = set(tuned._root.glob("*/plan-*.json"))
    results, recalls = await run(tuned, 8, **options)
    assert sum(result.exact for result in results) <= 3
    assert recalls.mean() > 0.8
    assert set(tuned._root.glob("*/plan-*.json")) - before


async def test_queries_with_weights_of_their_own_are_learned_from(tuned):
    results, _ = await run(tuned, 20, seed=1, weights={"first": 0.1})
    assert results[0].exact
    assert read_in_full(results[10:]) <= 2


async def test_a_changed_attribute_starts_afresh_and_keeps_the_old_files(tuned):
    before = {path: path.read_bytes() for path in tuned._root.rglob("*.json*")}
    results, _ = await run(tuned, 3, given=attributes(version="2"))
    assert (read_in_full(results), tuned.status().phase, tuned.status().history) == (3, "learning", 3)
    assert "3 of the 5 queries" in tuned.status().reason
    assert before == {path: path.read_bytes() for path in before}


async def test_a_fit_delays_no_query_and_a_failed_one_keeps_the_plan(tuned, monkeypatch):
    release = threading.Event()

    def failing(*arguments, **options):
        release.wait(60)
        raise MemoryError

    monkeypatch.setattr(Archive, "fit", failing)
    rng = np.random.default_rng(0)
    async with Client(attributes(cost=3)) as client:
        during = [(await ask(client, tuned, matrix(rng)))[0] for _ in range(5)]
    release.set()
    tuned.wait()
    after, _ = await run(tuned, 1, given=attributes(cost=3), seed=1)
    assert sum(result.exact for result in [*during, *after]) <= 1
    assert said(after, "fitting failed") == 1
    assert "MemoryError" in tuned.status().warnings[0]


async def test_goals_share_the_history_and_keep_their_own_plans_and_counts(tuned):
    costs = dict.fromkeys((4, 6, 8), 0)
    for number, k in enumerate([*costs] * 4):
        [result], _ = await run(SelfTuning(tuned._root, k, 0.9), 1, seed=number, k=k)
        costs[k] += result.cost
    for k, cost in costs.items():
        status = SelfTuning(tuned._root, k, 0.9).status()
        assert (status.phase, status.queries, status.cost) == ("promised", 4, cost)
        assert cost < 3 * FULL
    assert tuned.status().queries == 19
    unused = SelfTuning(tuned._root, 5, 0.9).status()
    assert (unused.phase, unused.queries, unused.expected_recall) == ("learning", 0, None)
    assert "k=4 at 0.9" in unused.reason


@pytest.mark.parametrize("noise", [0, 1e-3])
async def test_copies_of_one_query_count_once(strategy, noise):
    rng = np.random.default_rng(0)
    query = matrix(rng)
    results, _ = await run(strategy, 25, change=lambda values: query + noise * values)
    assert sum(result.recorded for result in results) == 1
    assert (strategy.status().phase, strategy.status().history) == ("learning", 1)
    assert "copy" in strategy.status().reason
    results, _ = await run(strategy, 10)
    assert strategy.status().phase == "estimating"


def from_table(column):
    async def source(ids, context):
        return matrix(np.random.default_rng(context["query"]))[ids, column]

    return source


@pytest.mark.parametrize("case", ["cache", "priced predictor", "bounds"])
async def test_saved_is_what_a_client_with_no_strategy_and_no_predictors_pays_more(strategy, case):
    bounds = {"bounds": (-5, 5)} if case == "bounds" else {}
    scored = [Attribute("expensive", 1, 10, from_table(2), **bounds)]
    if case == "bounds":
        scored = [
            Attribute("cheap", 1, 1, from_table(0), **bounds),
            Attribute("minor", 0.1, 10, from_table(2), **bounds),
        ]
    predictor = Attribute("predictor", 0, 1, from_table(0), **bounds)
    queries = np.random.default_rng(0).integers(15, size=50).tolist() if case == "cache" else range(25)

    async def paid(given, tuning):
        async with Client(given, cache=MemoryCache() if case == "cache" else None) as client:
            for query in queries:
                await client.top_k(range(ROWS), strategy=tuning, context={"query": query})
                strategy.wait()
        return client.bill.cost

    plain, with_tuning = await paid(scored, None), await paid([predictor, *scored], strategy)
    assert strategy.status().cost == with_tuning
    assert strategy.status().saved == pytest.approx(plain - with_tuning, abs=0.1 * plain * (case == "bounds"))


async def test_it_buys_no_predictors_for_queries_that_it_cannot_learn_from(strategy):
    given = [Attribute("predictor", 0, 1, from_table(0)), Attribute("expensive", 1, 10, from_table(2))]
    async with Client(given) as client:
        results = [await client.top_k(range(n), 3, strategy=strategy, context={"query": n}) for n in (0, 8)]
    assert results[1].ids == np.argsort(-matrix(np.random.default_rng(8))[:8, 2])[:3].tolist()
    assert results[1].exact
    assert (strategy.status().cost, strategy.status().saved) == (80, 0)
    assert "no more candidates" in strategy.status().reason


async def test_its_plan_can_be_saved_but_it_cannot_be_evaluated(tuned, tmp_path):
    tuned.save(tmp_path / "plan.json")
    assert load_strategy(tmp_path / "plan.json").expected_cost == tuned.status().expected_cost
    with pytest.raises(ArgumentError, match="no plan yet"):
        SelfTuning(None).save(tmp_path / "none.json")
    with pytest.raises(ArgumentError, match="only in a client"):
        evaluate(tuned, [np.zeros((20, 3))], attributes())


async def test_it_starts_from_recorded_history(strategy, tmp_path):
    rng = np.random.default_rng(1)
    past = [matrix(rng) for _ in range(20)]
    assert strategy.learn_from([*past, past[0], past[1][:5]], attributes()) == 20
    assert strategy.status().phase == "promised"
    results, recalls = await run(SelfTuning(strategy._root, recall=0.9), 10)
    assert bill(results) < 0.4
    assert recalls.mean() > 0.85
    with pytest.raises(ArgumentError, match="width 3"):
        strategy.learn_from([np.zeros((20, 2))], attributes())
