"""Regenerates the experiments of "Approximate Top-k Retrieval from Hidden Relations".

python -m benchmarks.paper [--workload DIR]... [--trials N] [--only random|tables|live|speed]...
"""

import argparse
import asyncio
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np

from async_topk import PR, UB, MPro, Sample
from async_topk._search.layout import Layout
from async_topk._search.replay import replay
from async_topk._types import Floats
from benchmarks.paper_sequential import sequential
from benchmarks.paper_speed import print_fit_times, print_live_costs, print_row, print_search_times
from benchmarks.workloads import Workload, load_workload, random_workload

SCHEDULES = ("A", "B", "C", "D", "learned")
KINDS = {"UB": UB, "MPro": MPro, "PR": PR}
PARTS = ("random", "tables", "live", "speed")


class Experiments:
    """Fits on each trial's `train` and measures sequential runs on its `test`."""

    def __init__(self, title: str, trials: Sequence[Workload]) -> None:
        self.title = title
        self.trials = trials
        self._fits = cache(self._fit)

    def _fit(self, name: str, schedule: str, reorder: bool, k: int) -> list[UB | MPro | PR]:
        options = {"UB": {"reorder": reorder}, "MPro": {}, "PR": {"reorder": reorder, "k": k}}[name]
        return [
            KINDS[name].fit(trial.train, trial.attributes, schedule=schedule, seed=number, **options)
            for number, trial in enumerate(self.trials)
        ]

    def measure(
        self, name: str, schedule: str = "D", *, reorder: bool = True, k: int = 10, alpha_times: float = 1
    ) -> Floats | None:
        """Accuracy and cost, one row for each test query."""
        if schedule == "learned" and name != "PR":
            return None
        strategies = self._fits(name, schedule, reorder, k)
        if alpha_times != 1:
            strategies = [replace(each, alpha=min(each.alpha * alpha_times, 1.0)) for each in strategies]
        return np.array(
            [
                sequential(strategy, Layout(trial.attributes), matrix, k)
                for strategy, trial in zip(strategies, self.trials, strict=True)
                for matrix in trial.test
            ]
        )

    def print_schedules(self, *, unordered_too: bool = True) -> None:
        rows = {name: [self.measure(name, schedule) for schedule in SCHEDULES] for name in KINDS}
        for name in ("UB", "PR") if unordered_too else ():
            rows[f"{name}, not reordered"] = [self.measure(name, each, reorder=False) for each in SCHEDULES]
        self._print("schedules", SCHEDULES, rows)

    def print_alphas(self) -> None:
        factors = {"alpha / 2": 0.5, "alpha": 1, "2 alpha": 2}
        rows = {
            label: [self.measure("PR", schedule, alpha_times=factor) for schedule in SCHEDULES]
            for label, factor in factors.items()
        }
        self._print("alpha", SCHEDULES, rows)
        halved, plain, doubled = (np.divide(*np.mean(row, axis=1).T) for row in rows.values())
        print_row("g down", *(f"{ratio:.2f}" for ratio in halved / plain))
        print_row("g up", *(f"{ratio:.2f}" for ratio in doubled / plain))

    def print_ks(self) -> None:
        ks = (5, 10, 20)
        self._print(
            "k", [f"k = {k}" for k in ks], {name: [self.measure(name, k=k) for k in ks] for name in KINDS}
        )

    def print_baselines(self) -> None:
        def sampled(trial: Workload, matrix: Floats) -> tuple[float, float]:
            outcome = replay(Sample(0.5), Layout(trial.attributes), matrix, 10)
            return outcome.recall, outcome.cost_fraction

        def unweighted(strategy: UB | MPro) -> Callable[[Workload, Floats], tuple[float, float]]:
            def run(trial: Workload, matrix: Floats) -> tuple[float, float]:
                highs = zip(trial.attributes, np.concatenate(trial.train).max(axis=0), strict=True)
                layout = Layout(replace(each, bounds=(0, high / each.weight)) for each, high in highs)
                return sequential(strategy, layout, matrix, 10)

            return run

        runs = {
            "Sample(0.5)": sampled,
            "UB, bound as printed": unweighted(UB()),
            "MPro, bound as printed": unweighted(MPro()),
        }
        rows = {
            label: [np.array([run(trial, matrix) for trial in self.trials for matrix in trial.test])]
            for label, run in runs.items()
        }
        self._print("baselines", ["D"], rows)

    def _print(self, topic: str, columns: Sequence[str], rows: dict[str, list[Floats | None]]) -> None:
        for measure, place in (("cost", 1), ("accuracy", 0)):
            print(f"\n{self.title}, {topic}: mean {measure} (standard deviation)\n")
            print_row("", *columns, header=True)
            for label, cells in rows.items():
                print_row(
                    label,
                    *(
                        "" if c is None else f"{c[:, place].mean():.3f} ({c[:, place].std():.2f})"
                        for c in cells
                    ),
                )


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--workload", action="append", default=[], metavar="DIR", help="stands in for Wikipedia"
    )
    parser.add_argument("--trials", type=int, default=200, help="pairs of random matrices (default: 200)")
    parser.add_argument("--only", action="append", choices=PARTS, help="`tables` and `live` need a workload")
    arguments = parser.parse_args()
    parts, seeds = arguments.only or PARTS, range(arguments.trials)
    workloads = [load_workload(folder) for folder in arguments.workload]

    if "random" in parts:
        random = Experiments("Random data", [random_workload(seed) for seed in seeds])
        random.print_schedules()
        random.print_alphas()
        random.print_ks()
        random.print_baselines()
        trials = [random_workload(seed, cost_is_weight=True) for seed in seeds]
        Experiments("Cost equal to weight", trials).print_schedules(unordered_too=False)
    for workload in workloads if "tables" in parts else ():
        real = Experiments(workload.name, [workload])
        real.print_schedules()
        real.print_alphas()
        real.print_ks()
    if "live" in parts and workloads:
        asyncio.run(print_live_costs(workloads))
    if "speed" in parts:
        print_fit_times(workloads)
        print_search_times()


if __name__ == "__main__":
    main()
