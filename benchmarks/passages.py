"""Measures the passage search: `python -m benchmarks.passages --workloads FOLDER [--only SECTION ...]`.

Costs are shares of all tokens. `benchmarks.passage_data` describes the folder.
"""

import argparse
import asyncio
import logging
import math
import re
import tempfile
import time
import tracemalloc
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from async_topk import Adaptive, Client, Result, SelfTuning
from async_topk._evaluation.comparison import ndcg_of
from async_topk._search.layout import Layout
from async_topk._search.matrices import past_queries
from async_topk._search.replay import recall_of, replay
from async_topk._search.search import best_rows
from async_topk._strategies.adaptive.passages.fitting import LEAST_CHANCES, inputs_of, try_passages
from async_topk._strategies.adaptive.passages.trials import Replay, Terms
from async_topk._strategies.adaptive.plan import Goal
from async_topk._strategies.adaptive.training_set import bounded_sample
from async_topk._types import Floats, Ints
from benchmarks.passage_data import (
    ATTRIBUTES,
    PassageQuery,
    history_of,
    live_attributes,
    load_passage_workloads,
)

K = 5
RECALL = 0.95
# Each split is judged on this many of the queries that it leaves out.
_UNSEEN = 25
_TARGETS = (0.8, 0.9, 0.95)
_LAYOUT = Layout(ATTRIBUTES)

Queries = Sequence[PassageQuery]
Workloads = Mapping[str, Queries]


class Curve(NamedTuple):
    """A curve has an entry for each setting of a knob, from thrifty to careful."""

    costs: Floats
    recalls: Floats
    ndcgs: Floats

    @classmethod
    def of(
        cls, queries: Queries, answers: Sequence[Sequence[tuple[Ints, float]]], k: int, min_score: float
    ) -> "Curve":
        """`answers` holds, for each query and setting, the winners and what they cost."""
        measures = [
            [
                (cost, recall_of(rows, query.scores, k, min_score), ndcg_of(rows, query.labels, k))
                for rows, cost in own
            ]
            for query, own in zip(queries, answers, strict=True)
        ]
        costs, recalls, ndcgs = np.mean(measures, axis=0).T
        return cls(costs / np.mean([query.tokens.sum() for query in queries]), recalls, ndcgs)

    def at_target(self, figures: Floats) -> float:
        """One of the figures, where mean recall crosses the target."""
        return float(np.interp(RECALL, np.maximum.accumulate(self.recalls), figures))

    def __str__(self) -> str:
        return f"{self.at_target(self.costs):.3f}"


def _fit(
    queries: Queries, k: int = K, *, with_passages: bool = True, max_rounds: int | None = None
) -> Adaptive:
    return Adaptive.fit(
        history_of(queries, with_passages=with_passages), ATTRIBUTES, k, max_rounds=max_rounds
    )


def _answer(strategy: Adaptive, query: PassageQuery, min_score: float = -math.inf) -> tuple[Ints, float]:
    record = query.record
    outcome = replay(
        strategy,
        _LAYOUT,
        record.values,
        strategy.k,
        min_score=min_score,
        passages=record.passages,
        tokens=record.tokens,
    )
    return outcome.winners, outcome.cost


def _settings(strategy: Adaptive) -> list[Adaptive]:
    """The strategy at knobs that mean the same in every fit."""
    if plan := strategy._passage_plan:
        knobs = [9, 15, *range(19, 38, 3), 43, 52, len(plan.least_chances) - 1]
        return [strategy._with_passage_knob(plan, knob) for knob in knobs]
    knobs = [*range(0, 54, 4), len(strategy._plan.margins) - 1]
    return [replace(strategy, _calibration=strategy._calibration._replace(knob=knob)) for knob in knobs]


