"""PR's model: given a prefix score, the full score is normal, with a mean and a deviation linear in it."""

import math
from typing import NamedTuple

import numpy as np

from async_topk._types import Floats

_KERNELS_PER_DEVIATION = 5
_WIDEST_BLOCK = 500.0  # In kernel widths. exp() of it leaves room below the largest float.
_LEAST_DEVIATION = 1e-9  # As a share of the full scores' own.


class Lines(NamedTuple):
    """The estimators for one prefix length. With a column of values in each field, those for several."""

    mean_slope: float
    mean_intercept: float
    deviation_slope: float
    deviation_intercept: float
    least_deviation: float

    def mean(self, prefixes: Floats) -> Floats:
        return self.mean_slope * prefixes + self.mean_intercept

    def deviation(self, prefixes: Floats) -> Floats:
        """The fitted line can cross zero, so it has a floor."""
        return np.maximum(self.deviation_slope * prefixes + self.deviation_intercept, self.least_deviation)


def prefix_scores(values: Floats, weights: Floats, columns: list[int]) -> Floats:
    """One row for each prefix of `columns`, one column for each row of `values`."""
    return np.cumsum(values.T[columns] * weights[columns, None], axis=0)


def fit_lines(prefixes: Floats, scores: Floats) -> Lines:
    spread = float(scores.std())
    floor = _LEAST_DEVIATION * (spread or 1.0)
    if prefixes.min() == prefixes.max() or not prefixes.std():
        return Lines(0.0, float(scores.mean()), 0.0, spread, floor)
    means, deviations = smooth(prefixes, scores)
    return Lines(*_line(prefixes, means), *_line(prefixes, deviations), floor)


def smooth(prefixes: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """The kernel-weighted mean and deviation of `scores` at each of `prefixes`, in O(n log n).

    The kernel is exp(-distance / width), so along sorted prefixes each sum is a running sum that decays.
    """
    order = np.argsort(prefixes)
    places = (prefixes[order] - prefixes.mean()) * (_KERNELS_PER_DEVIATION / prefixes.std())
    centre, scale = scores.mean(), scores.std() or 1.0
    standard = (scores[order] - centre) / scale
    terms = np.stack([np.ones_like(standard), standard, standard**2])
    sums = _decaying_sums(places, terms) + _decaying_sums(-places[::-1], terms[:, ::-1])[:, ::-1] - terms
    first, second = sums[1:] / sums[0]
    means, deviations = np.empty((2, len(scores)))
    means[order] = centre + scale * first
    deviations[order] = scale * np.sqrt(np.maximum(second - first**2, 0))
    return means, deviations


def _decaying_sums(places: Floats, terms: Floats) -> Floats:
    sums = np.empty_like(terms)
    start = 0
    while start < len(places):
        stop = int(places.searchsorted(places[start] + _WIDEST_BLOCK, "right"))
        growth = np.exp(places[start:stop] - places[start])
        running = np.cumsum(terms[:, start:stop] * growth, axis=1)
        if start:
            running += sums[:, start - 1, None] * math.exp(places[start - 1] - places[start])
        sums[:, start:stop] = running / growth
        start = stop
    return sums


def _line(x: Floats, y: Floats) -> tuple[float, float]:
    centred = x - x.mean()
    slope = float(centred @ (y - y.mean()) / (centred @ centred))
    return slope, float(y.mean() - slope * x.mean())
