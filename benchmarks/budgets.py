"""Recall under a budget with no history, beside two simpler ways: `python -m benchmarks.budgets FOLDER`."""

import sys
from statistics import fmean

from async_topk import Exhaustive, Sample, Strategy
from async_topk._search.layout import Layout
from async_topk._search.problem import Problem
from async_topk._search.replay import replay
from async_topk._search.search import Search
from async_topk._strategies.exhaustive import ExhaustiveSearch
from async_topk._types import Floats
from benchmarks.workloads import load_workloads, random_workload

SHARES = (0.02, 0.05, 0.1, 0.2, 0.5, 0.99)
QUERIES = 40


class ColumnsInOrder(Exhaustive):
    def _start(self, problem: Problem) -> Search:
        return ExhaustiveSearch(problem)


def recall(strategy: Strategy, layout: Layout, matrix: Floats, share: float) -> float:
    return replay(strategy, layout, matrix, 10, budget=share * layout.prices.full_cost(len(matrix))).recall


def main(folder: str) -> None:
    cases = {w.name: [(Layout(w.attributes), m) for m in w.test[:QUERIES]] for w in load_workloads(folder)}
    cases["random"] = [(Layout(w.attributes), w.test[0]) for w in map(random_workload, range(QUERIES))]
    ways = {
        "`Exhaustive`": lambda _: Exhaustive(),
        "attributes in order": lambda _: ColumnsInOrder(),
        "random candidates": lambda seed: Sample(1.0, seed=seed),
    }
    print("| Workload | Spent by |", *(f"{share} |" for share in SHARES))
    print("|---" * (2 + len(SHARES)) + "|")
    for name, queries in cases.items():
        for way, build in ways.items():
            means = (
                fmean(recall(build(n), *query, share) for n, query in enumerate(queries)) for share in SHARES
            )
            print(f"| `{name}` | {way} |", *(f"{mean:.2f} |" for mean in means), flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
