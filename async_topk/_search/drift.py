"""Notices a query whose values lie far outside the history: a changed scale, or an attribute gone missing.

A search reads later attributes only for its best rows. So history is summed up twice, over all the rows of
each query and over its best ones, and what a query read may look like either, or anything between.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from async_topk._search.layout import Layout
from async_topk._search.search import MISSING, READ, Search, best_rows
from async_topk._types import Bools, Floats, Ints

_MOST_QUERIES = 200
_MOST_ROWS, _ROWS_LOOKED_AT = 1024, 128
_FEWEST_VALUES = 10
# How far beyond all that history showed a query must lie: in spreads, as a ratio, and as a share.
_SHIFT, _STRETCH, _MORE_MISSING = 3.0, 8.0, 0.5
_PHRASES = (
    "lie far below",
    "lie far above",
    "vary far less than",
    "vary far more than",
    "are missing unlike",
)


@dataclass(frozen=True)
class Profile:
    """For each column: the bounds on a query's mean, the bounds on its spread, and the most missing."""

    limits: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, matrices: Sequence[Floats], layout: Layout, k: int) -> Self:
        samples = []
        for matrix in matrices[:: len(matrices) // _MOST_QUERIES + 1]:
            best = matrix[best_rows(layout.scores(matrix), max(k, _FEWEST_VALUES))]
            for rows in (matrix[:: len(matrix) // _MOST_ROWS + 1], best):
                # History does not tell a missing value from one that equals it.
                lacking = np.isnan(rows) | (rows == layout.missing)
                _, mean, spread = _moments(rows, ~np.isnan(rows))
                samples.append([mean, spread, lacking.mean(axis=0)])
        means, spreads, missing = np.moveaxis(np.array(samples), 1, 0)
        reach = _SHIFT * spreads.max(axis=0) + np.ptp(means, axis=0) + 1e-9 * np.abs(means).max(axis=0)
        limits = [means.min(axis=0) - reach, means.max(axis=0) + reach, spreads.min(axis=0) / _STRETCH]
        limits += [np.maximum(spreads.max(axis=0) * _STRETCH, reach), missing.max(axis=0) + _MORE_MISSING]
        return cls(tuple(map(tuple, np.nan_to_num(limits).tolist())))

    def caveats(self, search: Search) -> list[str]:
        values, state = search.values, search.state
        if search.rows > _ROWS_LOOKED_AT:
            finished, stride = search.finished_rows(), search.rows // _ROWS_LOOKED_AT + 1
            finished = finished[finished % stride > 0][:: len(finished) // _ROWS_LOOKED_AT + 1]
            rows = np.concatenate([np.arange(0, search.rows, stride), finished])
            values, state = values.take(rows, axis=0), state.take(rows, axis=0)
        # Sums down a column are several times as quick where its cells lie side by side.
        values, state = np.asfortranarray(values), np.asfortranarray(state)
        read = state >= READ
        counts = read.sum(axis=0)
        known = read & ~np.isnan(values)
        numbers, means, spreads = _moments(values, known)
        missing = (state == MISSING).sum(axis=0) / np.maximum(counts, 1)
        lowest, highest, narrowest, widest, most_missing = np.array(self.limits)
        some, enough = numbers > 0, numbers >= _FEWEST_VALUES
        signs = np.array(
            [
                some & (means < lowest),
                some & (means > highest),
                enough & (spreads < narrowest),
                spreads > widest,
                (counts >= min(search.k + 1, _FEWEST_VALUES)) & (missing > most_missing),
            ]
        )
        if not signs.any():
            return []
        # The numbers of categories have no scale, so only their going missing shows.
        signs[:-1, search.layout.categorical] = False
        # An attribute that has gone missing shows every other sign too.
        found = {column: _PHRASES[sign] for sign, column in np.argwhere(signs).tolist()}
        return [
            f"the values of attribute {search.layout.names[column]!r} {phrase} those in the history"
            for column, phrase in list(found.items())[:3]
        ]

    def to_json(self) -> list[list[float]]:
        return [*map(list, self.limits)]

    @classmethod
    def from_json(cls, saved: Any, width: int) -> Self:
        return cls(tuple(map(tuple, np.array(saved, np.float64).reshape(len(_PHRASES), width).tolist())))


def _moments(values: Floats, known: Bools) -> tuple[Ints, Floats, Floats]:
    """The count, the mean and the standard deviation of each column's known values."""
    counts = known.sum(axis=0)
    divisors = np.maximum(counts, 1)
    means = np.where(known, values, 0.0).sum(axis=0) / divisors
    gaps = np.where(known, values - means, 0.0)
    return counts, means, np.sqrt(np.einsum("ij,ij->j", gaps, gaps) / divisors)
