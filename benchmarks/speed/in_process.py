"""The cases that measure the client alone, with sources that answer at once."""

import asyncio
import dataclasses
import gc
import time
import tracemalloc
from functools import partial

from async_topk import UB, Adaptive, Attribute, Exhaustive, Limits
from async_topk._types import Source
from benchmarks.speed.contenders import Ask, Contender, K, bare_gather, our_client
from benchmarks.speed.measuring import print_runs, print_table, race
from benchmarks.speed.over_http import RECALL, fitted_strategies
from benchmarks.workloads import Workload, random_workload


def _sources(workload: Workload) -> list[Source]:
    def source(column: int) -> Source:
        async def read(ids: list[int], context: dict[str, int]) -> object:
            return workload.test[context["query"]][ids, column].tolist()

        return read

    return [source(column) for column in range(len(workload.attributes))]


def _attributes(workload: Workload) -> list[Attribute]:
    pairs = zip(workload.attributes, _sources(workload), strict=True)
    return [dataclasses.replace(attribute, source=source) for attribute, source in pairs]


async def client_cpu() -> None:
    ratios = []
    for seed in range(5):
        workload = random_workload(seed, train=40, test=50)
        strategies = {**fitted_strategies(workload), "Exhaustive": Exhaustive()}
        contenders: dict[str, Contender] = {
            "gather": partial(bare_gather, _sources(workload), workload.attributes, Limits()),
            **{name: partial(our_client, _attributes(workload), each) for name, each in strategies.items()},
        }
        runs = await race(contenders, workload, 100, laps=10)
        ratios.append(runs["Adaptive"].cpu / runs["gather"].cpu)
        if not seed:
            print_runs("1,000 x 10 in process, batch 100", runs)
    listed = ", ".join(f"{ratio:.2f}" for ratio in ratios)
    print(f"\nAdaptive's CPU over gather's, for five draws of weights and costs: {listed}.")


async def scale() -> None:
    history = random_workload(0, train=40)
    strategies = {"Exhaustive": Exhaustive(), "UB": UB.fit(history.train, history.attributes)}
    small, large = (random_workload(0, rows=rows, train=0) for rows in (100_000, 1_000_000))
    rows = []
    for name, strategy in (strategies | fitted_strategies(history)).items():
        async with our_client(_attributes(small), strategy) as ask:
            small_seconds = sorted([(await _timed(ask, 100_000))[0] for _ in range(3)])[1]
        async with our_client(_attributes(large), strategy) as ask:
            large_seconds, longest_hold = await _timed(ask, 1_000_000)
            ids = list(range(1_000_000))
            tracemalloc.start()
            await ask(ids, 0)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        growth, memory = large_seconds / small_seconds, peak / large.test[0].nbytes
        rows.append(
            [name, f"{large_seconds:.1f}", f"{growth:.1f}x", f"{memory:.1f}x", f"{longest_hold * 1e3:.0f}"]
        )
    header = ["", "seconds", "over 100,000 rows", "peak over the matrix", "longest hold, ms"]
    print_table("1,000,000 x 10 in process, batch 100", header, rows)


async def _timed(ask: Ask, rows: int) -> tuple[float, float]:
    """The query's CPU seconds, and the longest that it kept other tasks from running."""
    ids = list(range(rows))
    gc.collect()
    started = tick = time.process_time()
    query = asyncio.ensure_future(ask(ids, 0))
    longest = 0.0
    while not query.done():
        await asyncio.sleep(0)
        previous, tick = tick, time.process_time()
        longest = max(longest, tick - previous)
    query.result()
    return tick - started, longest


async def long_life() -> None:
    workload = random_workload(0, rows=200, train=40, test=50)
    strategy = Adaptive.fit(workload.train, workload.attributes, k=K, recall=RECALL)
    ids, held = list(range(200)), []
    async with our_client(_attributes(workload), strategy) as ask:
        tracemalloc.start()
        for done in range(10, 10_001, 10):
            await asyncio.gather(*(ask(ids, (done + offset) % 50) for offset in range(10)))
            if done in (1000, 10_000):
                gc.collect()
                held.append(tracemalloc.get_traced_memory()[0])
        tracemalloc.stop()
    early, late = held
    print(
        f"\nOne client holds {early / 1e3:.0f} kB after 1,000 queries and {late / 1e3:.0f} kB after 10,000."
    )
