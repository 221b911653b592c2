"""The one rule that drops and accepts rows. The search and the calibration both call it."""

import math
from typing import NamedTuple

import numpy as np

from async_topk._search.search import NO_ROWS
from async_topk._types import Floats, Ints

# A z-score is in units of the mean absolute error. A logistic error has a slope of 2 ln 2 = 1.39 in those
# units, and a normal one is closest to a slope of 1.36, so this is a little steeper than either. It matters:
# at half this slope, the recall on lists of 1,000 passages fell from 0.96 to 0.91. Saved plans rely on it.
_STEEPNESS = 1.5
# The share of its margin by which a cut always lies under the k-th best row.
_LEEWAY = 0.25
# A row is accepted from this share of the margin above the threshold. Scores fall less often than they rise.
UPPER_MARGIN = 0.8


class Rule(NamedTuple):
    """A rule says how a plan cuts.

    accepts: sure winners leave the cohort unfinished.
    fixed_depth: a plain cascade, which judges a row by its rank alone.
    """

    accepts: bool = False
    fixed_depth: bool = False

    def merits(self, means: Floats, spreads: Floats, k: int) -> Floats:
        """What margins are measured in: z-scores, or for a cascade the log of k over each row's rank."""
        if not self.fixed_depth:
            return z_scores(means, spreads, k)
        merits = np.empty(len(means))
        merits[np.argsort(-means, kind="stable")] = np.log((k + 0.5) / np.arange(1, len(means) + 1))
        return merits

    def cut(self, merits: Floats, margin: float, k: int, fill: int) -> tuple[Ints, Ints]:
        """The positions, in order, of the rows that go on, and of those that are accepted."""
        kept = survivors(merits, margin, k, fill)
        if not self.accepts:
            return kept, NO_ROWS
        sure = merits[kept] > UPPER_MARGIN * margin
        if len(kept) == k or np.count_nonzero(sure) >= k:
            return NO_ROWS, kept[highest(merits[kept], k)]
        return kept[~sure], kept[sure]


def threshold(scores: Floats, k: int) -> float:
    """Halfway between the k-th highest score and the next."""
    place = len(scores) - k - 1
    ordered = scores.copy()
    ordered.partition(place)
    return float(ordered[place] + min(ordered[place + 1 :].tolist())) / 2


def z_scores(means: Floats, spreads: Floats, k: int) -> Floats:
    """How far each row lies above the likely threshold of the top k, in units of its own spread.

    Rows are only compared with rows read equally far, so whatever a query adds to all of them cancels.
    """
    z_score = means - threshold(means, k)
    z_score /= spreads
    # One Newton step moves the threshold to where k rows are expected above it, with logistic chances.
    near = (z_score > -8).nonzero()[0] if len(means) > 256 else slice(None)
    odds = np.exp(np.minimum(z_score[near] * _STEEPNESS, 30))
    chances = odds / (odds + 1)
    expected = float(chances.sum())
    # The second term bounds the step where every row is far from the threshold.
    slope = _STEEPNESS * float(chances @ ((1 - chances) / spreads[near])) + len(spreads) / 4 / spreads.sum()
    z_score -= math.log(expected / k) * expected / slope / spreads
    return z_score


def highest(z_score: Floats, count: int) -> Ints:
    """The positions, in order, of the `count` highest. Earlier positions win ties."""
    if count >= len(z_score):
        return np.arange(len(z_score))
    lowest = np.partition(z_score, -count)[-count]
    chosen = z_score > lowest
    chosen[np.flatnonzero(z_score == lowest)[: count - np.count_nonzero(chosen)]] = True
    return np.flatnonzero(chosen)


def survivors(z_score: Floats, margin: float, k: int, fill: int) -> Ints:
    """The positions within `margin` of the threshold: at least k, and rounded up to a multiple of `fill`."""
    (within,) = (z_score > -margin).nonzero()
    # When rows look alike, none has much of a chance. That is no reason to give the query up.
    if np.count_nonzero(z_score > (_LEEWAY - 1) * margin) < k:
        (within,) = (z_score > np.partition(z_score, -k)[-k] - _LEEWAY * margin).nonzero()
    count = -(-max(len(within), k) // fill) * fill
    return within if count == len(within) else highest(z_score, count)
