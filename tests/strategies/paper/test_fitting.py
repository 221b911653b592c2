"""The fast fits against slow transcriptions of the paper, and against replays."""

import math
from dataclasses import replace

import numpy as np
import pytest

from async_topk import PR, UB, ArgumentError, Attribute, Field, MPro
from async_topk._search.layout import Layout
from async_topk._search.replay import replay
from async_topk._strategies.paper import alpha, estimators
from benchmarks.paper_sequential import sequential
from benchmarks.workloads import random_workload
from tests.strategies.paper import literal
from tests.strategies.paper.cases import plain_case

IN_ORDER = ["a0", "a1", "a2", "a3"]


def as_lists(matrices, attributes):
    return (
        [matrix.tolist() for matrix in matrices],
        [a.weight for a in attributes],
        [a.cost for a in attributes],
    )


def mean_measures(strategy, attributes, matrices, k):
    return np.mean([sequential(strategy, Layout(attributes), matrix, k) for matrix in matrices], axis=0)


@pytest.mark.parametrize("widest_block", [500, 0.5])
@pytest.mark.parametrize("shape", ["normal", "tied", "heavy"])
def test_the_smoother_equals_the_kernel_sums(shape, widest_block, monkeypatch):
    monkeypatch.setattr(estimators, "_WIDEST_BLOCK", widest_block)
    rng = np.random.default_rng(0)
    draws = rng.normal(size=150)
    prefixes = {"normal": draws, "tied": draws.round(), "heavy": np.exp(2 * draws)}[shape]
    scores = prefixes + rng.normal(size=150)
    expected = literal.kernel_estimates(prefixes.tolist(), scores.tolist())
    np.testing.assert_allclose(estimators.smooth(prefixes, scores), expected, rtol=1e-7, atol=1e-6)


