"""Measures Adaptive: `python -m benchmarks.adaptive --workloads FOLDER [--only SECTION ...]`."""

import argparse
import asyncio
import dataclasses
import time
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from async_topk import PR, Adaptive, Cascade, Client, evaluate
from async_topk._evaluation.report import Report, save_plot
from async_topk._search.layout import Layout
from async_topk._search.matrices import past_queries
from async_topk._search.replay import recall_of, replay
from async_topk._strategies.adaptive.calibration import calibrate, try_plan
from async_topk._strategies.adaptive.fitting import choose_plan
from async_topk._strategies.adaptive.plan import Goal, Plan
from async_topk._strategies.adaptive.training_set import ScoredQuery, bounded_sample
from async_topk._types import Floats, Source
from benchmarks.adaptive_data import KINDS, generated_workload
from benchmarks.informed import informed_curves
from benchmarks.workloads import Workload, load_workloads, random_workload, variants

K = 10
RECALL = 0.95
_RESAMPLES = 1000
_COLUMNS = ("Curve at 0.95", "`Cascade`", "Through `Client`: cost", "recall", "Round trips", "CPU to fit")


def table(workloads: Sequence[Workload], options: argparse.Namespace) -> None:
    """Cost at recall 0.95, with 95% bootstrap intervals over test queries."""
    _header("Workload", *_COLUMNS)
    for workload in _matching(workloads, options):
        _table_row(f"`{workload.name}`", [workload])


def _matching(workloads: Sequence[Workload], options: argparse.Namespace) -> list[Workload]:
    every = (*workloads, *variants(options.workloads, workloads))
    return [workload for workload in every if options.match in workload.name]


def unranked(workloads: Sequence[Workload], options: argparse.Namespace) -> None:
    """The same with `ranked=False`."""
    _header("Workload", *_COLUMNS)
    for workload in workloads:
        _table_row(f"`{workload.name}`", [workload], ranked=False)


def random(workloads: Sequence[Workload], options: argparse.Namespace) -> None:
    """The same on the paper's random data, with intervals over trials."""
    _header("Workload", *_COLUMNS)
    # A fit on the long history takes several times as long.
    for train, count in ((1, options.trials), (100, min(options.trials, 30))):
        trials = (random_workload(seed, train=train, test=10) for seed in range(count))
        _table_row(f"random, history of {train}", trials)


def rescaled(workloads: Sequence[Workload], options: argparse.Namespace) -> None:
    """Cost at recall 0.95 after an increasing map of every column, where one attribute is the score."""
    maps: dict[str, Callable[[Floats], Floats]] = {
        "As published": lambda standard: standard,
        "Steep sigmoid": lambda standard: 1 / (1 + np.exp(-4 * standard)),
        "Cube": lambda standard: standard**3,
    }
    _header("Workload", *maps)
    for workload in workloads:
        if np.count_nonzero(Layout(workload.attributes).needed) == 1:
            rows = np.concatenate(workload.train)
            costs = []
            for change in maps.values():
                train, test = (
                    [change((m - rows.mean(0)) / rows.std(0)) for m in part] for part in workload[2:4]
                )
                costs.append(_cost_at_target(_mean_curve(workload._replace(train=train, test=test))))
            _row(f"`{workload.name}`", *(f"{cost:.3f}" for cost in costs))


def _table_row(name: str, trials: Iterable[Workload], *, ranked: bool = True) -> None:
    curves, live, rounds, seconds, rivals = [], [], [], [], []
    for workload in trials:
        _, attributes, train, _, score, _ = workload
        started = time.process_time()
        strategy = Adaptive.fit(
            train, attributes, K, RECALL, ranked=ranked, score=score, weights=workload.weights("train")
        )
        seconds.append(time.process_time() - started)
        queries = _scored(workload)
        curves.append(_curves(strategy._plan, queries))
        live.append(asyncio.run(_through_client(strategy, workload, queries)))
        rounds += [replay(strategy, query.layout, query.values, K).rounds for query in queries]
        rivals.append(_cascade_cost(workload))
    # One trial is resampled by query, and several by trial.
    by_unit = [parts[0] if len(parts) == 1 else np.mean(parts, axis=1) for parts in (curves, live)]
    _row(
        name,
        _interval(by_unit[0], _cost_at_target),
        f"{np.mean(rivals):.3f}",
        _interval(by_unit[1], lambda means: means[0]),
        _interval(by_unit[1], lambda means: means[1]),
        f"{np.mean(rounds):.1f}",
        f"{np.mean(seconds):.1f} s",
    )


