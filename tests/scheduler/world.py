"""In-process sources over a known matrix, which keep their own record of what was asked."""

import asyncio
from collections import Counter
from typing import NamedTuple

import numpy as np

from async_topk import Attribute, idempotency_key


class Call(NamedTuple):
    column: int
    ids: list
    at: float
    key: str


def now():
    return asyncio.get_running_loop().time()


def other_tasks():
    return asyncio.all_tasks() - {asyncio.current_task()}


class World:
    """`behave(call)` is awaited before each reply. It may sleep or raise."""

    def __init__(self, rows=200, width=3, *, seed=0, latency=0.01, behave=None):
        rng = np.random.default_rng(seed)
        self.matrix = rng.random((rows, width))
        self.weights = [1 / (1 + column) ** 2 for column in range(width)]
        self.costs = [1.0 + column for column in range(width)]
        self.ids = list(range(rows))
        self.latency = latency
        self.behave = behave
        self.calls = []
        self.active = self.peak = self.active_ids = self.peak_ids = 0

    def source(self, column):
        async def read(ids, context):
            call = Call(column, list(ids), now(), idempotency_key())
            self.calls.append(call)
            self.active += 1
            self.active_ids += len(ids)
            self.peak, self.peak_ids = max(self.peak, self.active), max(self.peak_ids, self.active_ids)
            try:
                if self.behave:
                    await self.behave(call)
                await asyncio.sleep(self.latency)
            finally:
                self.active -= 1
                self.active_ids -= len(ids)
            return self.matrix[ids, column].tolist()

        return read

    def attributes(self, **options):
        terms = enumerate(zip(self.weights, self.costs, strict=True))
        options = {"bounds": (0, 1), **options}
        return [Attribute(f"a{j}", weight, cost, self.source(j), **options) for j, (weight, cost) in terms]

    def best(self, k):
        scores = [sum(w * x for w, x in zip(self.weights, row, strict=True)) for row in self.matrix]
        return sorted(self.ids, key=lambda id: -scores[id])[:k]

    def calls_to(self, column):
        return [call for call in self.calls if call.column == column]

    def asked_cost(self):
        return sum(len(call.ids) * self.costs[call.column] for call in self.calls)

    def most_repeats(self):
        return max(Counter((call.column, id) for call in self.calls for id in call.ids).values())