def _curve(queries: Queries, fit: Callable[[Queries], Adaptive], min_score: float = -math.inf) -> Curve:
    """The queries at even places are served by a fit to those at odd places, and the other way round."""
    fits = [_settings(fit(queries[1::2])), _settings(fit(queries[::2]))]
    answers = [[_answer(each, query, min_score) for each in fits[n % 2]] for n, query in enumerate(queries)]
    return Curve.of(queries, answers, fits[0][0].k, min_score)


def _fixed_cut(queries: Queries) -> Curve:
    """Reranks the retriever's first so many passages."""
    depths = range(K, max(len(query.texts) for query in queries) + 1)
    answers = [
        [(best_rows(q.scores[:depth], K), q.tokens[:depth].sum()) for depth in depths] for q in queries
    ]
    return Curve.of(queries, answers, K, -math.inf)


def curves(workloads: Workloads, options: argparse.Namespace) -> None:
    """The cost where mean recall crosses 0.95, by two-fold cross-validation. k is 5 unless stated."""
    _header(
        "Workload",
        "Fixed cut",
        "Without passages",
        "With passages",
        "3 round trips",
        "k = 10",
        "`min_score=0`",
        "nDCG@5",
        "nDCG@5 of all",
    )
    drawn = {}
    for name, queries in workloads.items():
        fixed, main = drawn[name] = _fixed_cut(queries), _curve(queries, _fit)
        scores = np.concatenate([query.scores for query in queries])
        _row(
            f"`{name}`",
            fixed,
            _curve(queries, lambda seen: _fit(seen, with_passages=False)),
            main,
            _curve(queries, lambda seen: _fit(seen, max_rounds=3)),
            _curve(queries, lambda seen: _fit(seen, 10)),
            # Zero divides the relevant from the rest only where scores are logits.
            _curve(queries, _fit, 0.0) if scores.min() < 0 < scores.max() else "-",
            f"{main.at_target(main.ndcgs):.3f}",
            f"{main.ndcgs[-1]:.3f}",
        )
    if options.plot:
        _plot(drawn, options.plot)


def _plot(drawn: Mapping[str, tuple[Curve, Curve]], path: str) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import PercentFormatter

    figure = Figure(figsize=(1 + 2.5 * len(drawn), 3.2), dpi=130, layout="constrained")
    panels = figure.subplots(1, len(drawn), sharey=True, squeeze=False)[0]
    for axes, (name, (fixed, main)) in zip(panels, drawn.items(), strict=True):
        for curve, colour, label in ((fixed, "0.45", "fixed cut"), (main, "C0", "async-topk")):
            cost = curve.at_target(curve.costs)
            axes.plot(curve.recalls, curve.costs, color=colour, label=label)
            axes.plot(RECALL, cost, "o", color=colour)
            axes.annotate(
                f"{cost:.0%}", (RECALL, cost), (-5, 4), textcoords="offset points", ha="right", color=colour
            )
        axes.set(
            title=name,
            xlabel=f"recall of the top {K}",
            xlim=(0.8, 1),
            ylim=(0, 1),
            xticks=[0.8, 0.9, 0.95, 1],
        )
        axes.xaxis.set_major_formatter("{x:g}")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("bill, as a share of all tokens")
    panels[0].yaxis.set_major_formatter(PercentFormatter(1))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(path)


async def _ask(
    client: Client,
    queries: Queries,
    number: int,
    strategy: Adaptive | SelfTuning,
    min_score: float | None = None,
) -> Result:
    query = queries[number]
    return await client.top_k(
        range(len(query.texts)),
        K,
        strategy=strategy,
        texts=query.texts,
        known={"retriever": query.retriever},
        context={"query": query.question, "number": number},
        min_score=min_score,
    )


