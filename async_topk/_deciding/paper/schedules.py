"""The order in which a row's attributes are read."""

from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from async_topk._deciding.layout import Layout
from async_topk._errors import ArgumentError
from async_topk._types import Floats

Schedule = str | tuple[str, ...]
BASELINES = ("A", "B", "C", "D")


def checked_schedule(schedule: object, known: Sequence[str] = BASELINES) -> Schedule:
    if isinstance(schedule, str):
        if schedule in known:
            return schedule
    elif isinstance(schedule, Iterable) and not isinstance(schedule, set | frozenset):
        names = tuple(schedule)
        if all(isinstance(name, str) for name in names):
            for name, count in Counter(names).items():
                if count > 1:
                    raise ArgumentError(f"schedule names attribute {name!r} more than once")
            return tuple(map(str, names))
    options = ", ".join(map(repr, known))
    raise ArgumentError(f"schedule must be one of {options} or a list of attribute names, not {schedule!r}")


def stages_of(schedule: str | Sequence[str], layout: Layout, seed: int = 0) -> list[int]:
    """One column for each request group that has a weight, in the order of reading."""
    if not isinstance(schedule, str):
        return list(dict.fromkeys(layout.group_of[column][0] for column in named_columns(schedule, layout)))
    groups = [group for group in layout.groups if layout.weights[list(group)].any()]
    columns = np.array([group[0] for group in groups], np.intp)
    weights = np.array([np.abs(layout.weights[list(group)]).sum() for group in groups])
    prices = cell_prices(layout)[columns]
    if schedule == "A":
        # NumPy keeps a bit generator's stream the same across releases, so a saved seed keeps its order.
        # The jump keeps the order unrelated to weights that were drawn with the same seed.
        ranks = np.random.PCG64(seed).jumped().random_raw(len(groups)).astype(np.float64)
    else:
        ranks = {"B": -weights, "C": prices, "D": prices / weights}[schedule]
    return [int(column) for column in columns[np.argsort(ranks, kind="stable")]]


def named_columns(names: Sequence[str], layout: Layout) -> list[int]:
    """The columns that have a weight, in the order named."""
    columns = {name: column for column, name in enumerate(layout.names)}
    for name in names:
        if name not in columns:
            raise ArgumentError(f"schedule names {name!r}, but the attributes are {list(layout.names)}")
    if left_out := [name for name, column in columns.items() if layout.weights[column] and name not in names]:
        raise ArgumentError(f"schedule leaves out {left_out}; it must name every attribute that has a weight")
    return [columns[name] for name in names if layout.weights[columns[name]]]


def weighted_columns(stages: Iterable[int], layout: Layout) -> list[int]:
    return [member for column in stages for member in layout.group_of[column] if layout.weights[member]]


def cell_prices(layout: Layout) -> Floats:
    """What one id costs in a full request."""
    return layout.probe_costs + layout.request_costs / layout.batch_sizes
