"""The whole bill of SelfTuning over a workload's queries, from an empty folder.

python -m benchmarks.self_tuning WORKLOAD_FOLDER... [--seconds-apart 0.05]
"""

import argparse
import asyncio
import dataclasses
import logging
import tempfile
import time

import numpy as np

from async_topk import Client, SelfTuning
from async_topk._search.layout import Layout
from async_topk._search.replay import recall_of
from async_topk._types import Source
from benchmarks.workloads import Workload, load_workload

K = 10


async def stream(workload: Workload, seconds_apart: float | None) -> list[float]:
    """The bill's share, the mean recall, the first promised query, and two times of pruned queries."""
    matrices, layout = workload.train + workload.test, Layout(workload.attributes)

    def source(column: int) -> Source:
        async def read(ids: list[int], context: dict[str, int]) -> object:
            return matrices[context["query"]][ids, column]

        return read

    attributes = [dataclasses.replace(each, source=source(j)) for j, each in enumerate(workload.attributes)]
    recalls, promised, seconds = [], [], []
    with tempfile.TemporaryDirectory() as folder:
        strategy = SelfTuning(folder, K)
        async with Client(attributes) as client:
            for number, matrix in enumerate(matrices):
                started = time.perf_counter()
                result = await client.top_k(
                    range(len(matrix)), K, strategy=strategy, context={"query": number}
                )
                recalls.append(recall_of(np.array(result.ids), layout.scores(matrix), K))
                if not result.exact:
                    seconds.append(time.perf_counter() - started)
                    promised += [number + 1] * result.calibrated
                await (
                    asyncio.to_thread(strategy.wait)
                    if seconds_apart is None
                    else asyncio.sleep(seconds_apart)
                )
        strategy.wait()
    share = client.bill.cost / sum(layout.prices.full_cost(len(matrix)) for matrix in matrices)
    return [
        share,
        float(np.mean(recalls)),
        min(promised, default=np.nan),
        *np.quantile(seconds, [0.5, 0.99]) * 1000,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="+")
    parser.add_argument("--seconds-apart", type=float, help="between queries; the default waits for each fit")
    parser.add_argument("--runs", type=int, default=5, help="audits are random, so runs differ (5)")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    print(
        "| Workload | Queries | Bill | Recall | First promised query | Median, 99th percentile |\n"
        + "|---" * 6
        + "|"
    )
    for workload in map(load_workload, options.workloads):
        runs = np.array([asyncio.run(stream(workload, options.seconds_apart)) for _ in range(options.runs)])
        spans = [f"{each.mean():.3f} ({each.min():.3f}-{each.max():.3f})" for each in runs.T[:2]]
        promised, median, slow = runs.mean(axis=0)[2:]
        first = "not reached" if np.isnan(promised) else f"{promised:.0f}"
        cells = [f"`{workload.name}`", len(workload.train + workload.test), *spans, first]
        print("|", *(f"{cell} |" for cell in cells), f"{median:.1f} ms, {slow:.1f} ms |", flush=True)


if __name__ == "__main__":
    main()
