import numpy as np
import pytest
from scipy.stats import norm

from async_topk import Adaptive
from async_topk._search.layout import Layout
from async_topk._strategies.adaptive.margins import BELOW, GRID, Snapshot, band_rows, transition_matrix
from async_topk._strategies.adaptive.predictor import learn_predictor
from async_topk._strategies.adaptive.schedule import Schedule
from async_topk._strategies.adaptive.training_set import TrainingSet
from tests.strategies.adaptive.worlds import attributes, mean_outcome, scored


def chance_of_climbing(seed, height, drift=0.0, winners=10):
    """For 1,000 rows that take six normal steps of variance 1 in all, as the threshold falls by `drift`."""
    rng = np.random.default_rng(seed)
    walks = -3 + np.cumsum(rng.normal(drift / 6, 6**-0.5, (7, 1000)), axis=0)
    path = [Snapshot(z_scores, np.ones(1000), 0.0) for z_scores in walks]
    table = transition_matrix(path, band_rows(walks[0]), winners)
    return np.interp(-height, GRID, table[:, BELOW:].sum(axis=1))


def test_one_query_gives_the_chance_of_a_climb_that_few_of_its_rows_made():
    ratios = [chance_of_climbing(seed, 3.1) / norm.sf(3.1) for seed in range(20)]
    assert np.mean(ratios) == pytest.approx(1, abs=0.2)
    # About one row makes that climb, so counting them would typically be off by a factor of two.
    assert np.abs(np.log(ratios)).mean() < np.log(1.4)


def test_a_moving_border_is_noise_in_one_query_and_a_rule_in_many():
    assert chance_of_climbing(0, 1.5, drift=0.5) == pytest.approx(norm.sf(1.5), rel=0.3)
    assert chance_of_climbing(0, 1.5, drift=0.5, winners=1000) == pytest.approx(norm.sf(1.0), rel=0.2)


def test_independent_attributes_are_taken_at_their_weights():
    weights, exact = np.array([1.0, 0.8, 0.6, 0.4]), 0
    layout = Layout(attributes(weights, [1] * 4))
    for seed in range(20):
        queries = TrainingSet(scored([np.random.default_rng(seed).normal(size=(300, 4))], layout), layout, 5)
        predictor = learn_predictor(queries, Schedule((0, 1, 2, 3), (3,)))
        means, _ = predictor.predict(0, np.vstack([np.zeros(4), np.eye(4)]), layout.scorer)
        exact += np.allclose(means[1:4] - means[0], weights[:3])
    assert exact >= 12


@pytest.mark.slow
def test_the_quirks_of_one_small_query_do_not_justify_close_cuts():
    rng = np.random.default_rng(0)
    given = attributes(rng.uniform(0.2, 1, 12).tolist(), rng.uniform(1, 9, 12).tolist())
    # Attributes move together in every query, but which of them do differs from query to query.
    loadings = rng.normal(1, 1, (16, 1, 12))
    matrices = loadings * rng.normal(size=(16, 80, 1)) + 0.7 * rng.normal(size=(16, 80, 12))
    strategies = [Adaptive.fit([matrix], given, k=10, recall=0.95) for matrix in matrices[:6]]
    cost, recall = np.mean([mean_outcome(each, given, matrices[6:], 10) for each in strategies], axis=0)
    assert recall > 0.93
    assert cost < 0.9
    assert not any(each.promised for each in strategies)
