"""Queries under a deadline, in virtual time: `python -m benchmarks.deadlines WORKLOADS`."""

import argparse
import asyncio
import logging
from collections.abc import Callable, Coroutine, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import looptime
import numpy as np

from async_topk import Adaptive, Attribute, Cascade, Client, Exhaustive, SelfTuning
from async_topk._search.layout import Layout
from async_topk._search.replay import recall_of
from benchmarks.workloads import Workload, load_workload

T = TypeVar("T")

K = 10
ROUND_TRIP = 0.05
# The first few queries of a stream decide much of its recall, so one order says little.
ORDERS = 10
# The deadlines are these many round trips, and a fifth of one to spare.
ROUNDS = (1, 2, 3, 4, 6, 10)

# The seconds of one request, given the random generator and the source's column.
Latency = Callable[[np.random.Generator, int], float]


def steady(rng: np.random.Generator, column: int) -> float:
    return ROUND_TRIP


def lognormal(rng: np.random.Generator, column: int) -> float:
    return ROUND_TRIP * rng.lognormal(0, 0.5)


def one_slow(slow: int) -> Latency:
    return lambda rng, column: ROUND_TRIP * rng.lognormal(0, 0.1) * (10 if column == slow else 1)


class Run(NamedTuple):
    """A run has one entry for each query. `bill` is the sources' own count, with any audit."""

    complete: np.ndarray
    recall: np.ndarray
    bill: np.ndarray
    full_cost: np.ndarray
    seconds: np.ndarray

    def after(self, count: int) -> "Run":
        return Run(*(part[count:] for part in self))

    def __str__(self) -> str:
        return f"{self.complete.mean():.2f} | {self.recall.mean():.3f} | {self.share:.3f}"

    @property
    def share(self) -> float:
        return float(self.bill.sum() / self.full_cost.sum())


def in_virtual_time(work: Coroutine[Any, Any, T]) -> T:
    with asyncio.Runner(loop_factory=lambda: looptime.new_event_loop(noop_cycles=2, _enabled=True)) as runner:
        return runner.run(work)


async def stream(
    workload: Workload,
    queries: Sequence[np.ndarray],
    strategy: Any,
    latency: Latency,
    timeout: float | None,
    **options: Any,
) -> Run:
    loop, layout = asyncio.get_running_loop(), Layout(workload.attributes)
    bills, lines = np.zeros(len(queries)), []
    # Every strategy meets the same latencies, so that the difference between two is not noise.
    generator = cache(lambda number, column: np.random.default_rng([number, column]))

    def served(column: int, attribute: Attribute) -> Attribute:
        async def source(ids: list[int], context: dict[str, int]) -> list[float]:
            bills[context["number"]] += attribute.cost * len(ids)
            await asyncio.sleep(latency(generator(context["number"], column), column))
            return queries[context["number"]][ids, column].tolist()

        return replace(attribute, source=source)

    async with Client([served(*each) for each in enumerate(workload.attributes)], **options) as client:
        for number, matrix in enumerate(queries):
            started, asked = loop.time(), {"strategy": strategy, "context": {"number": number}}
            result = await client.top_k(range(len(matrix)), K, timeout=timeout, **asked)
            recall = recall_of(np.array(result.ids), layout.scores(matrix), K)
            lines.append((result.stop_reason == "complete", recall, loop.time() - started))
            if isinstance(strategy, SelfTuning):
                strategy.wait()
        await client.wait()
    assert np.isclose(client.bill.cost, bills.sum()), "the bill is not the sources' own"
    complete, recalls, seconds = np.array(lines).T
    return Run(
        complete, recalls, bills, np.array([layout.prices.full_cost(len(m)) for m in queries]), seconds
    )


