import copy
import dataclasses
import json
import pickle

import numpy as np
import pytest

from async_topk import Adaptive, ArgumentError, Attribute
from async_topk._search.layout import Layout
from async_topk._search.matrices import past_queries
from async_topk._search.replay import replay
from async_topk._strategies.adaptive import calibration, training_set
from async_topk._strategies.adaptive.plan import Goal
from tests.strategies.adaptive.worlds import attributes, fitted, mean_outcome, queries
from tests.strategies.driving import brute_force, drive

LAYOUT = Layout(attributes())


@pytest.mark.slow
@pytest.mark.parametrize("target", [0.7, 0.9, 0.96])
def test_new_queries_get_the_recall_and_cost_that_were_expected(target):
    strategy = fitted(recall=target)
    cost, recall = mean_outcome(strategy, attributes(), queries(200, 1))
    assert strategy.promised
    assert target < strategy.expected_recall
    assert target - 0.03 <= recall <= target + 0.06
    assert cost == pytest.approx(strategy.expected_cost, rel=0.1)
    assert cost < 0.25


@pytest.mark.slow
def test_confidence_costs_more_and_needs_more_history():
    assert fitted(confidence=0.95).promised
    assert fitted(confidence=0.95).expected_cost > fitted().expected_cost
    assert not fitted(confidence=0.99999).promised
    assert fitted(confidence=0.99999).expected_recall > fitted().expected_recall


@pytest.mark.parametrize(
    "draw", [lambda rng: rng.binomial(10, 0.9, (80, 4000)) / 10, lambda rng: rng.random((80, 4000)) < 0.9]
)
def test_a_knob_that_only_just_reaches_the_target_is_rarely_passed_with_confidence(draw):
    recalls = draw(np.random.default_rng(0)).astype(float)
    assert calibration._proves(recalls, Goal(10, 0.9, 0.9, None)).mean() <= 0.1
    assert calibration._proves(recalls, Goal(10, 0.75, 0.9, None)).mean() > 0.5


@pytest.mark.parametrize("count", [1, 2, 8])
def test_a_short_history_works_and_says_that_it_is_an_estimate(count):
    strategy = Adaptive.fit(queries(count, 2, rows=300), attributes(), k=5, recall=0.9)
    cost, recall = mean_outcome(strategy, attributes(), queries(60, 3, rows=300))
    assert recall > 0.85
    assert cost < 0.25
    assert not strategy.promised
    assert "an estimate" in repr(strategy)
    assert strategy._caveats(LAYOUT, 300, 5) == [
        f"recall 0.9 is an estimate: a promise takes at least 19 past queries, and the fit used {count}"
    ]


@pytest.mark.parametrize(("rows", "recall"), [(1, 0.9), (5, 0.9), (120, 1)])
def test_everything_is_read_with_no_losers_to_learn_from_or_for_a_recall_of_1(rows, recall):
    strategy = Adaptive.fit(queries(1, 4, rows), attributes(), k=5, recall=recall)
    (matrix,) = queries(1, 5)
    outcome = replay(strategy, LAYOUT, matrix, 5)
    assert (outcome.winners.tolist(), outcome.cost_fraction) == (brute_force(LAYOUT, matrix, 5), 1)
    assert strategy.expected_cost == 1


def replaced(column, make):
    def change(matrix, rng):
        matrix[:, column] = make(matrix, rng)
        return matrix

    return change


AWKWARD = {
    "collinear": replaced(3, lambda matrix, rng: 2 * matrix[:, 0] - matrix[:, 1]),
    "constant": replaced(0, lambda matrix, rng: 0.1),
    "far from zero": replaced(0, lambda matrix, rng: matrix[:, 0] + 1e9),
    "mostly missing": replaced(2, lambda matrix, rng: np.where(rng.random(120) < 0.97, np.nan, 4)),
    "binary": lambda matrix, rng: (matrix > matrix.mean(axis=0) + 1).astype(float),
    "log-normal": lambda matrix, rng: np.exp(matrix) * np.sign(LAYOUT.scorer.weights),
    "Cauchy": replaced(0, lambda matrix, rng: matrix[:, 0] + rng.standard_cauchy(120)),
    "huge": lambda matrix, rng: matrix * 1e170,
    "tiny": lambda matrix, rng: matrix * 1e-170,
}


@pytest.mark.slow
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_attributes_keep_the_recall_and_a_saving(name):
    rng = np.random.default_rng(0)
    matrices = [AWKWARD[name](matrix, rng) for matrix in queries(100, 6)]
    strategy = Adaptive.fit(matrices[:40], attributes(), k=5, recall=0.9)
    cost, recall = mean_outcome(strategy, attributes(), np.nan_to_num(matrices[40:]))
    assert recall > 0.85
    assert cost < 0.45


