"""The attributes as arrays: all that a search may know about them."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np

from async_topk._attribute import Attribute, checked_attributes, request_groups, shared_setting
from async_topk._categories import number_of
from async_topk._checks import LARGEST_MAGNITUDE, real_number, suggestion
from async_topk._errors import ArgumentError
from async_topk._limits import Limits
from async_topk._search.models import ModelScorer
from async_topk._search.pricing import ASSUMED_TOKENS, Prices
from async_topk._search.scoring import Scorer, WeightedSum
from async_topk._types import Bools, Floats, Ints

_UNLIMITED = Limits(batch_size=1 << 16, concurrency=1 << 10)


class Layout:
    """A layout holds the attributes' names, prices, limits and score. Each array has an entry per attribute.

    A group is the columns that one request fills; most have one. `low` and `high` allow for the missing
    value, and are infinite where no bounds are declared. Columns with equal `quotas` share their
    `concurrency`. `known` marks the columns whose values come with a query. `in_full` holds the groups that
    reading everything means: under a model, only those that it needs.
    """

    batch_sizes: Ints
    concurrency: Ints
    quotas: Ints

    def __init__(self, attributes: Iterable[Attribute], score: object = None) -> None:
        listed = checked_attributes(attributes)
        self.width = len(listed)
        self.names = tuple(attribute.name for attribute in listed)
        self.scorer: Scorer = _scorer(listed, score)
        stays_nan = [score is not None and not attribute._states_missing for attribute in listed]
        self.missing: Floats = np.where(stays_nan, np.nan, [number_of(a.missing) for a in listed])
        for column, attribute in enumerate(listed):
            if isinstance(attribute.missing, str) and column not in self.scorer.categories:
                raise ArgumentError(
                    f"missing of attribute {attribute.name!r} must be a number, since the score does not "
                    "take the attribute as a category"
                )
        self.known: Bools = np.array([attribute._comes_with_query for attribute in listed])
        bounds = np.array([attribute.bounds or (-math.inf, math.inf) for attribute in listed])
        self.low: Floats = np.fmin(bounds[:, 0], self.missing)
        self.high: Floats = np.fmax(bounds[:, 1], self.missing)

        self.groups = request_groups(listed)
        self.group_of: list[tuple[int, ...]] = [()] * self.width
        row_prices, request_prices = np.zeros((2, self.width))
        self.batch_sizes, self.concurrency, self.quotas = np.zeros((3, self.width), np.intp)
        quota_numbers: dict[Limits, int] = {}
        for group in self.groups:
            members, at = [listed[column] for column in group], list(group)
            limits = shared_setting(members, "limits") or (_UNLIMITED if self.known[at[0]] else Limits())
            row_prices[at] = per_id = math.fsum(member.cost for member in members)
            request_prices[at] = per_request = max(member.request_cost for member in members)
            self.batch_sizes[at] = _largest_batch(members, limits, per_id, per_request)
            self.concurrency[at] = limits.concurrency
            self.quotas[at] = quota_numbers.setdefault(limits, len(quota_numbers))
            for column in group:
                self.group_of[column] = group
        self.in_full = self.groups if self.scorer.linear else self.needed_groups()
        costs = np.array([attribute.cost for attribute in listed])
        per_token = np.array([attribute._token_costs for attribute in listed])
        flat = row_prices, request_prices, self.batch_sizes, per_token, request_prices
        cache_discounts = np.array([attribute._cache_discount for attribute in listed])
        self.prices = Prices(self.groups, self.in_full, costs, *flat, cache_discounts)
        if per_token.any():
            self.prices = self.prices.expecting(np.tile(ASSUMED_TOKENS, (self.width, 1)))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "weights" in state:  # Pickled by release 0.1.
            names = ("groups", "groups", "costs", "probe_costs", "request_costs", "batch_sizes")
            arrays: list[Any] = [
                *map(state.__getitem__, names),
                np.zeros((state["width"], 2)),
                state["request_costs"],
            ]
            state |= {"prices": Prices(*arrays), "scorer": WeightedSum(state["weights"])}
        vars(self).update(state)

    def replacing(self, **fields: object) -> Self:
        """A copy for one query, such as one with `prices` of its own."""
        layout = copy.copy(self)
        vars(layout).update(fields)
        return layout

    def with_weights(self, weights: object) -> Self:
        """The layout of a query that gives `weights`, by name. The other attributes keep their own."""
        if not isinstance(weights, Mapping | None):
            raise ArgumentError(
                f"weights must map attribute names to numbers, not be {type(weights).__name__}"
            )
        if not weights:
            return self
        if not self.scorer.linear:
            raise ArgumentError("weights= cannot apply, since the score is a model and not a weighted sum")
        changed = self.scorer.weights.copy()
        for name, weight in weights.items():
            span = {"minimum": -LARGEST_MAGNITUDE, "maximum": LARGEST_MAGNITUDE}
            changed[self.column_of(name, "weights")] = real_number(f"the weight of {name!r}", weight, **span)
        return self if (changed == self.scorer.weights).all() else self.replacing(scorer=WeightedSum(changed))

    def column_of(self, name: object, argument: str) -> int:
        if name not in self.names:
            hint = suggestion(str(name), self.names)
            raise ArgumentError(f"{argument} names {name!r}, which is no attribute; {hint}")
        return self.names.index(name)

    @property
    def needed(self) -> Bools:
        """The columns that the score depends on."""
        return self.scorer.needed

    @property
    def categorical(self) -> Bools:
        """The columns that hold categories, whose numbers have no order and no mean."""
        marks = np.zeros(self.width, np.bool_)
        marks[list(self.scorer.categories)] = True
        return marks

    @property
    def text_categories(self) -> list[str]:
        """The names of the attributes whose categories may be text, which a table must keep as written."""
        return [self.names[column] for column, own in self.scorer.categories.items() if not own.are_numbers]

    def needed_groups(self) -> list[tuple[int, ...]]:
        needed = self.needed.tolist()
        return [group for group in self.groups if any(needed[column] for column in group)]

    def scores(self, values: Floats) -> Floats:
        return self.scorer(values)


def _scorer(attributes: Sequence[Attribute], score: object) -> Scorer:
    if isinstance(score, Scorer):
        return score
    if score is not None:
        return ModelScorer(score, [attribute.name for attribute in attributes])
    for attribute in attributes:
        if attribute.weight is None:
            raise ArgumentError(f"attribute {attribute.name!r} needs a weight, unless score= gives a model")
    return WeightedSum(np.array([attribute.weight for attribute in attributes]))


def _largest_batch(members: Sequence[Attribute], limits: Limits, per_id: float, per_request: float) -> int:
    caps = [limits.batch_size, limits.ids_in_flight, limits.ids_per_period]
    caps.append(members[0]._traits.max_batch)
    if limits.cost_per_period is not None:
        if per_id + per_request > limits.cost_per_period:
            raise ArgumentError(
                f"one id of attribute {members[0].name!r} costs {per_id + per_request:g}, "
                f"more than its cost_per_period of {limits.cost_per_period:g}"
            )
        if per_id:
            caps.append(max(1, int((limits.cost_per_period - per_request) / per_id)))
    return int(min(cap for cap in caps if isinstance(cap, int | np.integer)))