def shuffled(workload: Workload, count: int, seed: int) -> list[np.ndarray]:
    """Queries are repeated only where the workload has too few."""
    queries, rng = workload.train + workload.test, np.random.default_rng(seed)
    order = np.concatenate([rng.permutation(len(queries)) for _ in range(-(-count // len(queries)))])
    return [queries[number] for number in order[:count]]


def self_tuning(workloads: Sequence[Workload]) -> None:
    print(f"\nSelfTuning from nothing, timeout=0.2, queries 21 to 100, mean of {ORDERS} orders")
    print("| Workload | Complete | Recall | Bill | Worst order's recall |\n|---|---|---|---|---|")
    for workload in workloads:
        runs = [
            in_virtual_time(stream(workload, shuffled(workload, 100, seed), SelfTuning(None, K), steady, 0.2))
            for seed in range(ORDERS)
        ]
        parts = zip(*(run.after(20) for run in runs), strict=True)
        worst = min(run.after(20).recall.mean() for run in runs)
        print(f"| {workload.name} | {Run(*map(np.concatenate, parts))} | {worst:.3f} |")


def sweep(workload: Workload, plan: Adaptive) -> dict[str, list[Run]]:
    strategies = {"Adaptive": plan, "Cascade": Cascade.fit(workload.train, workload.attributes, K)}
    runs = {
        name: [
            in_virtual_time(stream(workload, workload.test, strategy, steady, (rounds + 0.2) * ROUND_TRIP))
            for rounds in ROUNDS
        ]
        for name, strategy in strategies.items()
    }
    print(f"\n{workload.name}, from a new client\n| Round trips |", end="")
    print("".join(f" {name} complete | Recall | Bill |" for name in runs) + "\n" + "|---" * 7 + "|")
    for place, rounds in enumerate(ROUNDS):
        print(f"| {rounds} | {' | '.join(str(each[place]) for each in runs.values())} |")
    return runs


def uneven(workload: Workload, plan: Adaptive) -> None:
    names = [attribute.name for attribute in workload.attributes]
    cases: list[tuple[str, Latency, Sequence[float]]] = [
        ("lognormal", lognormal, (0.15, 0.25, 0.4, 0.6, 1.0)),
        ("first source slow", one_slow(names.index(plan.schedule[0])), (0.55, 0.7, 1.0)),
        ("last source slow", one_slow(names.index(plan.schedule[-1])), (0.55, 0.7, 1.0)),
    ]
    queries = shuffled(workload._replace(train=[]), 200, 0)
    print(f"\n{workload.name}\n| Latency | Timeout | Gather complete | Adaptive complete | Recall | Bill |")
    print("|---" * 6 + "|")
    for name, latency, timeouts in cases:
        for timeout in timeouts:
            gather, ours = (
                in_virtual_time(stream(workload, queries, strategy, latency, timeout))
                for strategy in (Exhaustive(), plan)
            )
            print(f"| {name} | {timeout} | {gather.complete.mean():.2f} | {ours} |")


def audits(workload: Workload, plan: Adaptive) -> None:
    queries = shuffled(workload._replace(train=[]), 300, 0)
    print(
        f"\n{workload.name}, lognormal, a fifth audited\n| Audits | 99th percentile | Bill |\n|---|---|---|"
    )
    ways = {
        "none": {},
        "in the query": {"audit": 0.2},
        "afterwards": {"audit": 0.2, "background_allowance": 1},
    }
    tails = []
    for name, options in ways.items():
        run = in_virtual_time(stream(workload, queries, plan, lognormal, None, **options))
        tails.append(np.quantile(run.seconds, 0.99))
        print(f"| {name} | {tails[-1] / tails[0]:.2f}x | {run.share:.3f} |")


def plot(sweeps: dict[str, dict[str, list[Run]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    bill, recall = figure.subplots(1, 2)
    for color, (workload, runs) in enumerate(sweeps.items()):
        for (name, each), line in zip(runs.items(), ("o-", "s--"), strict=True):
            style = {"color": f"C{color}", "label": f"{name}, {workload}"}
            bill.plot(ROUNDS, [run.share for run in each], line, **style)
            recall.plot(ROUNDS, [run.recall.mean() for run in each], line, **style)
    bill.set(xlabel="Round trips that fit the deadline", ylabel="Share of the full bill", ylim=(0, 1.05))
    recall.set(xlabel="Round trips that fit the deadline", ylabel="Recall", ylim=(0.9, 1.005))
    recall.axhline(0.95, color="grey", linewidth=0.8)
    bill.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parts = ("self-tuning", "sweep", "uneven", "audits")
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the folder that holds the workloads")
    parser.add_argument("--workloads", nargs="+", default=["mslr20", "scifact"])
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--plot", type=Path, help="where to draw the bill and recall against the deadline")
    options = parser.parse_args()
    logging.getLogger("async_topk").setLevel(logging.ERROR)
    workloads = [load_workload(options.folder / name) for name in options.workloads]
    if "self-tuning" in options.only:
        self_tuning(workloads)
    sweeps = {}
    for workload in workloads if set(options.only) - {"self-tuning"} else ():
        plan = Adaptive.fit(workload.train, workload.attributes, K)
        if "sweep" in options.only:
            sweeps[workload.name] = sweep(workload, plan)
        if "uneven" in options.only:
            uneven(workload, plan)
        if "audits" in options.only:
            audits(workload, plan)
    if options.plot and sweeps:
        plot(sweeps, options.plot)


if __name__ == "__main__":
    main()
