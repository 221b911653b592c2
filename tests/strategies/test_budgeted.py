import math

import numpy as np
import pytest

from async_topk import Attribute, Exhaustive, Field, Limits
from async_topk._search.layout import Layout
from async_topk._search.replay import replay
from async_topk._search.search import UNREAD
from async_topk._strategies.budgeted import BudgetSearch
from async_topk._strategies.exhaustive import ExhaustiveSearch
from tests.strategies.driving import brute_force, drive


class Thrift(Exhaustive):
    def _start(self, layout, rows, k, budget=math.inf):
        return BudgetSearch(layout, rows, k, budget)


class InOrder(Exhaustive):
    def _start(self, layout, rows, k, budget=math.inf):
        return ExhaustiveSearch(layout, rows, k, budget)


async def _view(ids, context):
    raise AssertionError("never called")


def awkward_case(rng):
    """Signed and zero weights, free attributes, request prices, a group, ties and a constant column."""
    width, rows = rng.integers(1, 7), rng.integers(1, 80)
    shared = Limits(batch_size=int(rng.integers(1, 30)), concurrency=int(rng.integers(1, 4)))
    attributes = [
        Attribute(
            f"a{j}",
            rng.choice([0, 1, -2, 0.3]),
            rng.choice([0, 0.1, 1, 7]),
            Field(_view, f"a{j}") if rng.random() < 0.3 else None,
            request_cost=rng.choice([0, 0, 5]),
            limits=shared,
        )
        for j in range(width)
    ]
    matrix = rng.standard_normal((rows, width)).round(rng.integers(3))
    matrix[:, rng.integers(width)] *= rng.integers(2)
    return Layout(attributes), matrix, int(rng.integers(1, 12))


@pytest.mark.parametrize("seed", range(60))
def test_spends_the_budget_and_no_more(seed):
    rng = np.random.default_rng(seed)
    layout, matrix, k = awkward_case(rng)
    budget = rng.random() * layout.prices.full_cost(len(matrix))
    search, _, cost = drive(Thrift(), layout, matrix, k, rng, budget=budget, withdraw=0.1, fail=0.05)
    assert cost <= budget + 1e-9
    assert len(set(search.winners())) == min(k, len(matrix))
    unread = np.flatnonzero((search.state == UNREAD).any(axis=0) & (layout.scorer.weights != 0))
    assert not layout.prices.affordable(budget - cost - 1e-9)[unread].any()
    assert not (search.done and len(unread))


@pytest.mark.parametrize("seed", range(20))
def test_is_exact_when_the_money_lasts(seed):
    rng = np.random.default_rng(seed)
    layout, matrix, k = awkward_case(rng)
    search, _, _ = drive(Thrift(), layout, matrix, k, rng, withdraw=0.2)
    assert search.done
    assert search.winners().tolist() == brute_force(layout, matrix, k)


@pytest.mark.parametrize("share", [0.04, 0.2, 0.5])
def test_beats_sampling_and_reading_in_order(share):
    rng = np.random.default_rng(0)
    # The weights are equal, so only the replies can show which attributes matter.
    layout = Layout([Attribute(f"a{j}", 1.0) for j in range(8)])
    matrices = 1e9 + rng.standard_normal((6, 600, 8)) * [1, 1, 1, 1, 2, 1, 9, 4]
    budget = share * layout.prices.full_cost(600)
    fallback, in_order = (
        np.mean([replay(strategy, layout, matrix, 10, budget=budget).recall for matrix in matrices])
        for strategy in (Thrift(), InOrder())
    )
    assert fallback > 1.8 * max(share, in_order)
