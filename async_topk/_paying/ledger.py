"""The one place that counts money."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Literal

from async_topk._bill import AttributeBill, Bill
from async_topk._deciding.layout import PRICE_TOLERANCE, Layout

Purpose = Literal["first", "retry", "hedge"]

_EMPTY_LINE = AttributeBill()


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
        self._layout = layout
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
        return self.left + self._budget * PRICE_TOLERANCE

    def reserve(self, amount: float) -> None:
        """Sets money aside; a negative amount frees it."""
        self._promised += amount

    def sent(self, column: int, ids: int, purpose: Purpose) -> None:
        for tally in self._both(column):
            tally.requests += 1
            tally.retries += purpose == "retry"
            tally.hedges += purpose == "hedge"
            tally.doubtful += 1
            tally.doubtful_ids += ids

    def refused(self, column: int, ids: int) -> None:
        for tally in self._both(column):
            tally.doubtful -= 1
            tally.doubtful_ids -= ids

    def answered(self, column: int, ids: int, seconds: float) -> None:
        for tally in self._both(column):
            tally.doubtful -= 1
            tally.doubtful_ids -= ids
            tally.answered += 1
            tally.answered_ids += ids
            tally.seconds += seconds

    def came_free(self, column: int, ids: int) -> None:
        for tally in self._both(column):
            tally.free_ids += ids

    def lacked(self, column: int, cells: int) -> None:
        self._missing[column] += cells
        if self._parent:
            self._parent.lacked(column, cells)

    def bill(self) -> Bill:
        lines = dict.fromkeys(self._layout.names, _EMPTY_LINE)
        for first, tally in self._tallies.items():
            for column in self._layout.group_of[first]:
                lines[self._layout.names[column]] = self._line(column, tally, leads=column == first)
        cost = math.fsum(line.cost for line in lines.values())
        return Bill(
            # Only rounding can put the sum above the budget; a real excess would stay visible.
            cost=min(cost, self._budget) if math.isclose(cost, self._budget, rel_tol=1e-10) else cost,
            possibly_charged_cost=math.fsum(line.possibly_charged_cost for line in lines.values()),
            possibly_charged=sum(line.possibly_charged for line in lines.values()),
            cells=sum(line.cells for line in lines.values()),
            requests=sum(line.requests for line in lines.values()),
            retries=sum(line.retries for line in lines.values()),
            hedges=sum(line.hedges for line in lines.values()),
            cache_hits=sum(line.cache_hits for line in lines.values()),
            attributes=lines,
        )

    def _both(self, column: int) -> tuple[_Tally, ...]:
        own = self._tallies[column]
        return (own, self._parent._tallies[column]) if self._parent else (own,)

    def _line(self, column: int, tally: _Tally, *, leads: bool) -> AttributeBill:
        per_cell = float(self._layout.costs[column])
        per_request = float(self._layout.request_costs[column]) * leads
        cells = tally.answered_ids + tally.doubtful_ids
        return AttributeBill(
            cells=cells,
            missing=self._missing[column],
            requests=tally.requests * leads,
            retries=tally.retries * leads,
            hedges=tally.hedges * leads,
            cache_hits=tally.free_ids,
            cost=cells * per_cell + (tally.answered + tally.doubtful) * per_request,
            possibly_charged=tally.doubtful * leads,
            possibly_charged_cost=tally.doubtful_ids * per_cell + tally.doubtful * per_request,
            latency=tally.seconds / tally.answered if tally.answered else 0.0,
        )