def _cascade_cost(workload: Workload) -> float:
    _, attributes, train, test, score, spread = workload
    if spread:
        # A cascade cannot follow weights, so it is shown each value times its weight, as if it could.
        train, test = (
            [
                matrix * [*own.values()]
                for matrix, own in zip(matrices, workload.weights(part) or (), strict=True)
            ]
            for matrices, part in ((train, "train"), (test, "test"))
        )
        attributes = [dataclasses.replace(each, weight=1) for each in attributes]
    report = evaluate(Cascade.fit(train, attributes, K, score=score), test, attributes, K, score=score)
    return report["Cascade"].cost_at(RECALL) or 1.0


def _curves(plan: Plan, queries: Sequence[ScoredQuery]) -> Floats:
    """Each query's recall and cost at every knob. `evaluate` gives only their means, and more slowly."""
    return np.stack(list(try_plan(plan, queries, K)[:2]), axis=1)


def _scored(workload: Workload) -> list[ScoredQuery]:
    layout = Layout(workload.attributes, workload.score)
    queries = past_queries(workload.test, layout, workload.weights("test"))[0]
    return [ScoredQuery(values, own.scores(values), own) for values, own, _ in queries]


def _mean_curve(workload: Workload, max_rounds: int | None = None) -> Floats:
    strategy = Adaptive.fit(workload.train, workload.attributes, K, RECALL, max_rounds=max_rounds)
    curve: Floats = _curves(strategy._plan, _scored(workload)).mean(axis=0)
    return curve


def _cost_at_target(curve: Floats) -> float:
    return float(np.interp(RECALL, np.maximum.accumulate(curve[0]), curve[1]))


async def _through_client(strategy: Adaptive, workload: Workload, queries: Sequence[ScoredQuery]) -> Floats:
    """Each test query's cost and recall, with default limits and replies in random order."""
    rng, weights = np.random.default_rng(0), workload.weights("test")

    def source(column: int) -> Source:
        async def read(ids: list[int], context: dict[str, int]) -> object:
            for _ in range(rng.integers(12)):
                await asyncio.sleep(0)
            return workload.test[context["query"]][ids, column].tolist()

        return read

    attributes = [dataclasses.replace(each, source=source(j)) for j, each in enumerate(workload.attributes)]
    measured = []
    async with Client(attributes, score=workload.score) as client:
        for number, query in enumerate(queries):
            own = {"context": {"query": number}, "weights": weights[number] if weights else None}
            result = await client.top_k(range(len(query.values)), K, strategy=strategy, **own)
            measured.append((result.cost_fraction, recall_of(np.array(result.ids), query.scores, K)))
    return np.array(measured)


def _interval(units: Floats, statistic: Callable[[Floats], float]) -> str:
    rng = np.random.default_rng(0)
    resampled = [statistic(rng.choice(units, len(units)).mean(axis=0)) for _ in range(_RESAMPLES)]
    low, high = np.quantile(resampled, [0.025, 0.975])
    return f"{statistic(units.mean(axis=0)):.3f} ({low:.3f}-{high:.3f})"


def informed(workloads: Sequence[Workload], options: argparse.Namespace) -> None:
    """Cost at recall 0.95 on random data, beside a search that is told the true distribution."""
    _header("Draws", "Adaptive, history of 1", "Informed search")
    for first in (0, options.trials):
        ours, told = [], []
        for seed in range(first, first + options.trials):
            trial = random_workload(seed, test=10)
            ours.append(_mean_curve(trial))
            told.append(informed_curves(trial, K).mean(axis=0))
        costs = (_interval(np.array(curves), _cost_at_target) for curves in (ours, told))
        _row(f"{first} to {first + options.trials - 1}", *costs)


