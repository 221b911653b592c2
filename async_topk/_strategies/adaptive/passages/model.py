"""The Gaussian process over one query's scores, and the scale that it works on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from async_topk._search.saving import numbers, require
from async_topk._strategies.adaptive.passages.inputs import FACTORS, Inputs
from async_topk._strategies.regression import NormalScale, scales_from_json, scales_to_json
from async_topk._types import Floats, Ints

# After a kernel for each factor come one for the distance between two rows' inputs, and one for noise.
KERNELS = FACTORS + 2
_LEVEL, _VECTORS, _STANDARDISED, _DISTANCE = 0, FACTORS - 2, FACTORS - 1, FACTORS
# A score is a grade if this share of history's rows have it, and they are not all of one query.
_LEAST_GRADE_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class ScoreScale:
    """A score scale maps scores to normal scores, and knows the grades at which many rows tie.

    A grade stands for a stretch of normal scores. `edges` holds the lower and the upper end of each.
    """

    normal: NormalScale
    grades: Floats
    edges: Floats

    @classmethod
    def of(cls, by_query: Sequence[Floats]) -> Self:
        scores = np.concatenate(by_query)
        values, counts = np.unique(scores, return_counts=True)
        queries = np.unique(np.concatenate([np.unique(own) for own in by_query]), return_counts=True)[1]
        is_grade = (counts >= _LEAST_GRADE_SHARE * len(scores)) & (queries > 1)
        shares = np.column_stack([np.cumsum(counts) - counts, np.cumsum(counts)])[is_grade] / len(scores)
        return cls(NormalScale.of(scores), values[is_grade], ndtri(np.clip(shares, 1e-9, 1 - 1e-9)))

    def stretch(self, score: float) -> tuple[float, float]:
        """The normal score that it takes to reach this score, and the one that it takes to beat it."""
        (grade,) = np.nonzero(self.grades == score)
        if len(grade):
            return float(self.edges[grade[0], 0]), float(self.edges[grade[0], 1])
        normal = float(self.normal.forward(np.array(score)))
        return normal, normal


@dataclass(frozen=True, eq=False)
class Model:
    """A model is what history taught of the scores: their mean given the inputs, and their covariance."""

    scale: ScoreScale
    level: float
    slopes: Floats
    kernel_weights: Floats

    def to_json(self) -> dict[str, Any]:
        return {
            "score_scale": scales_to_json([self.scale.normal]),
            "grades": np.column_stack([self.scale.grades, self.scale.edges]).tolist(),
            "level": self.level,
            "slopes": self.slopes.tolist(),
            "kernel_weights": self.kernel_weights.tolist(),
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any], inputs: int) -> Self:
        (normal,) = scales_from_json(saved["score_scale"], 1)
        grades = numbers(saved["grades"], "grades").reshape(-1, 3)
        weights = numbers(saved["kernel_weights"], "kernel_weights", (KERNELS,))
        require((weights > 0).all(), "kernel_weights")
        level, slopes = numbers(saved["level"], "level", ()), numbers(saved["slopes"], "slopes", (inputs,))
        return cls(ScoreScale(normal, grades[:, 0], grades[:, 1:]), float(level), slopes, weights)


class Kernels:
    """The kernels of a query are the ways in which its rows can be alike."""

    def __init__(self, inputs: Inputs) -> None:
        self._factors = inputs.factors
        self.diagonals: Floats = np.ones((KERNELS, len(inputs.table)))
        self.diagonals[:FACTORS] = [np.einsum("if,if->i", factor, factor) for factor in inputs.factors]
        # What a vector leaves out of its passage is that passage's alone.
        self.diagonals[_VECTORS] = np.maximum(self.diagonals[_VECTORS], 1)

    def between(self, rows: Ints) -> Floats:
        """Each kernel's entries between these rows and all rows."""
        entries = np.zeros((KERNELS, len(rows), self.diagonals.shape[1]))
        for kernel, factor in enumerate(self._factors):
            # A matrix product would wake a pool of threads, which then spin for longer than the query takes.
            np.einsum("if,jf->ij", factor[rows], factor, out=entries[kernel])
        squares = self.diagonals[_STANDARDISED]
        entries[_DISTANCE] = np.exp(entries[_STANDARDISED] - (squares[rows, None] + squares) / 2)
        entries[:, np.arange(len(rows)), rows] = self.diagonals[:, rows]
        return entries


class Prior:
    """A prior is a model's view of one query before any score is bought.

    `shared_variance` is the part of each variance that moves all rows alike.
    """

    def __init__(self, model: Model, inputs: Inputs) -> None:
        self.scale = model.scale
        self._kernels, self._weights = Kernels(inputs), model.kernel_weights
        self.means: Floats = model.level + np.einsum("if,f->i", inputs.table, model.slopes)
        self.variances: Floats = np.einsum("k,ki->i", self._weights, self._kernels.diagonals)
        self.shared_variance = float(model.kernel_weights[_LEVEL])
        self._covariances: dict[int, Floats] = {}

    def covariances(self, rows: Ints) -> Floats:
        """Between these rows and all rows. A fit asks for the same rows at every knob, so they are kept."""
        if new := [row for row in rows.tolist() if row not in self._covariances]:
            entries = np.einsum("k,kij->ij", self._weights, self._kernels.between(np.array(new)))
            self._covariances.update(zip(new, entries, strict=True))
        return np.array([self._covariances[row] for row in rows.tolist()])
