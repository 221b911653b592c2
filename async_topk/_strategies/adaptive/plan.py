"""All that is learned from history, for every setting of the knob."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from async_topk._search.layout import Layout
from async_topk._search.matrices import contested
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
        route = [checkpoint for checkpoint, margin in enumerate(margins) if margin < math.inf]
        return {
            start: (margins[start], min(self.fills[self.depth(start) : self.depth(stop)]))
            for start, stop in zip(route, [*route[1:], self.end], strict=False)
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
