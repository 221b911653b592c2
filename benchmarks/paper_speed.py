"""The parts of `benchmarks.paper` that are not in the paper: concurrency, fitting time and scale."""

import time
import tracemalloc
from collections.abc import Sequence

import numpy as np

from async_topk import PR, UB, Client, MPro, Strategy
from async_topk._search.layout import Layout
from async_topk._search.replay import recall_of, replay
from async_topk.mock_server import Latency, MockServer
from benchmarks.paper_sequential import sequential
from benchmarks.workloads import Workload, random_workload


def print_row(*cells: object, header: bool = False) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    if header:
        print("|---" * len(cells) + "|")


async def print_live_costs(workloads: Sequence[Workload]) -> None:
    print("\nOver HTTP with default limits, against one probe at a time (k = 10, mean over test queries)\n")
    columns = ("Sequential cost", "Live cost", "Extra", "Most extra", "Sequential accuracy", "Live accuracy")
    print_row("Workload", "Strategy", *columns, "Requests", "Round trips", header=True)
    for name, attributes, train, test, *_ in workloads:
        layout = Layout(attributes)
        strategies = {
            "MPro": MPro.fit(train, attributes),
            "UB": UB.fit(train, attributes),
            "PR": PR.fit(train, attributes),
            "PR, `min_accuracy=0.95`": PR.fit(train, attributes, min_accuracy=0.95),
        }
        server = MockServer(attributes, test, latency=Latency(0.005, spread=0.3))
        async with server, Client(server.attributes) as client:
            for label, strategy in strategies.items():
                runs = []
                for query, matrix in enumerate(test):
                    result = await client.top_k(
                        server.ids(query), strategy=strategy, context={"query": query}
                    )
                    bill = server.reset_bill()
                    accuracy, cost = sequential(strategy, layout, matrix, 10)
                    live_cost = bill.cost / layout.prices.full_cost(len(matrix))
                    live_accuracy = recall_of(np.array(result.ids), layout.scores(matrix), 10)
                    rounds = replay(strategy, layout, matrix, 10).rounds
                    runs.append(
                        (cost, live_cost, live_cost - cost, accuracy, live_accuracy, bill.requests, rounds)
                    )
                cost, live_cost, extra, accuracy, live_accuracy, requests, rounds = np.mean(runs, axis=0)
                most = max(run[2] for run in runs)
                figures = (
                    f"{cost:.3f} {live_cost:.3f} {extra:+.3f} {most:+.3f} {accuracy:.3f} {live_accuracy:.3f}"
                )
                print_row(name, label, *figures.split(), f"{requests:.0f}", f"{rounds:.0f}")


def print_fit_times(workloads: Sequence[Workload]) -> None:
    print("\nFitting PR\n")
    print_row("History", "Schedule", "CPU seconds", header=True)
    seconds = []
    for rows in (10_000, 100_000):
        seconds.append(min(_fit_time(random_workload(0, rows=rows, test=0), "D") for _ in range(3)))
        growth = f" ({seconds[1] / seconds[0]:.1f}x)" if len(seconds) > 1 else ""
        print_row(f"random, {rows:,} x 10", "D", f"{seconds[-1]:.2f}{growth}")
    for workload in workloads:
        print_row(workload.name, "learned", f"{_fit_time(workload, 'learned'):.1f}")


def print_search_times() -> None:
    print("\nThe search alone, on random data with default limits\n")
    print_row(
        "Strategy", "CPU seconds, 100,000 x 10", "1,000,000 x 10", "Peak memory over the matrix", header=True
    )
    _, attributes, train, *_ = random_workload(1, rows=10_000, test=0)
    layout = Layout(attributes)
    small, large = (random_workload(2, rows=rows, train=0).test[0] for rows in (100_000, 1_000_000))
    strategy: Strategy
    for strategy in (MPro.fit(train, attributes), UB.fit(train, attributes), PR.fit(train, attributes)):
        seconds = []
        for matrix in (small, large):
            started = time.process_time()
            replay(strategy, layout, matrix, 10)
            seconds.append(time.process_time() - started)
        tracemalloc.start()
        replay(strategy, layout, small, 10)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        growth = f"{seconds[1]:.1f} ({seconds[1] / seconds[0]:.1f}x)"
        print_row(type(strategy).__name__, f"{seconds[0]:.2f}", growth, f"{peak / small.nbytes:.1f}x")


def _fit_time(workload: Workload, schedule: str) -> float:
    started = time.process_time()
    PR.fit(workload.train, workload.attributes, schedule=schedule)
    return time.process_time() - started
