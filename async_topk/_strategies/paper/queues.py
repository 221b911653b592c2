"""Priority queues of rows that take and give whole batches, and the rows that are in flight.

A key is the complex number `-priority + row * 1j`. NumPy orders complex numbers by real part and then by
imaginary part, so the lowest key is the highest priority, and equal priorities go in row order.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from async_topk._search.search import NO_ROWS
from async_topk._types import Floats, Ints

Keys = NDArray[np.complex128]
Key = np.complex128

FIRST_KEY = Key(complex(-math.inf, -math.inf))
LAST_KEY = Key(complex(math.inf, math.inf))
# A queue keeps about this many keys sorted, which is more than most batches take.
_FRONT = 512
# Splitting a bucket of more bytes than this, all at once, would hold up the event loop.
_LARGEST_BUCKET = 1 << 21


def keys_of(priorities: Floats, rows: Ints) -> Keys:
    keys = np.empty(len(rows), np.complex128)
    keys.real, keys.imag = -priorities, rows
    return keys


def rows_of(keys: Keys) -> Ints:
    return keys.imag.astype(np.intp)


class RowQueue:
    """A row queue gives its lowest keys first.

    It has a sorted front, and then unsorted buckets that grow geometrically and are split in their turn.
    """

    def __init__(self) -> None:
        self.size = 0
        self._front: Keys = np.empty(0, np.complex128)
        self._buckets: list[bytearray] = []
        self._edges: list[Key] = []  # No key in a bucket is below its edge, or reaches the next one.

    def push(self, keys: Keys) -> None:
        self.size += len(keys)
        keys = np.sort(keys)
        if self._buckets:
            cuts = keys.searchsorted(self._edges).tolist()
            for bucket, start, stop in zip(self._buckets, cuts, [*cuts[1:], len(keys)], strict=True):
                if start < stop:
                    bucket += keys[start:stop].tobytes()
            keys = keys[: cuts[0]]
            if self.size * keys.itemsize > _LARGEST_BUCKET:
                self._halve_a_large_bucket()
        if len(keys):
            self._front = np.concatenate([self._front, keys])
            self._front.sort(kind="stable")
            if len(self._front) > 8 * max(_FRONT, len(keys)):
                self._spill()

    def peek(self, count: int) -> Keys:
        """The lowest keys, in order."""
        while len(self._front) < count and self._buckets:
            del self._edges[0]
            keys = np.frombuffer(self._buckets.pop(0), np.complex128)
            while len(keys) > 4 * max(_FRONT, count):
                cut = len(keys) // 4
                keys.partition(cut)
                self._edges.insert(0, keys[cut])
                self._buckets.insert(0, bytearray(keys[cut:].data))
                keys = keys[:cut]
            self._front = np.concatenate([self._front, np.sort(keys)])
        return self._front[:count]

    def drop(self, count: int) -> None:
        """Removes the lowest keys, which must have been peeked at."""
        self._front = self._front[count:]
        self.size -= count

    def _halve_a_large_bucket(self) -> None:
        for place, bucket in enumerate(self._buckets):
            if len(bucket) > _LARGEST_BUCKET:
                keys = np.frombuffer(bucket, np.complex128)
                keys.partition(cut := len(keys) // 2)
                self._buckets[place : place + 1] = bytearray(keys[:cut].data), bytearray(keys[cut:].data)
                self._edges.insert(place + 1, keys[cut])
                return

    def _spill(self) -> None:
        self._front, rest = self._front[:_FRONT], self._front[_FRONT:]
        if not self._buckets:
            self._buckets, self._edges = [bytearray()], [LAST_KEY]
        self._buckets[0] += rest.tobytes()
        self._edges[0] = rest[0]


class Leaders:
    """The k lowest keys offered so far. A key must be below `cutoff` to join them."""

    def __init__(self, k: int) -> None:
        self.cutoff = LAST_KEY
        self._k = k
        self._negated = RowQueue()

    def offer(self, keys: Keys) -> None:
        keys = keys[keys < self.cutoff]
        if len(keys):
            self._negated.push(-keys)
            excess = self._negated.size - self._k
            if excess >= 0:
                self.cutoff = -self._negated.peek(excess + 1)[-1]
                self._negated.drop(excess)

    def in_order(self) -> Keys:
        return -self._negated.peek(self._k)[::-1]


@dataclass(slots=True)
class _Lot:
    """A lot is the rows that were handed out together, of which `left` have not come back."""

    rows: Ints
    left: int


class InFlight:
    """Keeps track of the rows that were handed out and have not come back.

    `requests` holds, for each stage, the fewest requests that its rows can be travelling in.
    """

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
