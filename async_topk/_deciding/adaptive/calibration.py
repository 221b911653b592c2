"""Measures every knob on queries that the plan has not seen, and picks one for a recall."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from async_topk._deciding.adaptive.cut import standings, survivors
from async_topk._deciding.adaptive.plan import Plan, learn_plan
from async_topk._deciding.layout import Layout
from async_topk._types import Floats

_FOLDS = 5
# With too few queries for a promise, aim for this share of the loss that the target allows.
_CAUTION = 0.6


class Trials(NamedTuple):
    """One row per held-out query and one column per knob. Costs are fractions of reading everything."""

    recalls: Floats
    costs: Floats


def try_plan(plan: Plan, matrices: Sequence[Floats], layout: Layout, k: int) -> Trials:
    """What the search finds and pays at each knob when no row runs ahead."""
    routes = [plan.cuts(knob) for knob in range(len(plan.margins))]
    columns, depths = plan.schedule
    recalls = np.ones((len(matrices), len(routes)))
    costs = np.zeros_like(recalls)
    for query, matrix in enumerate(matrices):
        everyone = np.arange(len(matrix))
        scores = layout.scores(matrix)
        wins = scores >= np.sort(scores)[-min(k, len(scores))]
        predictions = [plan.predictor.predict(checkpoint, matrix) for checkpoint in range(len(depths))]
        readers = np.full((len(routes), len(columns)), len(matrix))
        for knob, cuts in enumerate(routes if len(matrix) > k else []):
            rows = everyone
            for checkpoint, margin, fill in cuts:
                means, spreads = predictions[checkpoint]
                rows = rows[survivors(standings(means[rows], spreads[rows], k), margin, k, fill)]
                readers[knob, depths[checkpoint] :] = len(rows)
                if len(rows) == k:
                    break
            recalls[query, knob] = min(np.count_nonzero(wins[rows]) / k, 1)
        costs[query] = _price(layout, columns, readers) / (layout.full_cost(len(matrix)) or 1)
    return Trials(recalls, costs)


def _price(layout: Layout, columns: Sequence[int], readers: np.ndarray) -> Floats:
    scheduled = list(columns)
    pays = [layout.group_of[column][0] == column for column in scheduled]
    requests = -(-readers // layout.batch_sizes[scheduled])
    prices: Floats = (
        readers * layout.probe_costs[scheduled] + requests * layout.request_costs[scheduled]
    ) @ np.array(pays, float)
    return prices


def cross_validate(
    matrices: Sequence[Floats],
    layout: Layout,
    k: int,
    max_rounds: int | None,
    report: Callable[[float], None],
) -> Trials:
    if len(matrices) < 2:
        return try_plan(learn_plan(matrices, layout, k, max_rounds), matrices, layout, k)
    folds = min(_FOLDS, len(matrices))
    results = []
    for fold in range(folds):
        seen = [matrix for number, matrix in enumerate(matrices) if number % folds != fold]
        results.append(try_plan(learn_plan(seen, layout, k, max_rounds), matrices[fold::folds], layout, k))
        report((fold + 1) / (folds + 1))
    return Trials(*(np.concatenate(part) for part in zip(*results, strict=True)))


def choose_knob(recalls: Floats, target: float, confidence: float | None) -> tuple[int, bool]:
    """The thriftiest knob that passes along with all more careful ones, and whether that is a promise."""
    queries, allowed = len(recalls), 1 - target
    losses = 1 - recalls.mean(axis=0)
    promised = (queries + 1) * allowed >= 2 - 1e-9
    if promised:
        passes = (queries * losses + 1) / (queries + 1) <= allowed + 1e-12
    else:
        passes = losses <= _CAUTION * allowed
    failing = np.flatnonzero(~passes[:-1])
    return (int(failing[-1]) + 1 if len(failing) else 0), promised
