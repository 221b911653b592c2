"""Feature services over queries that a plan can prune, which keep their own bill."""

import asyncio
from functools import cache

import numpy as np

from async_topk import Adaptive, Attribute, Cascade
from async_topk._search.replay import recall_of

K = 5
ROWS = 100
WEIGHTS = np.array([1.0, 0.5, 0.25, 0.12, 0.06])
COSTS = [1.0, 3.0, 9.0, 27.0, 81.0]
FULL_COST = ROWS * sum(COSTS)


@cache
def matrix_of(number):
    return np.random.default_rng(number).normal(size=(ROWS, len(COSTS)))


@cache
def fitted(kind, **options):
    history = [matrix_of(number) for number in range(1000, 1040)]
    return {"adaptive": Adaptive, "cascade": Cascade}[kind].fit(
        history, Services().attributes(), K, **options
    )


class Services:
    """`latency(column, ids, query)` gives the seconds of a request."""

    def __init__(self, latency=lambda column, ids, query: 0.05):
        self.latency = latency
        self.bill = 0.0
        self.requests = []

    def attributes(self, **options):
        return [
            Attribute(f"a{column}", WEIGHTS[column], cost, self.source(column), **options)
            for column, cost in enumerate(COSTS)
        ]

    def source(self, column):
        async def read(ids, context):
            self.bill += COSTS[column] * len(ids)
            self.requests.append((column, len(ids)))
            await asyncio.sleep(self.latency(column, ids, context["query"]))
            return matrix_of(context["query"])[ids, column].tolist()

        return read


async def ask(client, number, **options):
    return await client.top_k(range(ROWS), K, context={"query": number}, **options)


def recall(result, number):
    return recall_of(np.array(result.ids), matrix_of(number) @ WEIGHTS, K)
