"""What a set of rows costs. Nothing else multiplies a count by a price."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from async_topk._types import Floats, Ints

# Sums of prices such as 0.1 round, and a budget of exactly the price must still cover it.
_TOLERANCE = 1e-12
_PLENTY = np.iinfo(np.int32).max


def spendable(budget: float, left: float | None = None) -> float:
    """What is `left` of a budget (all of it, by default), with room for rounding."""
    return (budget if left is None else left) + budget * _TOLERANCE


@dataclass(frozen=True, eq=False)
class Prices:
    """Every array has one entry per column. Asking for a column buys all the columns of its group.

    per_value: the column's own price. per_row: that of its whole group.
    """

    groups: Sequence[tuple[int, ...]]
    per_value: Floats
    per_row: Floats
    per_request: Floats
    batch_sizes: Ints

    def requests(self, column: int, rows: int) -> int:
        """The fewest requests that hold `rows` rows."""
        return -(-rows // self._plain[column][2])

    def cost(self, column: int, rows: int, requests: int | None = None) -> float:
        """The price of a column's group for `rows` rows, in as few requests as possible unless told."""
        per_row, per_request, size = self._plain[column]
        return rows * per_row + (-(-rows // size) if requests is None else requests) * per_request

    def own_cost(self, column: int, rows: int, requests: int) -> float:
        """One column's line in a bill."""
        return rows * float(self.per_value[column]) + requests * self._plain[column][1]

    def costs(self, columns: Sequence[int] | Ints, rows: Ints | int) -> Floats:
        """`cost` for several columns at once. The last axis of `rows` runs over `columns`."""
        at = np.asarray(columns, np.intp)
        costs: Floats = rows * self.per_row[at] - (-rows // self.batch_sizes[at]) * self.per_request[at]
        return costs

    def full_cost(self, rows: int) -> float:
        return math.fsum(self.cost(group[0], rows) for group in self.groups)

    def amortized(self, rows: int = _PLENTY) -> Floats:
        """The price of one row with its share of a request, when `rows` are read together."""
        return self.per_row + self.per_request / np.minimum(self.batch_sizes, rows)

    def rows_worth_a_request(self, column: int) -> float:
        """How many rows cost as much as sending another request does."""
        per_row, per_request, _ = self._plain[column]
        return per_request and (per_request / per_row if per_row else math.inf)

    def affordable(self, money: float) -> Ints:
        """For each column, the most rows that `money` buys."""
        if money == math.inf:
            return np.full(len(self.per_row), _PLENTY, np.intp)
        money = max(money, 0.0)
        batch_prices = self.batch_sizes * self.per_row + self.per_request
        with np.errstate(divide="ignore", invalid="ignore"):
            batches = np.floor(money / batch_prices)
            left = money - batches * batch_prices - self.per_request
            rest = np.where(left > 0, np.floor(left / self.per_row), 0)
            rows = batches * self.batch_sizes + np.minimum(rest, self.batch_sizes)
        return np.where(batch_prices > 0, np.minimum(rows, _PLENTY), _PLENTY).astype(np.intp)

    @cached_property
    def _plain(self) -> list[tuple[float, float, int]]:
        # Every request is priced several times, and NumPy's scalars are slow.
        return list(
            zip(self.per_row.tolist(), self.per_request.tolist(), self.batch_sizes.tolist(), strict=True)
        )
