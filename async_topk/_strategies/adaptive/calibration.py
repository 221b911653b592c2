"""Measures every setting of the knob on queries that the plan has not seen, and picks one."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from async_topk._search.layout import Layout
from async_topk._strategies.adaptive.cut import survivors, z_scores
from async_topk._strategies.adaptive.margins import LOSSES
from async_topk._strategies.adaptive.plan import Goal, Plan, learn_plan
from async_topk._types import Bools, Floats

_MOST_QUERIES = 2000
_MOST_ROWS = 5_000_000
_MOST_CELLS = 50_000_000
# With too few queries for a promise, losses are taken to be low by this share.
_RESERVE = 0.4
# About as many winners as it takes to measure a recall at all.
_MANY_WINNERS = 100
# Winners taken as lost whatever was seen, since no loss among a handful is no evidence.
_UNSEEN_LOSS = 0.3
_STAKES = np.array([0.3, 0.6, 0.9, 1.0])


class Trials(NamedTuple):
    """One row per query and one column per knob. Costs are fractions of reading everything."""

    recalls: Floats
    costs: Floats


class Calibration(NamedTuple):
    """`recalls` and `costs` are the means expected at each knob."""

    knob: int
    promised: bool
    recalls: tuple[float, ...]
    costs: tuple[float, ...]


def bounded_sample(matrices: Sequence[Floats]) -> list[Floats]:
    """Whole queries in a fixed random order, as many as can be fitted on in bounded time."""
    rng = np.random.default_rng(0)
    shuffled = [matrices[number] for number in rng.permutation(len(matrices))[:_MOST_QUERIES]]
    room = min(_MOST_ROWS, _MOST_CELLS // matrices[0].shape[1])
    # Stopping by the mean size, not by a running total, does not favour small queries.
    count = int(room / np.mean([len(matrix) for matrix in shuffled]))
    return shuffled[:count] or [rng.choice(shuffled[0], min(room, len(shuffled[0])), replace=False)]


def calibrate(
    plan: Plan, matrices: Sequence[Floats], trials: Trials, layout: Layout, goal: Goal
) -> Calibration:
    """Picks the thriftiest knob that passes along with every more careful one. The last reads everything."""
    winners = len(matrices) * goal.k
    losses = 1 - trials.recalls.mean(axis=0)
    passes = _proves(trials.recalls, goal) if len(matrices) > 1 else None
    promised = passes is not None
    if passes is None:
        losses, passes = _estimate(losses, matrices, goal)
    failing = np.flatnonzero(~passes[:-1])
    knob = int(failing[-1]) + 1 if len(failing) else 0
    # The trials were of other plans. Where rows tie in blocks, a margin a hair narrower loses a whole block.
    while winners >= _MANY_WINNERS and knob < len(LOSSES):
        if try_plan(plan, matrices, layout, goal.k, [knob]).recalls.mean() >= goal.recall:
            break
        knob += 1
    recalls, costs = (1 - losses).tolist(), trials.costs.mean(axis=0).tolist()
    return Calibration(knob, promised or knob == len(LOSSES), tuple(recalls), tuple(costs))


def _estimate(held_out: Floats, matrices: Sequence[Floats], goal: Goal) -> tuple[Floats, Bools]:
    """For a history too short for a promise: the loss to expect at each knob, and which knobs will do."""
    # A few held-out winners say little, so the loss that the plan expects of itself counts too, as far
    # as it had rows enough not to be fooled by them.
    winners = len(matrices) * goal.k
    own = min(_MANY_WINNERS, sum(map(len, matrices)) / matrices[0].shape[1])
    own_losses = np.append(LOSSES + _UNSEEN_LOSS / own, 0)
    losses = (winners * held_out + own * own_losses) / (winners + own)
    doubt = NormalDist().inv_cdf(max(goal.confidence or 0, 0.5)) * np.sqrt(losses / (winners + own))
    passes = losses + np.maximum(_RESERVE * losses, doubt) <= 1 - goal.recall
    if len(matrices) == 1:
        # Halves of one query share its quirks, so they never justify a thriftier cut than the plan's own.
        passes[:-2] &= own_losses[:-2] * (1 + _RESERVE) <= 1 - goal.recall
    return losses, passes


def queries_needed(goal: Goal) -> int:
    """The fewest queries that a promise can rest on. Under it, even the reserve for luck would be dear."""
    needed = math.ceil(2 / (1 - goal.recall) - 1 - 1e-9)
    if goal.confidence is not None:
        while (
            needed <= _MOST_QUERIES and not _wins_bet(np.ones((needed, 1)), goal.recall, goal.confidence)[0]
        ):
            needed += 1
    return max(needed, 2)


def _proves(recalls: Floats, goal: Goal) -> Bools | None:
    """Which knobs are shown to meet the goal. None if there are too few queries to show it."""
    if goal.recall == 1 or len(recalls) < queries_needed(goal):
        return None
    # Conformal risk control: the target must hold even with one more query that finds nothing.
    passes: Bools = recalls.sum(axis=0) / (len(recalls) + 1) >= goal.recall - 1e-12
    return passes if goal.confidence is None else passes & _wins_bet(recalls, goal.recall, goal.confidence)


def _wins_bet(recalls: Floats, target: float, confidence: float) -> Bools:
    """Bets on each query that its recall beats the target.

    Were mean recall under the target, the expected wealth would be under 1, and by Markov's inequality it
    would reach 1 / (1 - confidence) with a chance of at most 1 - confidence.
    """
    returns = 1 + _STAKES[:, None, None] * (recalls / target - 1)
    log_wealth = np.log(np.maximum(returns, 1e-300)).sum(axis=1)
    won: Bools = np.logaddexp.reduce(log_wealth) - math.log(len(_STAKES)) >= -math.log1p(-confidence)
    return won


def cross_validate(
    matrices: Sequence[Floats], layout: Layout, goal: Goal, report: Callable[[float], object]
) -> Trials:
    if len(matrices) == 1 and len(matrices[0]) > 1:
        # Two random halves of the one query stand in for two queries.
        matrices = np.array_split(np.random.default_rng(0).permutation(matrices[0]), 2)
        goal = replace(goal, k=(goal.k + 1) // 2)
    # A long history can spare a third of itself.
    folds = min(5, len(matrices)) if len(matrices) < 100 else 3
    trials = []
    for fold in range(folds):
        seen = [matrix for number, matrix in enumerate(matrices) if number % folds != fold]
        plan = learn_plan(seen or matrices, layout, goal)
        trials.append(try_plan(plan, matrices[fold::folds], layout, goal.k, range(len(plan.margins))))
        report((fold + 1) / (folds + 1))
    return Trials(*(np.concatenate(part) for part in zip(*trials, strict=True)))


def try_plan(plan: Plan, matrices: Sequence[Floats], layout: Layout, k: int, knobs: Sequence[int]) -> Trials:
    """What the search's main cohort finds and pays at each of `knobs`, thriftiest first."""
    settings = [plan.cuts(knob) for knob in knobs]
    columns, depths = plan.schedule
    pays = [layout.group_of[column][0] == column for column in columns]
    recalls, costs = np.ones((2, len(matrices), len(settings)))
    for query, matrix in enumerate(matrices):
        scores = layout.scores(matrix)
        wins = scores >= np.sort(scores)[-min(k, len(scores))]
        predictions = {checkpoint: plan.predictor.predict(checkpoint, matrix) for checkpoint in settings[0]}
        readers = np.full((len(settings), len(columns)), len(matrix))
        everyone = np.arange(len(matrix))
        # Knobs that have kept equally many rows at every cut so far have kept the same rows.
        known: dict[tuple[int, ...], Floats] = {}
        counts: tuple[int, ...]
        for knob, cuts in enumerate(settings if len(matrix) > k else []):
            rows, counts = everyone, ()
            for checkpoint, (margin, fill) in cuts.items():
                if (z_score := known.get(counts)) is None:
                    means, spreads = predictions[checkpoint]
                    z_score = known[counts] = z_scores(means[rows], spreads[rows], k)
                rows = rows[survivors(z_score, margin, k, fill)]
                counts = (*counts, len(rows))
                readers[knob, depths[checkpoint] :] = len(rows)
                if len(rows) == k:
                    break
            known = {key: value for key, value in known.items() if key == counts[: len(key)]}
            recalls[query, knob] = min(np.count_nonzero(wins[rows]) / k, 1)
        costs[query] = (
            layout.prices.costs(columns, readers) @ pays / (layout.prices.full_cost(len(matrix)) or 1)
        )
    return Trials(recalls, costs)
