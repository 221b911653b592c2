"""The attributes as arrays: all that a search may know about them."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from async_topk._attribute import Attribute, callable_of, checked_attributes, request_groups, shared_setting
from async_topk._errors import ArgumentError
from async_topk._limits import Limits
from async_topk._types import Floats, Ints

# Sums of prices such as 0.1 round, and a budget of exactly the price must still cover it.
PRICE_TOLERANCE = 1e-12


class Layout:
    """Every array has one entry per attribute (column).

    A group is the columns that one request fills; most have one. Asking for a column buys its whole
    group, at `probe_costs` per id plus `request_costs` per request. `low` and `high` allow for the
    missing value, and are infinite where no bounds are declared. Columns with equal `quotas` share
    their `concurrency`.
    """

    def __init__(self, attributes: Iterable[Attribute]) -> None:
        listed = checked_attributes(attributes)
        self.width = len(listed)
        self.names = tuple(attribute.name for attribute in listed)
        self.weights: Floats = np.array([attribute.weight for attribute in listed])
        self.costs: Floats = np.array([attribute.cost for attribute in listed])
        self.missing: Floats = np.array([attribute.missing for attribute in listed])
        bounds = np.array([attribute.bounds or (-math.inf, math.inf) for attribute in listed])
        self.low: Floats = np.minimum(bounds[:, 0], self.missing)
        self.high: Floats = np.maximum(bounds[:, 1], self.missing)

        self.groups = request_groups(listed)
        self.group_of: list[tuple[int, ...]] = [()] * self.width
        self.probe_costs: Floats = np.zeros(self.width)
        self.request_costs: Floats = np.zeros(self.width)
        self.batch_sizes: Ints = np.zeros(self.width, np.intp)
        self.concurrency: Ints = np.zeros(self.width, np.intp)
        self.quotas: Ints = np.zeros(self.width, np.intp)
        quota_numbers: dict[Limits, int] = {}
        for group in self.groups:
            members = [listed[column] for column in group]
            limits = shared_setting(members, "limits") or Limits()
            per_id = math.fsum(member.cost for member in members)
            per_request = max(member.request_cost for member in members)
            for column in group:
                self.group_of[column] = group
                self.probe_costs[column] = per_id
                self.request_costs[column] = per_request
                self.batch_sizes[column] = _largest_batch(members, limits, per_id, per_request)
                self.concurrency[column] = limits.concurrency
                self.quotas[column] = quota_numbers.setdefault(limits, len(quota_numbers))

    def scores(self, values: Floats) -> Floats:
        """The one way to score rows.

        Equal rows must tie and a row of bounds must never score under its true row, so every row is
        summed in the same order. A matrix product does not promise that.
        """
        totals: Floats = np.multiply(values, self.weights, order="C").sum(axis=-1)
        return totals

    def price(self, column: int, rows: int) -> float:
        """The price of reading `rows` cells of a column in as few requests as possible."""
        requests = -(-rows // int(self.batch_sizes[column]))
        return float(rows * self.probe_costs[column] + requests * self.request_costs[column])

    def full_cost(self, rows: int) -> float:
        return math.fsum(self.price(group[0], rows) for group in self.groups)

    def affordable(self, money: float) -> Ints:
        """For each column, the most rows that `money` buys."""
        money = max(money, 0.0)
        batch_prices = self.batch_sizes * self.probe_costs + self.request_costs
        with np.errstate(divide="ignore", invalid="ignore"):
            batches = np.floor(money / batch_prices)
            left = money - batches * batch_prices - self.request_costs
            rest = np.where(left > 0, np.floor(left / self.probe_costs), 0)
            rows = batches * self.batch_sizes + np.minimum(rest, self.batch_sizes)
        plenty = np.iinfo(np.int32).max
        return np.where(batch_prices > 0, np.minimum(rows, plenty), plenty).astype(np.intp)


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
