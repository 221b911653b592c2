"""Shares a tight budget between the stages of a query."""

from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from async_topk._search.layout import Layout
from async_topk._strategies.adaptive.plan import Plan
from async_topk._types import Bools, Floats, Ints

# A stage is taken to need at least the rows that usually hold this share of the winners.
_LEAN_CAPTURE = 0.8
_SHARES: Floats = np.linspace(0.05, 1, 20)


class BudgetPlanner:
    """The planner decides how many rows each stage can take, so that money is left for the later ones."""

    def __init__(self, plan: Plan, layout: Layout, rows: int, k: int) -> None:
        self._plan, self._layout, self._rows, self._k = plan, layout, rows, k
        columns = list(plan.schedule.columns)
        groups = [layout.group_of[column] for column in columns]
        self._columns = np.array(columns, np.intp)
        # The first scheduled column of a group pays for all of it.
        self._pays: Floats = np.array(
            [group not in groups[:place] for place, group in enumerate(groups)], float
        )

        steps = np.linspace(0, 1, plan.captures.shape[1])
        self._counts = k * (rows / k) ** steps
        # By checkpoint, with the end next and the start, where rows look alike, last.
        self._captures = np.vstack([plan.captures, np.ones(len(steps)), self._counts / rows])
        self._depths = np.array([plan.depth(checkpoint) for checkpoint in [*range(plan.end + 1), -1]])
        lean = self._counts[(plan.captures < _LEAN_CAPTURE).sum(axis=1)].astype(np.intp)
        if plan.rule.accepts:
            # About as many rows stay in doubt above the threshold as under it.
            lean = np.minimum(lean, 2 * np.maximum(lean - k, 0))
        self._lean_readers = np.repeat([rows, *lean], np.diff(self._depths[:-1], prepend=0))

    def covers(self, money: float, start: int, stop: int, count: int, *, lean: bool = False) -> bool:
        """Whether `count` rows can go from `start` to `stop`, and a lean share of them on to the end."""
        readers = np.minimum(self._lean_readers, count)
        if not lean:
            readers[: self._depths[stop]] = count
        return float(self._prices(readers)[self._depths[start] :].sum()) <= money

    def paid_ahead(self, start: int, asked: Bools) -> float:
        """The price of the cells after `start` that are `asked` for already, by rows that ran ahead."""
        prices = self._layout.prices.per_row[self._columns] * self._pays * asked.sum(axis=0)[self._columns]
        return float(prices[self._depths[start] :].sum())

    def next_step(
        self, money: float, start: int, count: int, places: int, ahead: Sequence[int]
    ) -> tuple[int, int]:
        """The checkpoint to go to next, and how many of the best `count` rows for `places` to take there.

        `ahead` holds the checkpoints at which the cohort may yet be narrowed, ending with the plan's end.
        """
        stops = np.array(ahead)
        stop = int(stops[0]) if count > places else self._plan.end
        stage = slice(self._depths[start], self._depths[stop])
        most = bisect_right(range(1, count + 1), money, key=lambda rows: self._prices(rows)[stage].sum())
        if most <= places or stop == self._plan.end:
            # With no rows left to choose between, the money goes to the true scores of the best.
            return stop, most
        accepted = self._k - places
        wanted = max(self._best_count(money, start, stops, count + accepted) - accepted, 0)
        # The rest of a request that is sent anyway may cost next to nothing.
        allowance = self._prices(wanted)[stage].sum() * 1.02
        wanted = bisect_right(range(1, most + 1), allowance, key=lambda rows: self._prices(rows)[stage].sum())
        return stop, max(wanted, places)

    def _best_count(self, money: float, start: int, stops: Ints, count: int) -> int:
        """Tries every way to spend the money in two stages, and gives the width of the best first one."""
        per_row = self._layout.prices.amortized(count)[self._columns] * self._pays
        spent = np.append(0, np.cumsum(per_row))[self._depths]
        middle, last = stops[None, :, None], stops[None, None, :]
        tiny = 1e-12 * money + 1e-100
        first_price = np.maximum(spent[middle] - spent[start], tiny)
        first = np.minimum(_SHARES[:, None, None] * money / first_price, count)
        second = (money - first * first_price) / np.maximum(spent[last] - spent[middle], tiny)
        second = np.clip(second, self._k, np.maximum(first, self._k))
        # A second stage of no length stands for stopping after the first.
        second = np.where(last > middle, second, self._k)
        found = self._capture(np.array(start), first) * (first >= self._k)
        found = found * self._capture(middle, second) / self._capture(middle, first)
        found = found * self._capture(last, np.array(self._k)) / self._capture(last, second)
        return int(np.broadcast_to(first, found.shape).flat[found.argmax()])

    def _capture(self, checkpoints: Ints, counts: Floats) -> Floats:
        places = np.interp(counts, self._counts, np.arange(len(self._counts)))
        lower = np.minimum(places.astype(np.intp), len(self._counts) - 2)
        low, high = self._captures[checkpoints, lower], self._captures[checkpoints, lower + 1]
        captures: Floats = low + (places - lower) * (high - low)
        return captures

    def _prices(self, readers: Ints | int) -> Floats:
        """What each scheduled column costs for so many rows."""
        return self._layout.prices.costs(self._columns, readers) * self._pays
