import numpy as np
import pytest

from async_topk import PR, UB, Attribute, MPro
from async_topk._search.layout import Layout
from async_topk._search.replay import replay
from tests.strategies.driving import brute_force, drive
from tests.strategies.paper.cases import awkward_case, plain_case


@pytest.mark.parametrize("seed", range(25))
def test_a_budget_of_exactly_the_ordinary_cost_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    if seed % 5:
        attributes, served, filled = awkward_case(rng)
    else:
        attributes, [served, filled] = plain_case(rng, rows=400, queries=2)
    layout = Layout(attributes)
    for strategy in (MPro(), UB(), PR.fit([filled], attributes, k=3)):
        ordinary, probes, cost = drive(strategy, layout, served, 3, np.random.default_rng(0))
        capped, capped_probes, _ = drive(strategy, layout, served, 3, np.random.default_rng(0), budget=cost)
        assert capped.done
        assert capped_probes == probes
        assert capped.proven().tolist() == ordinary.proven().tolist()


@pytest.mark.parametrize("seed", range(25))
def test_a_tight_budget_is_kept_and_proves_nothing_false(seed):
    rng = np.random.default_rng(seed)
    attributes, served, filled = awkward_case(rng)
    layout = Layout(attributes)
    for share in (0.02, 0.3, 0.6):
        budget = share * layout.prices.full_cost(len(served))
        search, _, cost = drive(MPro(), layout, served, 3, rng, budget=budget, withdraw=0.1)
        assert cost <= budget * (1 + 1e-9)
        assert len(set(search.winners().tolist())) == min(3, len(served))
        proven = search.proven().tolist()
        assert proven == brute_force(layout, filled, 3)[: len(proven)]
        assert search.done == (len(proven) == min(3, len(served)))


@pytest.mark.parametrize(("budget", "recall"), [(150, 0.4), (550, 0.8)])
def test_money_that_cannot_finish_goes_where_it_matters(budget, recall):
    """By schedule D it would all go to two attributes that hardly vary."""
    layout = Layout(
        [
            Attribute("a", 1, 1, bounds=(0, 1)),
            Attribute("b", 1, 8, bounds=(0, 1)),
            Attribute("c", 0.1, 1, bounds=(0, 10)),
        ]
    )
    matrix = np.random.default_rng(0).random((200, 3)) * [0.01, 0.01, 10]
    outcome = replay(MPro(), layout, matrix, 10, budget=budget)
    assert not outcome.done
    assert 0.9 * budget < outcome.cost <= budget
    assert outcome.recall >= recall


def test_a_budget_just_short_of_the_ordinary_cost_can_still_prove_the_answer():
    finished = 0
    for seed in range(10):
        attributes, [matrix] = plain_case(np.random.default_rng(seed), rows=120)
        layout = Layout(attributes)
        outcome = replay(MPro(), layout, matrix, 10, budget=replay(MPro(), layout, matrix, 10).cost - 0.05)
        finished += outcome.done
        assert outcome.recall >= 0.9
    assert finished
