"""The cases that measure the client alone, with sources in its own process."""

import asyncio
import dataclasses
import gc
import threading
import time
import tracemalloc
from collections.abc import AsyncIterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from functools import partial
from statistics import median
from typing import Any

import numpy as np

from async_topk import Adaptive, Attribute, BlockingClient, Client, Exhaustive, Limits, evaluate
from async_topk._search.layout import Layout
from async_topk._types import Source
from benchmarks.speed.contenders import Answer, Ask, Contender, K, bare_gather, our_client
from benchmarks.speed.measuring import print_runs, print_speed_ups, print_table, race
from benchmarks.speed.over_http import (
    BASE_SECONDS,
    BATCH_SIZE,
    CONCURRENCY,
    RECALL,
    SECONDS_PER_COST,
    fitted_strategies,
)
from benchmarks.workloads import Workload, random_workload

_MILLION = 1_000_000


def _sources(workload: Workload, *, slow: bool = False) -> list[Source]:
    def source(column: int, cost: float) -> Source:
        async def read(ids: list[int], context: dict[str, int]) -> object:
            if slow:
                await asyncio.sleep(BASE_SECONDS + SECONDS_PER_COST * cost * len(ids))
            return workload.test[context["query"]][ids, column].tolist()

        return read

    return [source(column, attribute.cost) for column, attribute in enumerate(workload.attributes)]


def _attributes(workload: Workload, *, slow: bool = False) -> list[Attribute]:
    return [
        dataclasses.replace(attribute, source=source, limits=_slow_limits() if slow else None)
        for attribute, source in zip(workload.attributes, _sources(workload, slow=slow), strict=True)
    ]


def _slow_limits() -> Limits:
    return Limits(batch_size=BATCH_SIZE, concurrency=CONCURRENCY)


async def round_trips(workload: Workload) -> None:
    """A replay with the default limits, so no clock is involved."""
    strategies = fitted_strategies(workload, "Adaptive", "Cascade") | {"gather": Exhaustive()}
    evaluation = evaluate(strategies, workload.test, workload.attributes, K, curves=False, round_trips=True)
    print(f"\n{workload.name}: {evaluation}")


async def first_query(workload: Workload) -> None:
    strategy = fitted_strategies(workload, "Adaptive")["Adaptive"]

    @asynccontextmanager
    async def new_clients() -> AsyncIterator[Ask]:
        async def ask(ids: list[int], query: int) -> Answer:
            # New sources and limits too, so that nothing learned can carry over.
            async with our_client(_attributes(workload, slow=True), strategy) as ask_once:
                return await ask_once(ids, query)

        yield ask

    contenders: dict[str, Contender] = {
        "gather": partial(bare_gather, _sources(workload, slow=True), workload.attributes, _slow_limits()),
        "Adaptive, a new client": new_clients,
        "Adaptive, a warm client": partial(our_client, _attributes(workload, slow=True), strategy),
    }
    runs = await race(contenders, workload, 16, laps=4)
    print_runs(f"{workload.name} in process: 5 ms + 0.05 ms a cost unit, batch 32, concurrency 4", runs)
    print_speed_ups(runs)


async def client_cpu() -> None:
    ratios = []
    for seed in range(5):
        workload = random_workload(seed, train=40, test=50)
        strategies = fitted_strategies(workload, "Adaptive", *(() if seed else ("Cascade", "Exhaustive")))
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


async def holds() -> None:
    workload = random_workload(0, rows=_MILLION, train=0)
    names = ("Adaptive", "Adaptive, unranked", "Cascade", "PR", "Sample")
    strategies = fitted_strategies(random_workload(0, train=40), *names)
    contenders = {name: partial(our_client, _attributes(workload), each) for name, each in strategies.items()}
    budget = Layout(workload.attributes).prices.full_cost(_MILLION) / 20
    contenders["Exhaustive, 5% budget"] = partial(our_client, _attributes(workload), Exhaustive(), budget)
    await _print_holds(workload, contenders)


async def holds_of_exact_strategies() -> None:
    workload = random_workload(0, rows=_MILLION, train=0)
    strategies = fitted_strategies(random_workload(0, train=40), "Exhaustive", "MPro", "UB")
    await _print_holds(
        workload,
        {name: partial(our_client, _attributes(workload), each) for name, each in strategies.items()},
    )


async def _print_holds(workload: Workload, contenders: Mapping[str, Contender]) -> None:
    gather = partial(bare_gather, _sources(workload), workload.attributes, Limits())
    longest = {}
    for name, contender in {"gather": gather, **contenders}.items():
        async with contender() as ask:
            longest[name] = await _longest_hold(ask, list(range(_MILLION)))
    rows = [
        [name, *(f"{seconds * 1e3:.0f}" for seconds in hold), f"{hold[0] / longest['gather'][0]:.3f}x"]
        for name, hold in longest.items()
    ]
    header = ["", "longest hold, ms", "without collections, ms", "loop CPU alone, ms", "over gather's"]
    print_table("1,000,000 x 10 in process, batch 100", header, rows)


