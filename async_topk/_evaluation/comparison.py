"""Measures strategies on known matrices, with the searches that the client runs."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from itertools import count
from statistics import fmean, median_low
from typing import cast

from numpy.typing import ArrayLike

from async_topk._attribute import Attribute
from async_topk._checks import real_number, whole_number
from async_topk._errors import ArgumentError
from async_topk._evaluation.report import MEASURES, Evaluation, Measure, Point, Report, frontier
from async_topk._search.layout import Layout
from async_topk._search.matrices import checked_matrices
from async_topk._search.replay import Outcome, replay
from async_topk._search.strategy import Strategy, checked_strategy


def evaluate(
    strategies: Strategy | Iterable[Strategy] | Mapping[str, Strategy],
    history: Iterable[ArrayLike],
    attributes: Iterable[Attribute],
    k: int = 10,
    *,
    budget: float | None = None,
    sequential: bool = False,
    curves: bool = True,
    confidence: float = 0.95,
    progress: Callable[[float], object] | None = None,
) -> Evaluation:
    """Replays each strategy over `history`, which should not be what it was fitted on. No source is called.

    budget: the most that each query may spend.
    sequential: keeps one cell in flight, as the paper does, in place of the attributes' limits.
    curves: also sweeps each strategy's settings, which takes up to 50 times as long.
    progress: called with the fraction of the work done.
    """
    layout = Layout(attributes)
    named = _named(strategies, layout)
    k = whole_number("k", k)
    cap = math.inf if budget is None else real_number("budget", budget, minimum=0)
    confidence = real_number("confidence", confidence, above=0)
    if confidence >= 1:
        raise ArgumentError(f"confidence must be under 1, as in 0.95, but is {confidence:g}")
    matrices = checked_matrices(history, layout)
    typical_rows = median_low(map(len, matrices))

    sweeps = {
        name: [setting for setting in strategy._sweep() if setting != strategy] if curves else []
        for name, strategy in named.items()
    }
    replays = len(matrices) * sum(1 + len(sweep) for sweep in sweeps.values())
    replayed = count(1)

    def outcomes_of(strategy: Strategy) -> list[Outcome]:
        outcomes = []
        for matrix in matrices:
            outcomes.append(replay(strategy, layout, matrix, k, budget=cap, sequential=sequential))
            if progress:
                progress(next(replayed) / replays)
        return outcomes

    reports = {}
    for name, strategy in named.items():
        outcomes = outcomes_of(strategy)
        measures = {
            key: Measure._of(
                [getattr(o, key) for o in outcomes], confidence, 1.0 if key == "recall" else math.inf
            )
            for key in MEASURES
        }
        points = [_point(outcomes), *(_point(outcomes_of(setting)) for setting in sweeps[name])]
        caveats = strategy._caveats(layout, typical_rows, min(k, typical_rows))
        reports[name] = Report(**measures, curve=frontier(points) if curves else (), warnings=tuple(caveats))
    return Evaluation(reports, k, len(matrices), None if budget is None else cap, confidence)


def _point(outcomes: list[Outcome]) -> Point:
    return Point(fmean(each.cost_fraction for each in outcomes), fmean(each.recall for each in outcomes))


def _named(strategies: object, layout: Layout) -> dict[str, Strategy]:
    """A strategy with no given name takes that of its class: `PR`, then `PR 2`."""
    named = {}
    if isinstance(strategies, Mapping):
        for name, strategy in strategies.items():
            if not isinstance(name, str):
                raise ArgumentError(f"a strategy's name must be a string, not {name!r}")
            named[name] = checked_strategy(strategy, layout)
    else:
        seen: Counter[str] = Counter()
        several = isinstance(strategies, Iterable) and not isinstance(strategies, str)
        listed = cast(Iterable[object], strategies) if several else [strategies]
        for strategy in listed:
            kind = type(strategy).__name__
            seen[kind] += 1
            named[kind if seen[kind] == 1 else f"{kind} {seen[kind]}"] = checked_strategy(strategy, layout)
    if not named:
        raise ArgumentError("strategies is empty: give at least one to evaluate")
    return named
