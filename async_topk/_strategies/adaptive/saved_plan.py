"""A plan as JSON values. Reading checks everything that a search relies on."""

import math
from typing import Any

import numpy as np

from async_topk._search.signature import Signature
from async_topk._strategies.adaptive.plan import Plan
from async_topk._strategies.adaptive.predictor import Predictor
from async_topk._strategies.adaptive.schedule import Schedule
from async_topk._types import Floats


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
