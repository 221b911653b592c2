"""Drives a search as an unkind scheduler would, and checks that it keeps its side of the contract."""

import math

import numpy as np

from async_topk._search.pricing import spendable
from async_topk._search.problem import Problem


def brute_force(layout, matrix, k):
    scores = layout.scores(matrix)
    return sorted(range(len(matrix)), key=lambda row: -scores[row])[:k]


def drive(strategy, layout, matrix, k, rng, *, budget=math.inf, withdraw=0.0, fail=0.0, **problem):
    """Answers within the layout's limits, in random order. Returns the search, its probes and its cost."""
    search = strategy._start(Problem(layout, len(matrix), min(k, len(matrix)), budget, **problem))
    slots = layout.concurrency.copy()
    flying, probes, asked, cost = [], [], set(), 0.0
    while not search.done:
        room = slots * layout.batch_sizes
        if budget < math.inf:
            search.budget_left = budget - cost
            room = np.minimum(room, layout.prices.affordable(spendable(budget, budget - cost)))
        batch = search.next_batch(room.copy())
        if batch is not None:
            column, rows = batch
            cells = {(row, member) for row in rows.tolist() for member in layout.group_of[column]}
            assert 0 < len(rows) <= room[column]
            assert len(set(rows.tolist())) == len(rows)
            assert not cells & asked, "a cell was asked for twice"
            asked |= cells
            size = layout.batch_sizes[column]
            for start in range(0, len(rows), size):
                flying.append((column, rows[start : start + size]))
                slots[layout.quotas == layout.quotas[column]] -= 1
            cost += layout.prices.cost(column, len(rows))
            continue
        if not flying:
            assert budget < math.inf, "the search is stuck"
            break
        column, rows = flying.pop(rng.integers(len(flying)))
        slots[layout.quotas == layout.quotas[column]] += 1
        luck = rng.random()
        if luck < withdraw:
            asked -= {(row, member) for row in rows.tolist() for member in layout.group_of[column]}
            cost -= layout.prices.cost(column, len(rows))
            search.withdraw(column, rows)
        elif luck < withdraw + fail:
            search.fail(column, rows)
        else:
            probes += [(row, column) for row in rows.tolist()]
            search.tell(column, rows, matrix[rows[:, None], layout.group_of[column]])
    return search, probes, cost
