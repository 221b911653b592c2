"""What `replay(sequential=True)` gives for UB, MPro and PR, hundreds of times sooner."""

import numpy as np

from async_topk import PR, UB, MPro
from async_topk._search.layout import Layout
from async_topk._search.replay import recall_of
from async_topk._search.search import best_rows
from async_topk._strategies.paper.alpha import KnownQuery, Measures, scan, scan_order
from async_topk._strategies.paper.queues import keys_of
from async_topk._strategies.paper.schedules import stages_of
from async_topk._types import Floats, Ints


def sequential(strategy: UB | MPro | PR, layout: Layout, matrix: Floats, k: int) -> Measures:
    """For attributes that each have their own endpoint and no price per request."""
    k = min(k, len(matrix))
    if isinstance(strategy, PR):
        stages = stages_of(strategy.schedule, layout)
        query = KnownQuery(matrix, layout, stages, strategy._model.lines, k, strategy.reorder)
        return query.measure(strategy._reach)
    stages, upper_bound = strategy._stages(layout), strategy._ceiling(layout)
    prefixes = [np.isin(np.arange(layout.width), stages[:length]) for length in range(1, len(stages) + 1)]
    bounds = np.array([upper_bound(matrix, known) for known in prefixes])
    if isinstance(strategy, UB):
        rows = scan_order(matrix[:, stages[0]] * layout.scorer.weights[stages[0]], reorder=strategy.reorder)
        winners, counts = scan(bounds[:-1, rows], bounds[-1, rows], rows, k)
    else:
        winners, counts = _best_first(bounds, k)
    cost = counts @ layout.prices.per_row[stages] / layout.prices.full_cost(len(matrix))
    return Measures(recall_of(winners, bounds[-1], k), float(cost))


def _best_first(bounds: Floats, k: int) -> tuple[Ints, Ints]:
    # A value beyond the bounds raises a row's bound, but the queue reaches the row by its lowest so far.
    lowest = np.minimum.accumulate(bounds, axis=0)
    rows = np.arange(bounds.shape[1])
    winners = best_rows(lowest[-1], k)
    last = keys_of(lowest[-1], rows)[winners[-1]]
    return winners, np.array([len(rows), *((keys_of(part, rows) <= last).sum() for part in lowest[:-1])])
