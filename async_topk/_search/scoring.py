"""How rows are scored, and which attributes a score needs. Nothing else reads the weights.

The paper's algorithms are the exception, since they are linear by definition.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType

import numpy as np

from async_topk._categories import Categories
from async_topk._errors import ArgumentError
from async_topk._types import Bools, Floats


class Scorer(ABC):
    """Gives each row of a matrix its score.

    needed: the columns that the score depends on.
    linear_part: each column's known effect on the score, which for a model is none.
    categories: by column, those of each attribute that a model takes as a category.
    slow: whether a call may take long, so that it must not be made on the event loop.
    """

    needed: Bools
    linear_part: Floats
    categories: Mapping[int, Categories] = MappingProxyType({})
    linear = False
    slow = True

    @abstractmethod
    def __call__(self, values: Floats) -> Floats: ...

    def estimate(self, values: Floats) -> Floats:
        """For rows that hold guesses, at which a model may be undefined. Those get the lowest score."""
        return self(values)

    def with_all_trees(self, values: Floats) -> Floats | None:
        """For the file of a model that stopped early, the scores that release 0.1 fitted strategies to."""
        return None

    def possible_value(self, column: int, guess: float) -> float:
        """The guess itself, or a category in its place if the column holds those."""
        return self.categories[column].nearest(guess) if column in self.categories else guess

    @property
    def weights(self) -> Floats:
        raise ArgumentError(
            "MPro, UB and PR need a score that is a weighted sum; with score=, use Adaptive or Cascade, "
            "or no strategy for an exact answer"
        )

    def partial(self, values: Floats, columns: Sequence[int]) -> Floats:
        """What these columns of `values` are known to add to each row's score."""
        terms = (values[:, column] * effect for column in columns if (effect := self.linear_part[column]))
        return sum(terms, np.zeros(len(values)))

    def terms(self, values: Floats) -> Floats:
        """What each value is known to add to its row's score."""
        return values * self.linear_part

    def best_possible(self, row: Floats, unknown: Bools, low: Floats, high: Floats) -> float:
        """The highest score of a row whose `unknown` values lie between `low` and `high`."""
        return np.inf


class WeightedSum(Scorer):
    """Scores a row by the sum of its values, each times its attribute's weight."""

    linear = True
    slow = False

    def __init__(self, weights: Floats) -> None:
        self.linear_part = weights
        self.needed = weights != 0

    def __call__(self, values: Floats) -> Floats:
        # Equal rows must tie and a row of bounds must never score under its true row, so every row is
        # summed in the same order. A matrix product does not promise that.
        totals: Floats = np.multiply(values, self.linear_part, order="C").sum(axis=-1)
        return totals

    @property
    def weights(self) -> Floats:
        return self.linear_part

    def best_possible(self, row: Floats, unknown: Bools, low: Floats, high: Floats) -> float:
        return float(self(np.where(unknown & self.needed, np.where(self.weights > 0, high, low), row)))
