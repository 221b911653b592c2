"""Times contenders on the same queries and prints them side by side."""

import asyncio
import time
import tracemalloc
from collections.abc import Mapping, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, field

import numpy as np

from async_topk._search.layout import Layout
from async_topk._search.replay import recall_of
from benchmarks.speed.contenders import Answer, Ask, Contender, K
from benchmarks.workloads import Workload


@dataclass
class Run:
    answers: list[Answer] = field(default_factory=list)
    recalls: list[float] = field(default_factory=list)
    latencies: list[float] = field(default_factory=list)
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    peak_bytes: int = 0

    @property
    def cost(self) -> float:
        return float(np.mean([answer.cost_fraction for answer in self.answers]))

    @property
    def requests(self) -> float:
        return float(np.mean([answer.requests for answer in self.answers]))

    @property
    def cpu(self) -> float:
        return self.cpu_seconds / len(self.answers)

    @property
    def queries_a_second(self) -> float:
        return len(self.answers) / self.seconds

    def latency(self, percentile: float) -> float:
        return float(np.percentile(self.latencies, percentile))


async def race(
    contenders: Mapping[str, Contender], workload: Workload, queries: int, *, at_once: int = 1, laps: int = 1
) -> dict[str, Run]:
    """Contenders take turns, `laps` times over, so that a change in the machine's load hits them alike."""
    runs = {name: Run() for name in contenders}
    async with AsyncExitStack() as stack:
        asks = {name: await stack.enter_async_context(start()) for name, start in contenders.items()}
        for name, ask in asks.items():
            # Opens the connections, which a long-lived client does once.
            await _lap(ask, workload, [0], 1, Run())
            tracemalloc.start()
            await _lap(ask, workload, [0], 1, Run())
            runs[name].peak_bytes = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        for numbers in np.array_split(np.arange(queries) % len(workload.test), laps):
            for name, ask in asks.items():
                await _lap(ask, workload, numbers.tolist(), at_once, runs[name])
    return runs


async def _lap(ask: Ask, workload: Workload, numbers: Sequence[int], at_once: int, run: Run) -> None:
    waiting = iter([(number, list(range(len(workload.test[number])))) for number in numbers])
    answered = []

    async def worker() -> None:
        for number, ids in waiting:
            asked = time.perf_counter()
            answered.append((number, await ask(ids, number)))
            run.latencies.append(time.perf_counter() - asked)

    started, cpu_started = time.perf_counter(), time.process_time()
    await asyncio.gather(*(worker() for _ in range(at_once)))
    run.seconds += time.perf_counter() - started
    run.cpu_seconds += time.process_time() - cpu_started
    layout = Layout(workload.attributes)
    for number, answer in answered:
        run.answers.append(answer)
        run.recalls.append(recall_of(np.array(answer.rows), layout.scores(workload.test[number]), K))


def print_table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    lines = [header, *rows]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header))]
    print(f"\n{title}\n")
    for line in (header, ["-" * width for width in widths], *rows):
        print("| " + " | ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)) + " |")


def print_speed_ups(runs: Mapping[str, Run]) -> None:
    (yardstick, first), *others = runs.items()
    print()
    for name, run in others:
        print(f"{name}: {first.latency(50) / run.latency(50):.1f}x as fast as {yardstick}, by the median.")


def print_runs(title: str, runs: Mapping[str, Run]) -> None:
    """Ratios, in brackets, are to the first run."""
    first = next(iter(runs.values()))
    rows = [
        [
            name,
            f"{run.cost:.3f}",
            f"{np.mean(run.recalls):.3f}",
            f"{run.requests:.0f}",
            *(f"{run.latency(p) * 1e3:.0f} ({run.latency(p) / first.latency(p):.2f}x)" for p in (50, 95)),
            f"{run.cpu * 1e3:.1f} ({run.cpu / first.cpu:.2f}x)",
            f"{run.peak_bytes / 1e6:.2f} ({run.peak_bytes / first.peak_bytes:.2f}x)",
        ]
        for name, run in runs.items()
    ]
    header = ["", "cost", "recall", "requests", "median ms", "95th pct ms", "CPU ms", "peak MB"]
    print_table(title, header, rows)
