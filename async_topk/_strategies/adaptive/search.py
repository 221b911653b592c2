"""One query: a cohort of rows reads a stage of attributes, is cut, and goes on to the next.

The main cohort is cut only when all its replies are in, so its course depends on the values alone, and
is the one that was calibrated. While it waits for stragglers, a smaller cohort of its best answered rows runs
ahead. That can only add finished rows, so it never lowers recall. Under a deadline, `route.py` says
which cuts there is time for.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from async_topk._search.problem import Problem
from async_topk._search.search import FAILED, NO_ROWS, UNREAD, Batch, Search, best_rows
from async_topk._strategies.adaptive.budget import BudgetPlanner
from async_topk._strategies.adaptive.cohort import ROWS_AT_ONCE, Cohort
from async_topk._strategies.adaptive.cut import highest
from async_topk._strategies.adaptive.plan import Cuts, Plan, worthwhile_fills
from async_topk._strategies.adaptive.route import Route, Router
from async_topk._types import Bools, Floats, Ints

_START = -1
# Rows run ahead only while the budget covers the rest of the query this many times over.
_AMPLE = 2


class AdaptiveSearch(Search):
    """This search takes cohorts of rows through the stages of a plan."""

    def __init__(self, problem: Problem, *, plan: Plan, cuts: Cuts, fixed_rounds: bool) -> None:
        super().__init__(problem)
        layout, rows, k, budget = problem.layout, problem.rows, problem.k, problem.budget
        if problem.min_score > -math.inf and plan.rule.accepts:
            # Only its true score shows that a winner reaches the minimum.
            plan = replace(plan, rule=plan.rule._replace(accepts=False))
        self._plan = plan
        self._cuts = cuts
        # Under a deadline, `_stops` holds only those of the plan's stops that there is time for.
        self._plan_stops = self._stops = (*self._cuts, plan.end)
        self._budget_stops = self._plan_stops if fixed_rounds else tuple(range(plan.end + 1))
        by_request = layout.prices.per_request.any()
        self._fills = worthwhile_fills(layout, plan.schedule.columns) if by_request else ()
        self._planner = BudgetPlanner(plan, layout, rows, k) if budget < math.inf else None
        # A query's own weights may need an attribute that none in history did.
        unscheduled = layout.needed.copy()
        unscheduled[list(plan.schedule.columns)] = False
        # A bound method would make a cycle with the router, which waits for the garbage collector.
        self._columns = partial(
            _columns_between, plan, layout.needed.tolist(), tuple(np.flatnonzero(unscheduled).tolist())
        )
        self._router = None
        if problem.deadline is not None:
            self._router = Router(problem, problem.deadline, plan, self._columns)
        self._cut_short = False
        self._touched: set[int] = set()
        self._accepted = NO_ROWS
        # The instalments of the last stage that have not begun, and the places that they could still win.
        self._instalments: list[Ints] = []
        self._below_ceiling = k
        # The place of a cohort whose answered rows are due to run ahead.
        self._due_ahead: int | None = None
        self._failed: list[tuple[int, Ints]] = []
        everyone = np.arange(rows)
        # The main cohort, then the one that runs ahead of it, and so on.
        self._cohorts = [self._main_cohort(_START, everyone, everyone)]

    @property
    def done(self) -> bool:
        # With a budget, a cut must wait for `next_batch`, the only time when `budget_left` is current.
        if self._planner is None:
            self._advance_main()
        return self._finished

    @property
    def work_due(self) -> bool:
        return self._main_due or self._due_ahead is not None

    def work(self) -> None:
        self._advance_main()
        if (place := self._due_ahead) is not None:
            self._due_ahead = None
            self._run_ahead(place)

    def open_rows(self) -> int:
        return 0 if self._finished else len(self._cohorts[0].queue) + sum(map(len, self._instalments))

    def still_wanted(self, column: int, rows: Ints) -> Bools:
        wanted: Bools = np.any([cohort.holds[rows] for cohort in self._cohorts], axis=0)
        return wanted

    def fail(self, column: int, rows: Ints) -> None:
        self._failed.append((column, rows))
        super().fail(column, rows)

    def winners(self) -> Ints:
        if not self.done or not len(self._accepted):
            return super().winners()
        finished = self.finished_rows()
        unfinished = np.setdiff1d(self._accepted, finished, assume_unique=True)
        best = finished[best_rows(self.scores_of(finished), self.k)]
        winners = np.sort(np.append(unfinished, best[: self.k - len(unfinished)]))
        return winners[best_rows(self.estimates()[winners], self.k)]

    def estimates(self) -> Floats:
        """Improves on the plain estimates for every unfinished row that reached a checkpoint.

        A query may lie above or below history as a whole. Rows that were read further show by how much.
        """
        plan, plain = self._plan, super().estimates()
        entered = self.state >= FAILED
        # A failed cell keeps its stand-in, so the row's later values still count.
        for column, rows in self._failed:
            entered[rows[:, None], self.layout.group_of[column]] = True
        reached, rows = [], np.arange(self.rows)
        for checkpoint in range(plan.end):
            for column in plan.schedule.columns[plan.depth(checkpoint - 1) : plan.depth(checkpoint)]:
                rows = rows[entered[:, column][rows]]
            reached.append(rows)

        scale = plan.predictor.score_scale
        guesses = scale.forward(plain) if scale else plain
        settled = np.zeros(self.rows, np.bool_)
        settled[self.finished_rows()] = True
        for checkpoint, rows in reversed(list(enumerate(reached))):
            deeper = settled[rows]
            if deeper.all():
                continue
            means, _ = self._predict(checkpoint, rows)
            # A median, so that one wild row does not lift all the others.
            offset = np.median(guesses[rows[deeper]] - means[deeper]) if deeper.sum() > 2 else 0.0
            guesses[rows[~deeper]] = means = means[~deeper] + offset
            plain[rows[~deeper]] = scale.back(means) if scale else means
            settled[rows] = True
        return plain

    @property
    def _places(self) -> int:
        """The places in the top k that are still open."""
        return self.k - len(self._accepted)

    @property
    def _main_due(self) -> bool:
        main = self._cohorts[0]
        return not main.lacking and (main.stop < self._plan.end or bool(self._instalments))

    @property
    def _finished(self) -> bool:
        return not (self._cohorts[0].lacking or self._main_due or self._cut_short)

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
        self.work()
        cohorts, place = self._cohorts, 0
        if not self.pending:
            cohorts[0].release()
        while place < len(cohorts):
            cohort = cohorts[place]
            if batch := cohort.take(room):
                self._touched.update(self.layout.group_of[batch.column])
                return batch
            if (
                4 * cohort.lacking <= cohort.last_look * (3 if self.replies_are_slow else 2)
                and cohort.stop < self._plan.end
                and self._may_run_ahead(cohort)
                and room.any()
            ):
                if self.layout.scorer.slow or len(cohort.rows) > ROWS_AT_ONCE:
                    self._due_ahead = place
                    return None
                self._run_ahead(place)
            place += 1
        return None

    def _advance_main(self) -> None:
        while self._main_due:
            cohort, self._due_ahead = self._cohorts[0], None
            if self._instalments:
                self._cohorts = [self._next_instalment(cohort)]
                continue
            rows, queue = cohort.rows, cohort.queue
            if len(rows) > self._places:
                rows, queue, accepted = self._cut(cohort.stop, rows, self._places)
                if len(accepted):
                    self._accepted = np.append(self._accepted, accepted)
                if self._fills:
                    queue = self._with_padding(cohort, queue)
            self._cohorts = [self._main_cohort(cohort.stop, rows, queue)]

    def _cut(self, checkpoint: int, rows: Ints, k: int) -> tuple[Ints, Ints, Ints]:
        """The survivors in order, the same with the best first, and the rows that are accepted."""
        if len(rows) <= k:
            return rows, rows, NO_ROWS
        rule = self._plan.rule
        merits = rule.merits(*self._predict(checkpoint, rows), k)
        margin, fill = self._cuts.get(checkpoint, (math.inf, 1))
        kept, sure = rule.cut(merits, margin, k, fill)
        rows, accepted = rows[kept], rows[sure]
        # Sorting a large cohort takes long, so it is done only where the order decides what is read.
        order_matters = self._planner or self._router or self._plan.instalments
        if len(rows) > ROWS_AT_ONCE and not order_matters:
            return rows, rows, accepted
        return rows, rows[(-merits[kept]).argsort()], accepted

    def _predict(self, checkpoint: int, rows: Ints) -> tuple[Floats, Floats]:
        if len(rows) <= ROWS_AT_ONCE:
            values = self.values.take(rows, axis=0)
            return self._plan.predictor.predict(checkpoint, values, self.layout.scorer)
        parts = np.split(rows, range(ROWS_AT_ONCE, len(rows), ROWS_AT_ONCE))
        means, spreads = np.concatenate([self._predict(checkpoint, part) for part in parts], axis=1)
        return means, spreads

    def _next_instalment(self, last: Cohort) -> Cohort:
        scores = self.scores_of(last.rows)
        self._below_ceiling -= int(np.count_nonzero(scores >= self._plan.ceiling))
        if self._below_ceiling <= 0:
            self._instalments = []
            return last
        self._join_instalments_if_short_of_time(last.columns)
        rows = self._instalments.pop(0)
        return Cohort(self, rows, rows, last.k, last.columns, last.stop, self._touched)

    def _join_instalments_if_short_of_time(self, columns: Sequence[int]) -> None:
        deadline = self.problem.deadline
        if deadline is None or len(self._instalments) < 2:
            return
        first, rest = len(self._instalments[0]), sum(map(len, self._instalments[1:]))
        if (
            deadline.seconds_for(columns, first) + deadline.seconds_for(columns, rest)
            >= deadline.seconds_left()
        ):
            self._instalments = [np.concatenate(self._instalments)]

    def _with_padding(self, cohort: Cohort, queue: Ints) -> Ints:
        """Fills the last request with the best dropped rows. They take no part in the main cohort's cuts."""
        plan = self._plan
        fill = min(self._fills[plan.depth(cohort.stop) : plan.depth(self._next_stop(cohort.stop))])
        dropped = np.setdiff1d(cohort.queue, queue)
        if not (spare := -len(queue) % fill) or not len(dropped):
            return queue
        means, _ = self._predict(cohort.stop, dropped)
        return np.concatenate([queue, dropped[highest(means, spare)]])

    def _main_cohort(self, start: int, rows: Ints, queue: Ints) -> Cohort:
        plan, places = self._plan, self._places
        route = self._route(start, len(queue), self._plan_stops if len(queue) > places else (plan.end,))
        self._stops, stop = route.stops, route.stops[0]
        if self._planner and not self._is_covered(self._planner, start, stop, queue):
            # The money runs out first, so the time is judged for the fewer rows that it pays for.
            stops = tuple(stop for stop in self._budget_stops if stop > start)
            stop, count = self._planner.next_step(self.money, start, len(queue), places, stops)
            route = self._route(start, max(count, 1), stops)
            if route.stops != stops:
                stop, count = self._planner.next_step(self.money, start, len(queue), places, route.stops)
            route = route._replace(rows=count)
            rows, queue = self._narrowed(start, rows, queue, count)
        if route.rows < len(queue) and stop == plan.end:
            # Should the best rows come sooner than expected, the others follow.
            rows, *self._instalments = np.split(queue, [route.rows])
            queue, self._below_ceiling = rows, places
        elif route.rows < len(queue):
            self.out_of_time = True
            rows, queue = self._narrowed(start, rows, queue, route.rows)
        elif plan.instalments and stop == plan.end and start in self._cuts:
            self._instalments, self._below_ceiling = plan.in_instalments(queue, places), places
            self._join_instalments_if_short_of_time(self._columns(start, stop))
            rows = queue = self._instalments.pop(0)
        cohort = self._cohort(start, stop, rows, queue, places)
        for column in route.late:
            # A few rows show whether the source has recovered, and the rest would be paid for in vain.
            cohort.hold_back(column, places)
        return cohort

    def _is_covered(self, planner: BudgetPlanner, start: int, stop: int, rows: Ints) -> bool:
        money = self.money + planner.paid_ahead(start, self.state[rows] != UNREAD)
        return planner.covers(money, start, stop, len(rows))

    def _route(self, start: int, rows: int, stops: tuple[int, ...]) -> Route:
        if self._router is None:
            return Route(tuple(stop for stop in stops if stop > start), rows)
        return self._router.route(start, rows, stops)

    def _narrowed(self, start: int, rows: Ints, queue: Ints, count: int) -> tuple[Ints, Ints]:
        if count >= len(queue):
            return rows, queue
        self._cut_short |= count < len(rows)
        if start == _START:
            # Unread rows are sampled evenly, since a list may come in any order.
            queue = queue[np.arange(count) * len(queue) // max(count, 1)]
        else:
            queue = queue[:count]
        return np.sort(queue[: len(rows)]), queue

    def _run_ahead(self, place: int) -> None:
        """Cuts the answered rows of a cohort, for as many places as they will very likely fill."""
        cohorts, cohort = self._cohorts, self._cohorts[place]
        cohort.last_look = cohort.lacking or -1
        answered = cohort.answered(cohort.rows)
        share = float(answered.mean())
        # Even if the stragglers are the best rows, they must not stop all the others.
        least = int(share >= 0.5)
        if len(cohort.rows) < self.rows:
            share = min(share, float(cohort.answered(cohort.queue[: cohort.k]).mean()))
        # Rows that run ahead in vain cost money. Behind a slow source that needs several waves of requests,
        # leaving out the allowance for chance cost 1% more on training queries, and took 10% less time.
        allowance = 0.0 if self._is_slow_going(cohort) else math.sqrt(cohort.k * share * (1 - share))
        k = max(int(cohort.k * share - allowance), least)
        if k <= (cohorts[place + 1].k if place + 1 < len(cohorts) else 0):
            return
        rows, queue, accepted = self._cut(cohort.stop, cohort.rows[answered], k)
        places = k - len(accepted)
        stop = self._next_stop(cohort.stop) if len(rows) > places else self._plan.end
        if stop == self._plan.end and self._plan.instalments:
            rows = queue = self._plan.in_instalments(queue, places)[0]
        elif stop == self._plan.end and self._plan.rule.accepts:
            # Finishing is what the main cohort hopes to spare its best rows.
            rows = queue = NO_ROWS
        cohorts[place + 1 :] = [self._cohort(cohort.stop, stop, rows, queue, places)]

    def _is_slow_going(self, cohort: Cohort) -> bool:
        column = cohort.columns[0]
        wave = self.layout.batch_sizes[column] * self.layout.concurrency[column]
        return self.replies_are_slow and bool(len(cohort.rows) > wave)

    def _may_run_ahead(self, cohort: Cohort) -> bool:
        layout, plan = self.layout, self._plan
        # Several requests that have only just gone out are no stragglers. A lone one gives no later sign.
        if (
            cohort.just_asked
            and not self.replies_are_slow
            and self.pending > layout.batch_sizes[cohort.columns[0]]
        ):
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
        return Cohort(self, rows, queue, k, self._columns(start, stop), stop, self._touched)

    def _next_stop(self, start: int) -> int:
        return next((stop for stop in self._stops if stop > start), self._plan.end)


def _columns_between(
    plan: Plan, needed: Sequence[bool], unscheduled: tuple[int, ...], start: int, stop: int
) -> tuple[int, ...]:
    """The columns of a stage. The last one reads all that the score needs, and no predictor."""
    columns = plan.schedule.columns[plan.depth(start) : plan.depth(stop)]
    if stop < plan.end:
        return columns
    return tuple(column for column in columns if needed[column]) + unscheduled
