"""What a search may know of time. It has no clock of its own, so its driver answers for one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum


class Luck(Enum):
    """The chance that a round trip ends within the time that is estimated for it."""

    # A query takes this risk at a few cuts, and should still finish 95 times for each 100 that a gather does.
    BAD = 0.98
    USUAL = 0.5
    GOOD = 0.03


class Deadline(ABC):
    """The time that a query has left, and the time that its sources take."""

    @abstractmethod
    def seconds_left(self) -> float: ...

    @abstractmethod
    def seconds_for(self, columns: Sequence[int], rows: int, luck: Luck = Luck.BAD) -> float:
        """How long it takes to read these columns for so many rows, when all are asked for at once."""

    def fits(self, columns: Sequence[int], rows: int, luck: Luck = Luck.BAD) -> bool:
        return self.seconds_for(columns, rows, luck) < self.seconds_left()

    def rounds_left(self, columns: Sequence[int], rows: int) -> float:
        """How many such round trips fit, one after another."""
        seconds = self.seconds_for(columns, rows)
        return max(self.seconds_left(), 0.0) // seconds if seconds else math.inf
