"""At which checkpoints to cut, and how closely.

Margins come from backward induction over a row's standing: a row under the border goes on while its
chance of ending above it is worth the price of finding out. Rows above the border ride free, since k rows
are completed whichever they are.
"""

import math
from collections.abc import Collection, Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from async_topk._deciding.adaptive.moves import BELOW, GRID, Checkpoint, band_rows, move_chances
from async_topk._types import Floats

# The knob. Each setting is the share of winners that its margins lose on the rows they were learned from.
LOSSES: Floats = np.concatenate(
    [np.linspace(0.6, 0.2, 6)[:-1], np.geomspace(0.2, 0.005, 40)[:-1], np.geomspace(0.005, 1e-5, 10)]
)

# What reading one row in full may be worth, in winners.
_PRICES: Floats = np.geomspace(30, 1e-5, 48)
# A round trip is dropped when that adds less than this share to the cost.
_ROUND_PRICE = 0.005
# At this many winners in history, their own fates count as much as the table of chances.
_HALF_TRUSTED_WINNERS = 250
_SAMPLED_LOSERS = 4000


def learn_margins(
    checkpoints: Sequence[Checkpoint],
    gaps: Floats,
    winners: int,
    *,
    recall: float,
    max_rounds: int | None,
    favoured: Collection[int],
) -> Floats:
    """One row per setting of the knob and one column per checkpoint, infinite where no cut is made.

    `gaps` is each row's true score less its query's true border. `favoured` checkpoints are given up only
    for `max_rounds`.
    """
    table = np.full((len(LOSSES), len(checkpoints)), np.inf)
    most_cuts = len(checkpoints) if max_rounds is None else min(len(checkpoints), max_rounds - 1)
    if most_cuts:
        course = _Course(checkpoints, gaps, winners)
        route = _best_route(course, max(1 - recall, 1e-3), most_cuts, favoured)
        margins, cares, _ = course.curve(route)
        for checkpoint, own in zip(route, margins, strict=True):
            table[:, checkpoint] = np.interp(-np.log(LOSSES), cares, own)
    return table


class _Curve(NamedTuple):
    """At each price: the margin of each cut, minus the log of the loss, and the cost."""

    margins: list[Floats]
    cares: Floats
    costs: Floats


