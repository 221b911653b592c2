"""At which checkpoints to cut, and how closely: a transition matrix of z-scores, and backward induction."""

import math
from collections.abc import Collection, Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from async_topk._strategies.adaptive.cut import UPPER_MARGIN
from async_topk._types import Bools, Floats, Ints

# Z-scores are tabled densely near the threshold and ever more thinly away from it.
_PITCH = 0.07
BELOW = 72
GRID: Floats = np.sinh((np.arange(-BELOW, 40) + 0.5) * _PITCH)

# Rows far under the threshold move differently from those near it, so each band learns from its own rows.
_BANDS = (-12.0, -4.0, -2.0, 1.0)
_FEWEST_IN_BAND = 1000
# A band with too few rows takes those nearest its middle, counted from no lower than this.
_SPARSE_BELOW = -8
# Large upward steps decide where to cut, so they are sampled most finely.
_EDGES: Floats = np.concatenate([np.linspace(0, 0.9, 64), 1 - np.geomspace(0.09, 1e-4, 40), [1]])
# History never holds the largest step there is, so each step of this tail is longer and rarer than the last.
_TAIL_LENGTHS, _TAIL_CHANCES = 1.3 ** np.arange(1, 9), 0.3 ** np.arange(1, 9)
# Smoothing helps a history of a few queries and blurs a long one, so it fades with this many winners.
_FEW_WINNERS = 60
_MOST_SPLICED = 16_000


class Snapshot(NamedTuple):
    """A snapshot holds every training row at one checkpoint, and the share of its price `spent` by then."""

    z_scores: Floats
    spreads: Floats
    spent: float


