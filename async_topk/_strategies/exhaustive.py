"""Reads every cell."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray

from async_topk._search.deadline import Quantile
from async_topk._search.pricing import spendable
from async_topk._search.problem import Problem
from async_topk._search.search import FAILED, PENDING, UNREAD, Batch, Search
from async_topk._search.strategy import Strategy
from async_topk._strategies.budgeted import BudgetSearch
from async_topk._types import Ints


@dataclass(frozen=True)
class Exhaustive(Strategy):
    """Reads every value, so that its answer is exact and its queries can be recorded as history.

    That includes attributes of weight zero. Under a model, it reads only the attributes that the model uses.

    If the budget cannot cover that, it needs no history to spend it well. It reads the free attributes for
    every candidate, and spends up to a quarter on cheap ones of weight zero. It takes those as predictors,
    with higher values as the better until what it reads says otherwise. A few candidates then show how much
    each other attribute matters. The rest goes, in up to a dozen round trips, to the values that say most
    for their price about candidates near the k-th score. It treats weighted attributes as independent, so a
    fitted strategy does better where they are correlated, and a very small budget may do no better than
    chance. A timeout that is too short for all the requests is spent in the same way.
    """

    def _start(self, problem: Problem) -> Search:
        layout = problem.layout
        full_cost = math.fsum(layout.prices.cost(group[0], problem.rows) for group in layout.in_full)
        if (in_time := full_cost * _share_in_time(problem)) < min(full_cost, problem.budget):
            return BudgetSearch(problem, planned=in_time)
        if full_cost > spendable(problem.budget):
            return BudgetSearch(problem)
        return ExhaustiveSearch(problem)


def _share_in_time(problem: Problem) -> float:
    """The share of the values that can be read before the deadline, where they are too many for it."""
    deadline, columns = problem.deadline, [group[0] for group in problem.layout.in_full]
    if deadline is None or deadline.fits(columns, problem.rows, Quantile.LOW):
        return 1.0
    # Choosing takes a first look at the values, and so more than one round trip.
    if 2 * deadline.seconds_for(columns, 1, Quantile.MEDIAN) >= deadline.seconds_left():
        return 1.0
    return deadline.seconds_left() / deadline.seconds_for(columns, problem.rows, Quantile.MEDIAN)


class ExhaustiveSearch(Search):
    """This search reads every cell, a column at a time, in the order given."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        layout, rows = problem.layout, problem.rows
        self._columns = {column for group in layout.in_full for column in group}
        self._unknown = rows * len(self._columns)
        self._next_row = {group[0]: 0 for group in layout.in_full}

    @classmethod
    def continuing(cls, earlier: Search, state: NDArray[np.int8]) -> Self:
        """A search for the cells that are unread in `state`, which is that of `earlier` or a copy of it.

        It takes over the replies still to come.
        """
        search = cls(replace(earlier.problem, budget=math.inf, deadline=None))
        search.values[:], search.state[:] = earlier.values, state
        search.pending = earlier.pending if (state == PENDING).any() else 0
        search._unknown = int(np.count_nonzero(search.state[:, list(search._columns)] < FAILED))
        return search

    @property
    def done(self) -> bool:
        return self._unknown == 0

    def _choose(self, room: Ints) -> Batch | None:
        for column, start in self._next_row.items():
            while room[column] and start < self.rows:
                stop = self._next_row[column] = start + int(room[column])
                rows = start + (self.state[start:stop, column] == UNREAD).nonzero()[0]
                if len(rows):
                    return Batch(column, rows)
                start = stop
        self.only_waits = min(self._next_row.values(), default=self.rows) >= self.rows
        return None

    def _absorb(self, column: int, rows: Ints) -> None:
        if column in self._columns:
            self._unknown -= len(rows)

    def _take_back(self, column: int, rows: Ints) -> None:
        self.only_waits = False
        if (first := self.layout.group_of[column][0]) in self._next_row:
            self._next_row[first] = min(self._next_row[first], int(rows.min()))
