"""Queries with two cheap predictors. `python -m tests.tuning.world FOLDER SEED COUNT` runs one."""

import asyncio
import sys

import numpy as np

from async_topk import Attribute, Client, SelfTuning

ROWS = 80
FULL = 10 * ROWS


async def expensive(ids, context):
    return context["matrix"][ids, 2]


def attributes(cost=10, weight=1, **options):
    return [
        Attribute("first", 0, 0),
        Attribute("second", 0, 0),
        Attribute("dear", weight, cost, expensive, **options),  # The frozen folder has this name.
    ]


def matrix(rng, shifted=False):
    """A shift swaps the predictor that tells with the one that does not, and changes no column's values."""
    truth, noise, other = rng.normal(size=(3, ROWS))
    predictors = [0.95 * truth + 0.3 * noise, other]
    return np.column_stack([*predictors[:: -1 if shifted else 1], truth])


def useless(values):
    """The predictors of an outage, which are those of other candidates."""
    return np.column_stack([np.roll(values[:, :2], 1, axis=0), values[:, 2]])


def read_in_full(results):
    return sum(result.cost == FULL for result in results)


def bill(results):
    return np.mean([result.cost_fraction for result in results])


def said(results, phrase):
    return sum(phrase in warning for result in results for warning in result.warnings)


async def ask(client, strategy, values, k=10, **options):
    known = {"first": values[:, 0], "second": values[:, 1]}
    result = await client.top_k(
        range(ROWS), k, strategy=strategy, context={"matrix": values}, known=known, **options
    )
    return result, len({*result.ids} & {*np.argsort(-values[:, 2])[:k]}) / k


async def run(
    strategy, count, *, seed=0, given=None, change=lambda values: values, shifted=False, score=None, **options
):
    """The results and their recalls. Each fit ends before the next query."""
    rng, answers = np.random.default_rng(seed), []
    async with Client(given or attributes(), score=score) as client:
        for _ in range(count):
            answers.append(await ask(client, strategy, change(matrix(rng, shifted)), **options))
            strategy.wait()
    results, recalls = zip(*answers, strict=True)
    return results, np.array(recalls)


async def main(folder, seed, count):
    strategy, rng = SelfTuning(folder, recall=0.9), np.random.default_rng(int(seed))
    async with Client(attributes()) as client:
        for _ in range(int(count)):
            result, _ = await ask(client, strategy, matrix(rng))
            print(result.cost, int(result.recorded), flush=True)
            await asyncio.sleep(0.002)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
