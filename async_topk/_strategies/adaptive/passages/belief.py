"""What the scores that were bought say of the others."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import ndtr

from async_topk._strategies.adaptive.passages.model import Prior
from async_topk._types import Floats, Ints

# Queries differ in how far the model errs, and history's view of that weighs as much as this many scores.
# Learning each query's own scale saved 5% on the training queries, at any weight from 3 to 20.
_SCALE_WEIGHT = 6.0
# Only this many scores update the means, so that time and memory stay linear in the rows.
_MOST_LEARNED = 128
# Products of this size are too small for the linear algebra library to wake its threads.
_ROWS_AT_ONCE = 16
_BARS_TRIED: Floats = np.linspace(0, 1, 16)
# A known score counts as this uncertain, so that the count of rows over a bar falls smoothly.
_LEAST_SPREAD = 0.05
_HOPELESS_DEVIATIONS = 4.5


@dataclass(frozen=True, eq=False)
class Belief:
    """A belief is the posterior of one query's normal scores. An update makes a new one.

    Attributes:
        scores: The true scores that are known, and NaN for the other rows.
        factor: A row for each score that was learned from. The covariance has fallen by its square.
        surprise: The sum of the squared errors of those scores, in units of the spreads that were expected.
    """

    prior: Prior
    scores: Floats
    means: Floats
    variances: Floats
    factor: Floats
    surprise: float = 0.0

    @classmethod
    def of(cls, prior: Prior) -> Self:
        rows = len(prior.means)
        return cls(prior, np.full(rows, np.nan), prior.means, prior.variances, np.empty((0, rows)))

    def given(self, rows: Ints, scores: Floats) -> "Belief":
        """The belief once these further rows are known to have these scores."""
        known, means, variances = self.scores.copy(), self.means.copy(), self.variances.copy()
        factor, surprise = self.factor, self.surprise
        normal = self.prior.scale.normal.forward(scores)
        count = min(len(rows), _MOST_LEARNED - len(factor))
        for start in range(0, count, _ROWS_AT_ONCE):
            part = slice(start, min(start + _ROWS_AT_ONCE, count))
            new = rows[part]
            covariances = self.prior.covariances(new) - factor[:, new].T @ factor
            whitener = np.linalg.inv(np.linalg.cholesky(covariances[:, new]))
            effects, errors = whitener @ covariances, whitener @ (normal[part] - means[new])
            means += errors @ effects
            variances -= np.einsum("ij,ij->j", effects, effects)
            factor, surprise = np.concatenate([factor, effects]), surprise + float(errors @ errors)
        known[rows] = scores
        settled = ~np.isnan(known)
        means[settled], variances[settled] = self.prior.scale.normal.forward(known[settled]), 0
        return Belief(self.prior, known, means, variances, factor, surprise)

    def stakes(self, k: int, min_score: float) -> Floats:
        """What leaving each row unread is expected to lose, in k-ths of the query's recall."""
        scale = (_SCALE_WEIGHT + self.surprise) / (_SCALE_WEIGHT + len(self.factor))
        spreads = np.sqrt(np.maximum(self.variances * scale, _LEAST_SPREAD**2))
        relative = spreads
        if not len(self.factor):
            # The level of the whole query is still open, and does not change which rows win.
            relative = np.sqrt(np.maximum(self.variances - self.prior.shared_variance, _LEAST_SPREAD**2))
        chances: Floats = ndtr((self.means - self._likely_bar(k, relative)) / relative)
        if min_score == -math.inf:
            return chances
        floor, _ = self.prior.scale.stretch(min_score)
        reaching = ndtr((self.means - floor) / spreads)
        # Where few rows reach the minimum, each of them is a greater share of the recall.
        others = np.count_nonzero(self.scores >= min_score) + reaching[np.isnan(self.scores)].sum() - reaching
        stakes: Floats = np.minimum(chances, reaching) * k / np.clip(others + 1, 1, k)
        return stakes

    def _likely_bar(self, k: int, spreads: Floats) -> float:
        """The normal score that it will take to win, once the unread rows have had their say.

        On the training queries, the k-th known score as the bar cost a fifth more at three round trips.
        """
        known = np.sort(self.scores[~np.isnan(self.scores)])
        if len(known) >= k:
            _, lowest = self.prior.scale.stretch(float(known[-k]))
        else:
            lowest = float(np.partition(self.means - spreads, -k)[-k])
        near = self.means + _HOPELESS_DEVIATIONS * spreads > lowest
        highest = max(float((self.means + spreads).max()), lowest)
        bars = lowest + (highest - lowest) * _BARS_TRIED
        above = ndtr((self.means[near] - bars[:, None]) / spreads[near]).sum(axis=1)
        return float(np.interp(0.5 - k, -above, bars))
