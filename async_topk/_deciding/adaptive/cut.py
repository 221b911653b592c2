"""The one rule that drops rows. The search and the calibration both call it."""

import math

import numpy as np

from async_topk._types import Floats, Ints

_STEEPNESS = 1.5
# The share of its margin by which a cut always lies under the k-th best row.
_LEEWAY = 0.25


def border(scores: Floats, k: int) -> float:
    """Halfway between the k-th highest score and the next."""
    place = len(scores) - k - 1
    ordered = scores.copy()
    ordered.partition(place)
    return float(ordered[place] + min(ordered[place + 1 :].tolist())) / 2


def standings(means: Floats, spreads: Floats, k: int) -> Floats:
    """How far each row lies above the likely border of the top k, in units of its own spread.

    Rows are only compared with rows read equally far, so whatever a query adds to all of them cancels.
    """
    standing = means - border(means, k)
    standing /= spreads
    # One Newton step moves the border to where k rows are expected above it, with logistic chances.
    near = (standing > -8).nonzero()[0] if len(means) > 256 else slice(None)
    odds = np.exp(np.minimum(standing[near] * _STEEPNESS, 30))
    chances = odds / (odds + 1)
    expected = float(chances.sum())
    # The second term bounds the step where every row is far from the border.
    slope = _STEEPNESS * float(chances @ ((1 - chances) / spreads[near])) + len(spreads) / 4 / spreads.sum()
    standing -= math.log(expected / k) * expected / slope / spreads
    return standing


def highest(standing: Floats, count: int) -> Ints:
    """The positions, in order, of the `count` highest. Earlier positions win ties."""
    if count >= len(standing):
        return np.arange(len(standing))
    lowest = np.partition(standing, -count)[-count]
    chosen = standing > lowest
    chosen[np.flatnonzero(standing == lowest)[: count - np.count_nonzero(chosen)]] = True
    return np.flatnonzero(chosen)


def survivors(standing: Floats, margin: float, k: int, fill: int) -> Ints:
    """The positions within `margin` of the border: at least k, and rounded up to a multiple of `fill`."""
    (within,) = (standing > -margin).nonzero()
    # When rows look alike, none has much of a chance. That is no reason to give the query up.
    if np.count_nonzero(standing > (_LEEWAY - 1) * margin) < k:
        (within,) = (standing > np.partition(standing, -k)[-k] - _LEEWAY * margin).nonzero()
    count = -(-max(len(within), k) // fill) * fill
    return within if count == len(within) else highest(standing, count)
