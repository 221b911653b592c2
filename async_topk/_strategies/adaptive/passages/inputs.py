"""What is known of a query's rows before their scores are bought, in the form that the model takes."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from async_topk._passages import Passages
from async_topk._passages.passages import FEATURES, PROFILES
from async_topk._search.saving import integers, numbers, require
from async_topk._search.scoring import Scorer
from async_topk._strategies.regression import NormalScale, scales_from_json, scales_to_json, without_nan
from async_topk._types import Floats, Ints

# One factor is a constant, one holds the passages' vectors and one their standardised inputs.
FACTORS = PROFILES + 3
# No row counts as more standard deviations from its query's mean than this.
_MOST_DEVIATIONS = 5.0
_FEATURES_OF_A_COLUMN = 3


class Inputs(NamedTuple):
    """The inputs of a query have a row for each candidate.

    table: what the mean of a score is linear in.
    factors: the product of two rows of a factor is one way in which they are alike. The last factor holds
        the standardised inputs.
    """

    table: Floats
    factors: tuple[Floats, ...]

    def take(self, rows: Ints) -> "Inputs":
        return Inputs(self.table[rows], tuple(factor[rows] for factor in self.factors))


@dataclass(frozen=True, eq=False)
class FirstStage:
    """The first stage is the columns that are read for every row, to serve as predictors.

    Attributes:
        scales: Each column's distribution in history.
        medians: What stands in for a value that is NaN.
        uses_order: Whether the caller's order is an input. Where history was sorted by one of the columns,
            it is not: that column says the same, and still does if the candidates come in another order.
    """

    columns: tuple[int, ...]
    scales: tuple[NormalScale, ...]
    medians: Floats
    uses_order: bool

    @property
    def width(self) -> int:
        """The number of columns in a table of inputs."""
        return 2 * (FEATURES + 2 + _FEATURES_OF_A_COLUMN * len(self.columns))

    def inputs(self, passages: Passages, values: Floats, scorer: Scorer, places: Ints) -> Inputs:
        """`places` holds each row's place in the caller's list."""
        order = np.log1p(places) if self.uses_order else np.zeros(len(places))
        known = without_nan(values[:, self.columns], self.medians)
        listed = [passages.features, order, _standardised(scorer.partial(values, self.columns))]
        for cells, scale in zip(known.T, self.scales, strict=True):
            # None of these is thrown far by a retriever whose scores change their scale.
            ranks = _mid_ranks(cells)
            listed += [scale.forward(cells), np.log1p(ranks), np.log(len(ranks) - ranks)]
        features: Floats = np.column_stack(listed)
        features -= features.mean(axis=0)
        standardised = _standardised(features)
        profiles = passages.profiles.astype(np.float64)
        profiles -= profiles.mean(axis=0)
        factors = (
            np.ones((len(places), 1)),
            *profiles.transpose(1, 0, 2),
            passages.vectors.astype(np.float64),
            standardised / np.sqrt(features.shape[1]),
        )
        return Inputs(np.hstack([features, standardised]), factors)

    def to_json(self) -> dict[str, Any]:
        return {
            "columns": list(self.columns),
            "scales": scales_to_json(self.scales),
            "medians": self.medians.tolist(),
            "uses_order": self.uses_order,
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any], width: int) -> Self:
        columns = integers(saved, "columns", 0, width)
        scales = scales_from_json(saved["scales"], len(columns))
        require(len(set(columns)) == len(columns) == len(scales), "columns")
        require(type(saved["uses_order"]) is bool, "uses_order")
        return cls(
            columns, scales, numbers(saved["medians"], "medians", (len(columns),)), saved["uses_order"]
        )


def _standardised(features: Floats) -> Floats:
    centred = features - features.mean(axis=0)
    # The floor keeps the rounding errors of a constant feature from being blown up.
    spreads = np.maximum(centred.std(axis=0), 1e-9 * np.abs(features).max(axis=0) + 1e-9)
    standardised: Floats = np.clip(centred / spreads, -_MOST_DEVIATIONS, _MOST_DEVIATIONS)
    return standardised


def _mid_ranks(cells: Floats) -> Floats:
    """Each value's rank from 0 for the lowest. Equal values share the mean of their ranks."""
    ordered = np.sort(cells)
    ranks: Floats = (np.searchsorted(ordered, cells) + np.searchsorted(ordered, cells, "right") - 1) / 2
    return ranks
