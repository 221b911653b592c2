"""The traffic of the frozen tuning folders. `python -m tests.released.tuning FOLDER` makes one.

`tuning-v1` was made by release 0.1.0, and `tuning-v2` by 0.2.0. The traffic changes once, so each holds a
restart and older history.
"""

import asyncio
import sys

import numpy as np

from async_topk import Attribute, Client, SelfTuning

ROWS, K, RECALL = 40, 5, 0.9


async def rerank(ids, context):
    return context["truth"][ids]


def attributes():
    return [Attribute("retriever", 0, cost=0), Attribute("rerank", 1, cost=2, source=rerank)]


async def serve(strategy, count, *, seed=0, sign=1):
    """The results of `count` queries, and their recalls. A `sign` of -1 turns the retriever's scores over."""
    results, recalls = [], []
    async with Client(attributes()) as client:
        for truth, noise in np.random.default_rng(seed).normal(size=(count, 2, ROWS)).round(3):
            known = {"retriever": (sign * truth + 0.3 * noise).round(3)}
            result = await client.top_k(
                range(ROWS), K, strategy=strategy, context={"truth": truth}, known=known
            )
            if isinstance(strategy, SelfTuning):
                strategy.wait()
            results.append(result)
            recalls.append(np.mean(truth[result.ids] >= np.sort(truth)[-K]))
    return results, recalls


async def main(folder):
    strategy = SelfTuning(folder, K, RECALL)
    await serve(strategy, 12, sign=-1)
    seed = 1
    while strategy.status().phase != "promised" or not strategy.status().restarts:
        await serve(strategy, 10, seed=seed)
        seed += 1
    await serve(strategy, 40, seed=seed)
    print(strategy.status())


if __name__ == "__main__":
    asyncio.run(main(sys.argv[1]))
