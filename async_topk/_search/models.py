"""Scores by the user's own model or function."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from async_topk._errors import ArgumentError, ScoreError
from async_topk._search.scoring import Scorer
from async_topk._source import describe
from async_topk._types import Floats


class ModelScorer(Scorer):
    def __init__(self, score: Any, names: Sequence[str]) -> None:
        if not callable(score):
            raise ArgumentError(f"score must be a function of a matrix, not {type(score).__name__}")
        self._predict = score
        self.needed = np.ones(len(names), np.bool_)
        self.linear_part = np.zeros(len(names))

    def __call__(self, values: Floats) -> Floats:
        if not len(values):
            return np.empty(0)
        try:
            scores = np.array(self._predict(values.copy()), np.float64)
        except Exception as error:
            raise ScoreError(f"the score function failed: {describe(error)}") from error
        if scores.shape not in ((len(values),), (len(values), 1)):
            raise ScoreError(f"the score function gave shape {scores.shape} for {len(values)} candidates")
        if not np.isfinite(scores).all():
            raise ScoreError("the score function gave NaN or an infinite score")
        return scores.ravel()