@pytest.mark.slow
@pytest.mark.parametrize("count", [1, 25])
def test_more_attributes_than_rows(count):
    rng = np.random.default_rng(0)
    given = attributes(rng.uniform(0.2, 1, 40).tolist(), rng.uniform(1, 9, 40).tolist())
    matrices = rng.normal(size=(count + 40, 25, 1)) + rng.normal(size=(count + 40, 25, 40))
    cost, recall = mean_outcome(
        Adaptive.fit(matrices[:count], given, k=3, recall=0.9), given, matrices[count:], 3
    )
    assert recall > 0.85
    assert cost < (0.5 if count > 1 else 1.01)


def test_free_attributes_come_first_and_one_of_zero_weight_is_read_only_as_a_predictor():
    given = attributes(weights=[0, 0, 1, 1, 0.1], costs=[0.1, 0.1, 30, 30, 0])
    matrices = np.array(queries(30, 7))
    matrices[..., 0] = np.random.default_rng(0).normal(size=(30, 120))
    assert Adaptive.fit(matrices, given, k=5).schedule[:2] == ("a4", "a1")
    assert "a0" not in Adaptive.fit(matrices, given, k=5).schedule


@pytest.mark.parametrize(
    ("weights", "costs"), [([0] * 5, [1] * 5), ([1] * 5, [0] * 5), ([0, 0, 1, 0, 0], [9] * 5)]
)
def test_scores_with_nothing_to_save_are_answered_exactly(weights, costs):
    given = attributes(weights, costs)
    strategy = Adaptive._from_json(Adaptive.fit(queries(3, 8), given, k=5)._to_json())
    (matrix,) = queries(1, 9)
    for budget in (np.inf, 1e9):
        outcome = replay(strategy, Layout(given), matrix, 5, budget=budget)
        assert outcome.winners.tolist() == brute_force(Layout(given), matrix, 5)


def test_rows_that_are_all_alike_win_in_the_order_given():
    strategy = Adaptive.fit(np.ones((3, 30, 5)), attributes(), k=5)
    assert replay(strategy, LAYOUT, np.ones((30, 5)), 5).winners.tolist() == [0, 1, 2, 3, 4]


def test_fitting_is_repeatable_and_reports_progress():
    seen = []
    again = Adaptive.fit(queries(100, 0), attributes(), k=5, recall=0.9, progress=seen.append)
    assert again == fitted() != fitted(recall=0.7)
    assert len(seen) > 2
    assert seen == sorted(seen)
    assert seen[-1] == 1


def test_a_huge_history_is_sampled(monkeypatch):
    monkeypatch.setattr(training_set, "_MOST_ROWS", 1000)
    for history, sizes in [(queries(50, 0), [120] * 8), (queries(2, 0, rows=5000), [1000])]:
        sample = training_set.bounded_sample(past_queries(history, LAYOUT)[0], 5)
        assert [len(query.values) for query in sample] == sizes


@pytest.mark.parametrize(
    "copied",
    [
        lambda s: pickle.loads(pickle.dumps(s)),
        lambda s: Adaptive._from_json(json.loads(json.dumps(s._to_json(), allow_nan=False))),
    ],
)
def test_a_copy_makes_the_same_decisions(copied):
    strategies = fitted(), copied(fitted())
    assert len(set(strategies)) == 1
    for matrix in queries(3, 10):
        for budget in (np.inf, 400):
            probes = [
                drive(s, LAYOUT, matrix, 5, np.random.default_rng(0), budget=budget)[1] for s in strategies
            ]
            assert probes[0] == probes[1]
    with pytest.raises(dataclasses.FrozenInstanceError):
        strategies[1].recall = 0.5


@pytest.mark.parametrize(
    "damage", [lambda part: part[1:], lambda part: [99] * len(part) + [0], lambda part: None]
)
def test_every_damaged_part_of_a_saved_plan_is_refused(damage):
    saved = fitted()._to_json()
    for key, part in saved["plan"].items():
        damaged = copy.deepcopy(saved)
        damaged["plan"][key] = damage(part if isinstance(part, list) else [part, part])
        with pytest.raises((ValueError, TypeError)):
            Adaptive._from_json(damaged)


@pytest.mark.parametrize(
    "options",
    [
        {"k": 0},
        {"recall": 0},
        {"recall": 95},
        {"confidence": 1},
        {"confidence": -1},
        {"max_rounds": 0},
        {"progress": 3},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ArgumentError, match=next(iter(options))):
        Adaptive.fit(queries(1, 0), attributes(), **options)


def test_other_weights_are_refused():
    with pytest.raises(ArgumentError, match=r"weight 1\.0 for attribute 'a0'"):
        fitted()._check(Layout([Attribute("a0", 2.0), *attributes()[1:]]))
