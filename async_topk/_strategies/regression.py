"""The pieces that fitted strategies predict with: normal scores, piecewise linear features and imputation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr, ndtri

from async_topk._search.saving import integers, numbers, require
from async_topk._types import Floats, Ints

STRAIGHT = float(np.finfo(np.float64).min)

_BEND_QUANTILES = (0.3, 0.7, 0.93)
_LEVELS: Floats = ndtr(np.linspace(-4, 4, 129))
_IMPUTER_BENDS = 5
_IMPUTER_RIDGE = 3e-3


@dataclass(frozen=True, eq=False)
class NormalScale:
    """A normal scale maps values to normal scores through the quantiles of history, and back.

    No increasing map of the values changes their normal scores, so logits and probabilities look alike.
    """

    values: Floats
    scores: Floats

    @classmethod
    def of(cls, sample: Floats) -> Self:
        ordered = np.sort(sample)
        values = np.unique(ordered[(_LEVELS * len(ordered)).astype(np.intp)])
        # The slope between values that are closer than this would overflow.
        values = values[np.diff(values, prepend=-np.inf) > 1e-300]
        mid_ranks = (np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")) / 2
        return cls(values, ndtri(mid_ranks / len(ordered)))

    def forward(self, values: Floats) -> Floats:
        return np.interp(values, *self._extended)

    def back(self, scores: Floats) -> Floats:
        return np.interp(scores, self.scores, self.values)

    @cached_property
    def _extended(self) -> tuple[Floats, Floats]:
        """Values beyond all of history keep their order, and lie at most two units further out."""
        reach, steps = np.ptp(self.values) * np.array([1.0, 1e3]), np.array([1.0, 2.0])
        return (
            (
                np.concatenate([self.values[0] - reach[::-1], self.values, self.values[-1] + reach]),
                np.concatenate([self.scores[0] - steps[::-1], self.scores, self.scores[-1] + steps]),
            )
            if reach[0]
            else (self.values, self.scores)
        )


def scales_to_json(scales: Sequence[NormalScale]) -> list[list[list[float]]]:
    return [[scale.values.tolist(), scale.scores.tolist()] for scale in scales]


def scales_from_json(saved: Any, count: int) -> tuple[NormalScale, ...]:
    scales = tuple(NormalScale(*numbers(each, "scales")) for each in saved)
    require(len(scales) in (0, count), "scales")
    require(
        all(each.values.ndim == 1 and (np.diff([each.values, each.scores]) > 0).all() for each in scales),
        "scales",
    )
    return scales


def medians(values: Floats) -> Floats:
    """For each column, the middle one of its values that are not NaN, or else 0."""
    places = (np.count_nonzero(~np.isnan(values), axis=0) - 1) // 2
    middle: Floats = np.nan_to_num(np.sort(values, axis=0)[places, np.arange(values.shape[1])])
    return middle


def without_nan(values: Floats, stand_ins: Floats) -> Floats:
    lacking = np.isnan(values)
    return np.where(lacking, stand_ins, values) if lacking.any() else values


def bent_features(values: Floats, order: Sequence[int], most_bent: int) -> tuple[Ints, Floats, Ints]:
    """Feature i is `max(value of columns[i], knots[i])`. The first n of `order` have `widths[n]` features."""
    columns: list[int] = []
    knots: list[float] = []
    widths = [0]
    for place, column in enumerate(order):
        cells = values[:, column]
        own = [STRAIGHT]
        if place < most_bent:
            bends = np.unique(np.quantile(cells, _BEND_QUANTILES))
            own += bends[(bends > cells.min()) & (bends < cells.max())].tolist()
        knots += own
        columns += [column] * len(own)
        widths.append(len(columns))
    return np.array(columns, np.intp), np.array(knots), np.array(widths, np.intp)


class _Step(NamedTuple):
    """A step is the regression of the unread columns on the first `width` features."""

    width: int
    unread: Ints
    slopes: Floats
    intercepts: Floats
    residual_factor: Floats


@dataclass(frozen=True, eq=False)
class Imputer:
    """An imputer fills unread values with their conditional means, given the first columns of one order.

    `columns` and `knots` are `bent_features` of the whole order. `factor` is the Cholesky factor of their
    covariance, which holds the regression on every prefix. The other arrays have an entry for each column.
    """

    columns: Ints
    knots: Floats
    centres: Floats
    factor: Floats
    lowest: Floats
    typical: Floats
    highest: Floats
    _steps: dict[int, _Step] = field(default_factory=dict, init=False)

    @classmethod
    def learn(
        cls, values: Floats, order: Sequence[int], centred: Callable[[Floats], Floats] | None = None
    ) -> Self:
        """`values` has no NaN. `centred` takes off each query's own means, where those do not matter."""
        columns, knots, _ = bent_features(values, order, _IMPUTER_BENDS)
        features = np.maximum(values[:, columns], knots)
        centres = features.mean(axis=0)
        features = features - centres if centred is None else centred(features)
        scales = np.abs(features).max(axis=0)
        varies = scales > 1e-12 * np.abs(centres)
        features /= np.where(varies, scales, np.inf)
        covariance = features.T @ features / len(features)
        ridge = (_IMPUTER_RIDGE + len(columns) / len(features) / 10) * np.diag(covariance) + 1e-18
        factor = np.linalg.cholesky(covariance + np.diag(ridge)) * np.where(varies, scales, 1)[:, None]
        # Short numbers keep a saved strategy small.
        factor = np.array([float(f"{cell:.6g}") for cell in factor.flat]).reshape(factor.shape)
        return cls(columns, knots, centres, factor, values.min(axis=0), medians(values), values.max(axis=0))

    def with_categories(self, columns: list[int]) -> Self:
        """A copy that guesses one category that occurs for each of these columns, which have no mean."""
        lowest, highest = self.lowest.copy(), self.highest.copy()
        lowest[columns] = highest[columns] = self.typical[columns]
        return replace(self, lowest=lowest, highest=highest)

    @property
    def order(self) -> list[int]:
        listed: list[int] = self.columns[self.knots == STRAIGHT].tolist()
        return listed

    def features(self, values: Floats, depth: int) -> Floats:
        columns = self.columns[: self._step(depth).width]
        cells = without_nan(values.take(columns, axis=1), self.typical[columns])
        return np.maximum(cells, self.knots[: len(columns)], out=cells)

    def fill(self, values: Floats, depth: int, features: Floats | None = None) -> Floats:
        """A copy of `values` with a guess for every column of the order after the first `depth`."""
        step = self._step(depth)
        features = self.features(values, depth) if features is None else features
        filled = values.copy()
        filled[:, step.unread] = features @ step.slopes + step.intercepts
        return filled

    def within_range(self, filled: Floats, depth: int) -> Floats:
        """Keeps guesses to the range of history, outside which a model may be undefined."""
        unread = self._step(depth).unread
        filled[..., unread] = filled[..., unread].clip(self.lowest[unread], self.highest[unread])
        return filled

    def spread(self, depth: int, effects: Floats) -> float:
        """The standard deviation that is left in `values @ effects`."""
        step = self._step(depth)
        return float(np.linalg.norm(effects[step.unread] @ step.residual_factor))

    def to_json(self) -> dict[str, Any]:
        lists = {name: getattr(self, name).tolist() for name in _SAVED}
        return lists | {"factor": self.factor[np.tril_indices(len(self.factor))].tolist()}

    @classmethod
    def from_json(cls, saved: dict[str, Any], width: int) -> Self:
        columns = np.array(integers(saved, "columns", 0, width), np.intp)
        knots, centres = (numbers(saved[name], name, columns.shape) for name in _SAVED[1:3])
        factor = np.zeros((len(columns), len(columns)))
        factor[np.tril_indices(len(columns))] = numbers(saved["factor"], "factor")
        require((np.diag(factor) > 0).all(), "factor")
        return cls(columns, knots, centres, factor, *(numbers(saved[n], n, (width,)) for n in _SAVED[3:]))

    def _step(self, depth: int) -> _Step:
        if depth not in self._steps:
            straight = np.flatnonzero(self.knots == STRAIGHT)
            width, targets = int(np.append(straight, len(self.knots))[depth]), straight[depth:]
            known, links = self.factor[:width, :width], self.factor[targets, :width]
            slopes = solve_triangular(known, links.T, trans="T", lower=True) if links.size else links.T
            intercepts = self.centres[targets] - self.centres[:width] @ slopes
            self._steps[depth] = _Step(
                width, self.columns[targets], slopes, intercepts, self.factor[targets, width:]
            )
        return self._steps[depth]


_SAVED = ("columns", "knots", "centres", "lowest", "typical", "highest")
