import threading

import numpy as np
import pytest

from async_topk import Attribute, Client, Exhaustive, Field, Limits, MPro
from async_topk._search.layout import Layout
from async_topk._search.replay import replay
from async_topk._search.search import UNREAD
from async_topk._strategies.budgeted import BudgetSearch
from async_topk._strategies.exhaustive import ExhaustiveSearch
from tests.strategies.driving import brute_force, drive


class Thrift(Exhaustive):
    def _start(self, problem):
        return BudgetSearch(problem)


class InOrder(Exhaustive):
    def _start(self, problem):
        return ExhaustiveSearch(problem)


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


def passages(seed, rows=200):
    """A retriever's score, and a reranker's probability that crowds near 0 and 1."""
    rng = np.random.default_rng(seed)
    relevance = rng.standard_normal(rows)
    return np.column_stack([relevance + 0.4 * rng.standard_normal(rows), 1 / (1 + np.exp(6 - 4 * relevance))])


def mean_recall(strategy, layout, matrices, k, budget):
    outcomes = [replay(strategy, layout, matrix, k, budget=budget) for matrix in matrices]
    assert all(0.9 * budget <= outcome.cost <= budget for outcome in outcomes)
    return np.mean([outcome.recall for outcome in outcomes])


def recall_of_the_retrievers_best(matrices, count, k):
    return np.mean([np.isin(np.argsort(-m[:, 1])[:k], np.argsort(-m[:, 0])[:count]).mean() for m in matrices])


@pytest.mark.parametrize("strategy", [Exhaustive(), MPro()], ids=repr)
@pytest.mark.parametrize(("direction", "price"), [(1, 0), (-1, 0), (1, 0.1)])
def test_the_budget_goes_to_a_retrievers_best(strategy, direction, price):
    layout = Layout([Attribute("retriever", 0, price), Attribute("rerank", 1, 10, bounds=(0, 1))])
    matrices = [passages(seed) for seed in range(12)]
    recall = mean_recall(strategy, layout, [m * [direction, 1] for m in matrices], 5, 200 + 200 * price)
    assert recall >= recall_of_the_retrievers_best(matrices, 16, 5) > 0.85


@pytest.mark.parametrize("budget", [0, 10])
@pytest.mark.parametrize("lowest_first", [False, True])
async def test_with_too_little_to_learn_from_higher_is_better_unless_the_list_is_sorted(lowest_first, budget):
    matrix = passages(0)
    best = np.argsort(-matrix[:, 0])
    matrix, best = (matrix[best] * [-1, 1], np.arange(200)) if lowest_first else (matrix, best)

    async def rerank(ids, context):
        return matrix[ids, 1]

    async with Client([Attribute("retriever", 0, 0), Attribute("rerank", 1, 10, rerank)]) as client:
        result = await client.top_k(range(200), 5, known={"retriever": matrix[:, 0]}, budget=budget)
    assert result.ids == best[:5].tolist()


def test_a_predictor_that_costs_as_much_as_the_score_is_not_bought():
    layout = Layout([Attribute("other", 0, 9), Attribute("rerank", 1, 10)])
    for budget, read in ((500, 50), (2000, 200)):
        _, probes, _ = drive(Exhaustive(), layout, passages(0), 5, np.random.default_rng(0), budget=budget)
        assert [column for _, column in probes] == [1] * read


def test_under_a_model_money_goes_to_what_moves_the_score():
    def model(values):
        return np.where(np.isnan(values[:, 5]), -1, values[:, 5]) * np.exp(values[:, 2] / 4)

    rng = np.random.default_rng(0)
    matrices = rng.standard_normal((5, 400, 8)) * [50, 1, 1, 1, 1, 1, 1, 1]
    matrices[rng.random(matrices.shape) < [0.2, 0, 0, 0, 0, 0.2, 0, 0]] = np.nan
    layout = Layout([Attribute(f"a{j}", cost=1) for j in range(8)], model)
    assert mean_recall(Exhaustive(), layout, matrices, 10, 0.2 * 8 * 400) > 0.85


def test_under_a_model_a_free_attribute_is_a_predictor():
    layout = Layout([Attribute("retriever", cost=0), Attribute("rerank", cost=10)], lambda x: np.log(x[:, 1]))
    matrices = [passages(seed) for seed in range(12)]
    assert mean_recall(Exhaustive(), layout, matrices, 5, 200) >= recall_of_the_retrievers_best(
        matrices, 16, 5
    )


@pytest.mark.parametrize("budget", [0, 3, 60])
async def test_a_model_is_given_no_nan_of_our_making_and_stays_off_the_loop(budget):
    matrix, threads = np.random.default_rng(0).uniform(1, 2, (50, 3)), set()

    def model(values):
        threads.add(threading.get_ident())
        return np.log(values[:, 0]) * values[:, 1] / values[:, 2]

    def source(column):
        async def read(ids, context):
            return matrix[ids, column]

        return read

    attributes = [Attribute(f"a{j}", cost=1 + 2 * j, source=source(j)) for j in range(3)]
    async with Client(attributes, score=model) as client:
        result = await client.top_k(range(50), 3, budget=budget)
    assert (result.stop_reason, len(result.ids)) == ("budget", 3)
    assert budget - 3 < result.cost <= budget
    assert threading.get_ident() not in threads
