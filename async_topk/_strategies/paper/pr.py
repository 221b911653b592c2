"""PR: a row is left once its chance of entering the top k is at most alpha."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from statistics import NormalDist
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from async_topk._attribute import Attribute
from async_topk._checks import progress_reporter, real_number, whole_number
from async_topk._errors import ArgumentError
from async_topk._search.layout import Layout
from async_topk._search.matrices import contested, past_queries
from async_topk._search.problem import Problem
from async_topk._search.search import Search
from async_topk._search.signature import Signature
from async_topk._search.strategy import Strategy, made_by_fit
from async_topk._strategies.paper.alpha import ENDLESS_REACH, KnownQuery, choose_reach
from async_topk._strategies.paper.estimators import Lines, fit_lines, prefix_scores
from async_topk._strategies.paper.fallback import start_search
from async_topk._strategies.paper.schedules import (
    BASELINES,
    check_weighted_sum,
    checked_schedule,
    learn_stages,
    named_columns,
    stages_of,
    weighted_columns,
)
from async_topk._strategies.paper.search import Algorithm
from async_topk._types import Bools, Floats

# `evaluate` draws PR's curve through these, which lie closest where recall rises fastest.
_SWEPT_REACHES = (-1, 0, 0.5, 1, 1.25, 1.5, 1.75, 2, 2.25, 2.5, 2.75, 3, 3.5, 4, 5, 6, 8, 12)


@dataclass(frozen=True)
class _Model:
    """This is what PR learned from history.

    `lines[h]` predicts from the first h + 1 attributes. `rows` is the range of sizes seen in history.
    """

    signature: Signature
    lines: tuple[Lines, ...]
    rows: tuple[int, int]


@made_by_fit
@dataclass(frozen=True, kw_only=True)
class PR(Strategy):
    """The paper's approximate algorithm, which `PR.fit` makes. It needs a weighted sum.

    Attributes:
        schedule: The attributes that have a weight, in the order that they are read.
        alpha: The chance of entering the top k at or under which a candidate is left.
        k: The k that it was fitted for.
        reorder: Whether it takes the candidates best first by their first attribute.
    """

    schedule: tuple[str, ...]
    alpha: float
    k: int
    reorder: bool
    _reach: float = field(repr=False)
    _model: _Model = field(repr=False)
    _min_accuracy: float | None = field(repr=False)

    @classmethod
    def fit(
        cls,
        history: Iterable[ArrayLike],
        attributes: Iterable[Attribute],
        k: int = 10,
        *,
        schedule: str | Sequence[str] = "D",
        alpha: float | None = None,
        min_accuracy: float | None = None,
        max_cost: float | None = None,
        reorder: bool = True,
        seed: int = 0,
        progress: Callable[[float], object] | None = None,
    ) -> Self:
        """Fits the estimators and, unless it is given, alpha.

        `min_accuracy` and `max_cost` hold on the history, with one value in flight. They promise nothing
        about new queries, as `Adaptive` does.

        Args:
            history: Past queries that were read in full.
            attributes: The attributes. The fit is for their own weights, whatever the history recorded.
            k: The k that alpha and a learned schedule are chosen for.
            schedule: The order of the attributes, as for `MPro`, or "learned" for the paper's greedy search.
            alpha: The chance at or under which a candidate is left. By default it is the one whose accuracy
                and cost lie nearest to (1, 0), which often settles for an accuracy of 0.7 or 0.8.
            min_accuracy: Asks instead for the cheapest alpha that reaches this mean recall. Audits then take
                it as their target.
            max_cost: Asks instead for the most accurate alpha within this fraction of the full cost. It is an
                error if there is none.
            reorder: Whether to take the candidates best first by their first attribute, and not as given. It
                matters only with one value in flight.
            seed: What picks the order of schedule A.
            progress: A function that is called with the fraction of the work that is done.
        """
        layout = Layout(attributes)
        k, seed = whole_number("k", k), whole_number("seed", seed, minimum=0)
        schedule = checked_schedule(schedule, (*BASELINES, "learned"))
        alpha, min_accuracy, max_cost = _checked_goal(
            alpha=alpha, min_accuracy=min_accuracy, max_cost=max_cost
        )
        if not isinstance(reorder, bool):
            raise ArgumentError(f"reorder must be True or False, not {reorder!r}")
        report = progress_reporter(progress)
        past, planning = past_queries(history, layout)
        matrices, layout = contested([query.values for query in past], k), planning
        _check_magnitude(matrices, layout)

        if schedule == "learned":
            learning = 0.5 if alpha is None else 1.0
            stages = learn_stages(matrices, layout, k, lambda done: report(learning * done))
        else:
            learning, stages = 0.0, stages_of(schedule, layout, seed)
        columns = weighted_columns(stages, layout)
        values = np.concatenate(matrices)
        scores = layout.scores(values)
        lines = tuple(
            fit_lines(part, scores) for part in prefix_scores(values, layout.scorer.weights, columns[:-1])
        )
        if alpha is None and len(stages) > 1:
            queries = [KnownQuery(matrix, layout, stages, lines, k, reorder) for matrix in matrices]
            reach = choose_reach(
                queries, min_accuracy, max_cost, lambda done: report(learning + (1 - learning) * done)
            )
            alpha = _alpha_of(reach)
        else:
            alpha = alpha or 0.0
            reach = _reach_of(alpha)
        report(1.0)
        sizes = [len(matrix) for matrix in matrices]
        return cls(
            schedule=tuple(layout.names[column] for column in columns),
            alpha=alpha,
            k=k,
            reorder=reorder,
            _reach=reach,
            _model=_Model(Signature.of(layout, matrices, k), lines, (min(sizes), max(sizes))),
            _min_accuracy=min_accuracy,
        )

    def __post_init__(self) -> None:
        # `dataclasses.replace(strategy, alpha=...)` must not show one alpha and use another.
        alpha = real_number("alpha", self.alpha, minimum=0, maximum=1)
        if not math.isclose(alpha, _alpha_of(self._reach), rel_tol=1e-9):
            object.__setattr__(self, "_reach", _reach_of(alpha))
            object.__setattr__(self, "_min_accuracy", None)

    def _start(self, problem: Problem) -> Search:
        layout = problem.layout
        columns = named_columns(self.schedule, layout)
        ceiling = _Quantile(layout.scorer.weights, columns, self._model.lines, self._reach)
        algorithm = Algorithm(
            stages_of(self.schedule, layout), ceiling, "first value" if self.reorder else "given"
        )
        return start_search(problem, algorithm)

    def _fitted_for(self) -> Signature:
        return self._model.signature

    def _check(self, layout: Layout) -> None:
        check_weighted_sum(self, layout)
        super()._check(layout)

    def _caveats(self, layout: Layout, rows: int, k: int) -> list[str]:
        caveats = []
        if k != min(self.k, rows):
            caveats.append(f"PR was fitted for k={self.k}, so its recall at k={k} may differ.")
        fewest, most = self._model.rows
        if not fewest / 2 <= rows <= 2 * most:
            seen = f"{fewest} to {most}" if fewest < most else most
            caveats.append(
                f"PR was fitted on queries of {seen} candidates, so its recall on {rows} may differ."
            )
        return caveats

    def _recall_target(self) -> float | None:
        return self._min_accuracy

    def _sweep(self) -> Sequence[Strategy]:
        return [
            replace(self, alpha=_alpha_of(reach), _reach=float(reach), _min_accuracy=None)
            for reach in sorted({*_SWEPT_REACHES, self._reach})
        ]

    def _to_json(self) -> dict[str, Any]:
        return {
            "signature": self._model.signature.to_json(),
            "schedule": list(self.schedule),
            "alpha": self.alpha,
            "reach": self._reach,
            "k": self.k,
            "reorder": self.reorder,
            "min_accuracy": self._min_accuracy,
            "rows": list(self._model.rows),
            "lines": [lines._asdict() for lines in self._model.lines],
        }

    @classmethod
    def _from_json(cls, saved: dict[str, Any]) -> Self:
        signature = Signature.from_json(saved["signature"])
        schedule = tuple(checked_schedule(saved["schedule"], ()))
        weighted = [name for name, weight in zip(signature.names, signature.weights, strict=True) if weight]
        lines = tuple(
            Lines(*(real_number(key, each[key]) for key in Lines._fields)) for each in saved["lines"]
        )
        if sorted(schedule) != sorted(weighted) or len(lines) != len(schedule[1:]):
            raise ValueError("the schedule, the estimators and the attributes do not match")
        if not isinstance(saved["reorder"], bool) or any(each.least_deviation <= 0 for each in lines):
            raise ValueError("reorder must be true or false, and every least_deviation positive")
        fewest, most = (whole_number("rows", size) for size in saved["rows"])
        return cls(
            schedule=schedule,
            alpha=saved["alpha"],
            k=whole_number("k", saved["k"]),
            reorder=saved["reorder"],
            _reach=real_number("reach", saved["reach"], minimum=-ENDLESS_REACH, maximum=ENDLESS_REACH),
            _model=_Model(signature, lines, (fewest, most)),
            _min_accuracy=_checked_goal(min_accuracy=saved["min_accuracy"])[0],
        )


@dataclass(frozen=True, eq=False)
class _Quantile:
    """The score that a row exceeds with chance alpha."""

    weights: Floats
    columns: list[int]
    lines: tuple[Lines, ...]
    reach: float

    def __call__(self, values: Floats, known: Bools) -> Floats:
        # Attributes that shared no request when fitted may arrive early. They count from their turn on.
        length = int(known[self.columns].argmin())
        prefixes = prefix_scores(values, self.weights, self.columns[:length])[-1]
        lines = self.lines[length - 1]
        return lines.mean(prefixes) + self.reach * lines.deviation(prefixes)


def _alpha_of(reach: float) -> float:
    return math.erfc(reach / math.sqrt(2)) / 2


def _reach_of(alpha: float) -> float:
    return -NormalDist().inv_cdf(alpha) if 0 < alpha < 1 else math.copysign(ENDLESS_REACH, 0.5 - alpha)


def _checked_goal(**goals: float | None) -> list[float | None]:
    if len(given := [name for name, value in goals.items() if value is not None]) > 1:
        raise ArgumentError(f"give only one of {' and '.join(given)}: each of them settles alpha")
    return [
        None if value is None else real_number(name, value, minimum=0, maximum=1)
        for name, value in goals.items()
    ]


def _check_magnitude(matrices: Sequence[Floats], layout: Layout) -> None:
    largest = np.max([np.abs(matrix).max(axis=0) for matrix in matrices], axis=0)
    for name, value, weight in zip(
        layout.names, largest.tolist(), layout.scorer.weights.tolist(), strict=True
    ):
        if abs(value * weight) > ENDLESS_REACH:
            raise ArgumentError(f"history has a value of size {value:g} for {name!r}, too large to fit PR on")
