"""The order in which a row's attributes are read: the paper's baselines, and its greedy Algorithm 2."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from async_topk._errors import ArgumentError
from async_topk._search.layout import Layout
from async_topk._search.search import best_rows
from async_topk._strategies.paper.estimators import fit_lines
from async_topk._types import Floats

Schedule = str | tuple[str, ...]
BASELINES = ("A", "B", "C", "D")


def check_weighted_sum(strategy: object, layout: Layout) -> None:
    if not layout.scorer.linear:
        raise ArgumentError(
            f"{type(strategy).__name__} needs a score that is a weighted sum; with score=, "
            "use Adaptive.fit or Cascade.fit, or no strategy for an exact answer"
        )


def checked_schedule(schedule: object, known: Sequence[str] = BASELINES) -> Schedule:
    if isinstance(schedule, str):
        if schedule in known:
            return schedule
    elif isinstance(schedule, Iterable) and not isinstance(schedule, set | frozenset):
        names = tuple(schedule)
        if all(isinstance(name, str) for name in names):
            for name, count in Counter(names).items():
                if count > 1:
                    raise ArgumentError(f"schedule names attribute {name!r} more than once")
            return tuple(map(str, names))
    options = ", ".join(map(repr, known))
    raise ArgumentError(f"schedule must be one of {options} or a list of attribute names, not {schedule!r}")


def stages_of(schedule: str | Sequence[str], layout: Layout, seed: int = 0) -> list[int]:
    """One column for each request group that has a weight, in the order of reading."""
    if not isinstance(schedule, str):
        return list(dict.fromkeys(layout.group_of[column][0] for column in named_columns(schedule, layout)))
    groups = layout.needed_groups()
    columns = np.array([group[0] for group in groups], np.intp)
    weights = np.array([np.abs(layout.scorer.weights[list(group)]).sum() for group in groups])
    prices = layout.prices.amortized()[columns]
    if schedule == "A":
        # NumPy keeps a bit generator's stream the same across releases, so a saved seed keeps its order.
        # The jump keeps the order unrelated to weights that were drawn with the same seed.
        ranks = np.random.PCG64(seed).jumped().random_raw(len(groups)).astype(np.float64)
    else:
        ranks = {"B": -weights, "C": prices, "D": prices / weights}[schedule]
    return [int(column) for column in columns[np.argsort(ranks, kind="stable")]]


def named_columns(names: Sequence[str], layout: Layout) -> list[int]:
    """The columns that have a weight, in the order named."""
    columns = {name: column for column, name in enumerate(layout.names)}
    for name in names:
        if name not in columns:
            raise ArgumentError(f"schedule names {name!r}, but the attributes are {list(layout.names)}")
    if left_out := [
        name for name, column in columns.items() if layout.scorer.weights[column] and name not in names
    ]:
        raise ArgumentError(f"schedule leaves out {left_out}; it must name every attribute that has a weight")
    return [columns[name] for name in names if layout.scorer.weights[columns[name]]]


def weighted_columns(stages: Iterable[int], layout: Layout) -> list[int]:
    return [
        member for column in stages for member in layout.group_of[column] if layout.scorer.weights[member]
    ]


class _Trial(NamedTuple):
    """A trial is a stage that might come next, with the cost, prefix scores and needed reaches it gives."""

    cost: float
    column: int
    prefixes: Floats
    needs: Floats


def learn_stages(
    matrices: Sequence[Floats], layout: Layout, k: int, progress: Callable[[float], object]
) -> list[int]:
    """Appends, again and again, the stage that gives the least upper-bound cost summed over Q(X).

    Several matrices pool their rows and their Q(X), and each keeps its own k-th score. Ties go by schedule D.
    """
    values = np.concatenate(matrices)
    scores = layout.scores(values)
    thresholds, is_winner = np.empty(len(values)), np.zeros(len(values), np.bool_)
    start = 0
    for matrix in matrices:
        winners = start + best_rows(scores[start : start + len(matrix)], k)
        thresholds[start : start + len(matrix)], is_winner[winners] = scores[winners[-1]], True
        start += len(matrix)

    prices = layout.prices.amortized()
    left, stages = stages_of("D", layout), list[int]()
    trials, tried = len(left) * (len(left) + 1) // 2, 0
    prefixes = np.zeros(len(values))
    needs = np.full(len(values), -np.inf)  # The reach with which each row survives the stages so far.
    sorted_needs: list[Floats] = []
    while len(left) > 1:
        best: _Trial | None = None
        entering = [*sorted_needs, np.sort(needs)]
        for column in left:
            longer = prefixes
            for member in weighted_columns([column], layout):
                longer = longer + values[:, member] * layout.scorer.weights[member]
            lines = fit_lines(longer, scores)
            new_needs = np.maximum(needs, (thresholds - lines.mean(longer)) / lines.deviation(longer))
            reaches = np.sort(new_needs[is_winner])
            survivors = [
                part.searchsorted(reaches, "right").sum() for part in (*entering, np.sort(new_needs))
            ]
            rest = prices[[other for other in left if other != column]].sum()
            cost = float(np.dot(survivors, [*prices[[*stages, column]], rest]))
            if best is None or cost < best.cost * (1 - 1e-12):
                best = _Trial(cost, column, longer, new_needs)
            tried += 1
            progress(tried / trials)
        assert best is not None
        _, column, prefixes, needs = best
        sorted_needs = entering
        stages.append(column)
        left.remove(column)
    return stages + left
