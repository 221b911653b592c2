"""Runs a search over a known matrix, as the client would if every request took equally long."""

import math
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
) -> Outcome:
    """`matrix` has no NaN. `sequential` keeps one cell in flight, in place of the layout's limits."""
    search = strategy._start(layout, len(matrix), min(k, len(matrix)), budget)
    cost, requests, rounds = 0.0, 0, 0
    while not search.done:
        batches = _one_round(search, sequential)
        if not batches:
            break
        rounds += 1
        for column, rows in batches:
            cost += layout.prices.cost(column, len(rows))
            requests += layout.prices.requests(column, len(rows))
            search.tell(column, rows, matrix[rows[:, None], layout.group_of[column]])
    winners = search.winners()
    full_cost = layout.prices.full_cost(len(matrix))
    recall = recall_of(winners, layout.scores(matrix), k)
    return Outcome(
        winners, cost, cost / full_cost if full_cost else 0.0, recall, requests, rounds, search.done
    )


def _one_round(search: Search, sequential: bool) -> list[Batch]:
    layout = search.layout
    slots = layout.concurrency.copy()
    batches: list[Batch] = []
    while not (sequential and batches):
        room = np.ones_like(slots) if sequential else slots * layout.batch_sizes
        if search.budget < math.inf:
            room = np.minimum(room, layout.prices.affordable(search.money))
        batch = search.next_batch(room)
        if batch is None:
            break
        batches.append(batch)
        column, rows = batch
        search.budget_left -= layout.prices.cost(column, len(rows))
        slots[layout.quotas == layout.quotas[column]] -= layout.prices.requests(column, len(rows))
    return batches
