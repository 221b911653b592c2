"""SelfTuning through the bad days of a simulated service, and under slow drift.

python -m benchmarks.bad_days [--runs 200] [--first-seed 0]
python -m benchmarks.bad_days --slow-drift [--runs 20]

Each run has calm traffic, then two to four troubles that may overlap, and then calm traffic again. Its
traffic and its troubles follow from its seed, and so do its audits.
"""

import argparse
import asyncio
import errno
import logging
import os
import random
import selectors
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from async_topk import Attribute, BadIdError, Client, Limits, SelfTuning

ROWS, K = 60, 5
USUAL_ERROR = 0.3
TROUBLES = (
    "outage",
    "dead retriever",
    "new scale",
    "swap",
    "slow drift",
    "repeats",
    "mixed k",
    "budget",
    "timeout",
    "bad passages",
    "restarts",
    "failing disk",
)
# The bill is measured over the last `WINDOW` of the `RECOVERY` queries that follow the last trouble.
RECOVERY, WINDOW, MOST_RATIO = 400, 100, 1.5
UNDISTURBED_RUNS = 3
# The reranker takes a second for each batch, one at a time, so the timeout allows two batches of three.
BATCH, TIMEOUT = 20, 2.5


class Trouble(NamedTuple):
    """A trouble lasts from query `start` to query `stop`. Its `severity` lies between 0 and 1."""

    kind: str
    start: int
    stop: int
    severity: float


@dataclass
class Day:
    """A day is the outcome of one run. The costs are those that the reranker itself counted."""

    costs: list[float] = field(default_factory=list)
    recalls: list[float] = field(default_factory=list)
    calibrated: list[bool] = field(default_factory=list)
    status_is_true: bool = False
    restarts: int = 0

    @property
    def last_bill(self) -> float:
        return float(np.mean(self.costs[-WINDOW:])) / ROWS

    @property
    def calibrated_recalls(self) -> list[float]:
        return [recall for recall, counts in zip(self.recalls, self.calibrated, strict=True) if counts]


class VirtualTimeLoop(asyncio.SelectorEventLoop):
    """This loop skips to its next timer instead of waiting, unless a thread is at work for it."""

    def __init__(self) -> None:
        self._now, self._jobs = 0.0, 0
        selector = selectors.DefaultSelector()
        select = selector.select

        def skipping(timeout: float | None = None) -> Any:
            if timeout and not self._jobs:
                self._now += timeout
                return select(0)
            return select(timeout)

        selector.select = skipping  # type: ignore[method-assign]
        super().__init__(selector)

    def time(self) -> float:
        return self._now

    def run_in_executor(self, executor: Any, func: Any, *args: Any) -> Any:
        def ended(_: object) -> None:
            self._jobs -= 1

        self._jobs += 1
        job = super().run_in_executor(executor, func, *args)
        job.add_done_callback(ended)
        return job


class Service:
    """A service has a retriever, and a reranker that counts what it is asked for."""

    def __init__(self, seed: int) -> None:
        self.charged = 0
        self._rng = np.random.default_rng(seed)
        self._popular = self._rng.normal(size=(2, 2, ROWS))
        limits = Limits(batch_size=BATCH, concurrency=1)
        self.attributes = [
            Attribute("retriever", 0, 0),
            Attribute("rerank", 1, 1, self._rerank, limits=limits),
        ]

    def query(self, number: int, troubles: Sequence[Trouble]) -> dict[str, Any]:
        rng, now = self._rng, {each.kind: each for each in troubles if each.start <= number < each.stop}
        scores, noise = rng.normal(size=(2, ROWS))
        if "repeats" in now and rng.random() < 0.5 + now["repeats"].severity:
            scores, noise = self._popular[rng.integers(2)]
        error = USUAL_ERROR
        if drift := now.get("slow drift"):
            error += drift.severity * (number - drift.start) / (drift.stop - drift.start)
        if swap := now.get("swap"):
            error += 0.4 + swap.severity
        truth = (scores + error * noise) / np.hypot(1, error)
        if "outage" in now:
            scores = rng.normal(size=ROWS)
        if "dead retriever" in now:
            scores = np.zeros(ROWS)
        if "new scale" in now:
            scores = 50 * scores + 200
        context = {"truth": truth, "bad": int(rng.integers(ROWS)) if "bad passages" in now else None}
        query = {"k": K, "context": context, "known": {"retriever": scores}, "on_error": "degrade"}
        if "mixed k" in now:
            query["k"] = int(rng.choice([1, 3, K, 10]))
        if budget := now.get("budget"):
            query["budget"] = round(ROWS * (0.3 + 0.5 * budget.severity))
        if "timeout" in now:
            query["timeout"] = TIMEOUT
        return query

    async def _rerank(self, ids: list[int], context: dict[str, Any]) -> Any:
        if context["bad"] in ids:
            raise BadIdError("the passage is empty", may_be_charged=False)
        self.charged += len(ids)
        await asyncio.sleep(len(ids) / BATCH)
        return context["truth"][ids]