async def _longest_hold(ask: Ask, ids: list[int]) -> list[float]:
    """The longest gap between the ticks of a 1 ms timer, counted in three ways.

    The first is by the clock. The second leaves out Python's garbage collections. The third is the CPU time
    of the loop's thread without them, which neither other threads nor other load on the machine can add to.
    """
    loop, ticks = asyncio.get_running_loop(), []
    started, paused = [0.0, 0.0], [0.0, 0.0]

    def on_collection(phase: str, details: object) -> None:
        now = [
            time.perf_counter(),
            time.thread_time() * (threading.current_thread() is threading.main_thread()),
        ]
        if phase == "start":
            started[:] = now
        else:
            paused[:] = [total + end - start for total, end, start in zip(paused, now, started, strict=True)]

    def tick() -> None:
        nonlocal timer
        ticks.append((time.perf_counter(), time.perf_counter() - paused[0], time.thread_time() - paused[1]))
        timer = loop.call_later(0.001, tick)

    gc.collect()
    gc.callbacks.append(on_collection)
    timer = loop.call_later(0, tick)
    await asyncio.sleep(0.01)
    await ask(ids, 0)
    await asyncio.sleep(0.01)
    timer.cancel()
    gc.callbacks.remove(on_collection)
    return np.diff(ticks, axis=0).max(axis=0).tolist()


async def scale() -> None:
    names = ("Adaptive", "Cascade", "PR", "MPro", "UB", "Exhaustive")
    small, large = (random_workload(0, rows=rows, train=0) for rows in (_MILLION // 10, _MILLION))
    ids, rows = list(range(_MILLION)), []
    for name, strategy in fitted_strategies(random_workload(0, train=40), *names).items():
        async with our_client(_attributes(small), strategy) as ask:
            small_seconds = median([await _cpu_seconds(ask, ids[: _MILLION // 10]) for _ in range(3)])
        async with our_client(_attributes(large), strategy) as ask:
            seconds = await _cpu_seconds(ask, ids)
            tracemalloc.start()
            await ask(ids, 0)
            memory = tracemalloc.get_traced_memory()[1] / large.test[0].nbytes
            tracemalloc.stop()
        rows.append([name, f"{seconds:.1f}", f"{seconds / small_seconds:.1f}x", f"{memory:.1f}x"])
    header = ["", "CPU seconds", "over 100,000 candidates", "peak over the matrix"]
    print_table("1,000,000 x 10 in process, batch 100", header, rows)


async def _cpu_seconds(ask: Ask, ids: list[int]) -> float:
    gc.collect()
    started = time.process_time()
    await ask(ids, 0)
    return time.process_time() - started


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


async def model_cpu(workload: Workload) -> None:
    """A query's CPU, less that of the same requests under a weighted sum whose search decides nothing."""
    layout = Layout(workload.attributes, workload.score)
    strategy = Adaptive.fit(workload.train, workload.attributes, K, RECALL, score=workload.score)
    cpu = np.zeros(3)
    attributes = _attributes(workload)
    async with Client(attributes, score=workload.score) as ours, Client(attributes) as plain:
        for query, matrix in [*enumerate(workload.test)] * 3:
            ids, context, times = range(len(matrix)), {"query": query}, [time.process_time()]
            requests = (await ours.top_k(ids, K, strategy=strategy, context=context)).bill.requests
            times.append(time.process_time())
            theirs = (await plain.top_k(ids[:K], K, strategy=Exhaustive(), context=context)).bill.requests
            times.append(time.process_time())
            layout.scores(matrix)
            cpu += np.diff([*times, time.process_time()]) * [1, requests / theirs, 1]
    whole, for_requests, once = cpu / (3 * len(workload.test)) * 1e3
    print(
        f"\n{workload.name}: a query takes {whole:.1f} ms of CPU, {for_requests:.1f} ms of it for requests. "
        f"The rest is {(whole - for_requests) / once:.1f}x scoring every row once ({once:.2f} ms)."
    )


async def blocking() -> None:
    """The same queries through a `Client` and a `BlockingClient`, one at a time and from 16 threads."""
    workload = random_workload(0, rows=100, width=2)
    attributes, count = _attributes(workload), 1600
    query: dict[str, Any] = {"ids": range(100), "context": {"query": 0}}

    def through_threads(client: BlockingClient, threads: int) -> float:
        with ThreadPoolExecutor(threads) as pool:
            started = time.perf_counter()
            list(
                pool.map(
                    lambda _: [client.top_k(**query).cost for _ in range(count // threads)], range(threads)
                )
            )
            return (time.perf_counter() - started) / count

    laps = []
    async with Client(attributes) as client:
        with BlockingClient(attributes) as from_threads:
            for _ in range(5):
                started = time.perf_counter()
                for _ in range(count):
                    await client.top_k(**query)
                awaited = (time.perf_counter() - started) / count
                laps.append(
                    [awaited, *(through_threads(from_threads, threads) - awaited for threads in (1, 16))]
                )
    awaited, alone, crowded = np.median(laps, axis=0) * 1e3
    print(
        f"\nA query takes {awaited:.2f} ms. Blocking adds {alone:.2f} ms, or {crowded:.2f} ms in 16 threads."
    )
