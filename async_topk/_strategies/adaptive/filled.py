"""Predicts a score by filling in a row's unread values and scoring that, as a model or new weights need."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from async_topk._search.saving import numbers, require
from async_topk._search.scoring import Scorer
from async_topk._strategies.adaptive.predictor import LEAST_SPREAD, fit_shrunk, ridge
from async_topk._strategies.adaptive.schedule import Schedule
from async_topk._strategies.adaptive.training_set import TrainingSet
from async_topk._strategies.regression import Imputer, NormalScale, scales_from_json, scales_to_json
from async_topk._types import Floats

# The model's score of the guesses is already a good prediction, so the correction to it is kept small.
_CORRECTION_RIDGE = 0.03
# Before this share of a row's price is paid, cohorts are too large to score each row twice.
_SHAKEN_FROM = 0.03
# A row's inputs are the imputer's features and then these three: the mean of its scores over the shakes, the
# range of those scores, and a constant.
_MEAN_SCORE, _SCORE_RANGE, _CONSTANT = _ADDED_INPUTS = (-3, -2, -1)


@dataclass(frozen=True, eq=False)
class FilledPredictor:
    """Predicts each row's score, and its spread, from the score of the row with guesses filled in.

    Each tuple has an entry for each checkpoint.

    shakes: offsets to the guessed values. A row is scored once with each, which smooths a tree's steps.
    slopes: a row for the score and one for the spread, over the imputer's features, the mean and the
        range of those scores, and 1. Under a weighted sum, the spread is a multiple of the imputer's own.
    score_scale: if there is one, predictions are normal scores.
    """

    imputer: Imputer
    depths: tuple[int, ...]
    shakes: tuple[Floats, ...]
    slopes: tuple[Floats, ...] = ()
    floors: tuple[float, ...] = ()
    score_scale: NormalScale | None = None

    @property
    def typical_values(self) -> Floats:
        return self.imputer.typical

    def predict(self, checkpoint: int, values: Floats, scorer: Scorer) -> tuple[Floats, Floats]:
        means, spreads = self.slopes[checkpoint] @ self.inputs(checkpoint, values, scorer).T
        return means, np.maximum(spreads, self.floors[checkpoint]) * self.unit(checkpoint, scorer)

    def unit(self, checkpoint: int, scorer: Scorer) -> float:
        if not scorer.linear:
            return 1.0
        spread, effects = self.imputer.spread, scorer.linear_part
        return spread(self.depths[checkpoint], effects) + 1e-6 * (spread(0, effects) or 1)

    def inputs(self, checkpoint: int, values: Floats, scorer: Scorer) -> Floats:
        depth, shakes = self.depths[checkpoint], self.shakes[checkpoint]
        features = self.imputer.features(values, depth)
        filled = self.imputer.fill(values, depth, features)
        if not scorer.linear:
            filled = self.imputer.within_range(filled + shakes[:, None], depth).reshape(-1, values.shape[1])
        scores = scorer.estimate(filled).reshape(len(shakes), -1)
        scores = self.score_scale.forward(scores) if self.score_scale else scores
        inputs = np.ones((len(values), features.shape[1] + len(_ADDED_INPUTS)))
        inputs[:, :_MEAN_SCORE] = features
        inputs[:, _MEAN_SCORE] = scores.mean(axis=0)
        inputs[:, _SCORE_RANGE] = 0 if scorer.linear else np.ptp(scores, axis=0)
        return inputs

    def to_json(self) -> dict[str, Any]:
        return {
            "imputer": self.imputer.to_json(),
            "shakes": [each.tolist() for each in self.shakes],
            "slopes": [each.tolist() for each in self.slopes],
            "floors": list(self.floors),
            "scales": scales_to_json([self.score_scale] if self.score_scale else []),
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any], schedule: Schedule, width: int) -> Self:
        imputer, depths = Imputer.from_json(saved["imputer"], width), schedule.depths
        require(imputer.order == list(schedule.columns), "imputer")
        shakes, slopes = [], []
        for depth, shake, slope in zip(depths, saved["shakes"], saved["slopes"], strict=True):
            inputs = imputer.features(np.zeros((1, width)), depth).shape[1] + len(_ADDED_INPUTS)
            shakes.append(numbers(shake, "shakes", (len(shake), width)))
            slopes.append(numbers(slope, "slopes", (2, inputs)))
        floors = numbers(saved["floors"], "floors", (len(depths),))
        require((floors > 0).all(), "floors")
        scale = next(iter(scales_from_json(saved["scales"], 1)), None)
        return cls(imputer, depths, tuple(shakes), tuple(slopes), tuple(floors.tolist()), scale)


def learn_filled(
    queries: TrainingSet, schedule: Schedule, spent: list[float], scale: NormalScale | None
) -> tuple[FilledPredictor, list[tuple[Floats, Floats]]]:
    """Learns a predictor. It also gives the predictions for the training rows, which are slow to repeat."""
    scorer = queries.queries[0].layout.scorer
    imputer = Imputer.learn(queries.winsorized, schedule.columns, queries.centred if scorer.linear else None)
    imputer = imputer.with_categories(list(scorer.categories))
    scores = scale.forward(queries.scores) if scale else queries.scores
    shakes = []
    for depth, share in zip(schedule.depths, spent, strict=True):
        if scorer.linear or share < _SHAKEN_FROM:
            shakes.append(np.zeros((1, len(imputer.typical))))
        else:
            shakes.append(_shakes(imputer, depth, queries))
    predictor = FilledPredictor(imputer, schedule.depths, tuple(shakes), score_scale=scale)
    slopes, floors, predictions = [], [], []
    for checkpoint in range(len(schedule.depths)):
        scorers = [query.layout.scorer for query in queries.queries]
        parts = zip(queries.parts, scorers, strict=True) if scorer.linear else [(slice(None), scorer)]
        inputs = np.vstack([predictor.inputs(checkpoint, queries.values[part], own) for part, own in parts])
        units = np.repeat([predictor.unit(checkpoint, own) for own in scorers], queries.sizes)
        slope, floor = _regression(queries, inputs, scores, units, corrects=not scorer.linear)
        slopes.append(slope)
        floors.append(floor)
        predictions.append((inputs @ slope[0], np.maximum(inputs @ slope[1], floor) * units))
    return replace(predictor, slopes=tuple(slopes), floors=tuple(floors)), predictions


def _shakes(imputer: Imputer, depth: int, queries: TrainingSet) -> Floats:
    """Two offsets to the guesses, one that tends to raise a score and one that tends to lower it.

    Both start from each guess's mean error among the best rows, and step away by its mean absolute error.
    """
    best = queries.ranks(queries.scores) < 3 * queries.k
    values = queries.winsorized[best]
    errors = values - imputer.fill(values, depth)
    bias = errors.mean(axis=0)
    step = np.abs(errors).mean(axis=0) * np.sign(queries.centred(queries.scores)[best] @ (errors - bias))
    return np.array([bias + step, bias - step])


def _regression(
    queries: TrainingSet, inputs: Floats, scores: Floats, units: Floats, *, corrects: bool
) -> tuple[Floats, float]:
    """Fits the slopes and the least spread. Only a model's score of the guesses is worth correcting."""
    centres = inputs.mean(axis=0)
    scales = np.abs(inputs - centres).max(axis=0)
    scales[scales <= 1e-12 * np.abs(centres)] = np.inf
    if not corrects:
        # The score depends on the weights, and so would whatever was learned from it.
        scales[_MEAN_SCORE] = np.inf
    plain = (inputs - centres) / scales
    within, target = queries.centred(plain), queries.centred(scores)
    for_score = np.zeros(inputs.shape[1])
    if corrects:
        own = within[:, _MEAN_SCORE]
        for_score[_MEAN_SCORE] = own @ target / (own @ own or 1)
        left = target - within @ for_score
        for_score += ridge(within.T @ within, left @ within, _CORRECTION_RIDGE + len(scales) / len(target))
        for_score /= scales
        for_score[_CONSTANT] = scores.mean() - for_score @ centres
    else:
        for_score[_MEAN_SCORE] = 1
    errors = np.abs(queries.centred(scores - inputs @ for_score)) / units
    # Errors on the rows that were fitted are too small, by about the share of slopes among those rows.
    typical = float(errors.mean()) * (1 + len(scales) / len(errors))
    # A spread must be positive even where the fit is perfect.
    typical += 1e-9 * (np.abs(target / units).mean() or 1)
    for_spread = fit_shrunk(plain, plain.T @ plain, errors - errors.mean()) / scales
    for_spread[_CONSTANT] = typical - for_spread @ centres
    return np.array([for_score, for_spread]), float(LEAST_SPREAD * typical)
