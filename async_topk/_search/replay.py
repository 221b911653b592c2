"""Runs a search over a known matrix, as the client would if every request took equally long."""

import math
from bisect import bisect_right
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from async_topk._passages import Passages
from async_topk._search.layout import Layout
from async_topk._search.leftover import LeftoverSearch
from async_topk._search.problem import Problem
from async_topk._search.search import Batch, Search
from async_topk._search.strategy import Strategy
from async_topk._types import Floats, Ints


class Outcome(NamedTuple):
    """An outcome is the answer and the bill of one replayed query."""

    winners: Ints
    cost: float
    cost_fraction: float
    recall: float
    requests: int
    rounds: int
    done: bool


def recall_of(winners: Ints, scores: Floats, k: int, min_score: float = -math.inf) -> float:
    """The share of the top k that was found, among those that reach `min_score`. With none, it is 1.

    Rows that tie the k-th score fill only the places that the better rows leave, so no tie makes up for
    a better row that was missed.
    """
    k = min(k, int(np.count_nonzero(scores >= min_score)))
    if not k:
        return 1.0
    border, found = np.partition(scores, -k)[-k], scores[winners]
    places_for_ties = k - np.count_nonzero(scores > border)
    return int(np.count_nonzero(found > border) + min(np.count_nonzero(found == border), places_for_ties)) / k


def replay(
    strategy: Strategy,
    layout: Layout,
    matrix: Floats,
    k: int,
    *,
    budget: float = math.inf,
    min_score: float = -math.inf,
    passages: Passages | None = None,
    sequential: bool = False,
    tokens: Mapping[str, Floats] | None = None,
    scores: Floats | None = None,
) -> Outcome:
    """`matrix` holds `layout.missing` for a missing value.

    sequential: keeps one cell in flight, in place of the layout's limits.
    tokens: by attribute, each row's input and output tokens. Other attributes cost their mean price.
    scores: the matrix's true scores, if they are at hand.
    """
    rows, by_column = len(matrix), _by_column(layout, tokens or {})
    row_prices = _row_prices(layout, rows, by_column) if by_column else None
    search = strategy._start(Problem(layout, rows, min(k, rows), budget, min_score, passages, row_prices))
    run = _Run(search, matrix, by_column)
    run.to_the_end(sequential)
    if by_column and not search.done:
        search = run.spend_leftover()
        run.to_the_end(sequential)
    winners = search.winners_that_reach(search.winners())
    full_cost = layout.prices.full_cost(rows)
    recall = recall_of(winners, layout.scores(matrix) if scores is None else scores, k, min_score)
    fraction = run.cost / full_cost if full_cost else 0.0
    return Outcome(winners, run.cost, fraction, recall, run.requests, run.rounds, search.done)


def _by_column(layout: Layout, tokens: Mapping[str, Floats]) -> dict[int, Floats]:
    return {
        member: tokens[name]
        for name, group in zip(layout.names, layout.group_of, strict=True)
        if name in tokens
        for member in group
    }


def _row_prices(layout: Layout, rows: int, tokens: Mapping[int, Floats]) -> Floats:
    prices = np.tile(layout.prices.per_row, (rows, 1))
    for column, counts in tokens.items():
        prices[:, column] = layout.prices.of_rows(column, counts)
    return prices


class _Run:
    """A run plays the scheduler and the services for one search. `tokens` is keyed by column."""

    def __init__(self, search: Search, matrix: Floats, tokens: Mapping[int, Floats]) -> None:
        self.cost, self.requests, self.rounds = 0.0, 0, 0
        self._search, self._layout, self._matrix = search, search.layout, matrix
        self._tokens = tokens
        # Where rows differ in price, the one that is next may cost more than the money left.
        self._within_reach = np.ones(self._layout.width, np.bool_)

    def to_the_end(self, sequential: bool) -> None:
        while not self._search.done and self._one_round(sequential):
            pass

    def spend_leftover(self) -> Search:
        """Hands the cells and the money that is left to the search that the client would go on with."""
        earlier = self._search
        self._search = LeftoverSearch(earlier, self._prices_alone)
        self._search.budget_left = earlier.budget_left
        self._within_reach[:] = True
        return self._search

    def _prices_alone(self, column: int, rows: Ints) -> Floats:
        return np.array([self._price(column, row, 1) for row in rows[:, None]])

    def _one_round(self, sequential: bool) -> bool:
        """Sends what there is room for, and then answers it. False means that nothing could be sent."""
        search, layout = self._search, self._layout
        slots = layout.concurrency.copy()
        batches: list[Batch] = []
        while not (sequential and batches):
            room = np.ones_like(slots) if sequential else slots * layout.batch_sizes
            if search.budget < math.inf:
                room = search.affordable(room, search.money) * self._within_reach
            batch = search.next_batch(room)
            if batch is None:
                break
            if layout.known[batch.column]:
                self._answer(batch)
                if search.done:
                    break
            elif len(rows := self._pay(*batch)):
                batches.append(Batch(batch.column, rows))
                requests = layout.prices.requests(batch.column, len(rows))
                slots[layout.quotas == layout.quotas[batch.column]] -= requests
                self.requests += requests
        for batch in batches:
            self._answer(batch)
        self.rounds += bool(batches)
        return bool(batches)

    def _pay(self, column: int, rows: Ints) -> Ints:
        """Pays for as many of the rows as the budget covers, and hands back the others."""
        search, price = self._search, partial(self._price, column, rows)
        if column in self._tokens and price(len(rows)) > search.money:
            count = bisect_right(range(1, len(rows)), search.money, key=price)
            search.withdraw(column, rows[count:])
            self._within_reach[list(self._layout.group_of[column])] = False
            rows = rows[:count]
        cost = price(len(rows))
        self.cost += cost
        search.budget_left -= cost
        return rows

    def _price(self, column: int, rows: Ints, count: int) -> float:
        prices = self._layout.prices
        if column not in self._tokens:
            return prices.cost(column, count)
        for_rows = prices.charge(column, count, 0, *self._tokens[column][rows[:count]].sum(axis=0).tolist())
        return for_rows + prices.cost(column, 0, prices.requests(column, count))

    def _answer(self, batch: Batch) -> None:
        self._search.tell(*batch, self._matrix[batch.rows[:, None], self._layout.group_of[batch.column]])