def rivals(workloads: Sequence[Workload], options: argparse.Namespace) -> None:
    """Cost where each curve crosses recall 0.85 / 0.95 / 0.99."""
    generated = [random_workload(0, train=50, test=100), *(generated_workload(kind, 10) for kind in KINDS)]
    _header("Workload", "Adaptive", "Cascade", "PR")
    panels = {}
    for name, attributes, train, test, *_ in [*workloads, *generated]:
        both = evaluate([kind.fit(train, attributes, K) for kind in (Adaptive, Cascade)], test, attributes, K)
        # PR's sweep takes minutes on a whole workload.
        pr = evaluate(
            PR.fit(train, attributes, K), test[:: -(-len(test) // options.pr_queries)], attributes, K
        )
        panels[name] = dataclasses.replace(both, _reports={**both, **pr})
        crossings = (
            [_crossing(each, level) for level in (0.85, 0.95, 0.99)] for each in panels[name].values()
        )
        _row(f"`{name}`", *map(" / ".join, crossings))
    save_plot({workload.name: panels[workload.name] for workload in workloads}, options.plot)


def _crossing(report: Report, recall: float) -> str:
    cost = report.cost_at(recall)
    return "never" if cost is None else f"{cost:.3f}"


def splits(workloads: Sequence[Workload], options: argparse.Namespace) -> None:
    """Mean recall on the third of the queries left out of each random split. * marks an estimate."""
    targets = [(recall, None) for recall in (0.8, 0.9, 0.95, 0.99)] + [(0.9, 0.9)]
    goals = [Goal(K, recall, confidence, None, not options.unranked) for recall, confidence in targets]
    _header("Workload", "History", "0.8", "0.9", "0.95", "0.99", "0.9 with confidence 0.9")
    for workload in _matching(workloads, options):
        if workload.score is not None or workload.weight_spread:
            continue
        layout, pooled = Layout(workload.attributes), workload.train + workload.test
        size = 2 * len(pooled) // 3
        recalls = []
        for split in range(options.splits):
            shuffled = [pooled[number] for number in np.random.default_rng(split).permutation(len(pooled))]
            unseen = _scored(workload._replace(test=shuffled[size:]))
            # The plan for 0.95 serves every target, which makes this five times quicker than five fits.
            seen = bounded_sample(past_queries(shuffled[:size], layout)[0], K)
            _, plan, trials, rechosen = choose_plan(seen, layout, goals[2], lambda _: None)
            chosen = [calibrate(plan, seen, trials, rechosen, goal) for goal in goals]
            recalls.append(try_plan(plan, unseen, K, [each.knob for each in chosen]).recalls.mean(axis=0))
        marks = ["" if each.promised else "*" for each in chosen]
        _row(f"`{workload.name}`", size, *map("{:.3f}{}".format, np.mean(recalls, axis=0), marks))


def budget(workloads: Sequence[Workload], options: argparse.Namespace) -> None:
    """Recall under a budget, given as a share of each query's full cost."""
    shares = (0.01, 0.02, 0.05, 0.1, 0.2)
    _header("Workload", *shares)
    for name, attributes, train, test, *_ in workloads:
        strategy, layout = Adaptive.fit(train, attributes, K, RECALL), Layout(attributes)
        recalls = [
            [
                replay(
                    strategy, layout, matrix, K, budget=share * layout.prices.full_cost(len(matrix))
                ).recall
                for matrix in test
            ]
            for share in shares
        ]
        _row(f"`{name}`", *(f"{recall:.3f}" for recall in np.mean(recalls, axis=1)))


def rounds(workloads: Sequence[Workload], options: argparse.Namespace) -> None:
    """Cost where the curve crosses recall 0.95, for each `max_rounds`."""
    limits = (2, 3, 4)
    _header("Workload", *limits)
    for workload in workloads:
        costs = [_cost_at_target(_mean_curve(workload, limit)) for limit in limits]
        _row(f"`{workload.name}`", *(f"{cost:.3f}" for cost in costs))


def _header(*titles: object) -> None:
    _row(*titles)
    print("|---" * len(titles) + "|")


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    listed = (table, unranked, rescaled, random, informed, rivals, budget, rounds, splits)
    sections = {section.__name__: section for section in listed}
    parser = argparse.ArgumentParser(description="Measures Adaptive's cost and recall.")
    parser.add_argument("--workloads", required=True, help="a workload folder, or a folder of them")
    parser.add_argument("--only", nargs="+", choices=sections, default=sections, help="sections to run (all)")
    parser.add_argument("--match", default="", help="text that the rows of `table` and `splits` must hold")
    parser.add_argument("--unranked", action="store_true", help="run the splits with ranked=False")
    parser.add_argument("--trials", type=int, default=200, help="draws of the paper's random data (200)")
    parser.add_argument("--splits", type=int, default=100, help="random splits of each workload (100)")
    parser.add_argument("--pr-queries", type=int, default=15, help="test queries that PR is run on (15)")
    parser.add_argument("--plot", default="cost-recall.png", help="where `rivals` draws (cost-recall.png)")
    options = parser.parse_args()
    workloads = load_workloads(options.workloads)
    for name in options.only:
        print(f"\n{sections[name].__doc__}\n")
        sections[name](workloads, options)


if __name__ == "__main__":
    main()
