"""Picks the search for a query, and changes course when its budget cannot cover the algorithm."""

import math

import numpy as np

from async_topk._deciding.layout import PRICE_TOLERANCE, Layout
from async_topk._deciding.paper.schedules import cell_prices
from async_topk._deciding.paper.search import Plan, StagedSearch
from async_topk._deciding.search import FAILED, NO_ROWS, UNREAD, Batch, Search
from async_topk._deciding.thrift import ThriftSearch
from async_topk._types import Bools, Floats, Ints

# Giving up on a run that would have fitted loses a proven answer, so the forecast must be far off the money,
# and rest on more than a few rows.
_HOPELESS = 2.0
_LEAST_PROBES_PER_WINNER = 5


def start_search(layout: Layout, rows: int, k: int, budget: float, plan: Plan) -> Search:
    if not plan.stages:
        return WeightlessSearch(layout, rows, k, budget)
    if budget == math.inf:
        return StagedSearch(layout, rows, k, budget, plan)
    least = layout.price(plan.stages[0], rows) + sum(layout.price(column, k) for column in plan.stages[1:])
    if budget * (1 + PRICE_TOLERANCE) < least:
        return ThriftSearch(layout, rows, k, budget)
    return BudgetedSearch(layout, rows, k, budget, plan)


class BudgetedSearch(StagedSearch):
    """Runs as it would with no budget, until that clearly cannot finish. Thrift then spends the rest."""

    _thrift: ThriftSearch | None = None
    _proven_before: Ints = NO_ROWS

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
        if not self._thrift:
            if not (self._refresh() and self._is_hopeless()):
                batch = super()._choose(room)
                if batch or self.pending or not self._is_broke():
                    return batch
            self._hand_over()
        assert self._thrift
        self._thrift.pending, self._thrift.budget_left = self.pending, self.budget_left
        while batch := self._thrift._choose(room):
            # Its pilot does not expect any cell to be known already.
            if len(rows := batch.rows[self.state[batch.rows, batch.column] == UNREAD]):
                return Batch(batch.column, rows)
        return None

    def _is_hopeless(self) -> bool:
        probes = self._forecast.expected_probes()
        # The forecast counts the rows in flight, whose money is no longer in `budget_left`.
        probes = np.maximum(probes - self._in_flight.cells[: len(probes)], 0)
        price = probes @ cell_prices(self.layout)[self._columns[: len(probes)]]
        return bool(price > _HOPELESS * self.budget_left and probes.sum() > _LEAST_PROBES_PER_WINNER * self.k)

    def _is_broke(self) -> bool:
        """Whether some open row's next cell is beyond the money left."""
        affordable = self.layout.affordable(self.budget_left + self.budget * PRICE_TOLERANCE)[self._columns]
        return not affordable[self._by_urgency(deepest_first=True)].all()

    def _hand_over(self) -> None:
        self._proven_before = self.proven()
        thrift = self._thrift = ThriftSearch(self.layout, self.rows, self.k, max(self.budget_left, 0))
        thrift.values, thrift.state, thrift._stand_ins = self.values, self.state, self._stand_ins
        thrift.budget = self.budget
        for column in range(self.layout.width):
            if len(rows := np.flatnonzero(self.state[:, column] >= FAILED)):
                thrift._absorb(column, rows)

    def _absorb(self, column: int, rows: Ints) -> None:
        (self._thrift or super())._absorb(column, rows)

    def _take_back(self, column: int, rows: Ints) -> None:
        (self._thrift or super())._take_back(column, rows)


class WeightlessSearch(Search):
    """Every weight is zero, so the first k rows win and nothing is read."""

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
