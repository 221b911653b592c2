"""Where to cut and how closely, at each setting of one knob: the worth of a winner against money.

Backward induction over a row's standing. A row under the border goes on while its chance of ending
above it is worth the price of finding out. Rows above the border ride free, as k rows are completed
whichever they are. How standings move between two checkpoints is taken from history.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from async_topk._types import Floats, Ints

# The price of reading one row in full, in winners. From thrifty to careful.
KNOBS: Floats = np.geomspace(20, 3e-4, 52)

# A round trip counts as this share of the price of completing the winners.
_ROUND_PRICE = 0.01

# Standings are tabled densely near the border and ever more thinly away from it.
_PITCH, _CORE, _BELOW, _ABOVE = 0.07, 1.0, 72, 40
_GRID: Floats = _CORE * np.sinh((np.arange(-_BELOW, _ABOVE) + 0.5) * _PITCH)
_UNDER = _GRID < 0
_QUANTILE_EDGES: Floats = np.concatenate([np.linspace(0, 0.9, 64), 1 - np.geomspace(0.09, 1e-4, 40), [1]])


class Checkpoint(NamedTuple):
    """Every training row at one checkpoint. `spent` is the share of a row's full price paid by then."""

    standings: Floats
    spreads: Floats
    spent: float


class _Prospect(NamedTuple):
    """The best way on from a checkpoint. Each array has one entry per knob."""

    worth: Floats
    margins: Floats
    overhead: Floats


def learn_margins(
    checkpoints: Sequence[Checkpoint], final_gaps: Floats, queries: int, k: int, max_rounds: int | None
) -> Floats:
    """One row per knob and one column per checkpoint, infinite where no cut is made.

    `final_gaps` is each row's true score less its query's true border.
    """
    count, knobs = len(checkpoints), len(KNOBS)
    cuts = count if max_rounds is None else min(count, max_rounds - 1)
    limited = cuts < count
    end = Checkpoint(final_gaps / _tiny(checkpoints), np.full(len(final_gaps), _tiny(checkpoints)), 1.0)
    uncut = np.full((knobs, count), np.inf)
    finished = _Prospect(np.tile(~_UNDER, (knobs, 1)).astype(np.float64), uncut, np.zeros(knobs))
    round_price = _ROUND_PRICE * k * KNOBS
    losers = len(final_gaps) / queries - k

    # prospects[c][n] cuts at checkpoint c and at most n more times.
    prospects: dict[int, list[_Prospect]] = {}
    openings = [uncut]
    opening_worths = [k - KNOBS * losers]
    for here in reversed(range(count if cuts else 0)):
        start = checkpoints[here]
        crowd = _histogram(start.standings) / queries
        near = _near_border(start.standings)
        stops = {later: checkpoints[later] for later in range(here + 1, count)} | {count: end}
        moves = {later: _moves(start, stop, near) for later, stop in stops.items()}
        prospects[here] = []
        for more in range(cuts if limited else 1):
            onward = {count: finished}
            if more or not limited:
                onward |= {later: prospects[later][max(more - 1, 0)] for later in range(here + 1, count)}
            options = [
                _cut_before(prospect, moves[later], stops[later].spent - start.spent, here, round_price)
                for later, prospect in onward.items()
            ]
            choice = np.argmax([option.worth @ crowd - option.overhead for option in options], axis=0)
            prospects[here].append(_Prospect(*(_pick(part, choice) for part in zip(*options, strict=True))))
        best = prospects[here][-1]
        openings.append(best.margins)
        opening_worths.append(best.worth @ crowd - best.overhead - KNOBS * start.spent * losers)
    # Reading everything is kept out of the running: the calibration adds it as the last resort.
    return _pick(openings[1:], np.argmax(opening_worths[1:], axis=0)) if cuts else uncut


def _tiny(checkpoints: Sequence[Checkpoint]) -> float:
    return 1e-3 * float(checkpoints[-1].spreads.min()) if checkpoints else 1.0


def _pick(options: Sequence[Floats], choice: Ints) -> Floats:
    picked: Floats = np.stack(options)[choice, np.arange(len(choice))]
    return picked


def _cut_before(onward: _Prospect, moves: Floats, price: float, here: int, round_price: Floats) -> _Prospect:
    worth = onward.worth @ moves.T
    worth[:, _UNDER] -= KNOBS[:, None] * price
    gains = np.maximum.accumulate(worth[:, : _BELOW + 1], axis=1)
    gains[:, -1] -= KNOBS * price
    knobs = np.arange(len(KNOBS))
    first = np.clip((gains[:, :-1] <= 0).sum(axis=1), 1, _BELOW)
    low, high = gains[knobs, first - 1], gains[knobs, first]
    between = np.clip(-low / np.maximum(high - low, 1e-300), 0, 1)
    margins = onward.margins.copy()
    margins[:, here] = np.maximum(-(_GRID[first - 1] + between * (_GRID[first] - _GRID[first - 1])), 0)
    return _Prospect(np.maximum(worth, 0), margins, onward.overhead + round_price)


def _near_border(standings: Floats) -> Ints:
    """The rows whose moves say most about those that a cut decides on."""
    near = np.flatnonzero((standings > -4) & (standings < 1.5))
    return near if len(near) >= 100 else np.argsort(np.abs(standings))[:100]


def _moves(start: Checkpoint, stop: Checkpoint, rows: Ints) -> Floats:
    """The chance of going from each tabled standing to each other."""
    narrowing = stop.spreads[rows] / start.spreads[rows]
    steps = stop.standings[rows] * narrowing - start.standings[rows]
    middles = (_QUANTILE_EDGES[1:] + _QUANTILE_EDGES[:-1]) / 2
    sample = np.argsort(steps)[(middles * len(rows)).astype(np.intp)]
    steps, narrowing, chances = steps[sample], narrowing[sample], np.diff(_QUANTILE_EDGES)
    # History never holds the largest step there is, so each has a rare echo, larger in turn.
    echoes = np.arange(1, 9)
    steps = np.concatenate([steps, steps[-1] + (steps[-1] - steps[len(steps) // 3]) * (1.3**echoes - 1)])
    narrowing = np.concatenate([narrowing, np.full(len(echoes), narrowing[-1])])
    chances = np.concatenate([chances, 0.3**echoes / len(rows)])
    return _histogram((_GRID[:, None] + steps) / narrowing, chances / chances.sum())


def _histogram(standings: Floats, weights: Floats | float = 1.0) -> Floats:
    """Along the last axis, the weight at each tabled standing."""
    size = len(_GRID)
    places = np.clip(np.arcsinh(standings / _CORE) / _PITCH + _BELOW - 0.5, 0, size - 1.000001)
    lower = places.astype(np.intp)
    upper_share = (places - lower) * weights
    shape = (*standings.shape[:-1], size)
    lower += np.arange(0, np.prod(shape), size).reshape(*shape[:-1], 1)
    counts = np.bincount(lower.ravel(), (weights - upper_share).ravel(), np.prod(shape))
    counts += np.bincount(lower.ravel() + 1, upper_share.ravel(), np.prod(shape))
    return counts.astype(np.float64).reshape(shape)
