"""What a search may know of time. It has no clock of its own, so its driver answers for one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum


class Quantile(Enum):
    """A quantile is the chance that a round trip ends within the time that is estimated for it."""

    # Two round trips are seldom both slow, so a sum of such times is exceeded far less often than one is.
    TAIL = 0.95
    MEDIAN = 0.5
    LOW = 0.03


class Deadline(ABC):
    """A deadline knows the time that a query has left, and the time that its sources take."""

    @property
    @abstractmethod
    def is_measured(self) -> bool:
        """False while no source has been timed, so that all times are cautious guesses."""

    @abstractmethod
    def seconds_left(self) -> float: ...

    @abstractmethod
    def seconds_for(self, columns: Sequence[int], rows: int, quantile: Quantile = Quantile.TAIL) -> float:
        """How long it takes to read these columns for so many rows, when all are asked for at once."""

    def fits(self, columns: Sequence[int], rows: int, quantile: Quantile = Quantile.TAIL) -> bool:
        return self.seconds_for(columns, rows, quantile) < self.seconds_left()

    def rounds_left(self, columns: Sequence[int], rows: int) -> float:
        """How many such round trips fit, one after another."""
        seconds = self.seconds_for(columns, rows)
        return max(self.seconds_left(), 0.0) // seconds if seconds else math.inf