async def _stream(queries: Queries, seed: int, min_score: float | None, *, local: bool) -> list[float]:
    """The cost of the queries that were not read in full, the whole bill, and the mean recall."""
    order = np.random.default_rng(seed).permutation(len(queries)).tolist()
    floor = -math.inf if min_score is None else min_score
    costs, recalls = [], []
    with tempfile.TemporaryDirectory() as folder:
        tuning = SelfTuning(folder, K)
        async with Client(live_attributes(queries, local=local)) as client:
            for number in order:
                result = await _ask(client, queries, number, tuning, min_score)
                await asyncio.to_thread(tuning.wait)
                costs.append(result.bill.cost)
                recalls.append(recall_of(np.array(result.ids, np.intp), queries[number].scores, K, floor))
    paid, full = np.array(costs), np.array([queries[number].tokens.sum() for number in order])
    pruned = paid < full
    return [paid[pruned].sum() / full[pruned].sum(), client.bill.cost / full.sum(), float(np.mean(recalls))]


def streams(workloads: Workloads, options: argparse.Namespace) -> None:
    """SelfTuning over all the queries from an empty folder, as means over random orders."""
    _header("Workload", "Reranker", "Queries not read in full", "Whole bill", "Recall")
    for name, queries in workloads.items():
        cases: list[tuple[str, bool, float | None]] = [("remote", False, None), ("local", True, None)]
        scores = np.concatenate([query.scores for query in queries])
        if scores.min() < 0 < scores.max():
            cases.append(("remote, `min_score=0`", False, 0.0))
        for label, local, min_score in cases:
            runs = [
                asyncio.run(_stream(queries, seed, min_score, local=local)) for seed in range(options.orders)
            ]
            _row(f"`{name}`", label, *(f"{mean:.3f}" for mean in np.mean(runs, axis=0)))


def splits(workloads: Workloads, options: argparse.Namespace) -> None:
    """Mean recall on queries left out of random splits, at three round trips. * marks an estimate."""
    _header("Workload", "Order", "History", *_TARGETS)
    rng = np.random.default_rng(0)
    for name, queries in workloads.items():
        # The retriever's score goes with its order, so that the fit has nothing but the texts.
        shuffled = [
            replace(each.reordered(rng.permutation(len(each.texts))), retriever=np.zeros(len(each.texts)))
            for each in queries
        ]
        for order, listed in (("retriever's", queries), ("shuffled", shuffled)):
            _row(f"`{name}`", order, *_split_recalls(listed, options.splits))


