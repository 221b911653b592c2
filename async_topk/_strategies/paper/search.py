"""The search behind UB, MPro and PR.

A row reads the *stages* (requests) of the schedule one after another. After each it has a *ceiling*, and
it stays *open* while that beats the k-th best finished row. The algorithms differ in the ceiling and in
which open row goes next.

With room for one probe at a time, the next row is the paper's. With more, these rules apply:
1. Every open row whose ceiling beats the forecast of the final k-th score goes on, best first.
2. A request that is not full waits while its own stage, or the one before, has requests out.
3. The query never rests on one request, for that one may stall. With fewer than two out, rule 2 is lifted,
   and if rule 1 names no row, the best of the waiting ones go.
4. A request that has a price is topped up with open rows, until they cost as much as another request,
   or twice that if it is then full or no row is left.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from async_topk._search.problem import Problem
from async_topk._search.search import NO_ROWS, Batch, Search
from async_topk._strategies.paper.forecast import Forecast
from async_topk._strategies.paper.queues import InFlight, Keys, Leaders, RowQueue, keys_of, rows_of
from async_topk._types import Bools, Floats, Ints

Order = Literal["ceiling", "first value", "given"]

# One decision looks at no more rows than this, so that it does not hold up the event loop.
_MOST_AT_ONCE = 4096
# Rule 3 sends at least k rows, and of very many this share, so that a poor forecast costs few round trips.
_LEAST_SHARE = 1 / 64


class Algorithm(NamedTuple):
    """This says how one of the paper's algorithms reads a query.

    stages: one column of each request, in the order of reading.
    ceiling: takes rows of values and a mask of the columns that are known.
    order: how the paper picks the next row: by its ceiling, or row after row in one of two orders.
    proves: whether the ceilings are certain, given the declared bounds.
    """

    stages: list[int]
    ceiling: Callable[[Floats, Bools], Floats]
    order: Order
    proves: bool = False


class StagedSearch(Search):
    """Reads each row's stages in turn, for as long as the row is open."""

    def __init__(self, problem: Problem, algorithm: Algorithm) -> None:
        super().__init__(problem)
        layout, rows, k = problem.layout, problem.rows, problem.k
        self._algorithm = algorithm
        self._columns = np.array(algorithm.stages)
        self._stage_of = {column: stage for stage, column in enumerate(algorithm.stages)}
        self._known = np.zeros((len(algorithm.stages), layout.width), np.bool_)
        for stage, column in enumerate(algorithm.stages):
            self._known[stage:, layout.group_of[column]] = True
        self._batch_sizes: list[int] = layout.batch_sizes[algorithm.stages].tolist()
        self._forecast = Forecast(rows, len(algorithm.stages), k)
        self._ceilings = self._forecast.ceilings
        self._best = Leaders(k)
        self._in_flight = InFlight(rows, self._batch_sizes)
        self._queues: dict[int, RowQueue] = {}  # The rows that wait for each stage, by ceiling.
        self._next_row = 0
        self._unseen = rows
        self._one_at_a_time = True
        self._proves = algorithm.proves
        self._last_open_row = 0  # A row that was open when last looked at, which usually settles `done`.

    @property
    def done(self) -> bool:
        if self._unseen:
            return False
        if self._is_row_open(self._last_open_row):
            return False
        for stage in sorted(self._queues):
            if len(keys := self._peek(stage, 1)):
                self._last_open_row = int(keys[0].imag)
                return False
        rows = self._in_flight.rows()
        if len(still_open := rows[self._is_open(rows)]):
            self._last_open_row = int(still_open[-1])
            return False
        return True

    @property
    def work_due(self) -> bool:
        return not self._one_at_a_time and self._forecast.large and self._forecast.stale

    def work(self) -> None:
        self._forecast.refresh(self._best.cutoff)

    def open_rows(self) -> int:
        cutoff, unfinished = self._best.cutoff, self._forecast.depths < len(self._columns)
        tied = np.flatnonzero(unfinished & (self._ceilings == -cutoff.real)) < cutoff.imag
        return int(np.count_nonzero(unfinished & (self._ceilings > -cutoff.real)) + tied.sum())

    def still_wanted(self, column: int, rows: Ints) -> Bools:
        return self._is_open(rows)

    def winners(self) -> Ints:
        return rows_of(self._best.in_order()) if self.done else super().winners()

    def proven(self) -> Ints:
        if self._unseen or not self._proves or not (self._algorithm.order == "ceiling" or self.done):
            return NO_ROWS
        best = self._best.in_order()
        for stage in list(self._queues):
            if len(keys := self._peek(stage, 1)):
                best = best[: best.searchsorted(keys[0])]
        if len(best) and self.pending:
            best = best[: best.searchsorted(self._keys(self._in_flight.rows()).min())]
        return rows_of(best)

    def fail(self, column: int, rows: Ints) -> None:
        self._proves = False
        super().fail(column, rows)

    def _choose(self, room: Ints) -> Batch | None:
        rooms: list[int] = room[self._columns].tolist()
        if not any(rooms):
            return None
        if self._one_at_a_time and (self.pending or max(rooms) > 1):
            self._go_concurrent()
        unsent = self._next_row < self.rows or 0 in self._queues
        if unsent and rooms[0]:
            if 0 in self._queues:
                return self._send(0, min(rooms[0], self._queues[0].size))
            start, self._next_row = self._next_row, min(self._next_row + rooms[0], self.rows)
            return self._hand_out(0, np.arange(start, self._next_row))
        if self._one_at_a_time:
            stages = [] if unsent else self._by_urgency(deepest_first=self._algorithm.order != "ceiling")
            return self._send(stages[0], 1) if stages and rooms[stages[0]] else None
        self._forecast.refresh(self._best.cutoff)
        return self._choose_concurrently(rooms, blocked=unsent)

    def _choose_concurrently(self, rooms: list[int], *, blocked: bool) -> Batch | None:
        requests = self._in_flight.requests
        resting = sum(requests) < 2
        # Where slots are shared, rows near their end go first: they raise the cutoff for all the others.
        for stage in sorted(self._queues.keys() - {0}, reverse=True):
            size = self._batch_sizes[stage]
            full_only = not resting and (requests[stage] or requests[stage - 1])
            if (full_only and self._queues[stage].size < size) or not (rooms[stage] or resting):
                continue
            ready = self._ready(stage, max(rooms[stage], 1))
            count = ready // size * size if full_only else ready
            if ready and not rooms[stage]:
                blocked = True
            elif count:
                return self._send(stage, self._topped_up(stage, count, rooms[stage]))
        # Rows that lack only a slot will go when it frees, and guessing meanwhile would be waste.
        if resting and not blocked:
            # Rows just behind a slow request cost least if it returns, and replace it if it does not.
            stages = self._by_urgency(deepest_first=bool(self.pending))
            if stages and (room := rooms[stages[0]]):
                count = min(max(self.k, int(self._forecast.size * _LEAST_SHARE)), room)
                return self._send(stages[0], self._topped_up(stages[0], count, room))
        return None

    def _go_concurrent(self) -> None:
        self._one_at_a_time = False
        if self._algorithm.order != "ceiling" and (line := self._queues.pop(1, None)):
            self._enqueue(1, rows_of(line.peek(line.size)))

    def _by_urgency(self, *, deepest_first: bool) -> list[int]:
        heads = {stage: key for stage in list(self._queues) for key in self._peek(stage, 1)}
        return sorted(heads, reverse=True) if deepest_first else sorted(heads, key=heads.__getitem__)

    def _ready(self, stage: int, room: int) -> int:
        """How many of the queue's first rows should go now."""
        size = self._batch_sizes[stage]
        keys = self._peek(stage, min(room, max(_MOST_AT_ONCE // size, 1) * size))
        column = self._columns[stage]
        if not len(keys) or not (
            self.layout.prices.per_row[column] or self.layout.prices.per_request[column]
        ):
            return int(keys.searchsorted(self._best.cutoff))
        return int(
            min(keys.searchsorted(self._forecast.limit(stage), "right"), keys.searchsorted(self._best.cutoff))
        )

    def _topped_up(self, stage: int, count: int, room: int) -> int:
        column = self._columns[stage]
        per_request, per_id = self.layout.prices.per_request[column], self.layout.prices.per_row[column]
        spare = min(-count % self._batch_sizes[stage], room - count)
        # Leaving a few rows behind would cost a request of their own.
        if min(spare, self._queues[stage].size - count) * per_id <= 2 * per_request:
            return count + spare
        return count + int(per_request / per_id)

    def _send(self, stage: int, most: int) -> Batch:
        """Hands out the open rows among the queue's first. The very first must be open."""
        queue = self._queues[stage]
        rows = rows_of(queue.peek(most))
        queue.drop(len(rows))
        if not queue.size:
            del self._queues[stage]
        return self._hand_out(stage, rows[self._is_open(rows)] if stage and len(rows) > 1 else rows)

    def _hand_out(self, stage: int, rows: Ints) -> Batch:
        self._in_flight.add(stage, rows)
        return Batch(self._algorithm.stages[stage], rows)

    def _peek(self, stage: int, count: int) -> Keys:
        """The queue's first keys, of which the very first is an open row's."""
        queue = self._queues[stage]
        if self._in_scan_order(stage):
            while len(keys := queue.peek(count)) and not self._is_row_open(int(keys[0].imag)):
                is_open = self._is_open(rows_of(queue.peek(_MOST_AT_ONCE // 8)))
                queue.drop(int(is_open.argmax()) if is_open.any() else len(is_open))
        else:
            keys = queue.peek(count)
            if len(keys) and keys[0] >= self._best.cutoff:
                keys = keys[:0]
        if not len(keys):
            del self._queues[stage]
        return keys

    def _absorb(self, column: int, rows: Ints) -> None:
        stage = self._stage_of.get(column)
        if stage is None:
            return
        self._in_flight.remove(stage, rows)
        if not stage:
            self._unseen -= len(rows)
        if stage + 1 < len(self._columns):
            self._forecast.record(
                stage + 1, rows, self._algorithm.ceiling(self.values[rows], self._known[stage])
            )
            self._enqueue(stage + 1, rows)
        else:
            self._forecast.record(stage + 1, rows, self.layout.scores(self.values[rows]))
            self._best.offer(self._keys(rows))

    def _take_back(self, column: int, rows: Ints) -> None:
        stage = self._stage_of[self.layout.group_of[column][0]]
        self._in_flight.remove(stage, rows)
        self._enqueue(stage, rows)

    def _enqueue(self, stage: int, rows: Ints) -> None:
        keys = self._keys(rows)
        keys = keys[keys < self._best.cutoff]
        if not len(keys):
            return
        if self._in_scan_order(stage):
            by_value = self._algorithm.order == "first value"
            keys.real = -self.layout.scores(self.values[rows_of(keys)]) if by_value else 0
        if stage not in self._queues:
            self._queues[stage] = RowQueue()
        self._queues[stage].push(keys)

    def _in_scan_order(self, stage: int) -> bool:
        return stage == 1 and self._one_at_a_time and self._algorithm.order != "ceiling"

    def _keys(self, rows: Ints) -> Keys:
        return keys_of(self._ceilings[rows], rows)

    def _is_open(self, rows: Ints) -> Bools:
        return self._keys(rows) < self._best.cutoff

    def _is_row_open(self, row: int) -> bool:
        unfinished = self._forecast.depths[row] < len(self._columns)
        return bool(unfinished and self._best.cutoff > complex(-self._ceilings[row], row))
