"""UB and MPro equal brute force, however replies arrive."""

import sys

import numpy as np
import pytest

from async_topk import PR, UB, Attribute, MPro
from async_topk._search.layout import Layout
from async_topk._search.search import FAILED
from tests.strategies.driving import brute_force, drive
from tests.strategies.paper.cases import awkward_case, plain_case


@pytest.mark.parametrize(
    "strategy", [MPro(), MPro(schedule="A", seed=3), UB(), UB(schedule="B", reorder=False)], ids=repr
)
def test_true_bounds_give_the_brute_force_answer(strategy):
    for seed in range(30):
        rng = np.random.default_rng(seed)
        attributes, served, filled = awkward_case(rng)
        layout, k = Layout(attributes), int(rng.choice([1, 3, 10, len(served)]))
        search, probes, _ = drive(strategy, layout, served, k, rng, withdraw=rng.choice([0, 0.3]))
        assert search.winners().tolist() == search.proven().tolist() == brute_force(layout, filled, k), seed
        assert search.open_rows() == 0
        assert all(layout.scorer.weights[list(layout.group_of[column])].any() for _, column in probes)


def test_winners_are_read_in_full_despite_failures_and_withdrawals():
    for seed in range(15):
        rng = np.random.default_rng(seed)
        attributes, served, filled = awkward_case(rng)
        layout = Layout(attributes)
        for strategy in (MPro(), UB(), PR.fit([filled], attributes, k=3, schedule="learned")):
            search, _, _ = drive(strategy, layout, served, 3, rng, withdraw=0.2, fail=0.1)
            winners = search.winners()
            assert len(set(winners.tolist())) == min(3, len(served))
            assert (search.state[winners][:, layout.scorer.weights != 0] >= FAILED).all()
            if (search.state == FAILED).any():
                assert not len(search.proven())


def test_values_outside_the_bounds_do_not_hang_the_search():
    rng = np.random.default_rng(0)
    attributes, [matrix] = plain_case(rng, rows=300)
    layout = Layout(attributes)
    for strategy in (MPro(), UB()):
        search, _, _ = drive(strategy, layout, matrix * 50, 5, rng)
        scores = layout.scores(matrix * 50)[search.winners()].tolist()
        assert len(scores) == 5
        assert scores == sorted(scores, reverse=True)


def test_bounds_that_overflow_rule_nothing_out():
    rng = np.random.default_rng(0)
    widest = (-sys.float_info.max, sys.float_info.max)
    layout = Layout([Attribute(f"a{j}", weight, bounds=widest) for j, weight in enumerate([2, -3, 4])])
    matrix = rng.normal(size=(200, 3))
    search, _, _ = drive(MPro(), layout, matrix, 5, rng)
    assert search.winners().tolist() == brute_force(layout, matrix, 5)


@pytest.mark.parametrize("strategy", [MPro(), UB(), UB(reorder=False)], ids=repr)
@pytest.mark.parametrize("k", [10, 6000])
def test_many_rows(strategy, k):
    rng = np.random.default_rng(k)
    attributes, [matrix] = plain_case(rng, rows=20_000, width=3)
    layout, matrix = Layout(attributes), matrix.round(1)
    search, _, _ = drive(strategy, layout, matrix, k, rng, withdraw=0.05)
    assert search.winners().tolist() == brute_force(layout, matrix, k)


@pytest.mark.parametrize("kind", [UB, MPro])
def test_bounds_from_history_prove_nothing(kind):
    rng = np.random.default_rng(0)
    attributes, [matrix] = plain_case(rng)
    layout = Layout(attributes)
    for k in (5, len(matrix)):
        search, _, _ = drive(kind.fit([matrix], attributes), layout, matrix, k, rng)
        assert search.winners().tolist() == brute_force(layout, matrix, k)
        assert not len(search.proven())


def test_with_no_weights_the_first_rows_win_for_nothing():
    attributes, matrix = [Attribute("a", 0), Attribute("b", 0)], np.random.default_rng(0).random((9, 2))
    for strategy in (MPro(), UB.fit([matrix], attributes), PR.fit([matrix], attributes, schedule="learned")):
        search, probes, _ = drive(strategy, Layout(attributes), matrix, 3, np.random.default_rng(0))
        assert (search.winners().tolist(), probes) == ([0, 1, 2], [])
        assert len(search.proven()) == (3 if strategy == MPro() else 0)
