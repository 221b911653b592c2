"""Learns a passage plan from the past queries that have passages, and calibrates it on held-out ones."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from async_topk._search.layout import Layout
from async_topk._search.replay import recall_of
from async_topk._search.search import NO_ROWS, best_rows
from async_topk._strategies.adaptive.calibration import (
    Coverage,
    Trials,
    calibrate_with_forecast,
    queries_needed,
)
from async_topk._strategies.adaptive.passages.belief import Belief
from async_topk._strategies.adaptive.passages.buying import Offer, Tariff
from async_topk._strategies.adaptive.passages.inputs import FirstStage, Inputs
from async_topk._strategies.adaptive.passages.learning import learn, lessons_of
from async_topk._strategies.adaptive.passages.model import Model, Prior
from async_topk._strategies.adaptive.passages.plan import PassagePlan, buying_rounds, stages
from async_topk._strategies.adaptive.plan import Goal
from async_topk._strategies.adaptive.training_set import ScoredQuery
from async_topk._strategies.regression import NormalScale, medians, without_nan
from async_topk._types import Floats, Ints

# The knob. The last setting reads everything.
LEAST_CHANCES: Floats = np.append(np.geomspace(0.9, 1e-6, 106), 0)
# Only every so many settings are replayed, and the others are interpolated.
_STRIDE = 5
# On the training queries, eight round trips came within 1% of buying two rows at a time.
_MOST_ROUNDS, _MOST_REMOTE_ROUNDS = 8, 3
_OTHER_ROUNDS = (1, 2, 3, 5, 8)
_FEWEST_QUERIES, _MOST_QUERIES, _MOST_ROWS = 3, 300, 400_000
_QUERIES_FOR_OTHER_ROUNDS = 30
_FOLDS = 5
# Predictors that take more than this share of the full cost leave the search too little to save.
_MOST_FIRST_COST = 0.3
# On the training queries, the model lost up to this many times the winners that it expected to lose.
_OVERCONFIDENCE = 1.5
# Fewer rows than this may be in order by chance.
_FEWEST_SORTED_ROWS = 8


class Candidate(NamedTuple):
    """A candidate is a passage plan, with the held-out trials that it was calibrated on."""

    plan: PassagePlan
    trials: Trials


def fit_passages(
    history: Sequence[ScoredQuery], layout: Layout, goal: Goal, schedule: Sequence[int], *, remote: bool
) -> Candidate | None:
    """The best passage plan, if history allows any. `schedule` holds the columns that the other plan reads."""
    queries = _usable(history, layout, goal)
    if len(queries) < _FEWEST_QUERIES or goal.recall == 1:
        return None
    rounds = goal.max_rounds or (_MOST_REMOTE_ROUNDS if remote else _MOST_ROUNDS)
    candidates = []
    for columns in _first_columns(layout, schedule, len(queries[0].values)):
        first = _first_stage(columns, queries)
        if stages(first, layout)[1] and buying_rounds(rounds, first, layout):
            candidates.append(_fit(first, queries, goal, min(rounds, _MOST_ROUNDS)))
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
    return queries[: max(room, 2 * queries_needed(goal))] if goal.recall < 1 else []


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


def _inputs(first: FirstStage, query: ScoredQuery) -> Inputs:
    assert query.passages is not None
    places = query.places
    if len(places) >= _FEWEST_SORTED_ROWS and _direction(query.scores, places):
        # A query that was exported in ranked order must not teach that the order tells the score.
        places = np.zeros_like(places)
    return first.inputs(query.passages, query.values, query.layout.scorer, places)


def _fit(first: FirstStage, queries: Sequence[ScoredQuery], goal: Goal, rounds: int) -> Candidate:
    inputs = [_inputs(first, query) for query in queries]
    lessons = lessons_of(inputs, [query.scores for query in queries])
    folds = min(_FOLDS, len(queries))
    models = [
        learn([lesson for number, lesson in enumerate(lessons) if number % folds != fold])
        for fold in range(folds)
    ]

    def replay_of(number: int) -> _Replay:
        return _Replay(first, models[number % folds], inputs[number], queries[number], goal.k)

    measured = np.array([replay_of(number).at_every_knob(rounds) for number in range(len(queries))])
    recalls, costs, trips, forecasts = measured.transpose(1, 0, 2)
    trials = Trials(recalls, costs, trips)
    calibration = calibrate_with_forecast(trials, _OVERCONFIDENCE * forecasts.mean(axis=0), goal)
    coverage = Coverage.of([len(query.values) for query in queries])
    plan = PassagePlan(first, learn(lessons), tuple(LEAST_CHANCES.tolist()), rounds, calibration, coverage)

    limits = [n for n in sorted({rounds, *_OTHER_ROUNDS}) if buying_rounds(n, first, queries[0].layout)]
    sample = map(replay_of, range(min(len(queries), _QUERIES_FOR_OTHER_ROUNDS)))
    means = np.mean([[each.run(plan.least_chance, n).cost for n in limits] for each in sample], axis=0)
    # The costs of this sample are scaled to match that of all the queries.
    means *= calibration.costs[calibration.knob] / (means[limits.index(rounds)] or 1)
    round_trips = tuple(zip(limits, np.minimum(means, 1).tolist(), strict=True))
    return Candidate(replace(plan, round_trips=round_trips), trials)


class _Outcome(NamedTuple):
    """This is how a replayed query ended. `forecast` is the recall that the model thought it lost."""

    recall: float
    cost: float
    rounds: float
    forecast: float


class _Replay:
    """A replay makes the search's purchases for one past query. Knobs that begin alike share their work."""

    def __init__(self, first: FirstStage, model: Model, inputs: Inputs, query: ScoredQuery, k: int) -> None:
        layout, rows = query.layout, len(query.scores)
        early, late = stages(first, layout)
        self._first, self._query, self._k = first, query, k
        self._tariff = Tariff(layout.prices, late, rows, query.row_prices)
        self._first_cost = float(layout.prices.costs(early, rows).sum())
        self._full_cost = layout.prices.full_cost(rows) or 1.0
        # Both are keyed by the size of each round so far.
        self._beliefs: dict[tuple[int, ...], Belief] = {(): Belief.of(Prior(model, inputs))}
        self._offers: dict[tuple[int, ...], Offer] = {}

    def at_every_knob(self, rounds: int) -> Floats:
        """A row for each field of an outcome, and a column for each knob."""
        knobs = np.arange(len(LEAST_CHANCES))
        replayed = np.append(knobs[:-1:_STRIDE], knobs[-1])
        outcomes = np.array([self.run(float(LEAST_CHANCES[knob]), rounds) for knob in replayed])
        return np.array([np.interp(knobs, replayed, field) for field in outcomes.T])

    def run(self, least_chance: float, rounds: int) -> _Outcome:
        scores, rounds_left = self._query.scores, buying_rounds(rounds, self._first, self._query.layout)
        if not least_chance:
            everything = self._first_cost + self._tariff.cost(np.arange(len(scores)))
            return _Outcome(1.0, everything / self._full_cost, rounds - rounds_left + 1, 0.0)
        path: tuple[int, ...] = ()
        bought, cost, missed = NO_ROWS, self._first_cost, 0.0
        while rounds_left:
            offer = self._offer_after(path)
            rows = offer.purchase(offer.wanted(least_chance), rounds_left)
            missed = float(offer.gains[-1] - offer.gains[len(rows)])
            if not len(rows):
                break
            bought, cost = np.concatenate([bought, rows]), cost + self._tariff.cost(rows)
            path, rounds_left = (*path, len(rows)), rounds_left - 1
        recall = recall_of(bought[best_rows(scores[bought], self._k)], scores, self._k)
        return _Outcome(recall, cost / self._full_cost, rounds - rounds_left, missed / self._k)

    def _offer_after(self, path: tuple[int, ...]) -> Offer:
        if path not in self._offers:
            if path:
                rows = self._offers[path[:-1]].rows[: path[-1]]
                self._beliefs[path] = self._beliefs[path[:-1]].given(rows, self._query.scores[rows])
            belief = self._beliefs[path]
            stakes = belief.stakes(self._k, -math.inf)
            self._offers[path] = Offer(stakes, np.isnan(belief.scores), self._tariff, self._k)
        return self._offers[path]
