"""Chooses PR's alpha by replaying history.

Tail probabilities underflow, so alpha is handled as a `reach`: the z with P(Z > z) = alpha. A row goes on
while `mean + reach * deviation` beats the k-th score.
"""

import heapq
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from async_topk._errors import ArgumentError
from async_topk._search.layout import Layout
from async_topk._search.replay import recall_of
from async_topk._search.search import best_rows
from async_topk._strategies.paper.estimators import Lines, prefix_scores
from async_topk._strategies.paper.queues import LAST_KEY
from async_topk._strategies.paper.schedules import weighted_columns
from async_topk._types import Floats, Ints

# Stands for the infinite reach of alpha 0, which JSON cannot hold.
ENDLESS_REACH = 1e100
# Trying a reach replays all of history. So only up to this many are all tried, and of more, a spread of the
# second number is tried again and again, each time between the neighbours of the best.
_TRY_ALL_UP_TO = 128
_TRIED_PER_ZOOM = 25
# Means round, and a target that is met exactly must count as met.
_ROUNDING = 1e-12


class Measures(NamedTuple):
    """These are the paper's two measures of a run: its recall, and its share of the full cost."""

    accuracy: float
    cost: float


Loss = Callable[[Measures], tuple[float, ...]]


class KnownQuery:
    """One matrix with the model's predictions for it, in the order that PR scans it."""

    def __init__(
        self, matrix: Floats, layout: Layout, stages: list[int], lines: Sequence[Lines], k: int, reorder: bool
    ) -> None:
        self._k = min(k, len(matrix))
        first = np.isin(np.arange(layout.width), layout.group_of[stages[0]])
        self._rows = scan_order(layout.scores(matrix * first), reorder=reorder)
        self._scores = layout.scores(matrix)
        self._scanned_scores = self._scores[self._rows]
        self._threshold = self._scores[best_rows(self._scores, self._k)[-1]]
        prefixes = prefix_scores(matrix[self._rows], layout.scorer.weights, weighted_columns(stages, layout))
        ends = np.cumsum([len(weighted_columns([column], layout)) for column in stages])[:-1] - 1
        self._means, self._deviations = np.empty((2, len(ends), len(matrix)))
        for stage, end in enumerate(ends):
            self._means[stage] = lines[end].mean(prefixes[end])
            self._deviations[stage] = lines[end].deviation(prefixes[end])
        full_cost = layout.prices.full_cost(len(matrix)) or 1.0
        self._cell_shares = layout.prices.per_row[stages] / full_cost
        self._request_shares = layout.prices.per_request[stages] / full_cost
        self._batch_sizes = layout.batch_sizes[stages]

    def candidates(self) -> Floats:
        """The paper's Q(X): for each true winner, a reach just large enough to keep it."""
        winners = np.isin(self._rows, best_rows(self._scores, self._k))
        means, deviations = self._means[:, winners], self._deviations[:, winners]
        rounding = 8 * np.spacing(abs(self._threshold) + np.abs(means))
        reaches: Floats = ((self._threshold + rounding - means) / deviations).max(axis=0)
        return reaches + 1e-9 * np.maximum(np.abs(reaches), 1)

    def measure(self, reach: float) -> Measures:
        """What a sequential run gives. Requests that have a price are counted as full ones."""
        ceilings = self._means + reach * self._deviations
        winners, counts = scan(ceilings, self._scanned_scores, self._rows, self._k)
        cost = counts @ self._cell_shares + -(-counts // self._batch_sizes) @ self._request_shares
        return Measures(recall_of(winners, self._scores, self._k), float(cost))


def choose_reach(
    queries: Sequence[KnownQuery],
    min_accuracy: float | None,
    max_cost: float | None,
    progress: Callable[[float], object],
) -> float:
    """The best of the pooled candidates. Of very many it tries an even spread, and zooms in on the best."""
    candidates = np.unique(np.concatenate([query.candidates() for query in queries]))
    if max_cost is not None:
        # A cost may be out of reach of every alpha that keeps a winner.
        candidates = np.concatenate(
            [[-ENDLESS_REACH], candidates[0] - 2.0 ** np.arange(3, -4, -1), candidates]
        )
    loss = _loss(min_accuracy, max_cost)
    measured: dict[int, Measures] = {}
    low, high = 0, len(candidates) - 1
    most = _TRY_ALL_UP_TO if len(candidates) <= _TRY_ALL_UP_TO else _TRIED_PER_ZOOM
    expected = min(len(candidates), most * np.ceil(np.log(len(candidates) + 1) / np.log(most / 2)))
    while True:
        places = np.unique(np.linspace(low, high, most).round().astype(int)).tolist()
        for place in places:
            if place not in measured:
                each = [query.measure(candidates[place]) for query in queries]
                measured[place] = Measures(*np.mean(each, axis=0).tolist())
                progress(min(len(measured) / expected, 1.0))
        best = min(places, key=lambda place: loss(measured[place]))
        if high - low < most:
            break
        at = places.index(best)
        low, high = places[max(at - 1, 0)], places[min(at + 1, len(places) - 1)]
    best = min(sorted(measured), key=lambda place: loss(measured[place]))
    if max_cost is not None and measured[best].cost - max_cost > _ROUNDING:
        raise ArgumentError(
            f"max_cost={max_cost:g} is out of reach: with this schedule the first attribute and the k "
            f"winners alone cost {measured[best].cost:.3f} of reading everything"
        )
    return float(candidates[best])


def _loss(min_accuracy: float | None, max_cost: float | None) -> Loss:
    """Gives a function by which measures are sorted: first by how far they miss the goal."""
    if min_accuracy is not None:
        return lambda got: (max(min_accuracy - got.accuracy - _ROUNDING, 0), got.cost, -got.accuracy)
    if max_cost is not None:
        return lambda got: (max(got.cost - max_cost - _ROUNDING, 0), -got.accuracy, got.cost)
    return lambda got: (float(np.hypot(1 - got.accuracy, got.cost)),)


def scan_order(first_terms: Floats, *, reorder: bool) -> Ints:
    return np.argsort(-first_terms, kind="stable") if reorder else np.arange(len(first_terms))


def scan(ceilings: Floats, scores: Floats, rows: Ints, k: int) -> tuple[Ints, Ints]:
    """The winners, and how many rows read each stage.

    All is in the order of the scan: `rows` names the rows, and `ceilings[h]` holds their ceilings after
    stage h, for every stage but the last.
    """
    ceilings = np.minimum.accumulate(ceilings, axis=0)
    # A row joins the best k only if its score and all its ceilings beat the k-th.
    hurdles = np.minimum(ceilings[-1], scores) if len(ceilings) else scores
    best = sorted(zip(scores[:k].tolist(), (-rows[:k]).tolist(), strict=True))

    def cutoff() -> complex:
        score, negated_row = best[0]
        return complex(-score, -negated_row)

    changes, cutoffs = [0, k], [LAST_KEY, cutoff()]
    start = k
    while start < len(rows):
        places = start + np.flatnonzero(hurdles[start : 4 * start] >= -cutoff().real)
        contenders = (places, hurdles[places], scores[places], -rows[places])
        for place, hurdle, score, rank in zip(*(part.tolist() for part in contenders), strict=True):
            if (hurdle, rank) > best[0]:
                heapq.heapreplace(best, (score, rank))
                changes.append(place + 1)
                cutoffs.append(cutoff())
        start *= 4
    faced = np.repeat(cutoffs, np.diff([*changes, len(rows)]))
    thresholds = np.where(rows < faced.imag, np.nextafter(-faced.real, -math.inf), -faced.real)
    counts = np.concatenate([[len(rows)], (ceilings > thresholds).sum(axis=1)])
    return np.array([-rank for _, rank in sorted(best, reverse=True)]), counts
