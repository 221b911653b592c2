import numpy as np
import pytest

from async_topk import Limits
from async_topk._search.layout import Layout
from async_topk._search.replay import replay
from tests.strategies.adaptive.worlds import attributes, fitted, mean_outcome, queries
from tests.strategies.driving import drive

LAYOUT = Layout(attributes())
FULL = LAYOUT.prices.full_cost(120)


def test_a_comfortable_budget_changes_nothing():
    for matrix in queries(60, 1):
        free = replay(fitted(), LAYOUT, matrix, 5)
        capped = replay(fitted(), LAYOUT, matrix, 5, budget=1.4 * free.cost)
        assert capped.done
        assert (capped.winners.tolist(), capped.cost) == (free.winners.tolist(), free.cost)


@pytest.mark.parametrize("seed", range(40))
def test_a_budget_is_kept_and_a_changed_course_is_never_called_done(seed):
    rng = np.random.default_rng(seed)
    (matrix,) = queries(1, seed, rows=int(rng.choice([3, 6, 120, 120])))
    limits = Limits(batch_size=int(rng.choice([1, 7, 100])), concurrency=3)
    layout = Layout(attributes(limits=limits, request_cost=float(rng.choice([0, 3, 1e4]))))
    budget = layout.prices.full_cost(len(matrix)) * float(rng.choice([0, 0.001, 0.03, 0.1, 0.2, 0.7, 1]))

    search, _, cost = drive(fitted(), layout, matrix, 5, rng, budget=budget, withdraw=0.1)

    assert cost <= budget * (1 + 1e-9)
    assert len(set(search.winners().tolist())) == min(5, len(matrix))
    assert search.done or budget < layout.prices.full_cost(len(matrix))
    if search.done:
        assert set(replay(fitted(), LAYOUT, matrix, 5).winners) <= set(search.finished_rows())


def test_more_money_finds_more_even_below_the_price_of_one_column():
    matrices = queries(60, 2)
    budgets = [0, 60, 120, 300, 600]
    recalls = [mean_outcome(fitted(), attributes(), matrices, budget=budget)[1] for budget in budgets]
    assert np.diff(recalls).min() > 0.04


def test_a_tight_budget_beats_reading_whole_columns_until_it_runs_out():
    matrices = queries(60, 3)
    two_columns = [np.argsort(-matrix[:, :2] @ LAYOUT.scorer.weights[:2])[:5] for matrix in matrices]
    truths = [np.argsort(-LAYOUT.scores(matrix))[:5] for matrix in matrices]
    plain = np.mean([np.isin(found, truth).mean() for found, truth in zip(two_columns, truths, strict=True)])
    assert mean_outcome(fitted(), attributes(), matrices, budget=120 * 3)[1] > plain + 0.05
