"""A set of rows on its way from one checkpoint to another."""

from collections import deque
from collections.abc import Container, Sequence

import numpy as np

from async_topk._search.search import FAILED, UNREAD, Batch, Search
from async_topk._types import Bools, Ints

ROWS_AT_ONCE = 1 << 15


class Cohort:
    """A cohort's `rows`, in order, compete for k places at checkpoint `stop` once they have read `columns`.

    `queue` holds them in the order to ask, with any padding that fills their last request.
    `touched` holds the columns of which any cell has been asked for.
    """

    def __init__(
        self,
        search: Search,
        rows: Ints,
        queue: Ints,
        k: int,
        columns: Sequence[int],
        stop: int,
        touched: Container[int],
    ) -> None:
        self.rows, self.queue, self.k, self.columns, self.stop = rows, queue, k, columns, stop
        self.holds: Bools = np.zeros(search.rows, np.bool_)
        self.holds[queue] = True
        self.lacking = 0
        self._state = search.state
        self._touched = touched
        self._waits_for = set(columns)
        self._queues: dict[int, deque[Ints]] = {}
        self._held_back: list[Batch] = []
        for column in columns:
            if column not in touched:
                self.lacking += len(queue)
                self._queues[column] = deque([queue])
            else:
                states = search.state[:, column][queue]
                self.lacking += int(np.count_nonzero(states < FAILED))
                self._queues[column] = deque([queue[states == UNREAD]])
        # The cells that were lacking at the start, or when rows last ran ahead.
        self.last_look = min(self.lacking, 2 * ROWS_AT_ONCE)
        self.just_asked = False

    def take(self, room: Ints) -> Batch | None:
        batch, emptied = None, []
        for column, parts in self._queues.items():
            while batch is None and parts and (most := room[column]):
                rows = parts.popleft()
                if len(rows) > most:
                    parts.appendleft(rows[most:])
                    rows = rows[:most]
                # The request for another column may have brought these cells along.
                if column in self._touched:
                    rows = rows[self._state[:, column][rows] == UNREAD]
                if len(rows):
                    self.just_asked, batch = True, Batch(column, rows)
            if not parts:
                emptied.append(column)
            if batch is not None:
                break
        for column in emptied:
            del self._queues[column]
        return batch

    def hold_back(self, column: int, count: int) -> None:
        """Asks for only the first `count` rows of a column, until `release`."""
        if parts := self._queues.get(column):
            rows = parts.pop()
            parts.append(rows[:count])
            self._held_back.append(Batch(column, rows[count:]))

    def release(self) -> None:
        """Lets the rows that were held back follow, once all the others have been asked for."""
        if self._held_back and not self._queues:
            self._queues = {column: deque([rows]) for column, rows in self._held_back}
            self._held_back = []

    def put_back(self, column: int, rows: Ints) -> None:
        if column in self._waits_for:
            self._queues.setdefault(column, deque()).appendleft(rows[self.holds[rows]])

    def count_in(self, column: int, rows: Ints) -> None:
        if column in self._waits_for:
            self.just_asked = False
            self.lacking -= int(np.count_nonzero(self.holds[rows]))

    def answered(self, rows: Ints) -> Bools:
        answered = np.ones(len(rows), np.bool_)
        for column in self.columns:
            answered &= self._state[:, column][rows] >= FAILED
        return answered
