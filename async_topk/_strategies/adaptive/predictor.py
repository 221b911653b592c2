"""Predicts a row's score, and how far off that may be, from the values read by each checkpoint."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from async_topk._search.saving import integers, numbers, require
from async_topk._search.scoring import Scorer
from async_topk._strategies.adaptive.schedule import Schedule
from async_topk._strategies.adaptive.training_set import TrainingSet
from async_topk._strategies.regression import (
    STRAIGHT,
    NormalScale,
    bent_features,
    scales_from_json,
    scales_to_json,
    without_nan,
)
from async_topk._types import Bools, Floats, Ints

_MOST_BENT_COLUMNS = 32
_STRAIGHT_RIDGE, _BENT_RIDGE, _SPREAD_RIDGE = 1e-3, 1e-2, 3e-2
LEAST_SPREAD = 0.3


@dataclass(frozen=True, eq=False)
class Predictor:
    """A predictor is piecewise linear in each value: feature i is `max(value of columns[i], knots[i])`.

    Checkpoint c uses the first `slopes[c].shape[1]` features. Its `slopes` and `intercepts` have a row for
    the score and one for the spread, which is at least `floors[c]`.

    scales: if any, one for each column and then the score's. Values and predictions are then normal scores.
    """

    columns: Ints
    knots: Floats
    slopes: tuple[Floats, ...]
    intercepts: Floats
    floors: Floats
    typical_values: Floats
    scales: tuple[NormalScale, ...] = ()

    @property
    def score_scale(self) -> NormalScale | None:
        return self.scales[-1] if self.scales else None

    def predict(self, checkpoint: int, values: Floats, scorer: Scorer) -> tuple[Floats, Floats]:
        slopes = self.slopes[checkpoint]
        used = slopes.shape[1]
        features = values.T[self.columns[:used]]
        if not scorer.linear:
            features = without_nan(features, self.typical_values[self.columns[:used], None])
        if self.scales:
            for place, (column, knot) in enumerate(
                zip(self.columns[:used].tolist(), self.knots, strict=False)
            ):
                # A column's features lie side by side, the straight one first.
                bent = knot != STRAIGHT
                features[place] = (
                    features[place - 1] if bent else self.scales[column].forward(features[place])
                )
        np.maximum(features, self.knots[:used, None], out=features)
        both = slopes @ features + self.intercepts[checkpoint, :, None]
        return both[0], np.maximum(both[1], self.floors[checkpoint])

    def to_json(self) -> dict[str, Any]:
        return {
            "feature_columns": self.columns.tolist(),
            "knots": self.knots.tolist(),
            "slopes": [slopes.tolist() for slopes in self.slopes],
            "intercepts": self.intercepts.tolist(),
            "floors": self.floors.tolist(),
            "typical_values": self.typical_values.tolist(),
        } | ({"scales": scales_to_json(self.scales)} if self.scales else {})

    @classmethod
    def from_json(cls, saved: dict[str, Any], schedule: Schedule, width: int) -> Self:
        features = integers(saved, "feature_columns", 0, width)
        slopes = tuple(numbers(each, "slopes") for each in saved["slopes"])
        count = len(schedule.depths)
        require(len(slopes) == count, "slopes")
        for each, depth in zip(slopes, schedule.depths, strict=True):
            require(each.ndim == 2 and len(each) == 2 and each.shape[1] <= len(features), "slopes")
            require(set(features[: each.shape[1]]) <= set(schedule.columns[:depth]), "feature_columns")
        floors = numbers(saved["floors"], "floors", (count,))
        require((floors > 0).all(), "floors")
        return cls(
            np.array(features, np.intp),
            numbers(saved["knots"], "knots", (len(features),)),
            slopes,
            numbers(saved["intercepts"], "intercepts", (count, 2) if count else (0,)).reshape(count, 2),
            floors,
            numbers(saved["typical_values"], "typical_values", (width,)),
            scales_from_json(saved.get("scales", ()), width + 1),
        )


def in_normal_scores(queries: TrainingSet) -> tuple[TrainingSet, tuple[NormalScale, ...]]:
    columns = [*queries.numbers.T, queries.scores]
    scales = tuple(map(NormalScale.of, columns))
    *values, scores = (scale.forward(column) for scale, column in zip(scales, columns, strict=True))
    return queries.recast(np.column_stack(values), scores), scales


def learn_predictor(queries: TrainingSet, schedule: Schedule) -> Predictor:
    read = schedule.columns[: max(schedule.depths, default=0)]
    columns, knots, widths = bent_features(queries.winsorized, read, _MOST_BENT_COLUMNS)
    features = np.maximum(queries.winsorized[:, columns], knots)
    centres = features.mean(axis=0)
    features -= centres
    scales = np.abs(features).max(axis=0)
    scales[scales <= 1e-12 * np.abs(centres)] = np.inf
    features /= scales
    # Scores are fitted within queries, since only differences between a query's rows decide anything.
    within = queries.centred(features)
    within_gram, gram = within.T @ within, features.T @ features
    straight = knots == STRAIGHT
    known_slopes = np.where(straight, queries.effects[columns], 0)
    typical_values = queries.winsorized.mean(axis=0)
    typical_score = typical_values @ queries.effects
    scores = queries.centred(queries.winsorized @ queries.effects)
    unit = float(np.abs(scores).mean()) or 1.0

    slopes, intercepts, floors = [], [], []
    for width in widths[list(schedule.depths)].tolist():
        used = slice(width)
        known = known_slopes[used] * np.where(np.isfinite(scales[used]), scales[used], 0)
        unread = (scores - within[:, used] @ known) / unit
        guess = _fit_bent(within[:, used], within_gram[used, used], unread, straight[used])
        errors = np.abs(unread - within[:, used] @ guess)
        # A fit is closer on its own rows than on new ones.
        typical_error = errors.mean() * (1 + width / len(errors)) + 1e-9
        widening = fit_shrunk(features[:, used], gram[used, used], errors - errors.mean())
        slope = np.array([guess, widening]) * unit / scales[used]
        slope[0] += known_slopes[used]
        slopes.append(slope)
        intercepts.append([typical_score, typical_error * unit] - slope @ centres[used])
        floors.append(LEAST_SPREAD * typical_error * unit)
    pairs = np.reshape(intercepts, (-1, 2))
    return Predictor(columns, knots, tuple(slopes), pairs, np.array(floors), typical_values)


def ridge(gram: Floats, links: Floats, penalty: Floats | float) -> Floats:
    return np.linalg.solve(gram + np.diag(penalty * np.diag(gram) + 1e-12), links).astype(np.float64)


def _fit_bent(features: Floats, gram: Floats, target: Floats, straight: Bools) -> Floats:
    """A straight fit, bent only as far as the evidence for bends goes."""
    links = target @ features
    scarcity = straight.sum() / len(target)
    plain = np.zeros(len(links))
    plain[straight] = ridge(gram[np.ix_(straight, straight)], links[straight], _STRAIGHT_RIDGE + scarcity)
    # Attributes that say nothing of the unread ones would otherwise add their chance slopes as noise.
    plain *= _trust(target, target - features @ plain, straight.sum() / 2)
    bent = ridge(gram, links, np.where(straight, _STRAIGHT_RIDGE, _BENT_RIDGE) + scarcity)
    trust = _trust(target - features @ plain, target - features @ bent, int((~straight).sum()))
    return plain + trust * (bent - plain)


def fit_shrunk(features: Floats, gram: Floats, target: Floats) -> Floats:
    slopes = ridge(gram, target @ features, _SPREAD_RIDGE)
    return slopes * _trust(target, target - features @ slopes, len(slopes))


def _trust(errors_before: Floats, errors_after: Floats, parameters: float) -> float:
    """From 0 to 1: the share of an improvement that is well beyond what so many parameters get by chance."""
    before, after = float(errors_before @ errors_before), float(errors_after @ errors_after)
    if after >= before:
        return 0.0
    return max(0.0, 1 - 3 * parameters * before / len(errors_after) / (before - after))