def troubles_for(seed: int) -> list[Trouble]:
    """Each kind leads in turn, so that a few runs in a row have all of them."""
    rng = np.random.default_rng([seed, 1])
    kinds = [TROUBLES[seed % len(TROUBLES)], *rng.choice(TROUBLES, rng.integers(1, 4)).tolist()]
    calm = int(rng.integers(0, 200))
    troubles = []
    for kind in dict.fromkeys(kinds):
        start = calm + int(rng.integers(0, 60))
        length = int(rng.integers(100, 200) if kind == "slow drift" else 3 * 40 ** rng.random())
        troubles.append(Trouble(kind, start, start + length, float(rng.random())))
    return troubles


def target_for(seed: int) -> float:
    """A recall of 0.9 is promised after about 200 queries, and so has many calibrated results to check."""
    return (0.9, 0.95)[seed // len(TROUBLES) % 2]


@contextmanager
def failing_disk(folder: str) -> Iterator[None]:
    """No file in the folder can be put in place."""
    replace = os.replace

    def failing(source: Any, target: Any, **options: Any) -> None:
        if Path(target).is_relative_to(folder):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        replace(source, target, **options)

    with mock.patch("os.replace", failing):
        yield


async def _serve(folder: str, seed: int, target: float, troubles: Sequence[Trouble], queries: int) -> Day:
    service, day, rng = Service(seed), Day(), random.Random(seed)
    # A run that needs no folder is quicker without one.
    on_disk = any(each.kind in ("restarts", "failing disk") for each in troubles)
    strategy = SelfTuning(folder if on_disk else None, K, target)
    # A process that ends while its disk fails takes its latest counts with it.
    lost_queries, lost_cost, unwritten = 0, 0.0, 0
    async with Client(service.attributes) as client:
        for number in range(queries):
            now = {each.kind for each in troubles if each.start <= number < each.stop}
            if "restarts" in now and rng.random() < 0.3:
                lost_queries += unwritten
                lost_cost += sum(day.costs[number - unwritten :])
                strategy, unwritten = SelfTuning(folder, K, target), 0
            query, before = service.query(number, troubles), service.charged
            with failing_disk(folder) if "failing disk" in now else nullcontext():
                result = await client.top_k(range(ROWS), strategy=strategy, **query)
                await asyncio.sleep(1)  # A query that has timed out is observed after its answer.
                strategy.wait()
            unwritten = unwritten + 1 if "failing disk" in now else 0
            truth = query["context"]["truth"]
            best = [id_ for id_ in np.argsort(-truth) if id_ != query["context"]["bad"]][: query["k"]]
            day.costs.append(service.charged - before)
            day.recalls.append(len({*best} & {*result.ids}) / len(best))
            day.calibrated.append(result.calibrated and result.stop_reason == "complete")
    status = (SelfTuning(folder, K, target) if on_disk else strategy).status()
    doubtful = client.bill.possibly_charged_cost
    day.status_is_true = (
        status.queries == queries - lost_queries
        and abs(status.cost - (service.charged - lost_cost)) <= doubtful
        and status.saved <= ROWS * status.queries - status.cost
    )
    day.restarts = status.restarts
    return day


def simulate(seed: int, target: float, troubles: Sequence[Trouble], queries: int) -> Day:
    seeds = random.Random(seed)

    def next_generator() -> random.Random:
        return random.Random(seeds.random())

    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch("async_topk._tuning.keeper.Random", next_generator),
        asyncio.Runner(loop_factory=VirtualTimeLoop) as runner,
    ):
        return runner.run(_serve(os.path.realpath(folder), seed, target, troubles, queries))