def _split_recalls(queries: Queries, count: int) -> list[object]:
    """One set of held-out trials serves every target, which is three times as quick as a fit for each."""
    goals = [Goal(K, recall, None, 3) for recall in _TARGETS]
    size, recalls = min(40, 2 * len(queries) // 3), []
    for split in range(count):
        shuffled = [queries[number] for number in np.random.default_rng(split).permutation(len(queries))]
        past, layout = past_queries(history_of(shuffled[:size]), _LAYOUT)
        held_out = try_passages(bounded_sample(past, K), layout, goals[-1], (0, 1), remote=True)
        assert held_out is not None
        calibrations = [held_out.calibration(goal) for goal in goals]
        unseen = bounded_sample(past_queries(history_of(shuffled[size : size + _UNSEEN]), _LAYOUT)[0], K)
        first, model = held_out.first, held_out.model()
        replays = (Replay(first, model, inputs_of(first, query), query, K) for query in unseen)
        chances = [LEAST_CHANCES[each.knob] for each in calibrations]
        recalls += [[each.run(chance, Terms(3)).recall for chance in chances] for each in replays]
    marks = ["" if each.promised else "*" for each in calibrations]
    return [size, *map("{:.3f}{}".format, np.mean(recalls, axis=0), marks)]


def _without_spaces(text: str) -> str:
    """Stands in for Chinese: each word becomes one to three ideographs, by its length and its stem."""
    characters = []
    for word in re.findall(r"\w+", text.lower()):
        for place in range(1 + (len(word) > 3) + (len(word) > 8)):
            characters.append(chr(0x4E00 + zlib.crc32(word[:5].encode()) // 1021**place % 2999))
    return "".join(characters)


def scripts(workloads: Workloads, options: argparse.Namespace) -> None:
    """The cost at recall 0.95 with every word recoded as unspaced ideographs, and with only the order."""
    _header("Workload", "No spaces", "No retriever's score")
    for name, queries in workloads.items():
        recoded = [
            replace(each, question=_without_spaces(each.question), texts=[*map(_without_spaces, each.texts)])
            for each in queries
        ]
        unscored = [replace(each, retriever=np.zeros(len(each.texts))) for each in queries]
        _row(f"`{name}`", _curve(recoded, _fit), _curve(unscored, _fit))


async def _cpu(queries: Queries, strategy: Adaptive) -> list[float]:
    """Seconds of CPU for a query, for the part of it on the event loop, and for splitting it into words."""
    seconds = []
    async with Client(live_attributes(queries, local=True)) as client:
        await _ask(client, queries, 0, strategy)
        for number, query in enumerate(queries):
            started, on_loop = time.process_time(), time.thread_time()
            await _ask(client, queries, number, strategy)
            asked, on_loop = time.process_time(), time.thread_time() - on_loop
            for text in query.texts:
                re.findall(r"\w+", text.lower())
            seconds.append((asked - started, on_loop, time.process_time() - asked))
    return list(np.mean(seconds, axis=0))


def cpu(workloads: Workloads, options: argparse.Namespace) -> None:
    """A query's own CPU through the client, beside lower-casing its passages and `re.findall`."""
    _header("Workload", "Passages", "Query", "Of that, on the loop", "`re.findall`", "Ratio", "Peak memory")
    for name, queries in workloads.items():
        strategy = _fit(queries[::2])
        for joined in (1, 10, 100):
            lists = [_joined(queries, start, joined) for start in range(1, len(queries), 2 * joined)]
            own, on_loop, plain = asyncio.run(_cpu(lists, strategy))
            tracemalloc.start()
            _answer(strategy, lists[0])
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            times = (f"{1000 * each:.1f} ms" for each in (own, on_loop, plain))
            _row(f"`{name}`", len(lists[0].texts), *times, f"{own / plain:.1f}", f"{peak / 1e6:.0f} MB")


def _joined(queries: Queries, start: int, count: int) -> PassageQuery:
    """One query, with the candidates of some others after its own as poor ones."""
    own, *others = (queries[(start + step) % len(queries)] for step in range(count))
    texts = [text for each in (own, *others) for text in each.texts]
    more = len(texts) - len(own.texts)
    retriever, scores, labels = (
        np.pad(each, (0, more), "minimum") for each in (own.retriever, own.scores, own.labels)
    )
    return PassageQuery(
        own.question,
        texts,
        retriever,
        scores,
        np.concatenate([each.tokens for each in (own, *others)]),
        labels,
    )


def _header(*titles: object) -> None:
    _row(*titles)
    print("|---" * len(titles) + "|")


def _row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main() -> None:
    sections = {section.__name__: section for section in (curves, streams, splits, scripts, cpu)}
    parser = argparse.ArgumentParser(description="Measures the passage search's cost, recall and CPU.")
    parser.add_argument("--workloads", required=True, help="a folder of passage workloads")
    parser.add_argument("--only", nargs="+", choices=sections, default=sections, help="sections to run (all)")
    parser.add_argument("--match", default="", help="text that a workload's name must hold")
    parser.add_argument(
        "--training", action="store_true", help="use only the even lines, which are for development"
    )
    parser.add_argument("--orders", type=int, default=3, help="random orders of each stream (3)")
    parser.add_argument("--splits", type=int, default=100, help="random splits of each workload (100)")
    parser.add_argument("--plot", help="where `curves` draws the bill against recall, beside a fixed cut")
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    workloads = {
        name: queries[::2] if options.training else queries
        for name, queries in load_passage_workloads(options.workloads).items()
        if options.match in name
    }
    for name in options.only:
        print(f"\n{sections[name].__doc__}\n")
        sections[name](workloads, options)


if __name__ == "__main__":
    main()
