"""Predicts a row's score, and how far off that may be, from the values read by each checkpoint."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import ndtr, ndtri

from async_topk._strategies.adaptive.schedule import Schedule
from async_topk._strategies.adaptive.training_set import TrainingSet
from async_topk._types import Bools, Floats, Ints

STRAIGHT = float(np.finfo(np.float64).min)

_BEND_QUANTILES = (0.3, 0.7, 0.93)
_MOST_BENT_COLUMNS = 32
_STRAIGHT_RIDGE, _BENT_RIDGE, _SPREAD_RIDGE = 1e-3, 1e-2, 3e-2
_LEAST_SPREAD = 0.3
_LEVELS: Floats = ndtr(np.linspace(-4, 4, 129))


class NormalScale(NamedTuple):
    """Maps values to normal scores through the quantiles of history, and back.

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
        return np.interp(values, self.values, self.scores)

    def back(self, scores: Floats) -> Floats:
        return np.interp(scores, self.scores, self.values)


@dataclass(frozen=True, eq=False)
class Predictor:
    """Piecewise linear in each value: feature i is `max(value of columns[i], knots[i])`.

    Snapshot c uses the first `slopes[c].shape[1]` features. Its `slopes` and `intercepts` have a row for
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

    def predict(self, checkpoint: int, values: Floats) -> tuple[Floats, Floats]:
        slopes = self.slopes[checkpoint]
        used = slopes.shape[1]
        features = values.T[self.columns[:used]]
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


def in_normal_scores(queries: TrainingSet) -> tuple[TrainingSet, tuple[NormalScale, ...]]:
    columns = [*queries.values.T, queries.scores]
    scales = tuple(map(NormalScale.of, columns))
    *values, scores = (scale.forward(column) for scale, column in zip(scales, columns, strict=True))
    return queries.recast(np.column_stack(values), scores), scales


def learn_predictor(queries: TrainingSet, schedule: Schedule) -> Predictor:
    columns, knots, widths = _features(queries.winsorized, schedule)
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
    for width in widths:
        used = slice(width)
        known = known_slopes[used] * np.where(np.isfinite(scales[used]), scales[used], 0)
        unread = (scores - within[:, used] @ known) / unit
        guess = _fit_bent(within[:, used], within_gram[used, used], unread, straight[used])
        errors = np.abs(unread - within[:, used] @ guess)
        # A fit is closer on its own rows than on new ones.
        typical_error = errors.mean() * (1 + width / len(errors)) + 1e-9
        widening = _fit_shrunk(features[:, used], gram[used, used], errors - errors.mean())
        slope = np.array([guess, widening]) * unit / scales[used]
        slope[0] += known_slopes[used]
        slopes.append(slope)
        intercepts.append([typical_score, typical_error * unit] - slope @ centres[used])
        floors.append(_LEAST_SPREAD * typical_error * unit)
    pairs = np.reshape(intercepts, (-1, 2))
    return Predictor(columns, knots, tuple(slopes), pairs, np.array(floors), typical_values)


def _features(values: Floats, schedule: Schedule) -> tuple[Ints, Floats, list[int]]:
    columns: list[int] = []
    knots: list[float] = []
    widths = []
    for place, column in enumerate(schedule.columns[: max(schedule.depths, default=0)]):
        cells = values[:, column]
        own = [STRAIGHT]
        if place < _MOST_BENT_COLUMNS:
            bends = np.unique(np.quantile(cells, _BEND_QUANTILES))
            own += bends[(bends > cells.min()) & (bends < cells.max())].tolist()
        knots += own
        columns += [column] * len(own)
        if place + 1 in schedule.depths:
            widths.append(len(columns))
    return np.array(columns, np.intp), np.array(knots), widths


def _ridge(gram: Floats, links: Floats, penalty: Floats | float) -> Floats:
    return np.linalg.solve(gram + np.diag(penalty * np.diag(gram) + 1e-12), links).astype(np.float64)


def _fit_bent(features: Floats, gram: Floats, target: Floats, straight: Bools) -> Floats:
    """A straight fit, bent only as far as the evidence for bends goes."""
    links = target @ features
    scarcity = straight.sum() / len(target)
    plain = np.zeros(len(links))
    plain[straight] = _ridge(gram[np.ix_(straight, straight)], links[straight], _STRAIGHT_RIDGE + scarcity)
    # Attributes that say nothing of the unread ones would otherwise add their chance slopes as noise.
    plain *= _trust(target, target - features @ plain, straight.sum() / 2)
    bent = _ridge(gram, links, np.where(straight, _STRAIGHT_RIDGE, _BENT_RIDGE) + scarcity)
    trust = _trust(target - features @ plain, target - features @ bent, int((~straight).sum()))
    return plain + trust * (bent - plain)


def _fit_shrunk(features: Floats, gram: Floats, target: Floats) -> Floats:
    slopes = _ridge(gram, target @ features, _SPREAD_RIDGE)
    return slopes * _trust(target, target - features @ slopes, len(slopes))


def _trust(errors_before: Floats, errors_after: Floats, parameters: float) -> float:
    """From 0 to 1: the share of an improvement that is well beyond what so many parameters get by luck."""
    before, after = float(errors_before @ errors_before), float(errors_after @ errors_after)
    if after >= before:
        return 0.0
    return max(0.0, 1 - 3 * parameters * before / len(errors_after) / (before - after))
