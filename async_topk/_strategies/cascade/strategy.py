"""The two-stage cascade that search engines offer, with both of its knobs tuned."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from async_topk._attribute import Attribute
from async_topk._checks import progress_reporter, real_number, whole_number
from async_topk._errors import ArgumentError
from async_topk._search.deadline import Quantile
from async_topk._search.layout import Layout
from async_topk._search.matrices import contested, past_queries
from async_topk._search.pricing import spendable
from async_topk._search.problem import Problem
from async_topk._search.search import Search
from async_topk._search.signature import Signature
from async_topk._search.strategy import Strategy
from async_topk._strategies.budgeted import BudgetSearch
from async_topk._strategies.cascade.search import CascadeSearch, Ranker, Split
from async_topk._strategies.cascade.tuning import ENOUGH_WINNERS, Stage, Tuning, tune


@dataclass(frozen=True)
class Cascade(Strategy):
    """Reads the attributes named in `first` for every row, then the rest for the best `complete` rows.

    Built directly, it ranks by the weighted sum of `first`, and completes at least k rows. If those all have
    weight zero, it ranks by their values, highest first, and warns if the scores do not bear that out.
    Built by `fit`, it ranks by a prediction of the score, and scales `complete` to each query's size and k.
    Where a query's timeout leaves no time for two round trips, it reads everything in one.
    """

    first: Sequence[str]
    complete: int
    _tuning: Tuning | None = field(default=None, init=False, repr=False)
    _frontier: tuple[tuple[int, int], ...] = field(default=(), init=False, repr=False)

    def __post_init__(self) -> None:
        first = self.first
        if not isinstance(first, list | tuple) or not first or not all(isinstance(n, str) for n in first):
            raise ArgumentError(f"first must be a non-empty list of attribute names, not {first!r}")
        if len(set(first)) < len(first):
            raise ArgumentError(f"first repeats a name: {list(first)}")
        object.__setattr__(self, "first", tuple(first))
        object.__setattr__(self, "complete", whole_number("complete", self.complete))

    @classmethod
    def fit(
        cls,
        history: Iterable[ArrayLike],
        attributes: Iterable[Attribute],
        k: int = 10,
        recall: float = 0.95,
        *,
        score: object = None,
        progress: Callable[[float], object] | None = None,
    ) -> Self:
        """The cheapest cascade whose out-of-fold mean recall reaches `recall`.

        `score` is the model that the client is given, and `progress` is called with the fraction done.
        """
        layout = Layout(attributes, score)
        k = whole_number("k", k)
        recall = real_number("recall", recall, above=0, maximum=1)
        if not layout.needed.any():
            raise ArgumentError("every weight is 0, so there is no ranking to learn")
        past, layout = past_queries(history, layout)
        matrices = contested([query.values for query in past], k)
        tuning, frontier = tune(matrices, layout, k, recall, progress_reporter(progress))
        return cls._tuned(tuning, frontier, frontier[0])

    @property
    def k(self) -> int | None:
        """The k that `fit` tuned for."""
        return self._tuning.k if self._tuning else None

    @classmethod
    def _tuned(cls, tuning: Tuning, frontier: Iterable[Sequence[int]], setting: Sequence[int]) -> Self:
        number, length = setting
        cascade = cls([tuning.signature.names[column] for column in tuning.stages[number].columns], length)
        object.__setattr__(cascade, "_tuning", tuning)
        object.__setattr__(cascade, "_frontier", tuple(map(tuple, frontier)))
        return cascade

    def _stage_number(self, tuning: Tuning) -> int:
        columns = tuple(map(tuning.signature.names.index, self.first))
        return [stage.columns for stage in tuning.stages].index(columns)

    def _fitted_for(self) -> Signature | None:
        return self._tuning.signature if self._tuning else None

    def _check(self, layout: Layout) -> None:
        super()._check(layout)
        for name in self.first:
            if name not in layout.names:
                raise ArgumentError(f"first names {name!r}, but the attributes are {list(layout.names)}")

    def _start(self, problem: Problem) -> Search:
        layout, rows, k, budget = problem.layout, problem.rows, problem.k, problem.budget
        tuning = self._tuning
        if tuning is None:
            split = Split.of(layout, map(layout.names.index, self.first))
            columns = [column for leader in split.first for column in layout.group_of[leader]]
            ranker = Ranker(columns, layout.scorer.linear_part[columns])
            wanted = min(rows, max(k, self.complete))
        else:
            stage = tuning.stages[self._stage_number(tuning)]
            split, ranker = _equipment(tuning, stage, layout)
            wanted = _filled(split, tuning.shortlist(self.complete, rows, k), rows)

        if _needs_one_round_trip(problem, split, wanted):
            split, ranker, wanted = Split.of(layout, []), Ranker([], np.empty(0)), rows
        screened, completed = split.within(budget, rows, wanted)
        cut_short = (screened, completed) != (rows, wanted)
        if cut_short and tuning is not None:
            stage = max(tuning.stages, key=lambda each: _recall_within(budget, tuning, each, layout, rows, k))
            split, ranker = _equipment(tuning, stage, layout)
            screened, completed = split.within(budget, rows, rows)
        elif cut_short and completed < k:
            return BudgetSearch(problem)
        return CascadeSearch(
            problem,
            split,
            ranker=ranker,
            screened=np.arange(screened),
            completed=completed,
            cut_short=cut_short,
        )

    def _caveats(self, layout: Layout, rows: int, k: int) -> list[str]:
        tuning = self._tuning
        if k == rows:
            return []
        if tuning is None:
            needed = [layout.needed[layout.names.index(name)] for name in self.first]
            return [
                f"the cascade cannot weigh {name!r}, which the score does not use, against the rest of its "
                "first stage, and so ignores it; Cascade.fit learns how"
                for name, counts in zip(self.first, needed, strict=True)
                if any(needed) and not counts
            ]
        caveats = []
        if k != tuning.k:
            caveats.append(f"the cascade was tuned for k={tuning.k}, not k={k}")
        if not tuning.fewest_rows / 2 <= rows <= tuning.most_rows * 2:
            caveats.append(
                f"the cascade was tuned on queries of {tuning.fewest_rows} to {tuning.most_rows} candidates, "
                f"not {rows}"
            )
        if tuning.queries * tuning.k < ENOUGH_WINNERS:
            caveats.append(
                f"the cascade's recall is a rough estimate: tuning for k={tuning.k} takes "
                f"{math.ceil(ENOUGH_WINNERS / tuning.k)} queries, and its history had {tuning.queries}"
            )
        return caveats

    def _recall_target(self) -> float | None:
        return self._tuning.recall if self._tuning else None

    def _sweep(self) -> Sequence[Strategy]:
        if self._tuning is not None:
            return [self._tuned(self._tuning, self._frontier, setting) for setting in self._frontier]
        lengths = {math.ceil(self.complete * 2 ** (step / 2)) for step in range(-8, 9)}
        return [Cascade(self.first, length) for length in sorted(lengths)]

    def _to_json(self) -> dict[str, Any]:
        if self._tuning is None:
            return {"first": list(self.first), "complete": self.complete}
        return {
            "setting": [self._stage_number(self._tuning), self.complete],
            "frontier": [list(setting) for setting in self._frontier],
            "tuning": self._tuning.to_json(),
        }

    @classmethod
    def _from_json(cls, saved: dict[str, Any]) -> Self:
        if "tuning" not in saved:
            return cls(saved["first"], saved["complete"])
        return cls._tuned(Tuning.from_json(saved["tuning"]), saved["frontier"], saved["setting"])


def _equipment(tuning: Tuning, stage: Stage, layout: Layout) -> tuple[Split, Ranker]:
    ranker = Ranker(
        list(stage.columns), np.array(stage.slopes), np.array(tuning.means), tuning.scales, tuning.imputer
    )
    return Split.of(layout, stage.columns), ranker


def _needs_one_round_trip(problem: Problem, split: Split, shortlist: int) -> bool:
    """Whether two stages may overrun the deadline, while reading everything at once may fit."""
    deadline, rows, whole = problem.deadline, problem.rows, Split.of(problem.layout, [])
    if deadline is None or whole.price(rows, rows) > spendable(problem.budget):
        return False
    in_turn = deadline.seconds_for(split.first, rows) + deadline.seconds_for(split.rest, shortlist)
    if in_turn < deadline.seconds_left():
        return False
    return deadline.seconds_for(whole.rest, rows) < in_turn and deadline.fits(whole.rest, rows, Quantile.LOW)


def _filled(split: Split, shortlist: int, rows: int) -> int:
    """Where the price is mostly per request, the ids that fill the last one cost next to nothing."""
    small_change = float(split.layout.prices.per_request[split.rest].sum()) / 10
    if not small_change:
        return shortlist
    return split.within(split.price(rows, shortlist) + small_change, rows, rows)[1]


def _recall_within(budget: float, tuning: Tuning, stage: Stage, layout: Layout, rows: int, k: int) -> float:
    screened, completed = Split.of(layout, stage.columns).within(budget, rows, rows)
    return screened / rows * stage.recall_at(tuning.length_of(completed, rows, k))
