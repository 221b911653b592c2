"""One query: a wave of rows reads a stage of attributes, is cut, and goes on to the next.

The main wave is cut only when all its replies are in, so its course depends on the values alone, and is
the one that was calibrated. While it waits for stragglers, a smaller wave of its best answered rows runs
ahead. That can only add finished rows, so it never lowers recall.
"""

import math

import numpy as np

from async_topk._deciding.adaptive.cut import highest, standings, survivors
from async_topk._deciding.adaptive.estimates import estimate_scores
from async_topk._deciding.adaptive.plan import Cuts, Plan, worthwhile_fills
from async_topk._deciding.adaptive.purse import Purse
from async_topk._deciding.adaptive.wave import ROWS_AT_ONCE, Wave
from async_topk._deciding.layout import PRICE_TOLERANCE, Layout
from async_topk._deciding.search import Batch, Search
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
        self._fills = worthwhile_fills(layout, plan.schedule.columns) if layout.request_costs.any() else ()
        self._purse = None
        if budget < math.inf:
            self._purse = Purse(plan, layout, rows, k, self._stops if fixed_rounds else range(plan.end + 1))
        self._cut_short = False
        self._touched: set[int] = set()
        everyone = np.arange(rows)
        # The main wave, then the one that runs ahead of it, and so on.
        self._waves = [self._main_wave(_START, everyone, everyone)]

    @property
    def done(self) -> bool:
        # With a budget, a cut must wait for `next_batch`, the only time when `budget_left` is current.
        if self._purse is None:
            self._advance_main()
        main = self._waves[0]
        return main.stop == self._plan.end and not main.lacking and not self._cut_short

    def open_rows(self) -> int:
        return 0 if self.done else len(self._waves[0].queue)

    def still_wanted(self, column: int, rows: Ints) -> Bools:
        wanted: Bools = np.any([wave.holds[rows] for wave in self._waves], axis=0)
        return wanted

    def estimates(self) -> Floats:
        return estimate_scores(self, self._plan, super().estimates())

    def _prior_value(self, column: int) -> float:
        return float(self._plan.predictor.typical_values[column])

    def _absorb(self, column: int, rows: Ints) -> None:
        for wave in self._waves:
            wave.count_in(column, rows)

    def _take_back(self, column: int, rows: Ints) -> None:
        for wave in self._waves:
            for member in self.layout.group_of[column]:
                wave.put_back(member, rows)

    def _choose(self, room: Ints) -> Batch | None:
        self._advance_main()
        waves, place = self._waves, 0
        if waves[0].stop < self._plan.end:
            waves[0].predict_early(self._plan.predictor)
        while place < len(waves):
            wave = waves[place]
            if batch := wave.take(room):
                self._touched.update(self.layout.group_of[batch.column])
                return batch
            if (
                wave.lacking <= wave.next_look
                and wave.stop < self._plan.end
                and self._may_run_ahead(wave)
                and room.any()
            ):
                self._run_ahead(place)
            place += 1
        return None

    def _advance_main(self) -> None:
        while not (wave := self._waves[0]).lacking and wave.stop < self._plan.end:
            if len(wave.rows) <= self.k:
                self._waves = [self._main_wave(wave.stop, wave.rows, wave.queue)]
                continue
            rows, queue = self._cut(wave.stop, wave.rows, *wave.predictions(self._plan.predictor), self.k)
            if self._fills:
                queue = self._with_riders(wave, queue)
            self._waves = [self._main_wave(wave.stop, rows, queue)]

    def _cut(self, checkpoint: int, rows: Ints, means: Floats, spreads: Floats, k: int) -> tuple[Ints, Ints]:
        """The survivors in order, and again with the best first."""
        if len(rows) <= k:
            return rows, rows
        standing = standings(means, spreads, k)
        margin, fill = self._cuts.get(checkpoint, (math.inf, 1))
        kept = survivors(standing, margin, k, fill)
        rows = rows[kept]
        # Sorting a large wave would hold up the caller, so only a budget is reason enough.
        if len(rows) > ROWS_AT_ONCE and self._purse is None:
            return rows, rows
        return rows, rows[(-standing[kept]).argsort()]

    def _with_riders(self, wave: Wave, queue: Ints) -> Ints:
        """Fills the last request with the best dropped rows. They take no part in the main wave's cuts."""
        plan = self._plan
        fill = min(self._fills[plan.depth(wave.stop) : plan.depth(self._next_stop(wave.stop))])
        dropped = np.setdiff1d(wave.queue, queue)
        if not (spare := -len(queue) % fill) or not len(dropped):
            return queue
        means, _ = plan.predictor.predict(wave.stop, self.values[dropped])
        return np.concatenate([queue, dropped[highest(means, spare)]])

    def _main_wave(self, start: int, rows: Ints, queue: Ints) -> Wave:
        stop = self._next_stop(start) if len(queue) > self.k else self._plan.end
        if self._purse and not self._purse.covers(self._money(), start, stop, len(queue)):
            stop, count = self._purse.next_step(self._money(), start, len(queue))
            if count < len(queue):
                self._cut_short |= count < len(rows)
                # Unread rows are sampled evenly, since a list may come in any order.
                queue = queue[
                    np.arange(count) * len(queue) // max(count, 1) if start == _START else slice(count)
                ]
                rows = np.sort(queue[: len(rows)])
        return self._wave(start, stop, rows, queue, self.k)

    def _run_ahead(self, place: int) -> None:
        """Cuts the answered rows of a wave, for as many places as they will very likely fill."""
        waves, wave = self._waves, self._waves[place]
        wave.next_look = wave.lacking // 2 if wave.lacking else -1
        answered = wave.answered(wave.rows)
        share = float(answered.mean())
        # Even if the stragglers are the best rows, they must not stop all the others.
        least = int(share >= 0.5)
        if len(wave.rows) < self.rows:
            share = min(share, float(wave.answered(wave.queue[: wave.k]).mean()))
        k = max(int(wave.k * share - math.sqrt(wave.k * share * (1 - share))), least)
        if k <= (waves[place + 1].k if place + 1 < len(waves) else 0):
            return
        means, spreads = wave.predictions(self._plan.predictor)
        rows, queue = self._cut(wave.stop, wave.rows[answered], means[answered], spreads[answered], k)
        stop = self._next_stop(wave.stop) if len(rows) > k else self._plan.end
        waves[place + 1 :] = [self._wave(wave.stop, stop, rows, queue, k)]

    def _may_run_ahead(self, wave: Wave) -> bool:
        layout, plan = self.layout, self._plan
        # Several requests that have only just gone out are no stragglers. A lone one gives no later sign.
        if wave.just_asked and self.pending > layout.batch_sizes[wave.columns[0]]:
            return False
        # Running ahead splits requests in two, which does not pay where a request costs more than an id.
        if self._fills:
            later = list(plan.schedule.columns[plan.depth(wave.stop) :])
            if (layout.request_costs[later] > layout.probe_costs[later]).any():
                return False
        if self._purse is None:
            return True
        stop = self._next_stop(wave.stop)
        return self._purse.covers(self._money() / _AMPLE, wave.stop, stop, len(wave.rows), lean=True)

    def _wave(self, start: int, stop: int, rows: Ints, queue: Ints, k: int) -> Wave:
        plan = self._plan
        columns = plan.schedule.columns[plan.depth(start) : plan.depth(stop)]
        if stop == plan.end:
            columns = tuple(column for column in columns if self.layout.weights[column])
        return Wave(self, rows, queue, k, columns, stop, self._touched)

    def _next_stop(self, start: int) -> int:
        return next(stop for stop in self._stops if stop > start)

    def _money(self) -> float:
        return self.budget_left + self.budget * PRICE_TOLERANCE
