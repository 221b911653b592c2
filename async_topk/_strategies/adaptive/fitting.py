"""Learns candidate plans from history, and chooses among them on queries that they have not seen."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from async_topk._checks import real_number, whole_number
from async_topk._errors import ScoreError
from async_topk._search.layout import Layout
from async_topk._search.saving import require
from async_topk._strategies.adaptive.calibration import KNOBS, Calibration, Trials, try_plans
from async_topk._strategies.adaptive.cut import Rule
from async_topk._strategies.adaptive.filled import FilledPredictor, learn_filled
from async_topk._strategies.adaptive.margins import LOSSES, Induction, Snapshot, best_points
from async_topk._strategies.adaptive.plan import (
    Goal,
    Plan,
    margins_from_json,
    margins_to_json,
    rarity,
    worthwhile_fills,
)
from async_topk._strategies.adaptive.predictor import Predictor, in_normal_scores, learn_predictor
from async_topk._strategies.adaptive.schedule import Ordering, for_ordering, with_checkpoints
from async_topk._strategies.adaptive.training_set import ScoredQuery, TrainingSet, with_influences
from async_topk._types import Floats

# A round trip must save this share of the cost: by default, and when `max_rounds` allows it.
_KNEE, LEAST_ROUND_PRICE = 0.012, 0.005
_MOST_INSTALMENTS = 3
_CAPTURE_STEPS = 48
# Plans are first tried on this many of the queries they have seen, and those that cost this many times as
# much as the best are not worth cross-validating.
_SCREENED_QUERIES, _HOPELESS = 60, 1.1
# A candidate must save this share over the first one, divided by the root of the number of winners.
_NOISE_ALLOWANCE = 0.5


class Recipe(NamedTuple):
    """A recipe says how scores are predicted: as `normal` scores or not, and on `filled` rows or not.

    With `every_predictor`, no predictor is given up for its price.
    """

    normal: bool = False
    filled: bool = False
    every_predictor: bool = False


class Learner:
    """A learner holds what one recipe learns from some queries. Only those with losers teach anything."""

    def __init__(self, recipe: Recipe, queries: Sequence[ScoredQuery], layout: Layout, goal: Goal) -> None:
        self._layout, self._goal = layout, goal
        self._sample = [query for query in queries if len(query.values) > goal.k]
        raw = TrainingSet(self._sample or queries, layout, goal.k)
        rows, scales = in_normal_scores(raw) if recipe.normal else (raw, ())
        ordering = Ordering(
            for_ordering(rows, layout, scales) if recipe.filled else rows, layout, layout.needed
        )
        greedy = ordering.greedy()
        groups = greedy if recipe.every_predictor else ordering.pruned(greedy, goal.recall)
        self.pruned = groups != greedy
        schedule, self._spent = with_checkpoints(groups, ordering.spreads(groups), layout)
        if not self._sample:
            schedule, self._spent = schedule._replace(depths=()), []
        predictor: Predictor | FilledPredictor
        if recipe.filled:
            predictor, predictions = learn_filled(raw, schedule, self._spent, scales[-1] if scales else None)
        else:
            typical_values = raw.winsorized.mean(axis=0) if layout.scorer.linear else raw.medians
            predictor = replace(learn_predictor(rows, schedule), scales=scales, typical_values=typical_values)
            predictions = [predictor.predict(at, raw.values, layout.scorer) for at in range(len(self._spent))]

        rule = Rule(accepts=not goal.ranked)
        snapshots = [
            Snapshot(rows.z_scores(means, spreads), spreads, spent)
            for (means, spreads), spent in zip(predictions, self._spent, strict=True)
        ]
        wins = raw.wins(sum((each.z_scores for each in snapshots), np.zeros(len(raw.values))))
        # For each checkpoint, how many times k rows it takes to hold each winner.
        self._depths = [(raw.ranks(means)[wins] + 1) / goal.k for means, _ in predictions]
        self._mean_rows = float(raw.sizes.mean())
        spans = np.repeat(raw.sizes, raw.sizes)[wins] / goal.k
        captures = np.reshape([_captures(depths, spans) for depths in self._depths], (-1, _CAPTURE_STEPS))
        margins = np.full((len(KNOBS), len(snapshots)), np.inf)
        typical = float(np.mean([rarity(len(query.values), goal.k) for query in self._sample or queries]))
        fills = worthwhile_fills(layout, schedule.columns)
        self.uncut = Plan(schedule, predictor, margins, fills, captures, rule, typical_rarity=typical)
        self._induction = None
        if snapshots:
            self._induction = Induction(snapshots, rows.gaps(), wins, accepts=not goal.ranked)

    def plans(self) -> list[Plan]:
        """The candidates: cuts that follow each query, and a cascade."""
        return [self.plan(self._goal.max_rounds, fixed_depth=fixed) for fixed in (False, True)]

    def plan(self, max_rounds: int | None, *, fixed_depth: bool) -> Plan:
        plan, loss = self.uncut, max(1 - self._goal.recall, 1e-3)
        if self._induction is None or max_rounds == 1:
            return plan
        price = _KNEE if max_rounds is None else LEAST_ROUND_PRICE
        if fixed_depth:
            plan = replace(plan, margins=self._cascade(loss), rule=plan.rule._replace(fixed_depth=True))
        else:
            # A request can be filled only in a stage that holds nothing priced by the id.
            fills, depths = plan.fills, plan.schedule.depths
            favoured = [place for place, depth in enumerate(depths) if fills[depth - 1] != fills[depth]]
            most_cuts = plan.end if max_rounds is None else min(plan.end, max_rounds - 1)
            points = best_points(self._induction, loss, most_cuts, price, favoured)
            plan = replace(plan, margins=self._induction.margins(points))
        spare = min(_MOST_INSTALMENTS, (max_rounds or math.inf) - plan.most_rounds(0))
        return self._with_instalments(plan, int(spare), price)

    def _cascade(self, loss: float) -> Floats:
        """The one cut that is cheapest when every query keeps the same number of rows."""
        # One imagined winner at the end of the list keeps the careful knobs from promising too much.
        tables = [np.append(depths, self._mean_rows / self._goal.k) for depths in self._depths]
        shares = [np.quantile(table, 1 - loss) * self._goal.k / self._mean_rows for table in tables]
        best = int(np.argmin([spent + (1 - spent) * s for spent, s in zip(self._spent, shares, strict=True)]))
        margins = self.uncut.margins.copy()
        margins[:-1, best] = np.log(np.maximum(np.quantile(tables[best], 1 - LOSSES), 1))
        return margins

    def _with_instalments(self, plan: Plan, most: int, round_price: float) -> Plan:
        if any(query.layout.scorer is not self._layout.scorer for query in self._sample):
            return plan  # The highest score depends on the weights.
        k, ceiling = self._goal.k, max(float(query.scores.max()) for query in self._sample)
        last_stage = list(plan.schedule.columns[plan.depth(max(plan.cuts(0))) :])
        # A pause splits a request in two.
        if self._layout.prices.per_request[last_stage].any():
            return plan
        if sum(np.count_nonzero(query.scores == ceiling) >= k for query in self._sample) < 2:
            return plan
        plans = [replace(plan, ceiling=ceiling, instalments=count) for count in range(most + 1)]
        knob = int(np.argmin(np.abs(LOSSES - (1 - self._goal.recall))))
        trials = try_plans(plans, self._sample[:_SCREENED_QUERIES], k, [knob])
        prices = [each.costs.mean() * (1 + round_price) ** each.rounds.mean() for each in trials]
        return plans[int(np.argmin(prices))]


def _captures(depths: Floats, spans: Floats) -> Floats:
    places, steps = np.sort(np.log(depths) / np.log(spans)), np.linspace(0, 1, _CAPTURE_STEPS)
    # One imagined winner, anywhere in the list, keeps every further row worth something.
    captures: Floats = (np.searchsorted(places, steps + 1e-9) + (1 + steps) / 2) / (len(places) + 1)
    return captures


class Selection(NamedTuple):
    """A selection is the chosen plan, learned from all of history, and its held-out trials."""

    learner: Learner
    plan: Plan
    trials: Trials
    rechosen: Trials


def choose_plan(
    queries: Sequence[ScoredQuery], layout: Layout, goal: Goal, report: Callable[[float], object]
) -> Selection:
    if not layout.scorer.linear:
        with suppress(ScoreError):
            queries = with_influences(queries, layout, goal.k)
    learners = _promising(queries, layout, goal)
    candidates = [(learner, plan) for learner in learners.values() for plan in learner.plans()]
    report(0.2)
    by_fold = []
    folds, fold_goal = _folds(queries, goal)
    for seen, unseen in folds:
        by_recipe = (Learner(recipe, seen, layout, fold_goal).plans() for recipe in learners)
        by_fold.append([trials for plans in by_recipe for trials in try_plans(plans, unseen, fold_goal.k)])
        report(0.2 + 0.7 * len(by_fold) / len(folds))

    def best(folds: Sequence[list[Trials]]) -> int:
        joined = [Trials.joined(parts) for parts in zip(*folds, strict=True)]
        costs = [each.cost_near(goal.recall) * (1 + _KNEE) ** each.rounds.mean() for each in joined]
        costs[0] /= 1 + _NOISE_ALLOWANCE / math.sqrt(len(joined[0].costs) * fold_goal.k)
        return int(np.argmin(costs))

    chosen = best(by_fold)
    rechosen = [own[best([other for other in by_fold if other is not own] or by_fold)] for own in by_fold]
    return Selection(
        *candidates[chosen], Trials.joined([own[chosen] for own in by_fold]), Trials.joined(rechosen)
    )


def _promising(queries: Sequence[ScoredQuery], layout: Layout, goal: Goal) -> dict[Recipe, Learner]:
    """The recipes that are worth cross-validating, the one to prefer first."""
    if not layout.scorer.linear:
        recipes = [Recipe(filled=True), Recipe(normal=True, filled=True), Recipe(normal=True)]
    elif any(query.layout.scorer is not layout.scorer for query in queries):
        recipes = [Recipe(filled=True)]
    elif np.count_nonzero(layout.needed) > 1:
        # A weighted sum knows the part of a score that is read. A lone attribute has no such part to lose.
        recipes = [Recipe(), Recipe(normal=True)]
    else:
        recipes = [Recipe(normal=True)]
    learners = {}
    for recipe in recipes:
        try:
            learners[recipe] = Learner(recipe, queries, layout, goal)
        except ScoreError:
            continue  # The model takes only values that occur, so it cannot be given guesses.
        if learners[recipe].pruned:
            recipes.append(recipe._replace(every_predictor=True))
    if len(learners) == 1:
        return learners
    costs = {
        recipe: min(
            trials.cost_near(goal.recall)
            for trials in try_plans(learner.plans(), queries[:_SCREENED_QUERIES], goal.k, KNOBS[::3])
        )
        for recipe, learner in learners.items()
    }
    return {
        recipe: each for recipe, each in learners.items() if costs[recipe] <= _HOPELESS * min(costs.values())
    }


def _folds(
    queries: Sequence[ScoredQuery], goal: Goal
) -> tuple[list[tuple[Sequence[ScoredQuery], Sequence[ScoredQuery]]], Goal]:
    """The queries that each fold learns from and is tried on, and the goal to hold it to."""
    if len(queries) == 1 and (rows := len(queries[0].values)) > 1:
        # Two halves of the one query stand in for two queries.
        queries = [queries[0].part(half) for half in np.array_split(np.arange(rows), 2)]
        goal = replace(goal, k=(goal.k + 1) // 2)
    # A long history can spare a third of itself.
    count = min(5, len(queries)) if len(queries) < 100 else 3
    return [
        (
            [each for number, each in enumerate(queries) if number % count != fold] or queries,
            queries[fold::count],
        )
        for fold in range(count)
    ], goal


class Alternative(NamedTuple):
    """An alternative is the chosen plan with another limit on round trips, at the same knob."""

    rounds: int
    cost: float
    margins: tuple[float, ...]
    instalments: int

    def to_json(self) -> dict[str, Any]:
        return self._asdict() | {"margins": margins_to_json(np.array([self.margins]))}

    @classmethod
    def from_json(cls, plan: Plan, rounds: object, cost: object, margins: object, instalments: int) -> Self:
        (own,) = margins_from_json(margins, plan.end).tolist()
        require(type(instalments) is int and 0 <= instalments < 32, "alternatives")
        return cls(whole_number("rounds", rounds), real_number("cost", cost), tuple(own), instalments)


def alternatives(
    selection: Selection, calibration: Calibration, queries: Sequence[ScoredQuery], k: int
) -> tuple[Alternative, ...]:
    """Costs are measured on queries that the plans have seen, and scaled to match the held-out one."""
    knob, fixed_depth = calibration.knob, selection.plan.rule.fixed_depth
    plans: dict[int, Plan] = {}
    limit = selection.plan.end + _MOST_INSTALMENTS + 1
    while limit:
        plan = selection.learner.plan(limit, fixed_depth=fixed_depth)
        plans[plan.most_rounds(knob)] = plan
        limit = plan.most_rounds(knob) - 1
    plans[selection.plan.most_rounds(knob)] = selection.plan
    trials = try_plans([*plans.values()], queries[:_SCREENED_QUERIES], k, [knob])
    costs = {rounds: float(each.costs.mean()) for rounds, each in zip(plans, trials, strict=True)}
    ratio = calibration.costs[knob] / (costs[selection.plan.most_rounds(knob)] or 1)
    return tuple(
        Alternative(
            rounds,
            min(costs[rounds] * ratio, costs[1]) if rounds > 1 else costs[1],
            tuple(plan.margins[knob].tolist()),
            plan.instalments if selection.plan.ceiling < math.inf else 0,
        )
        for rounds, plan in sorted(plans.items())
    )
