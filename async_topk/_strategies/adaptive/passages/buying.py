"""Which rows to buy in one round. The search and the calibration both decide here."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from async_topk._search.pricing import Prices
from async_topk._types import Bools, Floats, Ints

# Of the rows that are worth their price, a round buys this share, divided by the rounds that can follow it.
# On the training queries, first shares from 0.6 to 1 and later ones from 0.35 to 0.5 cost within 1% of these.
_FIRST_SHARE, _LATER_SHARE = 0.7, 0.45
_FEWEST_ROWS = 2


class Tariff:
    """A tariff is what it costs to finish the rows of one query, by reading one column of each group.

    Attributes:
        own: Each row's own price.
        for_requests: The price of the requests that hold 0, 1, 2 and so on rows.
        usual: The price of an average row that is not free, with its share of a request.
    """

    def __init__(self, prices: Prices, columns: Sequence[int], rows: int, row_prices: Floats | None) -> None:
        at = list(columns)
        self.own: Floats = np.full(rows, prices.per_row[at].sum())
        if row_prices is not None:
            self.own = row_prices[:, at].sum(axis=1)
        requests_alone = replace(prices, per_row=np.zeros_like(prices.per_row))
        self.for_requests: Floats = requests_alone.costs(at, np.arange(rows + 1)[:, None]).sum(axis=1)
        self.amortized: Floats = self.own + self.for_requests[-1] / rows
        self.usual = float(self.amortized.sum() / max(np.count_nonzero(self.amortized), 1)) or 1.0
        self._requests = [(int(prices.batch_sizes[c]), prices.rows_worth_a_request(c)) for c in at]

    def cost(self, rows: Ints) -> float:
        return float(self.own[rows].sum() + self.for_requests[len(rows)])

    def rounded_up(self, count: int, wanted: int) -> int:
        """A request holds rows enough to be worth its price, and is filled where the rows cost less."""
        for size, worth in self._requests:
            count = max(count, min(wanted, math.ceil(min(worth, size))))
            if worth >= size:
                count += -count % size
        return count


class Offer:
    """An offer is the rows that are still for sale, in order of their stakes for their price."""

    def __init__(self, stakes: Floats, for_sale: Bools, tariff: Tariff, k: int) -> None:
        rows = np.flatnonzero(for_sale)
        prices = tariff.amortized[rows] / tariff.usual
        merits = np.where(prices > 0, stakes[rows] / np.maximum(prices, 1e-12), np.inf)
        self.rows: Ints = rows[np.argsort(-merits, kind="stable")]
        self._tariff, self._k = tariff, k
        self._is_first = len(rows) == len(for_sale)
        self._free = int(np.count_nonzero(prices == 0))
        # These have an entry for each count of leading rows, from none to all.
        self.gains: Floats = np.concatenate([[0], np.cumsum(stakes[self.rows])])
        self._costs = (
            np.concatenate([[0], np.cumsum(tariff.own[self.rows])]) + tariff.for_requests[: len(rows) + 1]
        )

    def wanted(self, least_chance: float) -> int:
        """How many leading rows are worth their price, were this the last round."""
        profits = self.gains - least_chance / self._tariff.usual * self._costs
        count = len(profits) - 1 - int(profits[::-1].argmax())
        return max(count, self._least)

    def affordable(self, money: float) -> int:
        return max(int(np.searchsorted(self._costs, money, "right")) - 1, 0)

    def purchase(self, wanted: int, rounds_left: float) -> Ints:
        """The rows to buy in this round, which is one of those left."""
        count = wanted
        if rounds_left > 1:
            share = _FIRST_SHARE if self._is_first else _LATER_SHARE
            paid = math.ceil((wanted - self._free) * share / (rounds_left - 1))
            count = min(max(self._free + max(paid, _FEWEST_ROWS), self._least), wanted)
        return self.rows[: self._tariff.rounded_up(count, wanted)]

    @property
    def _least(self) -> int:
        """The first round finishes k rows, since the winners are among the finished ones."""
        return min(self._k, len(self.rows)) if self._is_first else 0
