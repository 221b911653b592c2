"""One query: a cohort of rows reads a stage of attributes, is cut, and goes on to the next.

The main cohort is cut only when all its replies are in, so its course depends on the values alone, and
is the one that was calibrated. While it waits for stragglers, a smaller cohort of its best answered rows runs
ahead. That can only add finished rows, so it never lowers recall.
"""

import math

import numpy as np

from async_topk._search.layout import Layout
from async_topk._search.search import FAILED, Batch, Search
from async_topk._strategies.adaptive.budget import BudgetPlanner
from async_topk._strategies.adaptive.cohort import ROWS_AT_ONCE, Cohort
from async_topk._strategies.adaptive.cut import highest, survivors, z_scores
from async_topk._strategies.adaptive.plan import Cuts, Plan, worthwhile_fills
from async_topk._types import Bools, Floats, Ints

_START = -1
# Rows run ahead only while the budget covers the rest of the query this many times over.
_AMPLE = 2


class AdaptiveSearch(Search):
    def __init__(
        self, layout: Layout, rows: int, k: int, budget: float, *, plan: Plan, cuts: Cuts, fixed_rounds: bool
    ) -> None:
        super().__init__(layout, rows, k, budget)
        self._plan = plan
        self._cuts = cuts
        self._stops = [*self._cuts, plan.end]
        by_request = layout.prices.per_request.any()
        self._fills = worthwhile_fills(layout, plan.schedule.columns) if by_request else ()
        self._planner = None
        if budget < math.inf:
            self._planner = BudgetPlanner(
                plan, layout, rows, k, self._stops if fixed_rounds else range(plan.end + 1)
            )
        self._cut_short = False
        self._touched: set[int] = set()
        everyone = np.arange(rows)
        # The main cohort, then the one that runs ahead of it, and so on.
        self._cohorts = [self._main_cohort(_START, everyone, everyone)]

    @property
    def done(self) -> bool:
        # With a budget, a cut must wait for `next_batch`, the only time when `budget_left` is current.
        if self._planner is None:
            self._advance_main()
        main = self._cohorts[0]
        return main.stop == self._plan.end and not main.lacking and not self._cut_short

    def open_rows(self) -> int:
        return 0 if self.done else len(self._cohorts[0].queue)

    def still_wanted(self, column: int, rows: Ints) -> Bools:
        wanted: Bools = np.any([cohort.holds[rows] for cohort in self._cohorts], axis=0)
        return wanted

    def estimates(self) -> Floats:
        return estimate_scores(self, self._plan, super().estimates())

    def _prior_value(self, column: int) -> float:
        return float(self._plan.predictor.typical_values[column])

    def _absorb(self, column: int, rows: Ints) -> None:
        for cohort in self._cohorts:
            cohort.count_in(column, rows)

    def _take_back(self, column: int, rows: Ints) -> None:
        for cohort in self._cohorts:
            for member in self.layout.group_of[column]:
                cohort.put_back(member, rows)

    def _choose(self, room: Ints) -> Batch | None:
        self._advance_main()
        cohorts, place = self._cohorts, 0
        if cohorts[0].stop < self._plan.end:
            cohorts[0].predict_early(self._plan.predictor)
        while place < len(cohorts):
            cohort = cohorts[place]
            if batch := cohort.take(room):
                self._touched.update(self.layout.group_of[batch.column])
                return batch
            if (
                cohort.lacking <= cohort.next_look
                and cohort.stop < self._plan.end
                and self._may_run_ahead(cohort)
                and room.any()
            ):
                self._run_ahead(place)
            place += 1
        return None

    def _advance_main(self) -> None:
        while not (cohort := self._cohorts[0]).lacking and cohort.stop < self._plan.end:
            if len(cohort.rows) <= self.k:
                self._cohorts = [self._main_cohort(cohort.stop, cohort.rows, cohort.queue)]
                continue
            rows, queue = self._cut(
                cohort.stop, cohort.rows, *cohort.predictions(self._plan.predictor), self.k
            )
            if self._fills:
                queue = self._with_padding(cohort, queue)
            self._cohorts = [self._main_cohort(cohort.stop, rows, queue)]

    def _cut(self, checkpoint: int, rows: Ints, means: Floats, spreads: Floats, k: int) -> tuple[Ints, Ints]:
        """The survivors in order, and again with the best first."""
        if len(rows) <= k:
            return rows, rows
        z_score = z_scores(means, spreads, k)
        margin, fill = self._cuts.get(checkpoint, (math.inf, 1))
        kept = survivors(z_score, margin, k, fill)
        rows = rows[kept]
        # Sorting a large cohort would hold up the caller, so only a budget is reason enough.
        if len(rows) > ROWS_AT_ONCE and self._planner is None:
            return rows, rows
        return rows, rows[(-z_score[kept]).argsort()]

    def _with_padding(self, cohort: Cohort, queue: Ints) -> Ints:
        """Fills the last request with the best dropped rows. They take no part in the main cohort's cuts."""
        plan = self._plan
        fill = min(self._fills[plan.depth(cohort.stop) : plan.depth(self._next_stop(cohort.stop))])
        dropped = np.setdiff1d(cohort.queue, queue)
        if not (spare := -len(queue) % fill) or not len(dropped):
            return queue
        means, _ = plan.predictor.predict(cohort.stop, self.values[dropped])
        return np.concatenate([queue, dropped[highest(means, spare)]])

    def _main_cohort(self, start: int, rows: Ints, queue: Ints) -> Cohort:
        stop = self._next_stop(start) if len(queue) > self.k else self._plan.end
        if self._planner and not self._planner.covers(self.money, start, stop, len(queue)):
            stop, count = self._planner.next_step(self.money, start, len(queue))
            if count < len(queue):
                self._cut_short |= count < len(rows)
                # Unread rows are sampled evenly, since a list may come in any order.
                queue = queue[
                    np.arange(count) * len(queue) // max(count, 1) if start == _START else slice(count)
                ]
                rows = np.sort(queue[: len(rows)])
        return self._cohort(start, stop, rows, queue, self.k)

    def _run_ahead(self, place: int) -> None:
        """Cuts the answered rows of a cohort, for as many places as they will very likely fill."""
        cohorts, cohort = self._cohorts, self._cohorts[place]
        cohort.next_look = cohort.lacking // 2 if cohort.lacking else -1
        answered = cohort.answered(cohort.rows)
        share = float(answered.mean())
        # Even if the stragglers are the best rows, they must not stop all the others.
        least = int(share >= 0.5)
        if len(cohort.rows) < self.rows:
            share = min(share, float(cohort.answered(cohort.queue[: cohort.k]).mean()))
        k = max(int(cohort.k * share - math.sqrt(cohort.k * share * (1 - share))), least)
        if k <= (cohorts[place + 1].k if place + 1 < len(cohorts) else 0):
            return
        means, spreads = cohort.predictions(self._plan.predictor)
        rows, queue = self._cut(cohort.stop, cohort.rows[answered], means[answered], spreads[answered], k)
        stop = self._next_stop(cohort.stop) if len(rows) > k else self._plan.end
        cohorts[place + 1 :] = [self._cohort(cohort.stop, stop, rows, queue, k)]

    def _may_run_ahead(self, cohort: Cohort) -> bool:
        layout, plan = self.layout, self._plan
        # Several requests that have only just gone out are no stragglers. A lone one gives no later sign.
        if cohort.just_asked and self.pending > layout.batch_sizes[cohort.columns[0]]:
            return False
        # Running ahead splits requests in two, which does not pay where a request costs more than an id.
        if self._fills:
            later = list(plan.schedule.columns[plan.depth(cohort.stop) :])
            if (layout.prices.per_request[later] > layout.prices.per_row[later]).any():
                return False
        if self._planner is None:
            return True
        stop = self._next_stop(cohort.stop)
        return self._planner.covers(self.money / _AMPLE, cohort.stop, stop, len(cohort.rows), lean=True)

    def _cohort(self, start: int, stop: int, rows: Ints, queue: Ints, k: int) -> Cohort:
        plan = self._plan
        columns = plan.schedule.columns[plan.depth(start) : plan.depth(stop)]
        if stop == plan.end:
            columns = tuple(column for column in columns if self.layout.needed[column])
        return Cohort(self, rows, queue, k, columns, stop, self._touched)

    def _next_stop(self, start: int) -> int:
        return next(stop for stop in self._stops if stop > start)


def estimate_scores(search: Search, plan: Plan, plain: Floats) -> Floats:
    """Improves on `plain`, which is right for finished rows, for every row that reached a checkpoint.

    A query may lie above or below history as a whole. Rows that were read further show by how much.
    """
    reached, rows = [], np.arange(search.rows)
    for checkpoint in range(plan.end):
        for column in plan.schedule.columns[plan.depth(checkpoint - 1) : plan.depth(checkpoint)]:
            rows = rows[search.state[:, column][rows] >= FAILED]
        reached.append(rows)

    settled = np.zeros(search.rows, np.bool_)
    settled[search.finished_rows()] = True
    for checkpoint, rows in reversed(list(enumerate(reached))):
        deeper = settled[rows]
        if deeper.all():
            continue
        parts = np.split(rows, range(ROWS_AT_ONCE, len(rows), ROWS_AT_ONCE))
        means = np.concatenate([plan.predictor.predict(checkpoint, search.values[part])[0] for part in parts])
        # A median, so that one wild row does not lift all the others.
        offset = np.median(plain[rows[deeper]] - means[deeper]) if deeper.sum() > 2 else 0.0
        plain[rows[~deeper]] = means[~deeper] + offset
        settled[rows] = True
    return plain
