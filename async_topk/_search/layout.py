"""The attributes as arrays: all that a search may know about them."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from async_topk._attribute import Attribute, callable_of, checked_attributes, request_groups, shared_setting
from async_topk._errors import ArgumentError
from async_topk._limits import Limits
from async_topk._search.pricing import Prices
from async_topk._search.scoring import WeightedSum
from async_topk._types import Bools, Floats, Ints


class Layout:
    """Every array has one entry per attribute (column).

    A group is the columns that one request fills; most have one. `low` and `high` allow for the missing
    value, and are infinite where no bounds are declared. Columns with equal `quotas` share their
    `concurrency`.
    """

    batch_sizes: Ints
    concurrency: Ints
    quotas: Ints

    def __init__(self, attributes: Iterable[Attribute]) -> None:
        listed = checked_attributes(attributes)
        self.width = len(listed)
        self.names = tuple(attribute.name for attribute in listed)
        self.scorer = WeightedSum(np.array([attribute.weight for attribute in listed]))
        self.missing: Floats = np.array([attribute.missing for attribute in listed])
        bounds = np.array([attribute.bounds or (-math.inf, math.inf) for attribute in listed])
        self.low: Floats = np.minimum(bounds[:, 0], self.missing)
        self.high: Floats = np.maximum(bounds[:, 1], self.missing)

        self.groups = request_groups(listed)
        self.group_of: list[tuple[int, ...]] = [()] * self.width
        row_prices, request_prices = np.zeros((2, self.width))
        self.batch_sizes, self.concurrency, self.quotas = np.zeros((3, self.width), np.intp)
        quota_numbers: dict[Limits, int] = {}
        for group in self.groups:
            members, at = [listed[column] for column in group], list(group)
            limits = shared_setting(members, "limits") or Limits()
            row_prices[at] = per_id = math.fsum(member.cost for member in members)
            request_prices[at] = per_request = max(member.request_cost for member in members)
            self.batch_sizes[at] = _largest_batch(members, limits, per_id, per_request)
            self.concurrency[at] = limits.concurrency
            self.quotas[at] = quota_numbers.setdefault(limits, len(quota_numbers))
            for column in group:
                self.group_of[column] = group
        costs = np.array([attribute.cost for attribute in listed])
        self.prices = Prices(self.groups, costs, row_prices, request_prices, self.batch_sizes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "weights" in state:  # Pickled by release 0.1.
            names = ("groups", "costs", "probe_costs", "request_costs", "batch_sizes")
            state["prices"] = Prices(*map(state.__getitem__, names))
            state["scorer"] = WeightedSum(state.pop("weights"))
        vars(self).update(state)

    @property
    def needed(self) -> Bools:
        """The columns that the score depends on."""
        return self.scorer.needed

    def needed_groups(self) -> list[tuple[int, ...]]:
        needed = self.needed.tolist()
        return [group for group in self.groups if any(needed[column] for column in group)]

    def scores(self, values: Floats) -> Floats:
        return self.scorer(values)


def _largest_batch(members: Sequence[Attribute], limits: Limits, per_id: float, per_request: float) -> int:
    caps = [limits.batch_size, limits.ids_in_flight, limits.ids_per_period]
    caps.append(getattr(callable_of(members[0]), "max_batch", None))
    if limits.cost_per_period is not None:
        if per_id + per_request > limits.cost_per_period:
            raise ArgumentError(
                f"one id of attribute {members[0].name!r} costs {per_id + per_request:g}, "
                f"more than its cost_per_period of {limits.cost_per_period:g}"
            )
        if per_id:
            caps.append(max(1, int((limits.cost_per_period - per_request) / per_id)))
    return int(min(cap for cap in caps if isinstance(cap, int | np.integer)))
