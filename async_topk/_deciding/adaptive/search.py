"""One query: a wave of rows reads a stage of attributes, is cut, and goes on to the next.

The main wave is cut only when all its replies are in, so its course depends on the values alone and is
the one that was calibrated. While it waits for stragglers, a smaller wave of its most promising
answered rows runs ahead. That can only add finished rows, so it never lowers recall.
"""

from collections import deque

import numpy as np

from async_topk._deciding.adaptive.cut import standings, survivors
from async_topk._deciding.adaptive.plan import Plan
from async_topk._deciding.layout import Layout
from async_topk._deciding.search import FAILED, UNREAD, Batch, Search
from async_topk._types import Ints


class AdaptiveSearch(Search):
    def __init__(self, plan: Plan, knob: int, layout: Layout, rows: int, k: int, budget: float) -> None:
        super().__init__(layout, rows, k, budget)
        self._plan = plan
        self._cuts = plan.cuts(knob)
        self._stage = -1
        self._depth = 0
        self._begin(np.arange(rows))
        self._advance()

    def _begin(self, rows: Ints) -> None:
        self._stage = self._stage + 1 if len(rows) > self.k else len(self._cuts)
        columns, depths = self._plan.schedule
        last = self._stage == len(self._cuts)
        depth = len(columns) if last else depths[self._cuts[self._stage].checkpoint]
        self._rows = rows
        self._queues: dict[int, deque[Ints]] = {}
        self._lacking = 0
        for column in columns[self._depth : depth]:
            if last and not self.layout.weights[column]:
                continue
            lacking = rows[self.state[rows, column] < FAILED]
            self._lacking += len(lacking)
            self._queues[column] = deque([lacking])
        self._depth = depth

    def _advance(self) -> None:
        while not self._lacking and self._stage < len(self._cuts):
            checkpoint, margin, fill = self._cuts[self._stage]
            means, spreads = self._plan.predictor.predict(checkpoint, self.values[self._rows])
            self._begin(self._rows[survivors(standings(means, spreads, self.k), margin, self.k, fill)])

    @property
    def done(self) -> bool:
        self._advance()
        return not self._lacking

    def open_rows(self) -> int:
        return 0 if self.done else len(self._rows)

    def _choose(self, room: Ints) -> Batch | None:
        self._advance()
        for column, queue in self._queues.items():
            while queue and room[column]:
                rows = queue.popleft()
                if len(rows) > room[column]:
                    queue.appendleft(rows[room[column] :])
                    rows = rows[: room[column]]
                rows = rows[self.state[rows, column] == UNREAD]
                if len(rows):
                    return Batch(column, rows)
        return None

    def _absorb(self, column: int, rows: Ints) -> None:
        if column in self._queues:
            self._lacking -= len(rows)

    def _take_back(self, column: int, rows: Ints) -> None:
        self._queues[column].appendleft(rows)