class _Course:
    """Judges routes on the training rows. A route is the checkpoints at which it cuts, in order."""

    def __init__(self, checkpoints: Sequence[Checkpoint], gaps: Floats, winners: int) -> None:
        self.end = len(checkpoints)
        tiny = 1e-3 * float(checkpoints[-1].spreads.min())
        points = [*checkpoints, Checkpoint(gaps / tiny, np.full(len(gaps), tiny), 1.0)]
        bands = [band_rows(point.standings) for point in checkpoints]
        self._moves = cache(lambda start, stop: move_chances(points[start : stop + 1], bands[start], winners))
        self._induced, self.curve = cache(self._induce), cache(self._curve)
        self._spent = [point.spent for point in points]

        contends = np.max([point.standings for point in points], axis=0) > -1
        stride = max(1, len(gaps) // _SAMPLED_LOSERS)
        sample = contends | (np.arange(len(gaps)) % stride == 0)
        self._counts = np.where(contends, 1.0, stride)[sample]
        self._deficits = [-point.standings[sample] for point in checkpoints]
        # What dropping each row at each checkpoint loses, as a share of all winners.
        trust = self.trust = winners / (winners + _HALF_TRUSTED_WINNERS)
        self._stakes = []
        for start, deficits in enumerate(self._deficits):
            chances = np.interp(-deficits, GRID, self._moves(start, self.end)[:, BELOW:].sum(axis=1))
            chances = (chances + 1e-12) * self._counts
            self._stakes.append((1 - trust) * chances / chances.sum() + trust * (gaps[sample] > 0) / winners)

    def _curve(self, route: tuple[int, ...], skipped: int | None = None) -> _Curve:
        """`skipped` leaves one cut out without fitting the margins of the others to that."""
        margins = [own for cut, own in zip(route, self._induced(route)[1], strict=True) if cut != skipped]
        route = tuple(cut for cut in route if cut != skipped)
        bins = len(_PRICES) + 1
        losses, costs = np.zeros((2, bins))
        costs[0] = self._counts.sum() * self._spent[route[0]]
        # For each row, the first price at which it has passed every cut so far.
        needs = np.zeros(len(self._counts), np.intp)
        for (start, stop), own in zip(pairwise([*route, self.end]), margins, strict=True):
            losses += np.bincount(needs, self._stakes[start], bins)
            needs = np.maximum(needs, np.searchsorted(own, self._deficits[start], "right"))
            losses -= np.bincount(needs, self._stakes[start], bins)
            costs += np.bincount(needs, self._counts, bins) * (self._spent[stop] - self._spent[start])
        losses = np.minimum.accumulate(np.maximum(np.cumsum(losses)[:-1], 0))
        # The prices keep the curve strictly rising where nothing more is lost.
        return _Curve(margins, -np.log(losses + 1e-3 * _PRICES), np.cumsum(costs)[:-1])

    def _induce(self, route: tuple[int, ...]) -> tuple[Floats, list[Floats]]:
        """At each price: the worth of each standing at the route's first cut, and every cut's margin."""
        if not route:
            return np.tile(GRID > 0, (len(_PRICES), 1)).astype(np.float64), []
        start, stop = (*route, self.end)[:2]
        worth, later_margins = self._induced(route[1:])
        price = _PRICES[:, None] * (self._spent[stop] - self._spent[start])
        worth = worth @ self._moves(start, stop).T
        gains = np.maximum.accumulate(worth[:, : BELOW + 1], axis=1) - price
        worth[:, :BELOW] = np.maximum(worth[:, :BELOW] - price, 0)
        first = np.clip((gains <= 0).sum(axis=1), 1, BELOW)
        low, high = np.take_along_axis(gains, np.stack([first - 1, first], axis=1), axis=1).T
        between = np.clip(-low / np.maximum(high - low, 1e-30), 0, 1)
        margins = -GRID[first - 1] - between * (GRID[first] - GRID[first - 1])
        return worth, [np.maximum.accumulate(np.maximum(margins, 0)), *later_margins]


def _best_route(course: _Course, loss: float, most_cuts: int, favoured: Collection[int]) -> tuple[int, ...]:
    """Starts with every cut and gives up the least useful, one at a time."""

    def cost(route: tuple[int, ...], skipped: int | None = None) -> float:
        curve = course.curve(route)
        costs = curve.costs if skipped is None else course.curve(route, skipped).costs
        # Calibration keeps a reserve, so the knob ends up somewhere between these two losses.
        return float(np.interp(-np.log([loss, loss / 2]), curve.cares, costs).mean())

    def without(gone: int) -> tuple[int, ...]:
        return tuple(cut for cut in route if cut != gone)

    route = tuple(range(course.end))
    # What giving up each cut added to the cost when last tried. That seldom falls as others go, so only
    # the least is tried again.
    harms = dict.fromkeys(route, -math.inf)
    while len(route) > 1:
        forced = len(route) > most_cuts
        gone = min(
            (cut for cut in route if forced or cut not in favoured), key=harms.__getitem__, default=None
        )
        if gone is None:
            break
        harm = cost(without(gone)) / cost(route) - 1
        if not forced:
            # With few winners that is mostly luck, so the recall that goes with the cost is not counted on.
            harm = max(harm, (1 - course.trust) * (cost(route, gone) / cost(route) - 1))
        if harm != harms[gone]:
            harms[gone] = harm
        elif forced or harm <= _ROUND_PRICE:
            route = without(gone)
        else:
            break
    if len(route) == most_cuts:
        for place in [*range(most_cuts)] * 2:
            others = {*route} - {route[place]}
            swaps = [tuple(sorted({*others, cut})) for cut in range(course.end) if cut not in others]
            route = min(swaps, key=cost)
    return route
