"""Guesses a query's unread values from its predictors, such as a retriever's score, with no history.

Each needed column gets a ridge regression on the predictors' ranks, since neural scores crowd their best
values together. Rows are chosen for reading by what is known of them, so that choice does not bias it.

A predictor is there to go with the score, so its slope starts out positive. A few values can overturn that.
A category is guessed to be the commonest one that was read.
"""

import math
from typing import NamedTuple

import numpy as np

from async_topk._search.layout import Layout
from async_topk._types import Bools, Floats, Ints

# These two caps bound the time of a fit, which a query may repeat after each round.
_MOST_ROWS = 1024
_MOST_FEATURES = 8
# The predictors' correlation with the score before anything is read, and how many rows that belief weighs.
_PRIOR_CORRELATION = 0.5
_PRIOR_ROWS = 4.0
# Fewer rows than this may be in order by chance.
_SORTED_ROWS = 8
# This share of the values' range keeps guesses in order without changing any that matter.
_NUDGE = 1e-9


class _Line(NamedTuple):
    """A line is one column's regression on the predictors.

    `seen` holds the values that it was fitted to. `centre` and `slopes` have one entry per feature.
    """

    seen: Floats
    centre: Floats
    slopes: Floats

    def __call__(self, features: Floats) -> Floats:
        leads = (features - self.centre) @ self.slopes
        low, high = self.seen.min(), self.seen.max()
        # A guess never beats the best value that was read, and guesses that are cut off keep their order.
        nudge = _NUDGE * (high - low or abs(high) or 1.0)
        guesses = np.clip(self.seen.mean() + self.seen.std() * leads, low + 2 * nudge, high)
        ordered: Floats = guesses + nudge * (np.tanh(leads / 4) - 1)
        return ordered


class Guesses:
    """Guesses any row's values from what one query has read so far.

    `read` marks the cells whose `values` are true. `typical` stands in where nothing better is known.

    freedom: for each column, the share of its values' freedom that its regression leaves in the residuals.
    """

    def __init__(
        self, layout: Layout, values: Floats, read: Bools, predictors: list[int], typical: Floats
    ) -> None:
        self._values, self._read, self._typical = values, read, typical.copy()
        categories = layout.scorer.categories
        for column in categories:
            self._typical[column] = layout.scorer.possible_value(column, self._commonest(column))
        predictors = [column for column in predictors if column not in categories]
        self.freedom = np.ones(layout.width)
        self._lines: dict[int, _Line] = {}
        evenly = np.arange(0, len(values), len(values) // _MOST_ROWS + 1)
        ranks = {column: _ranks(values[self._numbers_among(evenly, column), column]) for column in predictors}
        self._ranks = {column: each for column, each in ranks.items() if len(each[0]) > 1}
        if not self._ranks:
            return
        sample = self._ranked(evenly)
        self._axes = np.linalg.eigh(sample.T @ sample)[1][:, -_MOST_FEATURES:]
        # The last axis sums the predictors up, so that a distance and a similarity do not cancel.
        # Higher is taken to be better, unless the candidates came sorted from the lowest up.
        lowest_first = (np.diff(sample, axis=0) >= 0).all(axis=0) & (len(sample) >= _SORTED_ROWS)
        summary = self._axes[:, -1]
        summary *= math.copysign(1, summary @ np.where(lowest_first, -1, 1))
        prior = np.zeros(self._axes.shape[1])
        prior[-1] = _PRIOR_CORRELATION / (sample @ summary).std()
        for column in np.flatnonzero(layout.needed & ~layout.categorical).tolist():
            self._fit(column, np.sign(layout.scorer.linear_part[column]) * prior)

    def by_predictors(self) -> Ints | None:
        """All the rows, best first by the predictors alone, if there are any."""
        if not self._ranks:
            return None
        return np.argsort(-self._ranked(slice(None)) @ self._axes[:, -1], kind="stable")

    def of(self, rows: Ints | slice) -> Floats:
        """A guess of each of these rows' values, also of those that are read."""
        guesses = np.tile(self._typical, (len(self._read[rows]), 1))
        if self._lines:
            features = self._ranked(rows) @ self._axes
            for column, line in self._lines.items():
                guesses[:, column] = line(features)
        return guesses

    def _commonest(self, column: int) -> float:
        categories, counts = np.unique(self._values[self._read[:, column], column], return_counts=True)
        return float(categories[counts.argmax()] if len(counts) else self._typical[column])

    def _fit(self, column: int, prior: Floats) -> None:
        rows = np.flatnonzero(self._read[:, column])
        if len(rows) == len(self._read):
            return
        rows = self._numbers_among(rows[:: len(rows) // _MOST_ROWS + 1], column)
        seen = self._values[rows, column]
        if (seen == seen[:1]).all():
            if len(seen) and prior.any():
                self._lines[column] = _Line(seen[:1], np.zeros(len(prior)), prior)
            return
        features = self._ranked(rows) @ self._axes
        centre, ridge = features.mean(axis=0), _PRIOR_ROWS * len(prior)
        features -= centre
        gram = features.T @ features
        inverse = np.linalg.inv(gram + ridge * np.eye(len(prior)))
        with np.errstate(all="ignore"):
            slopes = inverse @ (features.T @ (seen - seen.mean()) / seen.std() + ridge * prior)
            if np.isfinite([*slopes, seen.std()]).all():
                self._lines[column] = _Line(seen, centre, slopes)
                self.freedom[column] = 1 - np.vdot(inverse, gram) / len(rows)

    def _ranked(self, rows: Ints | slice) -> Floats:
        ranked = np.array([np.interp(self._values[rows, at], *ranks) for at, ranks in self._ranks.items()]).T
        return np.where(self._read[rows][:, list(self._ranks)] & ~np.isnan(ranked), ranked, 0)

    def _numbers_among(self, rows: Ints, column: int) -> Ints:
        return rows.compress(self._read[rows, column] & ~np.isnan(self._values[rows, column]))


def _ranks(sample: Floats) -> tuple[Floats, Floats]:
    """The distinct values, and for each a score of its rank that is about standard normal."""
    values, counts = np.unique(sample, return_counts=True)
    below = (np.cumsum(counts) - counts / 2) / max(len(sample), 1)
    return values, np.log(below / (1 - below)) * math.sqrt(3) / math.pi
