"""Reads some attributes for every row, then the rest for a shortlist."""

from bisect import bisect_right
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from async_topk._search.layout import Layout
from async_topk._search.pricing import spendable
from async_topk._search.problem import Problem
from async_topk._search.search import FAILED, READ, Batch, Search, best_rows
from async_topk._strategies.regression import Imputer, NormalScale, without_nan
from async_topk._types import Floats, Ints


class Split(NamedTuple):
    """A split holds the endpoints of each stage, each named by the first column of its group."""

    layout: Layout
    first: list[int]
    rest: list[int]

    @classmethod
    def of(cls, layout: Layout, first: Iterable[int]) -> "Split":
        leading = sorted({layout.group_of[column][0] for column in first})
        needed = {group[0] for group in layout.needed_groups()}
        return cls(layout, leading, sorted(needed.difference(leading)))

    def price(self, screened: int, completed: int) -> float:
        costs = self.layout.prices.costs
        return float(costs(self.first, screened).sum() + costs(self.rest, completed).sum())

    def within(self, budget: float, screened: int, completed: int) -> tuple[int, int]:
        """The two counts, cut to what the budget covers. The first stage is paid first."""
        money = spendable(budget)
        if self.price(screened, completed) <= money:
            return screened, completed
        screened = bisect_right(range(1, screened + 1), money, key=lambda count: self.price(count, 0))
        counts = range(1, min(completed, screened) + 1)
        return screened, bisect_right(counts, money, key=lambda count: self.price(screened, count))


class Ranker(NamedTuple):
    """A ranker guesses the score from the first stage. `means` is None without history.

    It is linear in the values, or in their normal scores if there are `scales` for them and for the score.
    With an `imputer`, it is a model's score of the row filled in.
    """

    columns: list[int]
    slopes: Floats
    means: Floats | None = None
    scales: tuple[NormalScale, ...] = ()
    imputer: Imputer | None = None


class CascadeSearch(Search):
    """This search screens the given rows, and completes the best `completed` of them.

    With no first stage, it completes the earliest. A search that was `cut_short` to fit its budget is
    never `done`.
    """

    def __init__(
        self,
        problem: Problem,
        split: Split,
        *,
        ranker: Ranker,
        screened: Ints,
        completed: int,
        cut_short: bool,
    ) -> None:
        super().__init__(problem)
        self._split = split
        self._ranker = ranker
        self._screened = screened
        self._completed = completed
        self._cut_short = cut_short
        self._shortlist: Ints | None = None
        self._queues: dict[int, deque[Ints]] = {}
        self._awaited = 0
        self._enqueue(split.first, screened)

    @property
    def done(self) -> bool:
        self.work()
        return not self._awaited and not self._cut_short

    @property
    def work_due(self) -> bool:
        return not self._awaited and self._shortlist is None

    def work(self) -> None:
        if self.work_due:
            shortlist = self._screened[: self._completed]
            if self._split.first and self._completed:
                shortlist = self._screened[best_rows(self._guesses()[self._screened], self._completed)]
            self._enqueue(self._split.rest, shortlist)
            self._shortlist = shortlist

    def open_rows(self) -> int:
        if self._shortlist is None:
            return len(self._screened)
        return int((self.state[self._shortlist][:, self._split.rest] < FAILED).any(axis=1).sum())

    def estimates(self) -> Floats:
        means = self._ranker.means
        if means is None:
            return super().estimates()
        scale = self._ranker.scales[-1] if self._ranker.scales else None
        guesses = self._guesses() + (0 if scale else self.layout.scorer.terms(means).sum())
        finished = self.finished_rows()
        scores = self.scores_of(finished)
        if len(finished):
            # Each query has its own level, which the finished rows show.
            guesses += np.median((scale.forward(scores) if scale else scores) - guesses[finished])
        guesses = scale.back(guesses) if scale else guesses
        guesses[finished] = scores
        return guesses

    def caveats(self) -> list[str]:
        columns, finished = self._ranker.columns, self.finished_rows()
        if (
            self._ranker.means is not None
            or not columns
            or self.layout.needed[columns].any()
            or len(finished) == self.rows
        ):
            return []
        by_guess, by_score = _ranks(self._guesses()[finished]), _ranks(self.scores_of(finished))
        if len(finished) < 2 or np.cov(by_guess, by_score)[0, 1] > 0:
            return []
        return [
            "the cascade takes its first stage's higher values as better, but the scores do not bear that out"
        ]

    def _prior_value(self, column: int) -> float:
        means = self._ranker.means
        return super()._prior_value(column) if means is None else float(means[column])

    def _choose(self, room: Ints) -> Batch | None:
        self.work()
        for column, queue in self._queues.items():
            if count := room[column]:
                rows = queue.popleft()
                if len(rows) > count:
                    queue.appendleft(rows[count:])
                elif not queue:
                    del self._queues[column]
                return Batch(column, rows[:count])
        return None

    def _absorb(self, column: int, rows: Ints) -> None:
        if column == self.layout.group_of[column][-1]:
            self._awaited -= len(rows)

    def _take_back(self, column: int, rows: Ints) -> None:
        self._queues.setdefault(self.layout.group_of[column][0], deque()).appendleft(rows)

    def _enqueue(self, columns: list[int], rows: Ints) -> None:
        if len(rows):
            self._queues = {column: deque([rows]) for column in columns}
            self._awaited = len(columns) * len(rows)

    def _guesses(self) -> Floats:
        columns, slopes, means, scales, imputer = self._ranker
        if means is None and not slopes.any():
            return self._guesses_without_history()
        if not (self.layout.scorer.linear or self._split.rest or self._awaited):
            exact = self.layout.scorer.estimate(self.values)
            return scales[-1].forward(exact) if scales else exact
        if imputer is not None:
            known = np.where(self.state >= FAILED, self.values, imputer.typical)
            return self.layout.scorer.estimate(
                imputer.within_range(imputer.fill(known, len(columns)), len(columns))
            )
        guesses = np.zeros(self.rows)
        for column, slope in zip(columns, slopes, strict=True):
            cells = self.values[:, column]
            if self._awaited or len(self._screened) < self.rows:
                cells = np.where(self.state[:, column] >= FAILED, cells, self._typical_value(column))
            if means is not None:
                cells = without_nan(cells, means[column])
                cells = scales[column].forward(cells) if scales else cells - means[column]
            guesses += slope * cells
        return guesses

    def _guesses_without_history(self) -> Floats:
        """For a first stage with no weights: by a model as far as it goes, and then by the values."""
        cells = np.where(
            self.state[:, self._ranker.columns] == READ, self.values[:, self._ranker.columns], -np.inf
        )
        order = np.argsort(-sum(map(_ranks, cells.T), np.zeros(self.rows)), kind="stable")
        if self.layout.needed[self._ranker.columns].any():
            order = order[np.argsort(-super().estimates()[order], kind="stable")]
        return -np.argsort(order).astype(np.float64)


def _ranks(values: Floats) -> Floats:
    """Equal values have equal ranks."""
    return np.searchsorted(np.sort(values), values).astype(np.float64)
