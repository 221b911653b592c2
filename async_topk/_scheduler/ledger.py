"""The one place that counts money."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Literal

from async_topk._result import AttributeBill, Bill
from async_topk._search.layout import Layout
from async_topk._search.pricing import spendable
from async_topk._types import Ints

Purpose = Literal["first", "retry", "hedge"]

_EMPTY_LINE = AttributeBill()
_SUMMED = ("possibly_charged", "cells", "requests", "retries", "hedges", "cache_hits")


@dataclass(slots=True)
class _Tally:
    """Counts, not sums of prices, so that rounding does not build up."""

    requests: int = 0
    retries: int = 0
    hedges: int = 0
    answered: int = 0
    answered_ids: int = 0
    doubtful: int = 0
    doubtful_ids: int = 0
    free_ids: int = 0
    seconds: float = 0.0


class Ledger:
    """An attempt is possibly charged from the moment it is sent until its outcome says otherwise.

    The bill is thus an upper bound at every moment, however the attempt ends. Entries are filed under
    the first column of their endpoint, and copied to the `parent`.
    """

    def __init__(self, layout: Layout, budget: float = math.inf, parent: "Ledger | None" = None) -> None:
        self.layout = layout
        self._budget = budget
        self._promised = 0.0
        self._tallies: defaultdict[int, _Tally] = defaultdict(_Tally)
        self._missing = [0] * layout.width
        self._parent = parent

    @property
    def left(self) -> float:
        return self._budget - self._promised

    @property
    def spendable(self) -> float:
        return spendable(self._budget, self.left)

    def reserve(self, amount: float) -> None:
        """Sets money aside; a negative amount frees it."""
        self._promised += amount

    def came_free(self, column: int, ids: int) -> None:
        for tally in self._both(column):
            tally.free_ids += ids

    def lacked(self, column: int, cells: int) -> None:
        self._missing[column] += cells
        if self._parent:
            self._parent.lacked(column, cells)

    def bill(self) -> Bill:
        lines = dict.fromkeys(self.layout.names, _EMPTY_LINE)
        for first, tally in self._tallies.items():
            for column in self.layout.group_of[first]:
                lines[self.layout.names[column]] = self._line(column, tally, leads=column == first)
        totals = {name: sum(getattr(line, name) for line in lines.values()) for name in _SUMMED}
        cost = math.fsum(line.cost for line in lines.values())
        # Only rounding can put the sum above the budget; a real excess would stay visible.
        cost = min(cost, self._budget) if math.isclose(cost, self._budget, rel_tol=1e-10) else cost
        doubtful = math.fsum(line.possibly_charged_cost for line in lines.values())
        return Bill(cost=cost, possibly_charged_cost=doubtful, attributes=lines, **totals)

    def _both(self, column: int) -> tuple[_Tally, ...]:
        own = self._tallies[column]
        return (own, self._parent._tallies[column]) if self._parent else (own,)

    def _line(self, column: int, tally: _Tally, *, leads: bool) -> AttributeBill:
        own_cost = self.layout.prices.own_charge
        cells = tally.answered_ids + tally.doubtful_ids
        return AttributeBill(
            cells=cells,
            missing=self._missing[column],
            requests=tally.requests * leads,
            retries=tally.retries * leads,
            hedges=tally.hedges * leads,
            cache_hits=tally.free_ids,
            cost=own_cost(column, cells, (tally.answered + tally.doubtful) * leads, 0, 0),
            possibly_charged=tally.doubtful * leads,
            possibly_charged_cost=own_cost(column, tally.doubtful_ids, tally.doubtful * leads, 0, 0),
            latency=tally.seconds / tally.answered if tally.answered else 0.0,
        )


class Reservation:
    """The money that the ledger has set aside for a fetch's next attempt, at first that for all its rows."""

    def __init__(self, ledger: Ledger, column: int, rows: Ints) -> None:
        self._ledger = ledger
        self._column = column
        self._held = self.price(rows)

    def price(self, rows: Ints) -> float:
        return self._ledger.layout.prices.cost(self._column, len(rows))

    def covers(self, rows: Ints) -> bool:
        """Holds the price of one attempt at these rows, if the budget has that much."""
        price = self.price(rows)
        if price > self._held + self._ledger.spendable:
            return False
        self._ledger.reserve(price - self._held)
        self._held = price
        return True

    def spend(self, ids: int, purpose: Purpose) -> float:
        """The attempt is sent. Returns its price."""
        for tally in self._ledger._both(self._column):
            tally.requests += 1
            tally.retries += purpose == "retry"
            tally.hedges += purpose == "hedge"
            tally.doubtful += 1
            tally.doubtful_ids += ids
        price, self._held = self._held, 0.0
        return price

    def refund(self, ids: int, price: float) -> None:
        self._resolve(ids)
        self._held += price

    def settle(self, ids: int, seconds: float) -> None:
        for tally in self._resolve(ids):
            tally.answered += 1
            tally.answered_ids += ids
            tally.seconds += seconds

    def _resolve(self, ids: int) -> tuple[_Tally, ...]:
        for tally in (tallies := self._ledger._both(self._column)):
            tally.doubtful -= 1
            tally.doubtful_ids -= ids
        return tallies

    def release(self) -> None:
        self._ledger.reserve(-self._held)
        self._held = 0.0
