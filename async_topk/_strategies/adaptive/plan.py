"""All that is learned from history, for every setting of the knob."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from async_topk._search.layout import Layout
from async_topk._search.matrices import contested
from async_topk._search.signature import Signature
from async_topk._strategies.adaptive.margins import LOSSES, Snapshot, learn_margins
from async_topk._strategies.adaptive.predictor import Predictor, learn_predictor
from async_topk._strategies.adaptive.schedule import Schedule, learn_schedule
from async_topk._strategies.adaptive.training_set import TrainingSet
from async_topk._types import Floats

# For each checkpoint that cuts, in order: its margin, and the multiple that survivors are rounded up to.
Cuts = dict[int, tuple[float, int]]

_CAPTURE_STEPS = 48
# A request is filled when all the ids it can hold cost at most this share of the request itself.
_NEARLY_FREE = 0.25


@dataclass(frozen=True)
class Goal:
    k: int
    recall: float
    confidence: float | None
    max_rounds: int | None


@dataclass(frozen=True, eq=False)
class Plan:
    """The checkpoint after the last, `end`, is the point where every attribute is read.

    margins: a row per knob, from thrifty to reading everything, and a column per checkpoint. Infinite
        where no cut is made.
    fills: per scheduled column, what `worthwhile_fills` gave at fitting.
    captures: per checkpoint, the share of winners among the best rows, at counts from k to all in equal
        ratios. Tight budgets are planned with it.
    """

    schedule: Schedule
    predictor: Predictor
    margins: Floats
    fills: tuple[int, ...]
    captures: Floats

    @cached_property
    def end(self) -> int:
        return len(self.schedule.depths)

    def depth(self, checkpoint: int) -> int:
        """How many scheduled columns are read by a checkpoint. The start is checkpoint -1."""
        return (*self.schedule.depths, len(self.schedule.columns), 0)[checkpoint]

    def cuts(self, knob: int, widening: float = 1.0) -> Cuts:
        margins = (self.margins[knob] * widening).tolist()
        points = [checkpoint for checkpoint, margin in enumerate(margins) if margin < math.inf]
        return {
            start: (margins[start], min(self.fills[self.depth(start) : self.depth(stop)]))
            for start, stop in zip(points, [*points[1:], self.end], strict=False)
        }


def worthwhile_fills(layout: Layout, columns: Sequence[int]) -> tuple[int, ...]:
    """The batch size of each column that is priced by the request, and 1 for the others."""
    sizes, worth = layout.batch_sizes.tolist(), layout.prices.rows_worth_a_request
    return tuple(sizes[column] if sizes[column] <= _NEARLY_FREE * worth(column) else 1 for column in columns)


def learn_plan(matrices: Sequence[Floats], layout: Layout, goal: Goal) -> Plan:
    """Only queries with losers teach anything. With none, the plan reads everything."""
    queries = TrainingSet(contested(matrices, goal.k), layout.scorer.linear_part, goal.k)
    schedule, shares = learn_schedule(queries, layout)
    if queries.sizes.max() <= goal.k:
        schedule = schedule._replace(depths=())
    predictor = learn_predictor(queries, schedule)
    fills = worthwhile_fills(layout, schedule.columns)
    margins = np.full((len(LOSSES) + 1, len(schedule.depths)), np.inf)
    if not schedule.depths:
        return Plan(schedule, predictor, margins, fills, np.ones((0, _CAPTURE_STEPS)))

    checkpoints = []
    for checkpoint, spent in enumerate(shares):
        means, spreads = predictor.predict(checkpoint, queries.values)
        checkpoints.append(Snapshot(queries.z_scores(means, spreads), spreads, spent))
    margins[:-1] = learn_margins(
        checkpoints,
        queries.gaps(),
        goal.k * len(queries.sizes),
        recall=goal.recall,
        max_rounds=goal.max_rounds,
        # A request can be filled only in a stage that holds nothing priced by the id.
        favoured=[place for place, depth in enumerate(schedule.depths) if fills[depth - 1] != fills[depth]],
    )
    return Plan(schedule, predictor, margins, fills, _captures(queries, checkpoints))


def _captures(queries: TrainingSet, checkpoints: Sequence[Snapshot]) -> Floats:
    wins = queries.ranks(queries.scores) < queries.k
    spans = np.log(np.repeat(queries.sizes, queries.sizes)[wins] / queries.k)
    steps = np.linspace(0, 1, _CAPTURE_STEPS)
    captures = []
    for checkpoint in checkpoints:
        places = np.sort(np.log((queries.ranks(checkpoint.z_scores)[wins] + 1) / queries.k) / spans)
        # One imagined winner, anywhere in the list, keeps every further row worth something.
        captures.append((np.searchsorted(places, steps + 1e-9) + (1 + steps) / 2) / (len(places) + 1))
    return np.array(captures)


def plan_to_json(plan: Plan) -> dict[str, Any]:
    predictor = plan.predictor
    return {
        "schedule": list(plan.schedule.columns),
        "depths": list(plan.schedule.depths),
        "fills": list(plan.fills),
        "margins": [[None if math.isinf(cell) else cell for cell in row] for row in plan.margins.tolist()],
        "captures": plan.captures.tolist(),
        "feature_columns": predictor.columns.tolist(),
        "knots": predictor.knots.tolist(),
        "slopes": [slopes.tolist() for slopes in predictor.slopes],
        "intercepts": predictor.intercepts.tolist(),
        "floors": predictor.floors.tolist(),
        "typical_values": predictor.typical_values.tolist(),
    }


def plan_from_json(saved: dict[str, Any], signature: Signature) -> Plan:
    """Checks everything that a search relies on."""
    width = len(signature.names)
    columns = _integers(saved, "schedule", 0, width)
    weighted = {column for column, weight in enumerate(signature.weights) if weight}
    require(len(set(columns)) == len(columns) and weighted <= set(columns), "schedule")
    depths = _integers(saved, "depths", 1, len(columns))
    require(list(depths) == sorted(set(depths)), "depths")
    fills = _integers(saved, "fills", 1, math.inf)
    require(len(fills) == len(columns), "fills")

    margins = numbers([[0 if cell is None else cell for cell in row] for row in saved["margins"]], "margins")
    require(margins.ndim == 2 and margins.shape[1] == len(depths) and (margins >= 0).all(), "margins")
    margins[np.array([[cell is None for cell in row] for row in saved["margins"]], bool)] = np.inf
    captures = numbers(saved["captures"], "captures") if depths else np.ones((0, 2))
    require(captures.ndim == 2 and len(captures) == len(depths) and captures.shape[1] > 1, "captures")
    require((captures > 0).all() and (captures[:, -1] == 1).all(), "captures")
    schedule = Schedule(columns, depths)
    return Plan(schedule, _predictor(saved, schedule, width), margins, fills, captures)


def _predictor(saved: dict[str, Any], schedule: Schedule, width: int) -> Predictor:
    features = _integers(saved, "feature_columns", 0, width)
    slopes = tuple(numbers(each, "slopes") for each in saved["slopes"])
    count = len(schedule.depths)
    require(len(slopes) == count, "slopes")
    for each, depth in zip(slopes, schedule.depths, strict=True):
        require(each.ndim == 2 and len(each) == 2 and each.shape[1] <= len(features), "slopes")
        require(set(features[: each.shape[1]]) <= set(schedule.columns[:depth]), "feature_columns")
    floors = numbers(saved["floors"], "floors", (count,))
    require((floors > 0).all(), "floors")
    return Predictor(
        np.array(features, np.intp),
        numbers(saved["knots"], "knots", (len(features),)),
        slopes,
        numbers(saved["intercepts"], "intercepts", (count, 2) if count else (0,)).reshape(count, 2),
        floors,
        numbers(saved["typical_values"], "typical_values", (width,)),
    )


def require(holds: object, key: str) -> None:
    if not holds:
        raise ValueError(f"its {key!r} is not as `save` writes it")


def numbers(saved: Any, key: str, shape: tuple[int, ...] | None = None) -> Floats:
    array = np.array(saved, np.float64)
    require(np.isfinite(array).all() and shape in (None, array.shape), key)
    return array


def _integers(saved: dict[str, Any], key: str, least: int, below: float) -> tuple[int, ...]:
    require(all(type(each) is int and least <= each < below for each in saved[key]), key)
    return tuple(saved[key])
