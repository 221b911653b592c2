"""The search behind UB, MPro and PR."""

import math
from typing import Literal, Protocol

import numpy as np

from async_topk._deciding.layout import Layout
from async_topk._deciding.paper.in_flight import InFlight
from async_topk._deciding.paper.queues import (
    LAST_KEY,
    Keys,
    Leaders,
    RowQueue,
    keys_of,
    rows_of,
)
from async_topk._deciding.search import NO_ROWS, Batch, Search
from async_topk._types import Bools, Floats, Ints

Order = Literal["ceiling", "first value", "given"]
_MOST_AT_ONCE = 2048


class Ceiling(Protocol):
    def __call__(self, values: Floats, known: Bools) -> Floats:
        """The score that each row is taken not to exceed, given its values in the `known` columns."""


class StagedSearch(Search):
    def __init__(
        self,
        layout: Layout,
        rows: int,
        k: int,
        budget: float,
        stages: list[int],
        ceiling: Ceiling,
        order: Order,
    ) -> None:
        super().__init__(layout, rows, k, budget)
        self._columns = stages
        self._stage_of = {column: stage for stage, column in enumerate(stages)}
        self._ceiling = ceiling
        self._order = order
        self._known = np.zeros((len(stages), layout.width), np.bool_)
        for stage, column in enumerate(stages):
            self._known[stage:, layout.group_of[column]] = True
        self._batch_sizes: list[int] = layout.batch_sizes[stages].tolist()
        self._ceilings = np.full(rows, math.inf)
        self._depths = np.zeros(rows, np.int32)
        self._next_row = 0
        self._unseen = rows
        self._queues = [RowQueue() for _ in stages]
        self._leaders = [Leaders(k) for _ in range(len(stages) + 1)]
        self._best = self._leaders[-1]
        self._deepest = 0
        self._in_flight = InFlight(rows, self._batch_sizes)
        self._queued: set[int] = set()

    @property
    def done(self) -> bool:
        if self._unseen or any(len(self._peek(stage, 1)) for stage in list(self._queued)):
            return False
        return not self._is_open(self._in_flight.rows()).any()

    def open_rows(self) -> int:
        return int(self._is_open(np.flatnonzero(self._depths < len(self._columns))).sum())

    def still_wanted(self, column: int, rows: Ints) -> Bools:
        return self._is_open(rows)

    def winners(self) -> Ints:
        return rows_of(self._best.in_order()) if self.done else super().winners()

    def _choose(self, room: Ints) -> Batch | None:
        rooms: list[int] = room[self._columns].tolist()
        if rooms[0] and (self._next_row < self.rows or self._queues[0].size):
            return self._send(0, self._unseen_rows(rooms[0]))
        stages = self._by_urgency([stage for stage in self._queued if stage and rooms[stage]])
        if self.pending:
            for stage in stages:
                if len(rows := self._ready(stage, rooms[stage], forced=False)):
                    return self._send(stage, rows)
        if stages and sum(self._in_flight.requests) < 2:
            return self._send(stages[0], self._ready(stages[0], rooms[stages[0]], forced=True))
        return None

    def _unseen_rows(self, room: int) -> Ints:
        if self._queues[0].size:
            keys = self._queues[0].peek(room)
            self._queues[0].remove(np.ones(len(keys), np.bool_))
            return rows_of(keys)
        start, self._next_row = self._next_row, min(self._next_row + room, self.rows)
        return np.arange(start, self._next_row)

    def _by_urgency(self, stages: list[int]) -> list[int]:
        heads = {stage: head[0] for stage in stages if len(head := self._peek(stage, 1))}
        if self._order == "ceiling":
            return sorted(heads, key=heads.__getitem__)
        return sorted(heads, reverse=True)

    def _ready(self, stage: int, room: int, *, forced: bool) -> Ints:
        size = self._batch_sizes[stage]
        rows = rows_of(self._peek(stage, min(room, max(size, _MOST_AT_ONCE // size * size))))
        keys = self._keys(rows)
        is_open = keys < self._best.cutoff
        go = is_open & (keys <= max(self._leaders[stage].cutoff, self._leaders[self._deepest].cutoff))
        if forced:
            go[np.flatnonzero(is_open)[: 1 if go.any() else self.k]] = True
        self._queues[stage].remove(go | ~is_open)
        return rows[go]

    def _send(self, stage: int, rows: Ints) -> Batch:
        self._in_flight.add(stage, rows)
        return Batch(self._columns[stage], rows)

    def _peek(self, stage: int, count: int) -> Keys:
        """The queue's first keys, of which the very first is an open row's."""
        queue = self._queues[stage]
        while len(keys := queue.peek(count, self._keep)):
            row = int(keys[0].imag)
            if self._best.cutoff > complex(-self._ceilings[row], row):
                return keys
            queue.remove(~self._keep(queue.peek(_MOST_AT_ONCE, self._keep)))
        self._queued.discard(stage)
        return keys

    def _absorb(self, column: int, rows: Ints) -> None:
        stage = self._stage_of.get(column)
        if stage is None:
            return
        self._in_flight.remove(stage, rows)
        if not stage:
            self._unseen -= len(rows)
        depth = self._depths[rows] = stage + 1
        finished = depth == len(self._columns)
        values = self.values[rows]
        self._ceilings[rows] = (
            self.layout.scores(values) if finished else self._ceiling(values, self._known[stage])
        )
        self._leaders[depth].offer(self._keys(rows))
        if self._leaders[depth].cutoff < LAST_KEY:
            self._deepest = max(self._deepest, depth)
        if not finished:
            self._enqueue(depth, rows)

    def _take_back(self, column: int, rows: Ints) -> None:
        stage = self._stage_of[self.layout.group_of[column][0]]
        self._in_flight.remove(stage, rows)
        self._enqueue(stage, rows)

    def _enqueue(self, stage: int, rows: Ints) -> None:
        rows = rows[self._is_open(rows)]
        if not len(rows):
            return
        if stage != 1 or self._order == "ceiling":
            priorities = self._ceilings[rows]
        elif self._order == "first value":
            priorities = self.layout.scores(self.values[rows])
        else:
            priorities = np.zeros(len(rows))
        self._queues[stage].push(keys_of(priorities, rows))
        self._queued.add(stage)

    def _keys(self, rows: Ints) -> Keys:
        return keys_of(self._ceilings[rows], rows)

    def _is_open(self, rows: Ints) -> Bools:
        return self._keys(rows) < self._best.cutoff

    def _keep(self, keys: Keys) -> Bools:
        return self._is_open(rows_of(keys))

    def proven(self) -> Ints:
        return NO_ROWS


class ProvingSearch(StagedSearch):
    """For ceilings that come from declared bounds."""

    _guessed = False

    def fail(self, column: int, rows: Ints) -> None:
        self._guessed = True
        super().fail(column, rows)

    def proven(self) -> Ints:
        if self._unseen or self._guessed:
            return NO_ROWS
        if self._order != "ceiling":
            return self.winners() if self.done else NO_ROWS
        best = self._best.in_order()
        for stage in list(self._queued):
            for head in self._peek(stage, 1):
                best = best[: best.searchsorted(head)]
        if len(best) and self.pending:
            best = best[: best.searchsorted(self._keys(self._in_flight.rows()).min())]
        return rows_of(best)


class WeightlessSearch(Search):
    """Every weight is zero, so the first k rows win and nothing is read."""

    @property
    def done(self) -> bool:
        return True

    def open_rows(self) -> int:
        return 0

    def _choose(self, room: Ints) -> Batch | None:
        return None

    def _absorb(self, column: int, rows: Ints) -> None:
        """Nothing is asked for."""

    def _take_back(self, column: int, rows: Ints) -> None:
        """Nothing is asked for."""
