"""Small workloads whose cheap attributes say much about the expensive ones."""

from functools import cache

import numpy as np

from async_topk import Adaptive, Attribute
from async_topk._search.layout import Layout
from async_topk._search.replay import replay
from async_topk._strategies.adaptive.training_set import ScoredQuery

WEIGHTS = (1.0, -0.8, 0.7, 1.0, 0.4)
COSTS = (1, 2, 6, 20, 30)


def attributes(weights=WEIGHTS, costs=COSTS, **options):
    return [Attribute(f"a{j}", w, c, **options) for j, (w, c) in enumerate(zip(weights, costs, strict=True))]


def queries(count, seed, rows=120):
    rng = np.random.default_rng(seed)
    quality = rng.normal(size=(count, rows, 1)) * np.sign(WEIGHTS)
    return list(quality + 0.8 * rng.normal(size=(count, rows, 5)) + rng.normal(size=(count, 1, 5)))


@cache
def fitted(**options):
    return Adaptive.fit(queries(100, 0), attributes(), **{"k": 5, "recall": 0.9} | options)


def scored(matrices, layout):
    return [ScoredQuery(matrix, layout.scores(matrix), layout) for matrix in matrices]


def mean_outcome(strategy, given, matrices, k=5, **options):
    """The mean cost fraction and recall."""
    outcomes = [replay(strategy, Layout(given), matrix, k, **options) for matrix in matrices]
    return np.mean([(outcome.cost_fraction, outcome.recall) for outcome in outcomes], axis=0)
