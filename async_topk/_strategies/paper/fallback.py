"""Picks the search for a query, and changes course when its budget cannot cover the algorithm."""

import math
from dataclasses import replace

import numpy as np

from async_topk._search.pricing import spendable
from async_topk._search.problem import Problem
from async_topk._search.search import NO_ROWS, Batch, Search
from async_topk._strategies.budgeted import BudgetSearch
from async_topk._strategies.paper.search import Algorithm, StagedSearch
from async_topk._types import Bools, Floats, Ints


def start_search(problem: Problem, algorithm: Algorithm) -> Search:
    if not algorithm.stages:
        return WeightlessSearch(problem, proves=algorithm.proves)
    if problem.budget == math.inf:
        return StagedSearch(problem, algorithm)
    return FallbackSearch(problem, algorithm)


class FallbackSearch(StagedSearch):
    """Runs as it would with no budget, until it wants a batch that it cannot pay for.

    A `BudgetSearch` then takes over its cells and the money left. It does so from the start if the budget
    cannot cover the first stage and k winners.
    """

    def __init__(self, problem: Problem, algorithm: Algorithm) -> None:
        super().__init__(problem, algorithm)
        layout, rows, k, budget = problem.layout, problem.rows, problem.k, problem.budget
        self._fallback: BudgetSearch | None = None
        self._proven_before = NO_ROWS
        least = (
            layout.prices.cost(algorithm.stages[0], rows) + layout.prices.costs(algorithm.stages[1:], k).sum()
        )
        if spendable(budget) < least:
            self._fallback = self._hand_over()

    @property
    def done(self) -> bool:
        return self._fallback.done if self._fallback else super().done

    @property
    def work_due(self) -> bool:
        return self._current(self._fallback).work_due if self._fallback else super().work_due

    def work(self) -> None:
        if self._fallback:
            self._current(self._fallback).work()
        else:
            super().work()

    def open_rows(self) -> int:
        return self._fallback.open_rows() if self._fallback else super().open_rows()

    def still_wanted(self, column: int, rows: Ints) -> Bools:
        if self._fallback:
            return self._fallback.still_wanted(column, rows)
        return super().still_wanted(column, rows)

    def estimates(self) -> Floats:
        return self._fallback.estimates() if self._fallback else super().estimates()

    def winners(self) -> Ints:
        return self._fallback.winners() if self._fallback else super().winners()

    def proven(self) -> Ints:
        if not self._fallback or not self._proves:
            return super().proven()
        return self.winners() if self.done else self._proven_before

    def _choose(self, room: Ints) -> Batch | None:
        if self._fallback is None:
            batch = super()._choose(self._room_without_budget(room))
            if batch is None or len(batch.rows) <= room[batch.column]:
                return batch
            column, rows = batch
            # A few rows are often a guess, and the search may yet finish without them.
            few = len(rows) <= self.k
            kept = int(room[column]) if few else 0
            super()._take_back(column, rows[kept:])
            if few and (kept or self.pending):
                return Batch(column, rows[:kept]) if kept else None
            self._fallback = self._hand_over()
            # With replies to come, the driver will be back, and can first do the work off the loop.
            if self.pending:
                return None
        return self._current(self._fallback)._choose(room)

    def _current(self, fallback: BudgetSearch) -> BudgetSearch:
        fallback.pending, fallback.budget_left = self.pending, self.budget_left
        return fallback

    def _room_without_budget(self, room: Ints) -> Ints:
        """Where money is what limits the room, the room of the slots that this query leaves free."""
        layout = self.layout
        free: Ints | int = 0 if self.pending else 1
        if not self._one_at_a_time:
            taken = np.bincount(layout.quotas[self._columns], self._in_flight.requests, layout.width)
            free = (layout.concurrency - taken[layout.quotas].astype(np.intp)) * layout.batch_sizes
        affordable = layout.prices.affordable(self.money)
        return np.where(room >= affordable, np.maximum(free, room), room)

    def _hand_over(self) -> BudgetSearch:
        self._proven_before = self.proven()
        fallback = BudgetSearch(replace(self.problem, budget=max(self.budget_left, 0)))
        fallback.take_over(self, self._forecast.arrivals)
        return fallback

    def _absorb(self, column: int, rows: Ints) -> None:
        if self._fallback:
            self._fallback._absorb(column, rows)
        else:
            super()._absorb(column, rows)

    def _take_back(self, column: int, rows: Ints) -> None:
        if self._fallback:
            self._fallback._take_back(column, rows)
        else:
            super()._take_back(column, rows)


class WeightlessSearch(Search):
    """Every weight is zero, so the first k rows win and nothing is read."""

    def __init__(self, problem: Problem, *, proves: bool) -> None:
        super().__init__(problem)
        self._proves = proves

    def proven(self) -> Ints:
        return self.winners() if self._proves else NO_ROWS

    @property
    def done(self) -> bool:
        return True

    def _choose(self, room: Ints) -> Batch | None:
        return None
