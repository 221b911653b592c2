"""The paper's greedy schedule (its Algorithm 2)."""

from collections.abc import Callable, Sequence

import numpy as np

from async_topk._deciding.layout import Layout
from async_topk._deciding.paper.estimators import fit_lines
from async_topk._deciding.paper.schedules import cell_prices, stages_of, weighted_columns
from async_topk._deciding.search import best_rows
from async_topk._types import Floats


def learn_stages(
    matrices: Sequence[Floats], layout: Layout, k: int, progress: Callable[[float], object]
) -> list[int]:
    """Appends, again and again, the stage that gives the least upper-bound cost summed over Q(X).

    Several matrices pool their rows and their Q(X), and each keeps its own k-th score. Ties go by schedule D.
    """
    values = np.concatenate(matrices)
    scores = layout.scores(values)
    thresholds, is_winner = np.empty(len(values)), np.zeros(len(values), np.bool_)
    start = 0
    for matrix in matrices:
        winners = start + best_rows(scores[start : start + len(matrix)], k)
        thresholds[start : start + len(matrix)], is_winner[winners] = scores[winners[-1]], True
        start += len(matrix)

    prices = cell_prices(layout)
    left, stages = stages_of("D", layout), list[int]()
    trials, tried = len(left) * (len(left) + 1) // 2, 0
    prefixes = np.zeros(len(values))
    needs = np.full(len(values), -np.inf)  # The reach with which each row survives the stages so far.
    sorted_needs: list[Floats] = []
    while len(left) > 1:
        best: tuple[float, int, Floats, Floats] | None = None
        entering = [*sorted_needs, np.sort(needs)]
        for column in left:
            longer = prefixes
            for member in weighted_columns([column], layout):
                longer = longer + values[:, member] * layout.weights[member]
            lines = fit_lines(longer, scores)
            new_needs = np.maximum(needs, (thresholds - lines.mean(longer)) / lines.deviation(longer))
            reaches = np.sort(new_needs[is_winner])
            survivors = [
                part.searchsorted(reaches, "right").sum() for part in (*entering, np.sort(new_needs))
            ]
            rest = prices[[other for other in left if other != column]].sum()
            cost = float(np.dot(survivors, [*prices[[*stages, column]], rest]))
            if best is None or cost < best[0] * (1 - 1e-12):
                best = cost, column, longer, new_needs
            tried += 1
            progress(tried / trials)
        assert best is not None
        _, column, prefixes, needs = best
        sorted_needs = entering
        stages.append(column)
        left.remove(column)
    return stages + left