def test_the_smoother_survives_a_far_outlier_and_a_large_offset():
    prefixes = np.append(np.zeros(99_999), 1.0)
    means, deviations = estimators.smooth(prefixes, 1e9 + np.append(np.arange(99_999) % 3, 50))
    np.testing.assert_allclose(means[[0, -1]] - 1e9, [1, 50], atol=1e-5)
    np.testing.assert_allclose(deviations[[0, -1]], [math.sqrt(2 / 3), 0], atol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_alpha_is_the_best_of_q(seed):
    attributes, matrices = plain_case(np.random.default_rng(seed), queries=seed % 3 + 1)
    reorder = seed % 2 == 0
    measured = literal.measured_candidates(*as_lists(matrices, attributes), 4, reorder)
    affordable = float(np.median([cost for _, _, cost in measured]))
    goals = [
        ({}, min(measured, key=lambda got: math.hypot(1 - got[1], got[2]))),
        ({"min_accuracy": 0.9}, min((got for got in measured if got[1] >= 0.9), key=lambda got: got[2])),
        (
            {"max_cost": affordable + 1e-9},
            max(
                (got for got in measured if got[2] <= affordable), key=lambda got: (round(got[1], 9), -got[2])
            ),
        ),
    ]
    for goal, (_, accuracy, cost) in goals:
        strategy = PR.fit(matrices, attributes, k=4, schedule=IN_ORDER, reorder=reorder, **goal)
        got = mean_measures(strategy, attributes, matrices, 4)
        if "max_cost" in goal and strategy.alpha > max(measured)[0]:
            assert got[0] >= accuracy - 1e-9
            assert got[1] <= cost
        else:
            assert got == pytest.approx([accuracy, cost])
            assert any(strategy.alpha == pytest.approx(each, rel=1e-6) for each, _, _ in measured)


def test_zooming_in_on_many_candidates_loses_next_to_nothing(monkeypatch):
    _, attributes, train, *_ = random_workload(0, rows=60, width=4, train=16)
    distances = []
    for most in (alpha._TRY_ALL_UP_TO, 1000):
        monkeypatch.setattr(alpha, "_TRY_ALL_UP_TO", most)
        accuracy, cost = mean_measures(PR.fit(train, attributes), attributes, train, 10)
        distances.append(math.hypot(1 - accuracy, cost))
    assert distances[1] <= distances[0] <= distances[1] + 0.005


def test_a_cost_out_of_reach_is_refused_with_the_least_cost():
    attributes = [Attribute("a", 2), Attribute("b", 1)]
    with pytest.raises(ArgumentError, match=r"max_cost=0.5 is out of reach.* 0\.550"):
        PR.fit([np.random.default_rng(0).random((100, 2))], attributes, max_cost=0.5)


@pytest.mark.parametrize("seed", range(6))
def test_the_learned_schedule_is_algorithm_2(seed):
    attributes, matrices = plain_case(np.random.default_rng(seed), rows=30, width=5, queries=seed % 2 + 1)
    expected = literal.learned_schedule(*as_lists(matrices, attributes), 3)
    assert PR.fit(matrices, attributes, k=3, schedule="learned").schedule == tuple(f"a{j}" for j in expected)


@pytest.mark.parametrize("seed", range(8))
def test_worked_out_runs_equal_sequential_replays(seed):
    """Coarse values tie, and a short history gives bounds that do not hold."""
    attributes, [past, matrix] = plain_case(np.random.default_rng(seed), rows=50, queries=2)
    if seed % 2:
        attributes = [replace(attribute, weight=np.sign(attribute.weight)) for attribute in attributes]
        past, matrix = past.round(), matrix.round()
    layout, reorder = Layout(attributes), seed % 4 < 2
    for strategy in (
        MPro(),
        MPro.fit([past[:3]], attributes),
        UB(reorder=reorder),
        UB.fit([past[:3]], attributes, reorder=reorder),
        PR.fit([past], attributes, k=4, reorder=reorder),
    ):
        outcome = replay(strategy, layout, matrix, 4, sequential=True)
        assert sequential(strategy, layout, matrix, 4) == pytest.approx(
            (outcome.recall, outcome.cost_fraction)
        )


@pytest.mark.slow
def test_pr_is_cheap_and_accurate_on_the_papers_random_data():
    trials = [random_workload(seed) for seed in range(200)]
    measures = [mean_measures(PR.fit(w.train, w.attributes), w.attributes, w.test, 10) for w in trials]
    accuracy, cost = np.mean(measures, axis=0)
    assert cost <= 0.25
    assert accuracy >= 0.80


@pytest.mark.parametrize("schedule", ["D", "learned"])
@pytest.mark.parametrize("constant", [[], [0], [1, 2], [0, 1, 2]])
@pytest.mark.parametrize("rows", [1, 3, 60])
def test_degenerate_history_keeps_its_own_winners(schedule, constant, rows):
    attributes = [Attribute("a", 3), Attribute("b", -2), Attribute("c", 1), Attribute("unused", 0)]
    matrix = np.random.default_rng(0).random((rows, 4)) + 1e6
    matrix[:, constant] = 0.1
    strategy = PR.fit([matrix], attributes, k=5, schedule=schedule, min_accuracy=1)
    assert replay(strategy, Layout(attributes), matrix, 5, sequential=True).recall == 1
    assert PR._from_json(strategy._to_json()) == strategy


def test_alpha_0_reads_every_row_and_alpha_1_only_k():
    attributes, [matrix] = plain_case(np.random.default_rng(0))
    layout = Layout([replace(attribute, cost=1) for attribute in attributes])
    for given, cells in ((0, 40 * 4), (1, 40 + 5 * 3)):
        strategy = PR.fit([matrix], attributes, alpha=given)
        assert replay(strategy, layout, matrix, 5, sequential=True).cost == cells
        assert replay(strategy, layout, matrix, 5).done


def test_a_fit_serves_attributes_that_have_since_come_to_share_a_request():
    async def several(ids, context):
        raise AssertionError("replays do not call sources")

    attributes, [matrix] = plain_case(np.random.default_rng(0), rows=200)
    strategy = PR.fit([matrix], attributes, schedule=IN_ORDER, min_accuracy=1)
    for column in (0, 2):
        attributes[column] = replace(attributes[column], source=Field(several, f"a{column}"))
    outcome = replay(strategy, Layout(attributes), matrix, 10, sequential=True)
    assert outcome.recall == 1
    assert outcome.cost_fraction < 1
    assert PR.fit([matrix], attributes, schedule=IN_ORDER).schedule == ("a0", "a2", "a1", "a3")


def test_progress_rises_to_one():
    attributes, matrices = plain_case(np.random.default_rng(0), queries=3)
    seen = []
    PR.fit(matrices, attributes, schedule="learned", progress=seen.append)
    assert len(seen) > 10
    assert seen == sorted(seen)
    assert seen[0] > 0
    assert seen[-1] == 1