@cache
def _undisturbed_costs(target: float, runs: int) -> np.ndarray:
    longest = 200 + 60 + 200 + RECOVERY
    return np.mean([simulate(10**6 + seed, target, [], longest).costs for seed in range(runs)], axis=0)


def bad_day(seed: int, undisturbed_runs: int = UNDISTURBED_RUNS) -> tuple[Day, float]:
    """A run, and its last bill as a multiple of the mean of undisturbed runs at the same age."""
    troubles, target = troubles_for(seed), target_for(seed)
    queries = max(trouble.stop for trouble in troubles) + RECOVERY
    day = simulate(seed, target, troubles, queries)
    usual = _undisturbed_costs(target, undisturbed_runs)[queries - WINDOW : queries].mean() / ROWS
    return day, day.last_bill / usual


def report_bad_days(seeds: range) -> bool:
    days, ratios = {}, {}
    for seed in seeds:
        day, ratio = days[seed], ratios[seed] = bad_day(seed)
        print(f"seed {seed}: {ratio:.2f} times the undisturbed bill", file=sys.stderr)
        if ratio > MOST_RATIO or not day.status_is_true:
            print(f"seed {seed}: ratio {ratio:.2f}, true status {day.status_is_true}, {troubles_for(seed)}")
    recovered = sum(ratio <= MOST_RATIO for ratio in ratios.values())
    true = sum(day.status_is_true for day in days.values())
    print(f"Bill within {MOST_RATIO} times an undisturbed run's: {recovered} of {len(seeds)} runs")
    print(f"That ratio: median {np.median([*ratios.values()]):.2f}, worst {max(ratios.values()):.2f}")
    print(f"Status agrees with the reranker's count: {true} of {len(seeds)} runs")
    passed = recovered == true == len(seeds)
    for target in sorted(set(map(target_for, seeds))):
        runs = [days[seed].calibrated_recalls for seed in seeds if target_for(seed) == target]
        recalls = np.concatenate(runs)
        worst = min((np.mean(run) for run in runs if len(run) >= 100), default=np.nan)
        print(
            f"Target {target}: {len(recalls):,} calibrated results have recall {recalls.mean():.3f}", end=""
        )
        print(f"; the worst run with 100 of them has {worst:.3f}")
        passed &= bool(recalls.mean() >= target)
    return passed


def report_slow_drift(seeds: range) -> None:
    """The retriever's error triples over 2,000 queries, after the promise of 0.95 has been reached."""
    print("| Seed | Queries in hundreds with a recall under 0.93 | Recall | Bill |\n|---|---|---|---|")
    calm, length, rows = 800, 2000, []
    for seed in seeds:
        day = simulate(
            seed, 0.95, [Trouble("slow drift", calm, calm + length, 2 * USUAL_ERROR)], calm + length
        )
        hundreds = np.reshape(day.recalls[calm:], (-1, 100)).mean(axis=1)
        bill = np.mean(day.costs[calm:]) / ROWS
        rows.append((100 * np.sum(hundreds < 0.93), hundreds.mean(), bill))
        print("| {} | {} | {:.3f} | {:.3f} |".format(seed, *rows[-1]), flush=True)
    print("| mean | {:.0f} | {:.3f} | {:.3f} |".format(*np.mean(rows, axis=0)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, help="default 200, or 5 of slow drift")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--slow-drift", action="store_true", help="count the queries that slow drift harms")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    if options.slow_drift:
        report_slow_drift(range(options.first_seed, options.first_seed + (options.runs or 20)))
    else:
        sys.exit(not report_bad_days(range(options.first_seed, options.first_seed + (options.runs or 200))))


if __name__ == "__main__":
    main()
