"""Fits the rest of a plan into the time that is left, by leaving out cuts.

Leaving out a cut joins two stages. More rows are then read, so the cost rises and the recall does not fall.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from async_topk._search.deadline import Deadline, Quantile
from async_topk._search.problem import Problem
from async_topk._strategies.adaptive.plan import Plan

# A cut is expected to keep the rows that usually hold this share of the winners. Only the order of the
# routes' costs and the number of their requests depend on it.
_CAPTURE = 0.98
# Where no route fits, cohorts are narrowed to the first of these shares that does.
_SHARES = (0.7, 0.5, 0.35, 0.25, 0.18, 0.12, 0.08, 0.05)


class Route(NamedTuple):
    """A route is the checkpoints to stop at, ending with the plan's end.

    Attributes:
        rows: How many of the cohort's best rows there is time for.
        late: The columns that are too slow to arrive at all.
    """

    stops: tuple[int, ...]
    rows: int
    late: tuple[int, ...] = ()


class _Itinerary(NamedTuple):
    """An itinerary is the beginning of a route, with the time and the money that it is expected to take."""

    seconds: float
    cost: float
    stops: tuple[int, ...]


class Router:
    """A router chooses one query's route anew at each cut. `columns` gives those between two checkpoints."""

    def __init__(
        self, problem: Problem, deadline: Deadline, plan: Plan, columns: Callable[[int, int], Sequence[int]]
    ) -> None:
        self._deadline, self._columns, self._k, self._end = deadline, columns, problem.k, plan.end
        counts = problem.k * (problem.rows / problem.k) ** np.linspace(0, 1, plan.captures.shape[1])
        self._survivors: list[int] = (
            np.ceil(counts[(plan.captures < _CAPTURE).sum(axis=1)]).astype(int).tolist()
        )
        self._layout = problem.layout

    def route(self, start: int, rows: int, stops: Sequence[int]) -> Route:
        """The cheapest route from `start` through some of `stops` that fits, or else the next best."""
        deadline, left = self._deadline, self._deadline.seconds_left()
        ahead = tuple(stop for stop in stops if stop > start)
        readers = self._readers(start, rows, ahead)
        if self._seconds(start, ahead, readers, Quantile.TAIL) < left:
            return Route(ahead, rows)
        paths = self._paths(start, ahead, readers, Quantile.TAIL)
        if fitting := [path for path in paths if path.seconds < left]:
            return Route(fitting[-1].stops, rows)
        if self._seconds(start, paths[0].stops, readers, Quantile.LOW) < left:
            return Route(paths[0].stops, rows)
        late = tuple(c for c in self._columns(start, self._end) if not deadline.fits([c], 1, Quantile.LOW))
        if late:
            return self._despite(late, start, rows, ahead)
        return self._narrowed(start, rows, ahead) or Route(paths[0].stops, rows)

    def _despite(self, late: tuple[int, ...], start: int, rows: int, ahead: tuple[int, ...]) -> Route:
        """No cut behind a late column will be reached, so the later columns are read beside it."""
        ahead = tuple(stop for stop in ahead[:-1] if set(late).isdisjoint(self._columns(start, stop)))
        paths = self._paths(
            start, (*ahead, self._end), self._readers(start, rows, ahead), Quantile.TAIL, late
        )
        fitting = [path for path in paths if path.seconds < self._deadline.seconds_left()]
        return Route((fitting or paths[:1])[-1].stops, rows, late)

    def _narrowed(self, start: int, rows: int, ahead: tuple[int, ...]) -> Route | None:
        """There are too many requests for the time, so fewer rows go on from each cut."""
        for share in _SHARES:
            readers = self._readers(start, rows, ahead)
            readers = {stop: min(max(int(share * count), self._k), count) for stop, count in readers.items()}
            if start < 0:
                readers[start] = rows  # Before anything is read, no row is better than another.
            fastest = self._paths(start, ahead, readers, Quantile.MEDIAN)[0]
            if fastest.seconds < self._deadline.seconds_left():
                return Route(fastest.stops, readers[start])
        return None

    def _readers(self, start: int, rows: int, ahead: Sequence[int]) -> dict[int, int]:
        """How many rows are expected to go on from each checkpoint."""
        return {start: rows} | {stop: min(self._survivors[stop], rows) for stop in ahead if stop < self._end}

    def _seconds(
        self, start: int, stops: Sequence[int], readers: dict[int, int], quantile: Quantile
    ) -> float:
        stages = pairwise((start, *stops))
        return sum(self._deadline.seconds_for(self._columns(a, b), readers[a], quantile) for a, b in stages)

    def _paths(
        self,
        start: int,
        ahead: Sequence[int],
        readers: dict[int, int],
        quantile: Quantile,
        late: Sequence[int] = (),
    ) -> list[_Itinerary]:
        """Every route that no other beats in both time and money, from the fastest to the cheapest."""
        best = {start: [_Itinerary(0.0, 0.0, ())]}
        for stop in ahead:
            paths = []
            for before, earlier in best.items():
                columns = [column for column in self._columns(before, stop) if column not in late]
                seconds = self._deadline.seconds_for(columns, readers[before], quantile)
                cost = self._cost(columns, readers[before])
                paths += [_Itinerary(p.seconds + seconds, p.cost + cost, (*p.stops, stop)) for p in earlier]
            best[stop] = []
            for path in sorted(paths):
                if not best[stop] or path.cost < best[stop][-1].cost:
                    best[stop].append(path)
        return best[self._end]

    def _cost(self, columns: Sequence[int], rows: int) -> float:
        groups = {self._layout.group_of[column][0] for column in columns}
        return sum(self._layout.prices.cost(column, rows) for column in groups)
