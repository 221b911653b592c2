"""Learns a model from past queries, by marginal likelihood."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from async_topk._strategies.adaptive.passages.inputs import Inputs
from async_topk._strategies.adaptive.passages.model import KERNELS, Kernels, Model, ScoreScale
from async_topk._types import Floats

# On the training queries of the benchmarks, more queries, rows or steps than these saved nothing, and any
# ridge from 300 to 1,000 did as well. A lower one cost a history of eight queries up to a tenth more.
_MOST_QUERIES, _STEPS, _RIDGE = 80, 7, 600.0
# A query teaches through its most promising rows, and some that are spread over the rest.
_BEST_ROWS, _OTHER_ROWS = 40, 20
_FIRST_WEIGHT, _LEAST_WEIGHT = 0.1, 1e-3


class Lesson(NamedTuple):
    """A lesson is the rows of one past query that are learned from, with the kernels between them."""

    table: Floats
    kernels: Floats
    scores: Floats
    all_scores: Floats


def lessons_of(inputs: Sequence[Inputs], scores: Sequence[Floats]) -> list[Lesson]:
    """Rows are chosen by their inputs and not by their own scores, so the choice biases nothing."""
    normal = ScoreScale.of(scores).normal
    tables = [each.table for each in inputs[:_MOST_QUERIES]]
    gram = sum(np.einsum("if,ig->fg", table, table) for table in tables)
    links = sum(normal.forward(own) @ table for own, table in zip(scores, tables, strict=False))
    slopes = np.linalg.solve(gram + np.diag(_penalties(tables)), links)
    lessons = []
    for own_inputs, own_scores in zip(inputs[: 2 * _MOST_QUERIES], scores, strict=False):
        best, rest = np.split(np.argsort(-own_inputs.table @ slopes, kind="stable"), [_BEST_ROWS])
        spread = np.linspace(0, len(rest) - 1, min(len(rest), _OTHER_ROWS)).astype(np.intp)
        rows = np.concatenate([best, rest[spread]])
        part = own_inputs.take(rows)
        entries = Kernels(part).between(np.arange(len(rows))).reshape(KERNELS, -1)
        lessons.append(Lesson(part.table, entries, own_scores[rows], own_scores))
    return lessons


def learn(lessons: Sequence[Lesson]) -> Model:
    """Takes turns between generalised least squares for the slopes, and a step for the kernels' weights.

    The step multiplies a weight by the ratio of the two terms of its gradient, which keeps it positive.
    """
    lessons = lessons[:_MOST_QUERIES]
    scale = ScoreScale.of([lesson.all_scores for lesson in lessons])
    level = float(np.mean([scale.normal.forward(lesson.all_scores).mean() for lesson in lessons]))
    targets = [scale.normal.forward(lesson.scores) - level for lesson in lessons]
    penalties = np.diag(_penalties([lesson.table for lesson in lessons]))
    weights = np.full(KERNELS, _FIRST_WEIGHT)
    for _ in range(_STEPS):
        precisions = [
            np.linalg.inv((weights @ each.kernels).reshape(len(each.table), -1)) for each in lessons
        ]
        gram, links = penalties.copy(), np.zeros(len(penalties))
        for lesson, precision, target in zip(lessons, precisions, targets, strict=True):
            whitened = precision @ lesson.table
            gram += lesson.table.T @ whitened
            links += target @ whitened
        slopes = np.linalg.solve(gram, links).astype(np.float64)
        seen, expected = np.full((2, KERNELS), 1e-12)
        for lesson, precision, target in zip(lessons, precisions, targets, strict=True):
            errors = precision @ (target - lesson.table @ slopes)
            seen += lesson.kernels @ np.outer(errors, errors).ravel()
            expected += lesson.kernels @ precision.ravel()
        weights = np.maximum(weights * seen / expected, _LEAST_WEIGHT)
    return Model(scale, level, slopes, weights)


def _penalties(tables: Sequence[Floats]) -> Floats:
    """The ridge of each input, in proportion to its variance. One that never varies gets no slope."""
    variances = np.mean([(table**2).mean(axis=0) for table in tables], axis=0)
    return _RIDGE * np.where(variances > 1e-9, variances, 1.0)
