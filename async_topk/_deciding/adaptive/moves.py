"""How a row's standing changes between two checkpoints, as a table of chances taken from history."""

import math
from collections.abc import Sequence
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
# Smoothing helps a history of a few queries and blurs a long one, so it fades with this many winners.
_FEW_WINNERS = 60
_MOST_SPLICED = 16_000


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


def move_chances(path: Sequence[Checkpoint], bands: list[Ints], winners: int) -> Floats:
    """Entry (i, j) is the chance of going from `GRID[i]` at the path's start to `GRID[j]` at its end."""
    scarcity = math.exp(-winners / _FEW_WINNERS)
    origins = np.split(GRID, np.searchsorted(GRID, _BANDS[1:-1]))
    return np.vstack([_chances(path, scarcity, *band) for band in zip(bands, origins, strict=True)])


def _steps(path: Sequence[Checkpoint], scarcity: float, rows: Ints) -> tuple[Floats, Floats]:
    """Samples of the step along a path, and of the spread at its end, in units of the spread at its start."""
    units = path[0].spreads[rows]
    narrowing = path[-1].spreads[rows] / units
    legs = np.diff([point.standings[rows] * point.spreads[rows] / units for point in path], axis=0)
    # A step that all rows share is the border moving, which in a few queries is mostly their luck.
    legs -= scarcity * legs.mean(axis=1, keepdims=True)
    # Few rows show few of the long climbs that matter, so more paths are spliced from their legs.
    count = int(scarcity * _MOST_SPLICED) if len(legs) > 1 else 0
    donors = np.random.default_rng(0).integers(len(rows), size=(len(legs), count))
    spliced = np.take_along_axis(legs, donors, axis=1)
    return np.append(legs.sum(axis=0), spliced.sum(axis=0)), np.append(narrowing, narrowing[donors[0]])


def _chances(path: Sequence[Checkpoint], scarcity: float, rows: Ints, origins: Floats) -> Floats:
    steps, narrowing = _steps(path, scarcity, rows)
    sample = np.argsort(steps)[((_EDGES[1:] + _EDGES[:-1]) / 2 * len(steps)).astype(np.intp)]
    chances = np.append(np.diff(_EDGES), 0.3**_ECHOES / len(steps))
    steps, narrowing = steps[sample], narrowing[sample]
    # History never holds the largest step there is, so that one gets ever larger and rarer echoes.
    echoes = steps[-1] + (steps[-1] - steps[len(steps) // 3]) * (1.3**_ECHOES - 1)
    ends = (origins[:, None] + np.append(steps, echoes)) / np.append(narrowing, [narrowing[-1]] * len(echoes))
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
