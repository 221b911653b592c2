"""The one rule that drops rows. The search and the calibration both call it."""

import numpy as np

from async_topk._types import Floats, Ints


def standings(means: Floats, spreads: Floats, k: int) -> Floats:
    """How far each row lies above the border of the predicted top k, in units of its own spread.

    Rows are only compared with rows read equally far, so whatever a query adds to all of them cancels.
    """
    place = len(means) - k - 1
    ordered = np.partition(means, place)
    return (means - (ordered[place] + ordered[place + 1 :].min()) / 2) / spreads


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
    count = -(-max(len(within), k) // fill) * fill
    return within if count == len(within) else highest(standing, count)
