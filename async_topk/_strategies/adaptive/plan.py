"""All that is learned from history, for every setting of the knob."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from async_topk._checks import real_number, whole_number
from async_topk._errors import ArgumentError
from async_topk._search.layout import Layout
from async_topk._search.saving import integers, numbers, require
from async_topk._search.signature import Signature
from async_topk._strategies.adaptive.cut import Rule
from async_topk._strategies.adaptive.filled import FilledPredictor
from async_topk._strategies.adaptive.predictor import Predictor
from async_topk._strategies.adaptive.schedule import Schedule
from async_topk._types import Floats, Ints

# For each checkpoint that cuts, in order: its margin, and the multiple that survivors are rounded up to.
Cuts = dict[int, tuple[float, int]]

# The first instalment holds this many rows for each open place, and each later one doubles what is read.
_FIRST_INSTALMENT = 1.2
# A request is filled when all the ids it can hold cost at most this share of the request itself.
_NEARLY_FREE = 0.25
_RANKED = Rule()


@dataclass(frozen=True)
class Goal:
    """A goal is what the caller of `Adaptive.fit` asked for."""

    k: int
    recall: float
    confidence: float | None
    max_rounds: int | None
    ranked: bool = True


def checked_goal(
    k: object, recall: object, confidence: object, max_rounds: object, ranked: object = True
) -> Goal:
    if not isinstance(ranked, bool | np.bool_):
        raise ArgumentError(f"ranked must be True or False, not {ranked!r}")
    level = None if confidence is None else real_number("confidence", confidence, above=0, maximum=1)
    if level == 1:
        raise ArgumentError("confidence must be below 1; for a certain answer use MPro or Exhaustive")
    return Goal(
        whole_number("k", k),
        real_number("recall", recall, above=0, maximum=1),
        level,
        None if max_rounds is None else whole_number("max_rounds", max_rounds),
        bool(ranked),
    )


@dataclass(frozen=True, eq=False)
class Plan:
    """A plan is a schedule of columns, a predictor at each of its checkpoints, and the margins of its cuts.

    The checkpoint after the last, `end`, is the point where every attribute is read.

    margins: a row per knob, from thrifty to reading everything, and a column per checkpoint. Infinite
        where no cut is made.
    fills: per scheduled column, what `worthwhile_fills` gave at fitting.
    captures: per checkpoint, the share of winners among the best rows, at counts from k to all in equal
        ratios. Tight budgets are planned with it.
    ceiling, instalments: where scores pile up at a highest one, as grades do, the last stage is read best
        first, with up to this many pauses. It ends once k rows have that score.
    typical_rarity: the mean `rarity` of history's winners, which the margins are for. 0 in version 1.
    """

    schedule: Schedule
    predictor: Predictor | FilledPredictor
    margins: Floats
    fills: tuple[int, ...]
    captures: Floats
    rule: Rule = _RANKED
    ceiling: float = math.inf
    instalments: int = 0
    typical_rarity: float = 0.0

    @cached_property
    def end(self) -> int:
        return len(self.schedule.depths)

    def depth(self, checkpoint: int) -> int:
        """How many scheduled columns are read by a checkpoint. The start is checkpoint -1."""
        return (*self.schedule.depths, len(self.schedule.columns), 0)[checkpoint]

    def widening(self, rows: int, k: int) -> float:
        """Rarer winners come from further out in the tails, so a longer list needs wider margins."""
        return math.sqrt(max(rarity(rows, k) / self.typical_rarity, 0.5))

    def cuts(self, knob: int, widening: float = 1.0) -> Cuts:
        margins = (self.margins[knob] * widening).tolist()
        points = [checkpoint for checkpoint, margin in enumerate(margins) if margin < math.inf]
        return {
            start: (margins[start], min(self.fills[self.depth(start) : self.depth(stop)]))
            for start, stop in zip(points, [*points[1:], self.end], strict=False)
        }

    def most_rounds(self, knob: int) -> int:
        cuts = len(self.cuts(knob))
        return 1 + cuts + (self.instalments if cuts else 0)

    def in_instalments(self, queue: Ints, k: int) -> list[Ints]:
        ends = (math.ceil(_FIRST_INSTALMENT * k) << pause for pause in range(self.instalments))
        return np.split(queue, [end for end in ends if end < len(queue)])


def rarity(rows: int, k: int) -> float:
    return math.log1p(rows / k)


def worthwhile_fills(layout: Layout, columns: Sequence[int]) -> tuple[int, ...]:
    """The batch size of each column that is priced by the request, and 1 for the others."""
    sizes, worth = layout.batch_sizes.tolist(), layout.prices.rows_worth_a_request
    return tuple(sizes[column] if sizes[column] <= _NEARLY_FREE * worth(column) else 1 for column in columns)


def plan_to_json(plan: Plan) -> dict[str, Any]:
    later = {
        "typical_rarity": plan.typical_rarity,
        "rule": any(plan.rule) and plan.rule._asdict(),
        "instalments": plan.ceiling < math.inf and {"most": plan.instalments, "ceiling": plan.ceiling},
    }
    return {key: part for key, part in later.items() if part} | {
        "schedule": list(plan.schedule.columns),
        "depths": list(plan.schedule.depths),
        "fills": list(plan.fills),
        "margins": margins_to_json(plan.margins),
        "captures": plan.captures.tolist(),
        **plan.predictor.to_json(),
    }


def plan_from_json(saved: dict[str, Any], signature: Signature) -> Plan:
    """Checks everything that a search relies on."""
    width = len(signature.names)
    columns = integers(saved, "schedule", 0, width)
    weighted = {column for column, weight in enumerate(signature.weights) if weight}
    require(len(set(columns)) == len(columns) and weighted <= set(columns), "schedule")
    depths = integers(saved, "depths", 1, len(columns))
    require(list(depths) == sorted(set(depths)), "depths")
    fills = integers(saved, "fills", 1, math.inf)
    require(len(fills) == len(columns), "fills")

    margins = margins_from_json(saved["margins"], len(depths))
    captures = numbers(saved["captures"], "captures") if depths else np.ones((0, 2))
    require(captures.ndim == 2 and len(captures) == len(depths) and captures.shape[1] > 1, "captures")
    require((captures > 0).all() and (captures[:, -1] == 1).all(), "captures")
    schedule = Schedule(columns, depths)
    rule = Rule(**saved.get("rule", {}))
    require(all(type(flag) is bool for flag in rule), "rule")
    typical = float(numbers(saved.get("typical_rarity", 0), "typical_rarity", ()))
    require(typical >= 0, "typical_rarity")
    predictor = (FilledPredictor if "imputer" in saved else Predictor).from_json(saved, schedule, width)
    plan = Plan(schedule, predictor, margins, fills, captures, rule, typical_rarity=typical)
    if "instalments" not in saved:
        return plan
    most, ceiling = saved["instalments"]["most"], numbers(saved["instalments"]["ceiling"], "instalments", ())
    require(type(most) is int and 0 <= most < 32, "instalments")
    return replace(plan, ceiling=float(ceiling), instalments=most)


def margins_to_json(margins: Floats) -> list[list[float | None]]:
    return [[None if math.isinf(cell) else cell for cell in row] for row in margins.tolist()]


def margins_from_json(saved: Any, checkpoints: int) -> Floats:
    margins = numbers([[0 if cell is None else cell for cell in row] for row in saved], "margins")
    require(margins.ndim == 2 and margins.shape[1] == checkpoints and (margins >= 0).all(), "margins")
    margins[np.array([[cell is None for cell in row] for row in saved], bool)] = np.inf
    return margins
