"""A yardstick for the paper's random data: a search that is told the true distribution.

It reads one cell at a time, always for the most promising row, and leaves a row where backward induction
over the exact distribution says that going on is not worth its price.
"""

import numpy as np
from scipy.linalg import toeplitz
from scipy.stats import halfnorm

from async_topk._search.layout import Layout
from async_topk._strategies.adaptive.margins import LOSSES
from async_topk._types import Floats
from benchmarks.workloads import Workload

# Partial scores are tabled in this many cells under the k-th score, and one for all above it.
_CELLS = 400
_PRICES = np.geomspace(1, 1e-5, 60)


def informed_curves(workload: Workload, k: int) -> Floats:
    """Each test query's recall and cost, at the shares of lost winners that Adaptive's knob stands for."""
    layout = Layout(workload.attributes)
    order = np.argsort(-(layout.scorer.weights**2) / layout.prices.per_row)
    weights, costs = layout.scorer.weights[order], layout.prices.per_row[order] / layout.prices.per_row.sum()
    margins = _margins(weights, costs, k / len(workload.test[0]))
    curves = []
    for matrix in workload.test:
        partial = np.cumsum(matrix[:, order] * weights, axis=1)
        wins = partial[:, -1] >= np.sort(partial[:, -1])[-k]
        # Best first, a row is read for as long as its hope has never fallen under the k-th best final hope.
        hopes = np.minimum.accumulate(partial + margins[:, None, :], axis=2)
        goes_on = hopes[..., :-1] >= np.sort(hopes[..., -1], axis=1)[:, -k, None, None]
        curves.append([goes_on[:, wins, -1].mean(axis=1), costs[0] + goes_on.mean(axis=1) @ costs[1:]])
    return np.array(curves)


def _margins(weights: Floats, costs: Floats, winning_share: float) -> Floats:
    """For each loss and each number of values read, how far under the k-th score a row still goes on."""
    scores = np.abs(np.random.default_rng(0).standard_normal((200_000, len(weights)))) @ weights
    cell = np.quantile(scores, 1 - winning_share) / (_CELLS - 0.5)
    cells = np.arange(_CELLS + 1)
    chance = (cells == _CELLS).astype(np.float64)
    worth = found = np.tile(chance, (len(_PRICES), 1))
    margins = [np.zeros(len(_PRICES))]
    for weight, cost in zip(weights[::-1], costs[::-1], strict=True):
        moves = np.zeros((_CELLS + 1, _CELLS + 1))
        moves[:-1, :-1] = np.triu(toeplitz(np.diff(halfnorm.cdf((cells - 0.5) * cell / weight))))
        moves[:, -1] = 1 - moves.sum(axis=1)
        worth = worth @ moves.T - _PRICES[:, None] * cost
        margins.append(cell * (_CELLS - 0.5 - np.array([np.interp(0, row, cells) for row in worth])))
        chance, found, worth = moves @ chance, (found @ moves.T) * (worth > 0), np.maximum(worth, 0)
    cares = -np.log(np.maximum(1 - found[:, 0] / chance[0], 1e-12))
    return np.transpose([np.interp(-np.log(LOSSES), cares, each) for each in margins[-2::-1]])
