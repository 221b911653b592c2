"""Runs a search over a known matrix, as the client would if every request took equally long."""

import math
from bisect import bisect_right
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from async_topk._search.layout import Layout
from async_topk._search.search import Batch, Search
from async_topk._search.strategy import Strategy
from async_topk._types import Floats, Ints


class Outcome(NamedTuple):
    winners: Ints
    cost: float
    cost_fraction: float
    recall: float
    requests: int
    rounds: int
    done: bool


def recall_of(winners: Ints, scores: Floats, k: int) -> float:
    """The share of the top k that was found.

    Rows that tie the k-th score fill only the places that the better rows leave, so no tie makes up for
    a better row that was missed.
    """
    k = min(k, len(scores))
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
    sequential: bool = False,
    tokens: Mapping[str, Floats] | None = None,
    scores: Floats | None = None,
) -> Outcome:
    """`matrix` holds `layout.missing` for a missing value.

    sequential: keeps one cell in flight, in place of the layout's limits.
    tokens: by attribute, each row's input and output tokens. Other attributes cost their mean price.
    scores: the matrix's true scores, if they are at hand.
    """
    search = strategy._start(layout, len(matrix), min(k, len(matrix)), budget)
    run = _Run(search, matrix, tokens or {})
    while not search.done and run.one_round(sequential):
        pass
    winners = search.winners()
    full_cost = layout.prices.full_cost(len(matrix))
    recall = recall_of(winners, layout.scores(matrix) if scores is None else scores, k)
    fraction = run.cost / full_cost if full_cost else 0.0
    return Outcome(winners, run.cost, fraction, recall, run.requests, run.rounds, search.done)


class _Run:
    def __init__(self, search: Search, matrix: Floats, tokens: Mapping[str, Floats]) -> None:
        self.cost, self.requests, self.rounds = 0.0, 0, 0
        self._search, self._layout, self._matrix = search, search.layout, matrix
        self._tokens = {
            member: tokens[name]
            for name, group in zip(self._layout.names, self._layout.group_of, strict=True)
            if name in tokens
            for member in group
        }
        # Where rows differ in price, the one that is next may cost more than the money left.
        self._within_reach = np.ones(self._layout.width, np.bool_)

    def one_round(self, sequential: bool) -> bool:
        """Sends what there is room for, and then answers it. False means that nothing could be sent."""
        search, layout = self._search, self._layout
        slots = layout.concurrency.copy()
        batches: list[Batch] = []
        while not (sequential and batches):
            room = np.ones_like(slots) if sequential else slots * layout.batch_sizes
            if search.budget < math.inf:
                room = np.minimum(room, layout.prices.affordable(search.money)) * self._within_reach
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
