"""Measures every setting of the knob on queries that the plan has not seen, and picks one."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import cache
from statistics import NormalDist
from typing import Any, NamedTuple, Self

import numpy as np

from async_topk._checks import whole_number
from async_topk._search.replay import recall_of
from async_topk._search.saving import numbers, require
from async_topk._search.search import NO_ROWS, best_rows
from async_topk._strategies.adaptive.margins import LOSSES
from async_topk._strategies.adaptive.plan import Cuts, Goal, Plan
from async_topk._strategies.adaptive.training_set import ScoredQuery
from async_topk._types import Bools, Floats, Ints

KNOBS = range(len(LOSSES) + 1)
# No promise rests on more queries than a fit uses.
_MOST_QUERIES = 2000
# With too few queries for a promise, losses are taken to be low by this share.
_RESERVE = 0.4
# About as many winners as it takes to measure a recall at all.
_MANY_WINNERS = 100
# Winners taken as lost whatever was seen, since no loss among a handful is no evidence.
_UNSEEN_LOSS = 0.3
# The shares of its wealth that each of several bettors stakes on every query.
_STAKES = np.array([0.3, 0.6, 0.9, 1.0])


class Trials(NamedTuple):
    """Trials have a row for each query and a column for each knob. Costs are shares of the full cost."""

    recalls: Floats
    costs: Floats
    rounds: Floats

    @classmethod
    def joined(cls, parts: Sequence["Trials"]) -> "Trials":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def cost_near(self, recall: float) -> float:
        """The cost where mean recall crosses the target, averaged over some targets near it."""
        levels = 1 - np.minimum((1 - recall) * np.array([1.5, 1, 0.75, 0.5]), 1)
        recalls, places = np.unique(np.maximum.accumulate(self.recalls.mean(axis=0)), return_index=True)
        return float(np.interp(levels, recalls, self.costs.mean(axis=0)[places]).mean())


class Calibration(NamedTuple):
    """A calibration is the knob that was chosen, and the mean recall and cost to expect at each knob."""

    knob: int
    promised: bool
    recalls: tuple[float, ...]
    costs: tuple[float, ...]

    def to_json(self) -> dict[str, Any]:
        return self._asdict() | {"recalls": list(self.recalls), "costs": list(self.costs)}

    @classmethod
    def from_json(cls, saved: dict[str, Any], knobs: int) -> Self:
        knob, promised = saved["knob"], saved["promised"]
        require(type(knob) is int and 0 <= knob < knobs, "knob")
        require(type(promised) is bool, "promised")
        recalls, costs = (tuple(numbers(saved[key], key, (knobs,)).tolist()) for key in ("recalls", "costs"))
        return cls(knob, promised, recalls, costs)


@dataclass(frozen=True)
class Coverage:
    """Coverage describes the history that a plan was calibrated on."""

    queries: int
    fewest_rows: int
    most_rows: int

    @classmethod
    def of(cls, sizes: Sequence[int]) -> Self:
        return cls(len(sizes), min(sizes), max(sizes))

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        return cls(**{key: whole_number(key, count) for key, count in saved.items()})


def calibrate(
    plan: Plan, queries: Sequence[ScoredQuery], trials: Trials, rechosen: Trials, goal: Goal
) -> Calibration:
    """Picks the thriftiest knob that passes along with every more careful one. The last reads everything.

    `trials` are of the kind of plan that was chosen, and so may owe something to chance. In `rechosen` each
    query is served by the kind that the other folds would choose. A knob must pass in both.
    """
    winners = len(queries) * goal.k
    promised = goal.recall < 1 and len(queries) >= queries_needed(goal)
    losses = 1 - np.minimum(trials.recalls.mean(axis=0), rechosen.recalls.mean(axis=0))
    if promised:
        passes = _proves(trials.recalls, goal) & _proves(rechosen.recalls, goal)
    else:
        losses, passes = _estimate(losses, [query.values for query in queries], goal)
    knob = _thriftiest(passes)
    # The trials were of other plans. Where rows tie in blocks, a margin a hair narrower loses a whole block.
    while winners >= _MANY_WINNERS and knob < len(LOSSES):
        if try_plan(plan, queries, goal.k, [knob]).recalls.mean() >= goal.recall:
            break
        knob += 1
    recalls, costs = (1 - losses).tolist(), trials.costs.mean(axis=0).tolist()
    return Calibration(knob, promised or knob == len(LOSSES), tuple(recalls), tuple(costs))


def calibrate_with_forecast(trials: Trials, forecast: Floats, goal: Goal) -> Calibration:
    """As `calibrate`, for a plan whose model forecasts the share of winners that each knob loses."""
    losses, passes = judge_knobs(trials.recalls, forecast, goal)
    knob, recalls, costs = _thriftiest(passes), (1 - losses).tolist(), trials.costs.mean(axis=0).tolist()
    promised = len(trials.recalls) >= queries_needed(goal) or knob == len(losses) - 1
    return Calibration(knob, promised, tuple(recalls), tuple(costs))


def judge_knobs(recalls: Floats, forecast: Floats, goal: Goal) -> tuple[Floats, Bools]:
    """Each knob's expected loss, and which knobs will do. Only a short history leans on the forecast."""
    losses = 1 - recalls.mean(axis=0)
    if len(recalls) >= queries_needed(goal):
        return losses, _proves(recalls, goal)
    return _blend(losses, len(recalls) * goal.k, forecast, _MANY_WINNERS, goal)


def _thriftiest(passes: Bools) -> int:
    failing = np.flatnonzero(~passes[:-1])
    return int(failing[-1]) + 1 if len(failing) else 0


