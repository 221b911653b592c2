"""Gives a search the scores of a model or a function."""

import os
import threading
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from async_topk._categories import is_digest, value_of
from async_topk._errors import ScoreError
from async_topk._loop_thread import in_new_thread
from async_topk._search.models.checking import is_model, matched, with_unused_blank
from async_topk._search.scoring import Scorer
from async_topk._source import describe
from async_topk._types import Floats

# OpenMP keeps a pool of workers for each thread that has used it. A fork copies the pool without its workers,
# so the thread that forked would wait for them for ever. It therefore leaves models to a new thread.
_forked_threads: set[int] = set()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _forked_threads.add(threading.get_native_id()))


class ModelScorer(Scorer):
    """Scores rows by a model, whose features are matched to the attributes, or by a function."""

    def __init__(self, score: Any, names: Sequence[str]) -> None:
        self._is_model = is_model(score)
        match = partial(matched, score, names)
        # The check starts no pool of OpenMP's in this thread, which may yet fork.
        self._call, self._columns = in_new_thread(match) if self._is_model else match()
        features = self._call.features
        self._names = names
        self.linear_part = np.zeros(len(names))
        self.needed = np.zeros(len(names), np.bool_)
        self.needed[self._columns if features.used is None else self._columns[features.used]] = True
        self.categories = {int(self._columns[place]): own for place, own in features.categories.items()}

    def __call__(self, values: Floats) -> Floats:
        scores = self._scores(values)
        if not np.isfinite(scores).all():
            raise ScoreError("the score function gave NaN or an infinite score")
        return scores

    def estimate(self, values: Floats) -> Floats:
        scores = self._scores(self._with_categories(values))
        finite = np.isfinite(scores)
        if finite.all():
            return scores
        if not finite.any():
            raise ScoreError("the score function gave NaN or an infinite score")
        return np.where(finite, scores, scores[finite].min())

    def with_all_trees(self, values: Floats) -> Floats | None:
        if self._call.with_all_trees is None:
            return None
        return np.array(self._call.with_all_trees(values.take(self._columns, axis=1)), np.float64)

    def _with_categories(self, values: Floats) -> Floats:
        """The rows, with the nearest category in place of each guess that lies between categories."""
        if self.categories:
            values = values.copy()
        for column, categories in self.categories.items():
            distinct, places = np.unique(values[:, column], return_inverse=True)
            nearest = [each if _may_be_true(each) else categories.nearest(each) for each in distinct.tolist()]
            values[:, column] = np.array(nearest)[places]
        return values

    def _scores(self, values: Floats) -> Floats:
        if not len(values):
            return np.empty(0)
        self._refuse_lost_texts(values)
        rows = with_unused_blank(values.take(self._columns, axis=1), self._call.features)
        predict = partial(self._call.predict, rows)
        if self._is_model and threading.get_native_id() in _forked_threads:
            predict = partial(in_new_thread, predict)
        try:
            scores = np.array(predict(), np.float64)
        except Exception as error:
            raise ScoreError(f"the score function failed: {describe(error)}") from error
        if scores.shape not in ((len(values),), (len(values), 1)):
            raise ScoreError(f"the score function gave shape {scores.shape} for {len(values)} candidates")
        return scores.ravel()

    def _refuse_lost_texts(self, values: Floats) -> None:
        for column in self.categories:
            digests = set(values[is_digest(values[:, column]), column].tolist())
            if self.needed[column] and not all(isinstance(value_of(each), str) for each in digests):
                raise ScoreError(
                    f"the categories of attribute {self._names[column]!r} were read by another process; "
                    "pass on the History itself, and not its matrices"
                )


def _may_be_true(number: float) -> bool:
    """Whether this may be a category that was read, though the model does not know it."""
    return number.is_integer() and not is_digest(np.array(number))
