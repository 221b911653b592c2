"""Spends a budget that cannot cover a strategy's own plan. Needs no history and no bounds.

A small pilot shows each endpoint's mean and spread. The rest of the money goes out in instalments, each
to the cells that remove most variance per unit of price from the rows likeliest to lie near the k-th score.
"""

import math

import numpy as np

from async_topk._search.layout import Layout
from async_topk._search.search import READ, UNREAD, Batch, Search
from async_topk._types import Floats, Ints

_PILOT_SHARE = 0.15
_PILOT_ROWS = 24
_INSTALMENTS = 10
_SURVEY_ROWS = 4096
_TAIL = 4.0


class BudgetSearch(Search):
    """`done` only once every weighted cell is read, so it usually ends by running out of money."""

    def __init__(self, layout: Layout, rows: int, k: int, budget: float = math.inf) -> None:
        super().__init__(layout, rows, k, budget)
        # Arrays below have one entry per group that has a weight. A term is its part of a row's score.
        groups = layout.needed_groups()
        self._columns = np.array([group[0] for group in groups], np.intp)
        self._places = {group[0]: place for place, group in enumerate(groups)}
        self._prices = layout.prices.amortized(rows)[self._columns]
        self._unknown = rows * len(groups)
        # Sums are of differences from the first term seen, so that a large offset cannot swamp the spread.
        self._counts, self._origins, self._sums, self._squares = np.zeros((4, len(groups)))
        self._money = min(budget, layout.prices.full_cost(rows))
        self._queues = self._pilot()
        self._instalment_cells = 0

    @property
    def done(self) -> bool:
        return self._unknown == 0

    def _choose(self, room: Ints) -> Batch | None:
        if batch := self._queued(room):
            return batch
        affordable = self.layout.prices.affordable(self.money)
        self._queues = {column: rows for column, rows in self._queues.items() if affordable[column]}
        # A few slow replies do not hold up the next instalment.
        if self._queues or self.pending > self._instalment_cells // 8:
            return None
        self._queues = self._instalment(affordable)
        self._instalment_cells = sum(map(len, self._queues.values()))
        return self._queued(room)

    def _queued(self, room: Ints) -> Batch | None:
        for column, rows in self._queues.items():
            if count := room[column]:
                self._queues[column] = rows[count:]
                if count >= len(rows):
                    del self._queues[column]
                return Batch(column, rows[:count])
        return None

    def _absorb(self, column: int, rows: Ints) -> None:
        place = self._places.get(column)
        if place is None:
            return
        self._unknown -= len(rows)
        terms = self._terms(column, rows[self.state[rows, column] >= READ])
        if len(terms):
            if not self._counts[place]:
                self._origins[place] = terms[0]
            terms -= self._origins[place]
            self._counts[place] += len(terms)
            self._sums[place] += terms.sum()
            self._squares[place] += terms @ terms

    def _terms(self, column: int, rows: Ints | slice) -> Floats:
        return self.layout.scorer.partial(self.values[rows], self.layout.group_of[column])

    def _pilot(self) -> dict[int, Ints]:
        """Equal money for each endpoint, on rows spread over the whole list. Free ones are read whole."""
        counts = self.layout.prices.affordable(self._money * _PILOT_SHARE / max(len(self._columns), 1))
        queues = {}
        for column, price in zip(self._columns.tolist(), self._prices, strict=True):
            count = min(counts[column], _PILOT_ROWS, self.rows) if price else self.rows
            if count > 2 or not price:
                count = self._filled(column, count, self.rows)
                queues[column] = np.arange(count) * self.rows // count
        return queues

    def _filled(self, column: int, count: int, most: int) -> int:
        """Tops up the last request while the added ids cost less than sending another would."""
        prices, spare = self.layout.prices, -count % int(self.layout.batch_sizes[column])
        if prices.per_row[column]:
            spare = min(spare, int(prices.rows_worth_a_request(column)))
        return min(count + spare, most)

    def _variances(self) -> Floats:
        """Each term's variance, pulled towards a typical one while few of its cells are known."""
        scatter = np.maximum(self._squares - self._sums**2 / np.maximum(self._counts, 1), 0)
        freedom = np.maximum(self._counts - 1, 0)
        varying = scatter > 0
        if not varying.any():
            return np.ones(len(scatter))
        typical = np.sqrt(scatter[varying] / freedom[varying]).mean() ** 2
        variances: Floats = (scatter + typical) / (freedom + 1)
        return variances

    def _urgencies(self, variances: Floats) -> Floats:
        """Each row's log density at the k-th score, with tails heavier than a normal's."""
        means = self._origins + self._sums / np.maximum(self._counts, 1)
        leads, doubts = np.zeros(self.rows), np.full(self.rows, variances.min() * 1e-6)
        for column, place in self._places.items():
            known = self.state[:, column] >= READ
            leads += known * (self._terms(column, slice(None)) - means[place])
            doubts += ~known * variances[place]
        spreads = np.sqrt(doubts)
        # One draw from each row's distribution places the k-th score well enough.
        draws = leads + spreads * np.random.default_rng(0).standard_normal(self.rows)
        # Rows above it count as on it, so that spare money gives the winners their true scores.
        gaps = np.maximum(np.partition(draws, -self.k)[-self.k] - leads, 0) / spreads
        urgencies: Floats = -np.log(spreads) - (_TAIL + 1) / 2 * np.log1p(gaps**2 / _TAIL)
        # Of rows that look alike, the earlier goes first.
        return urgencies - np.linspace(0, 1e-6, self.rows)

    def _instalment(self, affordable: Ints) -> dict[int, Ints]:
        unread = (self.state[:, self._columns] == UNREAD) & (affordable[self._columns] > 0)
        if not unread.any():
            return {}
        variances = self._variances()
        urgencies = self._urgencies(variances)
        yields = np.log(variances) - np.log(np.maximum(self._prices, 1e-300))

        # A survey of the open rows finds the merit at which the instalment is used up.
        open_rows = np.flatnonzero(unread.any(axis=1))
        stride = -(-len(open_rows) // _SURVEY_ROWS)
        rows, places = np.nonzero(unread[open_rows[::stride]])
        merits = urgencies[open_rows[::stride][rows]] + yields[places]
        order = np.argsort(-merits)
        money = min(self._money / _INSTALMENTS, max(self.budget_left / 2, self._money / _INSTALMENTS / 2))
        last = np.searchsorted(np.cumsum(self._prices[places[order]]) * stride, money)
        cutoff = merits[order[min(int(last), len(order) - 1)]]

        queues = {}
        for place in np.argsort(-yields, kind="stable"):
            column, rows = int(self._columns[place]), np.flatnonzero(unread[:, place])
            if count := int((urgencies[rows] + yields[place] >= cutoff).sum()):
                count = self._filled(column, count, len(rows))
                rows = rows[np.argpartition(-urgencies[rows], count - 1)[:count]]
                queues[column] = rows[np.argsort(-urgencies[rows])]
        return queues
