"""Picks the search for a query, and changes course when its budget cannot cover the algorithm."""

import math

import numpy as np

from async_topk._deciding.layout import PRICE_TOLERANCE, Layout
from async_topk._deciding.paper.search import Plan, StagedSearch
from async_topk._deciding.search import FAILED, NO_ROWS, UNREAD, Batch, Search
from async_topk._deciding.thrift import ThriftSearch
from async_topk._types import Bools, Floats, Ints


def start_search(layout: Layout, rows: int, k: int, budget: float, plan: Plan) -> Search:
    if not plan.stages:
        return WeightlessSearch(layout, rows, k, proves=plan.proves)
    return (StagedSearch if budget == math.inf else BudgetedSearch)(layout, rows, k, budget, plan)


class BudgetedSearch(StagedSearch):
    """Runs as it would with no budget, until it wants a batch that it cannot pay for.

    A thrifty search then takes over its cells and the money left. It does so from the start if the budget
    cannot cover the first stage and k winners.
    """

    def __init__(self, layout: Layout, rows: int, k: int, budget: float, plan: Plan) -> None:
        super().__init__(layout, rows, k, budget, plan)
        self._thrift: ThriftSearch | None = None
        self._proven_before = NO_ROWS
        least = layout.price(plan.stages[0], rows) + sum(
            layout.price(column, k) for column in plan.stages[1:]
        )
        if budget * (1 + PRICE_TOLERANCE) < least:
            self._thrift = self._hand_over()

    @property
    def done(self) -> bool:
        return self._thrift.done if self._thrift else super().done

    def open_rows(self) -> int:
        return self._thrift.open_rows() if self._thrift else super().open_rows()

    def still_wanted(self, column: int, rows: Ints) -> Bools:
        return self._thrift.still_wanted(column, rows) if self._thrift else super().still_wanted(column, rows)

    def estimates(self) -> Floats:
        return self._thrift.estimates() if self._thrift else super().estimates()

    def winners(self) -> Ints:
        return self._thrift.winners() if self._thrift else super().winners()

    def proven(self) -> Ints:
        if not self._thrift or not self._proves:
            return super().proven()
        return self.winners() if self.done else self._proven_before

    def _choose(self, room: Ints) -> Batch | None:
        if self._thrift is None:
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
            self._thrift = self._hand_over()
        self._thrift.pending, self._thrift.budget_left = self.pending, self.budget_left
        while batch := self._thrift._choose(room):
            # Its pilot does not expect any cell to be known already.
            if len(rows := batch.rows[self.state[batch.rows, batch.column] == UNREAD]):
                return Batch(batch.column, rows)
        return None

    def _room_without_budget(self, room: Ints) -> Ints:
        """Where money is what limits the room, the room of the slots that this query leaves free."""
        layout = self.layout
        free: Ints | int = 0 if self.pending else 1
        if not self._one_at_a_time:
            taken = np.bincount(layout.quotas[self._columns], self._in_flight.requests, layout.width)
            free = (layout.concurrency - taken[layout.quotas].astype(np.intp)) * layout.batch_sizes
        affordable = layout.affordable(self.budget_left + self.budget * PRICE_TOLERANCE)
        return np.where(room >= affordable, np.maximum(free, room), room)

    def _hand_over(self) -> ThriftSearch:
        self._proven_before = self.proven()
        thrift = ThriftSearch(self.layout, self.rows, self.k, max(self.budget_left, 0))
        thrift.values, thrift.state, thrift._stand_ins = self.values, self.state, self._stand_ins
        thrift.budget = self.budget
        for column in range(self.layout.width):
            if len(rows := np.flatnonzero(self.state[:, column] >= FAILED)):
                thrift._absorb(column, rows)
        return thrift

    def _absorb(self, column: int, rows: Ints) -> None:
        if self._thrift:
            self._thrift._absorb(column, rows)
        else:
            super()._absorb(column, rows)

    def _take_back(self, column: int, rows: Ints) -> None:
        if self._thrift:
            self._thrift._take_back(column, rows)
        else:
            super()._take_back(column, rows)


class WeightlessSearch(Search):
    """Every weight is zero, so the first k rows win and nothing is read."""

    def __init__(self, layout: Layout, rows: int, k: int, *, proves: bool) -> None:
        super().__init__(layout, rows, k)
        self._proves = proves

    def proven(self) -> Ints:
        return self.winners() if self._proves else NO_ROWS

    @property
    def done(self) -> bool:
        return True

    def open_rows(self) -> int:
        return 0

    def _choose(self, room: Ints) -> Batch | None:
        return None

    def _absorb(self, column: int, rows: Ints) -> None:
        """Nothing is asked for."""

    def _take_back(self, column: int, rows: Ints) -> None:
        """Nothing is asked for."""
