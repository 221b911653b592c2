"""The rows that have been handed out and not yet come back."""

import itertools
from dataclasses import dataclass

import numpy as np

from async_topk._deciding.search import NO_ROWS
from async_topk._types import Ints


@dataclass(slots=True)
class _Lot:
    rows: Ints
    left: int


class InFlight:
    """`requests` holds, per stage, the fewest requests that its rows can be travelling in."""

    def __init__(self, rows: int, batch_sizes: list[int]) -> None:
        self.requests = [0] * len(batch_sizes)
        self._batch_sizes = batch_sizes
        self._lots: dict[int, _Lot] = {}
        self._lot_of = np.zeros(rows, np.int32)
        self._numbers = itertools.count(1)

    def add(self, stage: int, rows: Ints) -> None:
        number = self._lot_of[rows] = next(self._numbers)
        self._lots[number] = _Lot(rows, len(rows))
        self.requests[stage] += self._requests_for(stage, len(rows))

    def remove(self, stage: int, rows: Ints) -> None:
        numbers = self._lot_of[rows]
        self._lot_of[rows] = 0
        while len(numbers):
            number, others = int(numbers[0]), numbers[numbers != numbers[0]]
            lot = self._lots[number]
            self.requests[stage] -= self._requests_for(stage, lot.left)
            lot.left -= len(numbers) - len(others)
            self.requests[stage] += self._requests_for(stage, lot.left)
            if not lot.left:
                del self._lots[number]
            numbers = others

    def rows(self) -> Ints:
        parts = [lot.rows[self._lot_of[lot.rows] == number] for number, lot in self._lots.items()]
        return np.concatenate(parts) if parts else NO_ROWS

    def _requests_for(self, stage: int, rows: int) -> int:
        return -(-rows // self._batch_sizes[stage])
