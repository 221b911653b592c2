"""All that is learned from history, for every setting of the knob."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from async_topk._deciding.adaptive.margins import KNOBS, Checkpoint, learn_margins
from async_topk._deciding.adaptive.predictor import Predictor, learn_predictor
from async_topk._deciding.adaptive.queries import Queries
from async_topk._deciding.adaptive.schedule import Schedule, learn_schedule, row_prices
from async_topk._deciding.layout import Layout
from async_topk._types import Floats


class Cut(NamedTuple):
    """A checkpoint where rows are dropped. Survivors are rounded up to a multiple of `fill`."""

    checkpoint: int
    margin: float
    fill: int


@dataclass(frozen=True, eq=False)
class Plan:
    """`margins` has a row per knob, from thrifty to reading everything, and a column per checkpoint.

    `fills` holds, per scheduled column, the batch size at which requests were worth filling, or 1.
    """

    schedule: Schedule
    predictor: Predictor
    margins: Floats
    fills: tuple[int, ...]

    def cuts(self, knob: int) -> list[Cut]:
        margins = self.margins[knob].tolist()
        checkpoints = [checkpoint for checkpoint, margin in enumerate(margins) if margin < math.inf]
        depths = [self.schedule.depths[checkpoint] for checkpoint in checkpoints] + [len(self.fills)]
        return [
            Cut(checkpoint, margins[checkpoint], min(self.fills[depths[place] : depths[place + 1]]))
            for place, checkpoint in enumerate(checkpoints)
        ]

    def to_json(self) -> dict[str, Any]:
        predictor = self.predictor
        return {
            "schedule": list(self.schedule.columns),
            "depths": list(self.schedule.depths),
            "fills": list(self.fills),
            "margins": [
                [None if math.isinf(margin) else margin for margin in row] for row in self.margins.tolist()
            ],
            "feature_columns": predictor.columns.tolist(),
            "knots": predictor.knots.tolist(),
            "slopes": [slopes.tolist() for slopes in predictor.slopes],
            "intercepts": predictor.intercepts.tolist(),
            "floors": predictor.floors.tolist(),
            "typical_values": predictor.typical_values.tolist(),
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        predictor = Predictor(
            np.array(saved["feature_columns"], np.intp),
            np.array(saved["knots"], float),
            tuple(np.array(slopes, float) for slopes in saved["slopes"]),
            np.array(saved["intercepts"], float).reshape(-1, 2),
            np.array(saved["floors"], float),
            np.array(saved["typical_values"], float),
        )
        margins = np.array(saved["margins"], float)
        margins[np.isnan(margins)] = np.inf
        return cls(
            Schedule(tuple(saved["schedule"]), tuple(saved["depths"])),
            predictor,
            margins,
            tuple(saved["fills"]),
        )


def worthwhile_fills(layout: Layout, columns: Sequence[int]) -> tuple[int, ...]:
    """The batch size of each column whose request costs more than all the ids it can hold, else 1."""
    sizes = layout.batch_sizes
    fills = np.where(
        (layout.request_costs >= 4 * sizes * layout.probe_costs) & (layout.request_costs > 0), sizes, 1
    )
    return tuple(fills[list(columns)].tolist())


def learn_plan(matrices: Sequence[Floats], layout: Layout, k: int, max_rounds: int | None) -> Plan:
    queries = Queries(matrices, layout.weights, k)
    schedule = learn_schedule(queries, layout)
    predictor = learn_predictor(queries, schedule)
    spent = np.cumsum(row_prices(layout)[list(schedule.columns)])
    checkpoints = []
    for checkpoint, depth in enumerate(schedule.depths):
        means, spreads = predictor.predict(checkpoint, queries.values)
        checkpoints.append(
            Checkpoint(queries.standings(means, spreads), spreads, spent[depth - 1] / spent[-1])
        )
    gaps = queries.standings(queries.scores, np.ones(len(queries.scores)))
    margins = np.full((len(KNOBS) + 1, len(checkpoints)), np.inf)
    margins[:-1] = learn_margins(checkpoints, gaps, len(queries.sizes), k, max_rounds)
    return Plan(schedule, predictor, margins, worthwhile_fills(layout, schedule.columns))
