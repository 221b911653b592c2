"""How rows are scored, and which attributes a score needs. Nothing else reads the weights.

The paper's algorithms are the exception, since they are linear by definition.
"""

from collections.abc import Sequence

import numpy as np

from async_topk._types import Bools, Floats


class WeightedSum:
    """`needed` marks the columns that the score depends on. `linear_part` is each one's known effect."""

    def __init__(self, weights: Floats) -> None:
        self.weights = self.linear_part = weights
        self.needed: Bools = weights != 0

    def __call__(self, values: Floats) -> Floats:
        # Equal rows must tie and a row of bounds must never score under its true row, so every row is
        # summed in the same order. A matrix product does not promise that.
        totals: Floats = np.multiply(values, self.weights, order="C").sum(axis=-1)
        return totals

    def partial(self, values: Floats, columns: Sequence[int]) -> Floats:
        """What these columns of `values` add to each row's score."""
        return sum((values[:, column] * self.weights[column] for column in columns), np.zeros(len(values)))

    def best_possible(self, row: Floats, unknown: Bools, low: Floats, high: Floats) -> float:
        """The highest score of a row whose `unknown` values lie between `low` and `high`."""
        return float(self(np.where(unknown & self.needed, np.where(self.weights > 0, high, low), row)))
