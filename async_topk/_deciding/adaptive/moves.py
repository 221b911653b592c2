"""How a row's standing changes between two checkpoints, as a table of chances taken from history."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from async_topk._types import Floats, Ints

# Standings are tabled densely near the border and ever more thinly away from it.
_PITCH = 0.07
BELOW = 72
GRID: Floats = np.sinh((np.arange(-BELOW, 40) + 0.5) * _PITCH)

# Rows far under the border move differently from those near it, so each band learns from its own rows.
_BANDS = (-12.0, -4.0, -2.0, 1.0)
_FEWEST_IN_BAND = 1000
# Large upward steps decide where to cut, so they are sampled most finely.
_EDGES: Floats = np.concatenate([np.linspace(0, 0.9, 64), 1 - np.geomspace(0.09, 1e-4, 40), [1]])
_ECHOES = np.arange(1, 9)


class Checkpoint(NamedTuple):
    """Every training row at one checkpoint. `spent` is the share of a row's full price paid by then."""

    standings: Floats
    spreads: Floats
    spent: float


def band_rows(standings: Floats) -> list[Ints]:
    bands = []
    for low, high in pairwise(_BANDS):
        rows = np.flatnonzero((standings > low - 0.5) & (standings < high + 0.5))
        if len(rows) < _FEWEST_IN_BAND:
            rows = np.argsort(np.abs(standings - (max(low, -8) + high) / 2))[:_FEWEST_IN_BAND]
        bands.append(rows[:: max(1, len(rows) // (8 * _FEWEST_IN_BAND))])
    return bands


def move_chances(start: Checkpoint, stop: Checkpoint, bands: list[Ints]) -> Floats:
    """Entry (i, j) is the chance of going from `GRID[i]` to `GRID[j]`."""
    origins = np.split(GRID, np.searchsorted(GRID, _BANDS[1:-1]))
    return np.vstack([_chances(start, stop, *band) for band in zip(bands, origins, strict=True)])


def _chances(start: Checkpoint, stop: Checkpoint, rows: Ints, origins: Floats) -> Floats:
    narrowing = stop.spreads[rows] / start.spreads[rows]
    steps = stop.standings[rows] * narrowing - start.standings[rows]
    sample = np.argsort(steps)[((_EDGES[1:] + _EDGES[:-1]) / 2 * len(rows)).astype(np.intp)]
    steps, narrowing = steps[sample], narrowing[sample]
    # History never holds the largest step there is, so that one gets ever larger and rarer echoes.
    echoes = steps[-1] + (steps[-1] - steps[len(steps) // 3]) * (1.3**_ECHOES - 1)
    ends = (origins[:, None] + np.append(steps, echoes)) / np.append(narrowing, [narrowing[-1]] * len(echoes))
    chances = np.append(np.diff(_EDGES), 0.3**_ECHOES / len(rows))
    return _histograms(ends, chances / chances.sum())


def _histograms(standings: Floats, weights: Floats) -> Floats:
    """For each row of `standings`, the weight at each tabled standing."""
    size = len(standings) * len(GRID)
    places = np.clip(np.arcsinh(standings) / _PITCH + BELOW - 0.5, 0, len(GRID) - 1.000001)
    lower = places.astype(np.intp)
    upper_shares = (places - lower) * weights
    cells = (lower + np.arange(0, size, len(GRID))[:, None]).ravel()
    totals = np.bincount(cells, (weights - upper_shares).ravel(), size)
    totals += np.bincount(cells + 1, upper_shares.ravel(), size)
    return totals.astype(np.float64).reshape(-1, len(GRID))
