"""What a set of rows costs. Nothing else multiplies a count by a price."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from async_topk._types import Bools, Floats, Ints

# Sums of prices such as 0.1 round, and a budget of exactly the price must still cover it.
_TOLERANCE = 1e-12
# Input and output tokens that plans assume for a candidate when nothing says how long it is.
ASSUMED_TOKENS = (200.0, 1.0)
_PLENTY = np.iinfo(np.int32).max


def spendable(budget: float, left: float | None = None) -> float:
    """What is `left` of a budget (all of it, by default), with room for rounding."""
    return (budget if left is None else left) + budget * _TOLERANCE


@dataclass(frozen=True, eq=False)
class Prices:
    """The prices of a query's attributes, as arrays with one entry per column.

    Asking for a column buys all the columns of its group.

    counted: the groups that make up the full cost.
    per_value: the column's own flat price. per_token: its own prices for an input and an output token.
    per_row, per_request: what plans count on for the whole group. With tokens or units, these are means.
    per_unit: the group's price for a request, or for each unit where a reply reports them.
    cache_discounts: how much less than `per_token` the column charges for a cached input token.
    """

    groups: Sequence[tuple[int, ...]]
    counted: Sequence[tuple[int, ...]]
    per_value: Floats
    per_row: Floats
    per_request: Floats
    batch_sizes: Ints
    per_token: Floats
    per_unit: Floats
    cache_discounts: Floats | None = None

    def requests(self, column: int, rows: int) -> int:
        """The fewest requests that hold `rows` rows."""
        return -(-rows // self._plain[column][2])

    def cost(self, column: int, rows: int, requests: int | None = None) -> float:
        """The price of a column's group for `rows` rows, in as few requests as possible unless told."""
        per_row, per_request, size = self._plain[column]
        return rows * per_row + (-(-rows // size) if requests is None else requests) * per_request

    def charge(self, column: int, rows: int, units: float, tokens: float, output_tokens: float) -> float:
        """What a service charges for this usage of a column's group."""
        per_row, per_unit, per_token, per_output_token = self._tariffs[column]
        return rows * per_row + units * per_unit + tokens * per_token + output_tokens * per_output_token

    def of_rows(self, column: int, tokens: Floats) -> Floats:
        """The price of each row, apart from its request, given its input and output tokens."""
        per_row, _, per_token, per_output_token = self._tariffs[column]
        prices: Floats = per_row + tokens @ np.array([per_token, per_output_token])
        return prices

    def own_charge(self, column: int, rows: int, units: float, tokens: float, output_tokens: float) -> float:
        """One column's part of `charge`."""
        by_token = float(self.per_token[column] @ (tokens, output_tokens)) if tokens or output_tokens else 0.0
        return rows * float(self.per_value[column]) + units * self._tariffs[column][1] + by_token

    def discount(self, columns: Sequence[int], cached_tokens: float) -> float:
        """How much less these columns charge because so many of their input tokens were cached."""
        if not cached_tokens or self.cache_discounts is None:
            return 0.0
        return cached_tokens * float(self.cache_discounts[list(columns)].sum())

    def expecting(self, tokens: Floats, units: Floats | float = 1.0, unpaid: Floats | float = 0.0) -> Self:
        """The prices to plan with, for a mean of `tokens` (in and out) a row and `units` a request.

        `unpaid` is the share of each column's rows that come free.
        """
        per_row = np.array([self.charge(column, 1, 0, *pair) for column, pair in enumerate(tokens.tolist())])
        per_request = self.per_unit * units * np.less(unpaid, 1)
        return replace(self, per_row=per_row * (1 - unpaid), per_request=per_request)

    @property
    def by_token(self) -> Bools:
        """The columns whose group has a price for tokens."""
        return np.array([any(tariff[2:]) for tariff in self._tariffs])

    def costs(self, columns: Sequence[int] | Ints, rows: Ints | int) -> Floats:
        """`cost` for several columns at once. The last axis of `rows` runs over `columns`."""
        at = np.asarray(columns, np.intp)
        costs: Floats = rows * self.per_row[at] - (-rows // self.batch_sizes[at]) * self.per_request[at]
        return costs

    def full_cost(self, rows: int) -> float:
        return math.fsum(self.cost(group[0], rows) for group in self.counted)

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

    @cached_property
    def _tariffs(self) -> list[tuple[float, float, float, float]]:
        tariffs: dict[int, tuple[float, float, float, float]] = {}
        for group in self.groups:
            per_token, per_output_token = self.per_token[list(group)].sum(axis=0).tolist()
            per_row, per_unit = math.fsum(self.per_value[list(group)]), float(self.per_unit[group[0]])
            tariffs |= dict.fromkeys(group, (per_row, per_unit, per_token, per_output_token))
        return [tariffs[column] for column in range(len(tariffs))]