def band_rows(z_scores: Floats) -> list[Ints]:
    bands = []
    for low, high in pairwise(_BANDS):
        rows = np.flatnonzero((z_scores > low - 0.5) & (z_scores < high + 0.5))
        if len(rows) < _FEWEST_IN_BAND:
            rows = np.argsort(np.abs(z_scores - (max(low, _SPARSE_BELOW) + high) / 2))[:_FEWEST_IN_BAND]
        bands.append(rows[:: max(1, len(rows) // (8 * _FEWEST_IN_BAND))])
    return bands


def transition_matrix(path: Sequence[Snapshot], bands: list[Ints], winners: int) -> Floats:
    """Entry (i, j) is the chance of going from `GRID[i]` at the path's start to `GRID[j]` at its end."""
    scarcity = math.exp(-winners / _FEW_WINNERS)
    origins = np.split(GRID, np.searchsorted(GRID, _BANDS[1:-1]))
    return np.vstack([_chances(path, scarcity, *band) for band in zip(bands, origins, strict=True)])


def _steps(path: Sequence[Snapshot], scarcity: float, rows: Ints) -> tuple[Floats, Floats]:
    """Samples of the step along a path, and of the spread at its end, in units of the spread at its start."""
    units = path[0].spreads[rows]
    narrowing = path[-1].spreads[rows] / units
    legs = np.diff([point.z_scores[rows] * point.spreads[rows] / units for point in path], axis=0)
    # A step that all rows share is the threshold moving, which in a few queries is mostly sampling noise.
    legs -= scarcity * legs.mean(axis=1, keepdims=True)
    # A short history has few of the large upward steps that matter, so more paths are spliced together.
    count = int(scarcity * _MOST_SPLICED) if len(legs) > 1 else 0
    donors = np.random.default_rng(0).integers(len(rows), size=(len(legs), count))
    spliced = np.take_along_axis(legs, donors, axis=1)
    return np.append(legs.sum(axis=0), spliced.sum(axis=0)), np.append(narrowing, narrowing[donors[0]])


def _chances(path: Sequence[Snapshot], scarcity: float, rows: Ints, origins: Floats) -> Floats:
    steps, narrowing = _steps(path, scarcity, rows)
    sample = np.argsort(steps)[((_EDGES[1:] + _EDGES[:-1]) / 2 * len(steps)).astype(np.intp)]
    chances = np.append(np.diff(_EDGES), _TAIL_CHANCES / len(steps))
    steps, narrowing = steps[sample], narrowing[sample]
    tail = steps[-1] + (steps[-1] - steps[len(steps) // 3]) * (_TAIL_LENGTHS - 1)
    ends = (origins[:, None] + np.append(steps, tail)) / np.append(narrowing, [narrowing[-1]] * len(tail))
    return _histograms(ends, chances / chances.sum())


def _histograms(z_scores: Floats, weights: Floats) -> Floats:
    """For each row of `z_scores`, the weight at each point of the grid."""
    size = len(z_scores) * len(GRID)
    places = np.clip(np.arcsinh(z_scores) / _PITCH + BELOW - 0.5, 0, len(GRID) - 1.000001)
    lower = places.astype(np.intp)
    upper_shares = (places - lower) * weights
    cells = (lower + np.arange(0, size, len(GRID))[:, None]).ravel()
    totals = np.bincount(cells, (weights - upper_shares).ravel(), size)
    totals += np.bincount(cells + 1, upper_shares.ravel(), size)
    return totals.astype(np.float64).reshape(-1, len(GRID))


# The knob. Each setting is the share of winners that its margins lose on the rows they were learned from.
LOSSES: Floats = np.concatenate(
    [np.linspace(0.6, 0.2, 6)[:-1], np.geomspace(0.2, 0.005, 40)[:-1], np.geomspace(0.005, 1e-5, 10)]
)

# The Lagrange multipliers: what reading one row in full may be worth, in winners.
_MULTIPLIERS: Floats = np.geomspace(30, 1e-5, 48)
# At this many winners in history, their own outcomes count as much as the transition matrix.
_HALF_TRUSTED_WINNERS = 250
_SAMPLED_LOSERS = 4000
# Rows are rounded to these depths under the threshold, so that a margin is looked up once for each.
_DEFICITS: Floats = np.sinh(np.linspace(-0.005, 5.5, 1100))


class _Curve(NamedTuple):
    """A curve holds, at each multiplier, the margin of each cut, minus the log of the loss, and the cost."""

    margins: list[Floats]
    strictness: Floats
    costs: Floats


class Induction:
    """An induction judges choices of cut points, which are checkpoints in order, on the training rows."""

    def __init__(self, checkpoints: Sequence[Snapshot], gaps: Floats, wins: Bools, *, accepts: bool) -> None:
        """`gaps` is each row's true score less its query's true threshold."""
        self.end = len(checkpoints)
        winners = int(np.count_nonzero(wins))
        tiny = 1e-3 * float(checkpoints[-1].spreads.min())
        outcomes = np.where(gaps == 0, wins - 0.5, gaps / tiny)
        snapshots = [*checkpoints, Snapshot(outcomes, np.full(len(gaps), tiny), 1.0)]
        bands = [band_rows(point.z_scores) for point in checkpoints]
        self._transitions = cache(
            lambda start, stop: transition_matrix(snapshots[start : stop + 1], bands[start], winners)
        )
        self._induced, self.curve = cache(self._induce), cache(self._curve)
        self._spent = [point.spent for point in snapshots]

        near = np.max([point.z_scores for point in snapshots], axis=0) > -1
        stride = max(1, len(gaps) // _SAMPLED_LOSERS)
        sample = near | (np.arange(len(gaps)) % stride == 0)
        self._counts = np.where(near, 1.0, stride)[sample]
        # For each checkpoint and row: the least margin that keeps the row in the cohort, and the share of all
        # winners that is lost if it leaves.
        self._deficits, self._miss_losses = [], []
        trust = self.trust = winners / (winners + _HALF_TRUSTED_WINNERS)
        for start, point in enumerate(checkpoints):
            z_scores = point.z_scores[sample]
            chances = np.interp(z_scores, GRID, self._transitions(start, self.end)[:, BELOW:].sum(axis=1))
            accepted = accepts & (z_scores > 0)
            errors = (np.where(accepted, 1 - chances, chances) + 1e-12) * self._counts
            modelled, seen = errors / ((chances + 1e-12) @ self._counts), (wins[sample] != accepted) / winners
            deficits = np.where(accepted, z_scores / UPPER_MARGIN, -z_scores)
            self._deficits.append(np.searchsorted(_DEFICITS[:-1], deficits))
            self._miss_losses.append((1 - trust) * modelled + trust * seen)

    def margins(self, points: tuple[int, ...]) -> Floats:
        """The table that `Plan.margins` holds."""
        table = np.full((len(LOSSES) + 1, self.end), np.inf)
        if points:
            margins, strictness, _ = self.curve(points)
            for checkpoint, own in zip(points, margins, strict=True):
                table[:-1, checkpoint] = np.interp(-np.log(LOSSES), strictness, own)
        return table

    def _curve(self, points: tuple[int, ...], skipped: int | None = None) -> _Curve:
        """`skipped` leaves one cut out without fitting the margins of the others to that."""
        margins = [own for cut, own in zip(points, self._induced(points)[1], strict=True) if cut != skipped]
        points = tuple(cut for cut in points if cut != skipped)
        bins = len(_MULTIPLIERS) + 1
        losses, costs = np.zeros((2, bins))
        costs[0] = self._counts.sum() * self._spent[points[0]]
        # For each row, the first multiplier at which it has passed every cut so far.
        passing = np.zeros(len(self._counts), np.intp)
        for (start, stop), own in zip(pairwise([*points, self.end]), margins, strict=True):
            losses += np.bincount(passing, self._miss_losses[start], bins)
            passing = np.maximum(passing, np.searchsorted(own, _DEFICITS, "right")[self._deficits[start]])
            losses -= np.bincount(passing, self._miss_losses[start], bins)
            costs += np.bincount(passing, self._counts, bins) * (self._spent[stop] - self._spent[start])
        losses = np.minimum.accumulate(np.maximum(np.cumsum(losses)[:-1], 0))
        # The multipliers keep the curve strictly rising where nothing more is lost.
        return _Curve(margins, -np.log(losses + 1e-3 * _MULTIPLIERS), np.cumsum(costs)[:-1])

    def _induce(self, points: tuple[int, ...]) -> tuple[Floats, list[Floats]]:
        """At each multiplier: the value of each z-score at the first cut, and every cut's margin."""
        if not points:
            return np.tile(GRID > 0, (len(_MULTIPLIERS), 1)).astype(np.float64), []
        start, stop = (*points, self.end)[:2]
        value, later_margins = self._induced(points[1:])
        price = _MULTIPLIERS[:, None] * (self._spent[stop] - self._spent[start])
        value = value @ self._transitions(start, stop).T
        gains = np.maximum.accumulate(value[:, : BELOW + 1], axis=1) - price
        value[:, :BELOW] = np.maximum(value[:, :BELOW] - price, 0)
        first = np.clip((gains <= 0).sum(axis=1), 1, BELOW)
        low, high = np.take_along_axis(gains, np.stack([first - 1, first], axis=1), axis=1).T
        between = np.clip(-low / np.maximum(high - low, 1e-30), 0, 1)
        margins = -GRID[first - 1] - between * (GRID[first] - GRID[first - 1])
        return value, [np.maximum.accumulate(np.maximum(margins, 0)), *later_margins]


def best_points(
    induction: Induction, loss: float, most_cuts: int, round_price: float, favoured: Collection[int]
) -> tuple[int, ...]:
    """Starts with every cut and gives up the least useful, one at a time.

    A cut goes if that adds less than the share `round_price` to the cost. `favoured` checkpoints are given
    up only for `most_cuts`.
    """
    if not most_cuts:
        return ()

    def cost(points: tuple[int, ...], skipped: int | None = None) -> float:
        curve = induction.curve(points)
        costs = curve.costs if skipped is None else induction.curve(points, skipped).costs
        # Calibration keeps a reserve, so the knob ends up somewhere between these two losses.
        mean = float(np.interp(-np.log([loss, loss / 2]), curve.strictness, costs).mean())
        # Where a free attribute decides alone, the cost is zero, and callers divide by it.
        return max(mean, 1e-9)

    def without(gone: int) -> tuple[int, ...]:
        return tuple(cut for cut in points if cut != gone)

    points = tuple(range(induction.end))
    # What giving up each cut added to the cost when last tried. That seldom falls as others go, so only
    # the least is tried again.
    extra_costs = dict.fromkeys(points, -math.inf)
    while len(points) > 1:
        forced = len(points) > most_cuts
        gone = min(
            (cut for cut in points if forced or cut not in favoured),
            key=extra_costs.__getitem__,
            default=None,
        )
        if gone is None:
            break
        extra_cost = cost(without(gone)) / cost(points) - 1
        if not forced:
            # With few winners that is mostly noise, so the recall that goes with the cost is not counted on.
            extra_cost = max(extra_cost, (1 - induction.trust) * (cost(points, gone) / cost(points) - 1))
        if extra_cost != extra_costs[gone]:
            extra_costs[gone] = extra_cost
        elif forced or extra_cost <= round_price:
            points = without(gone)
        else:
            break
    if len(points) == most_cuts or (induction.trust > 0.5 and not favoured):
        # Each cut may move to anywhere between its neighbours. Few winners would move it at random.
        for place in [*range(len(points))] * 2:
            before, after = points[:place], points[place + 1 :]
            span = range(max(before, default=-1) + 1, min(after, default=induction.end))
            points = min(((*before, cut, *after) for cut in span), key=cost)
    return points
