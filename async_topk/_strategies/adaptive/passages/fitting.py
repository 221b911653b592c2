"""Learns a passage plan from the past queries that have passages, and calibrates it on held-out ones."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from async_topk._search.layout import Layout
from async_topk._strategies.adaptive.calibration import (
    Calibration,
    Coverage,
    Trials,
    calibrate_with_forecast,
    judge_knobs,
    queries_needed,
)
from async_topk._strategies.adaptive.passages.inputs import FirstStage, Inputs
from async_topk._strategies.adaptive.passages.learning import learn, lessons_of
from async_topk._strategies.adaptive.passages.model import Model
from async_topk._strategies.adaptive.passages.plan import PassagePlan, RoundLimit, buying_rounds, stages
from async_topk._strategies.adaptive.passages.trials import Replay, Terms
from async_topk._strategies.adaptive.plan import Goal
from async_topk._strategies.adaptive.training_set import ScoredQuery
from async_topk._strategies.regression import NormalScale, medians, without_nan
from async_topk._types import Floats, Ints

# The knob. The last setting reads everything.
LEAST_CHANCES: Floats = np.append(np.geomspace(0.9, 1e-6, 106), 0)
# The settings between these are interpolated. Usual targets are met between the 15th and the 45th.
_REPLAYED_KNOBS = (0, 8, 15, 20, 25, 30, 35, 40, 46, 53, 62, 75, 90, len(LEAST_CHANCES) - 1)
_FIRST_STEP = 3
# A minimum score is not known at the fit, so recall is calibrated at these quantiles of the winners' scores.
_FLOORS = (0.2, 0.5, 0.8)
# On the training queries, eight round trips came within 1% of buying two rows at a time.
_MOST_ROUNDS, _MOST_REMOTE_ROUNDS = 8, 3
_OTHER_ROUNDS = (1, 2, 3, 5, 8)
_FEWEST_QUERIES, _MOST_QUERIES, _MOST_ROWS = 3, 300, 400_000
_QUERIES_FOR_OTHER_TERMS = 100
_FOLDS = 5
# On the training queries, a model lost from 0.4 to 3 times the winners that it expected to. A short history
# starts from this ratio, which counts as so many lost winners, and corrects it by its own losses.
_OVERCONFIDENCE, _OVERCONFIDENCE_WEIGHT = 1.6, 3.0
# The ratio is measured at knobs that forecast losses in this range, since careful ones lose too few.
_TELLING_LOSSES = (0.05, 0.13)
# Predictors that take more than this share of the full cost leave the search too little to save.
_MOST_FIRST_COST = 0.3
# Fewer rows than this may be in order by chance.
_FEWEST_SORTED_ROWS = 8


class _Setting(NamedTuple):
    """A setting is a knob, with its mean cost on held-out queries."""

    knob: int
    cost: float


def try_passages(
    history: Sequence[ScoredQuery], layout: Layout, goal: Goal, schedule: Sequence[int], *, remote: bool
) -> "HeldOut | None":
    """The trials of the best first stage, if there is any. `schedule` is the other plan's columns."""
    queries = _usable(history, layout, goal) if goal.recall < 1 else []
    if len(queries) < _FEWEST_QUERIES:
        return None
    rounds = goal.max_rounds or (_MOST_REMOTE_ROUNDS if remote else _MOST_ROUNDS)
    candidates = []
    for columns in _first_columns(layout, schedule, len(queries[0].values)):
        first = _first_stage(columns, queries)
        if stages(first, layout)[1] and buying_rounds(rounds, first, layout):
            candidates.append(HeldOut(first, queries, goal.k, min(rounds, _MOST_ROUNDS)))
    return min(candidates, key=lambda each: each.trials.cost_near(goal.recall), default=None)


def _usable(history: Sequence[ScoredQuery], layout: Layout, goal: Goal) -> list[ScoredQuery]:
    """The queries that the search would serve, as many as can be fitted on in bounded time."""
    if any(query.layout.scorer is not layout.scorer for query in history):
        return []  # Scores under different weights share no scale.
    queries = [
        each for each in history if each.passages and each.passages.has_hits and len(each.values) > goal.k
    ]
    mean_rows = sum(len(query.values) for query in queries) / max(len(queries), 1)
    room = min(_MOST_QUERIES, int(_MOST_ROWS / max(mean_rows, 1)))
    return queries[: max(room, 2 * queries_needed(goal))]


def _first_columns(layout: Layout, schedule: Sequence[int], rows: int) -> list[tuple[int, ...]]:
    """The choices of a first stage: the columns at hand, the free ones, and those with cheap ones too."""
    prices = layout.prices
    taken = {column for column in range(layout.width) if not prices.cost(column, rows)}
    choices = [set(np.flatnonzero(layout.known).tolist()), set(taken)]
    spent = 0.0
    for column in schedule:
        if column not in taken:
            spent += prices.cost(column, rows)
            if spent > _MOST_FIRST_COST * prices.full_cost(rows):
                break
            taken |= set(layout.group_of[column])
            choices.append(set(taken))
    # Each choice costs a whole fit, so of many cheap columns only the first and all of them are tried.
    return list(dict.fromkeys(tuple(sorted(each)) for each in [*choices[:3], choices[-1]]))


def _first_stage(columns: tuple[int, ...], queries: Sequence[ScoredQuery]) -> FirstStage:
    values = np.concatenate([query.values[:, columns] for query in queries])
    middles = medians(values)
    scales = tuple(map(NormalScale.of, without_nan(values, middles).T))
    directions = np.array(
        [[_direction(query.values[:, c], query.places) for c in columns] for query in queries]
    )
    sorted_by_a_column = (np.abs(directions.sum(axis=0)) == len(queries)).any()
    return FirstStage(columns, scales, middles, uses_order=not sorted_by_a_column)