def _blend(
    held_out: Floats, winners: int, forecast: Floats, weight: float, goal: Goal
) -> tuple[Floats, Bools]:
    """Each knob's expected loss, if the forecast counts as `weight` winners, and which knobs will do."""
    losses = (winners * held_out + weight * forecast) / (winners + weight)
    doubt = NormalDist().inv_cdf(max(goal.confidence or 0, 0.5)) * np.sqrt(losses / (winners + weight))
    return losses, losses + np.maximum(_RESERVE * losses, doubt) <= 1 - goal.recall


def _estimate(held_out: Floats, matrices: Sequence[Floats], goal: Goal) -> tuple[Floats, Bools]:
    """For a history too short for a promise: the loss to expect at each knob, and which knobs will do."""
    # A few held-out winners say little, so the loss that the plan expects of itself counts too, as far
    # as it had rows enough not to be fooled by them.
    winners = len(matrices) * goal.k
    own = min(_MANY_WINNERS, sum(map(len, matrices)) / matrices[0].shape[1])
    own_losses = np.append(LOSSES + _UNSEEN_LOSS / own, 0)
    losses, passes = _blend(held_out, winners, own_losses, own, goal)
    if len(matrices) == 1:
        # Halves of one query share its quirks, so they never justify a thriftier cut than the plan's own.
        passes[:-2] &= own_losses[:-2] * (1 + _RESERVE) <= 1 - goal.recall
    return losses, passes


def queries_needed(goal: Goal) -> int:
    """The fewest queries that a promise can rest on. With fewer, its safety margin would cost too much."""
    needed = math.ceil(2 / (1 - goal.recall) - 1 - 1e-9)
    if goal.confidence is not None:
        while (
            needed <= _MOST_QUERIES and not _wins_bet(np.ones((needed, 1)), goal.recall, goal.confidence)[0]
        ):
            needed += 1
    return max(needed, 2)


def _proves(recalls: Floats, goal: Goal) -> Bools:
    """Which knobs are shown to meet the goal."""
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


def try_plan(plan: Plan, queries: Sequence[ScoredQuery], k: int, knobs: Sequence[int] = KNOBS) -> Trials:
    return try_plans([plan], queries, k, knobs)[0]


def try_plans(
    plans: Sequence[Plan], queries: Sequence[ScoredQuery], k: int, knobs: Sequence[int] = KNOBS
) -> list[Trials]:
    """What the search's main cohort finds and pays at each knob. The plans share a schedule and predictor."""
    by_query = []
    for query in queries:
        widening = plans[0].widening(len(query.scores), k)
        settings = [(plan, plan.cuts(knob, widening)) for plan in plans for knob in knobs]
        by_query.append(_Replay(plans[0], query, k).measure(settings))
    measured = np.stack(by_query, axis=1)
    return [Trials(*part) for part in np.split(measured, len(plans), axis=2)]


class _Replay:
    """A replay runs one past query. Settings that have kept as many rows at every cut share their work."""

    def __init__(self, plan: Plan, query: ScoredQuery, k: int) -> None:
        self._query, self._k = query, min(k, len(query.scores))
        self._predicted = cache(lambda at: plan.predictor.predict(at, query.values, query.layout.scorer))
        self._merits: dict[tuple[object, ...], Floats] = {}
        layout, columns = query.layout, plan.schedule.columns
        # The first column of a group pays for all of it.
        self._columns = [layout.group_of[column][0] for column in columns]
        self._pays = np.equal(self._columns, columns)
        needed = {group[0] for group in layout.needed_groups()}
        self._needed = np.array([column in needed for column in self._columns], np.bool_)

    def measure(self, settings: Sequence[tuple[Plan, Cuts]]) -> Floats:
        rows, prices = len(self._query.scores), self._query.layout.prices
        readers = np.full((len(settings), len(self._columns)), rows)
        recalls, rounds = np.array(
            [self._run(*each, own) for each, own in zip(settings, readers, strict=True)]
        ).T
        costs = prices.costs(self._columns, readers) @ self._pays / (prices.full_cost(rows) or 1)
        return np.array([recalls, costs, rounds])

    def _run(self, plan: Plan, cuts: Cuts, readers: Ints) -> tuple[float, int]:
        """The recall and the round trips. It sets how many rows read each scheduled column."""
        scores, places, depth, rounds = self._query.scores, self._k, 0, 1
        rows, accepted = np.arange(len(scores)), NO_ROWS
        path: tuple[object, ...] = (plan.rule,)
        known = {}
        for checkpoint, (margin, fill) in cuts.items():
            if len(rows) <= places:
                break
            path += (checkpoint, len(rows), places)
            if (merits := self._merits.get(path)) is None:
                means, spreads = self._predicted(checkpoint)
                merits = plan.rule.merits(means[rows], spreads[rows], places)
            known[path] = merits
            kept, sure = plan.rule.cut(merits, margin, places, fill)
            if len(sure):
                accepted, places = np.append(accepted, rows[sure]), places - len(sure)
            rows, depth, rounds = rows[kept], plan.schedule.depths[checkpoint], rounds + (places > 0)
            readers[depth:] = len(rows)
        self._merits = known
        if plan.instalments and known:
            parts = plan.in_instalments(rows[(-known[path][kept]).argsort()], places)
            found = np.cumsum([np.count_nonzero(scores[part] >= plan.ceiling) for part in parts[:-1]])
            pauses = int(np.count_nonzero(found < places))
            rows, rounds = np.concatenate(parts[: pauses + 1]), rounds + pauses
        readers[depth:] = len(rows) * self._needed[depth:]
        winners = np.append(accepted, rows[best_rows(scores[rows], places)])
        return recall_of(winners, scores, self._k), rounds