def _direction(cells: Floats, places: Ints) -> int:
    """1 if the caller's list had these values in rising order, -1 if in falling order, and otherwise 0."""
    steps = np.diff(cells[np.argsort(places)])
    return int((steps >= 0).all()) - int((steps <= 0).all())


def inputs_of(first: FirstStage, query: ScoredQuery) -> Inputs:
    assert query.passages is not None
    places = query.places
    if len(places) >= _FEWEST_SORTED_ROWS and _direction(query.scores, places):
        # A query that was exported in ranked order must not teach that the order tells the score.
        places = np.zeros_like(places)
    return first.inputs(query.passages, query.values, query.layout.scorer, places)


class HeldOut:
    """This holds past queries, each with a model that has not seen it, and their trials at every knob."""

    def __init__(self, first: FirstStage, queries: Sequence[ScoredQuery], k: int, rounds: int) -> None:
        self.first, self._queries, self._k, self._rounds = first, queries, k, rounds
        self._inputs = [inputs_of(first, query) for query in queries]
        self._lessons = lessons_of(self._inputs, [query.scores for query in queries])
        folds = min(_FOLDS, len(queries))
        self._models = [
            learn([lesson for number, lesson in enumerate(self._lessons) if number % folds != fold])
            for fold in range(folds)
        ]
        replayed = self._replayed([(knob, Terms(rounds)) for knob in _REPLAYED_KNOBS], len(queries))
        recalls, costs, trips, forecasts = np.apply_along_axis(_at_every_knob, -1, replayed)
        self.trials = Trials(recalls, costs, trips)
        self._overconfidence = _overconfidence(recalls, forecasts, k)
        self._forecast = self._overconfidence * forecasts.mean(axis=0)

    def calibration(self, goal: Goal) -> Calibration:
        return calibrate_with_forecast(self.trials, self._forecast, goal)

    def model(self) -> Model:
        """The model that is learned from all the queries."""
        return learn(self._lessons)

    def plan(self, goal: Goal) -> PassagePlan:
        calibration, layout = self.calibration(goal), self._queries[0].layout
        knob, cost = calibration.knob, calibration.costs[calibration.knob]
        others = [
            Terms(n) for n in _OTHER_ROUNDS if n != self._rounds and buying_rounds(n, self.first, layout)
        ]
        winning = np.concatenate([np.sort(query.scores)[-self._k :] for query in self._queries])
        floors = [
            Terms(self._rounds, floor) for floor in np.unique(np.quantile(winning, _FLOORS, method="lower"))
        ]
        found = self._knobs_for([*others, *floors], knob, goal)
        limits = [RoundLimit(self._rounds, 0, cost)]
        limits += [RoundLimit(terms.rounds, found[terms].knob - knob, found[terms].cost) for terms in others]
        return PassagePlan(
            self.first,
            self.model(),
            tuple(LEAST_CHANCES.tolist()),
            self._rounds,
            calibration,
            Coverage.of([len(query.values) for query in self._queries]),
            tuple(sorted(limits)),
            max(found[terms].knob for terms in floors) - knob,
        )

    def _knobs_for(self, pending: list[Terms], knob: int, goal: Goal) -> dict[Terms, _Setting]:
        """For each of some other terms, the first knob from this one on that meets the goal."""
        found = {}
        last, step = len(LEAST_CHANCES) - 1, _FIRST_STEP
        count = min(len(self._queries), max(_QUERIES_FOR_OTHER_TERMS, 2 * queries_needed(goal)))
        while pending:
            recalls, costs, _, forecasts = self._replayed([(knob, terms) for terms in pending], count)
            floored = [terms.min_score > -math.inf for terms in pending]
            if any(floored) and count < queries_needed(goal):
                # Few winners reach a high minimum, so a short history judges all the minimums together.
                for table in (recalls, forecasts):
                    table[:, floored] = table[:, floored].mean(axis=1, keepdims=True)
            _, passes = judge_knobs(recalls, self._overconfidence * forecasts.mean(axis=0), goal)
            for terms, passed, cost in zip(pending, passes, costs.mean(axis=0).tolist(), strict=True):
                if passed or knob == last:
                    found[terms] = _Setting(knob, cost)
            pending = [terms for terms in pending if terms not in found]
            knob, step = min(knob + step, last), step + 1
        return found

    def _replayed(self, runs: Sequence[tuple[int, Terms]], count: int) -> Floats:
        """The trials of the first `count` queries, by an ending's field, then by query, then by run."""
        trials = []
        for number, query in enumerate(self._queries[:count]):
            model = self._models[number % len(self._models)]
            replay = Replay(self.first, model, self._inputs[number], query, self._k)
            trials.append([replay.run(float(LEAST_CHANCES[knob]), terms) for knob, terms in runs])
        return np.array(trials).transpose(2, 0, 1)


def _overconfidence(recalls: Floats, forecasts: Floats, k: int) -> float:
    """How many winners the model loses for each one that it expects to lose."""
    low, high = _TELLING_LOSSES
    telling = (forecasts.mean(axis=0) > low) & (forecasts.mean(axis=0) < high)
    if not telling.any():
        return _OVERCONFIDENCE
    lost, expected = (k * each[:, telling].sum(axis=0).mean() for each in (1 - recalls, forecasts))
    return float((lost + _OVERCONFIDENCE_WEIGHT) / (expected + _OVERCONFIDENCE_WEIGHT / _OVERCONFIDENCE))


def _at_every_knob(replayed: Floats) -> Floats:
    return np.interp(np.arange(len(LEAST_CHANCES)), _REPLAYED_KNOBS, replayed)
