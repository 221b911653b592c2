"""UB and MPro: a row is left once its upper bound cannot reach the top k."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from async_topk._attribute import Attribute
from async_topk._checks import real_number, whole_number
from async_topk._errors import ArgumentError
from async_topk._search.layout import Layout
from async_topk._search.matrices import past_queries
from async_topk._search.problem import Problem
from async_topk._search.search import Search
from async_topk._search.signature import Signature
from async_topk._search.strategy import Strategy
from async_topk._strategies.paper.fallback import start_search
from async_topk._strategies.paper.schedules import check_weighted_sum, checked_schedule, stages_of
from async_topk._strategies.paper.search import Algorithm, Order
from async_topk._types import Bools, Floats


@dataclass(frozen=True)
class _SeenBounds:
    """Each attribute's best value in history: its highest, or lowest if its weight is negative."""

    signature: Signature
    best_values: tuple[float, ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class _Bounded(Strategy):
    """This is what UB and MPro share: a schedule, and bounds that are declared or were seen in history."""

    schedule: str | Sequence[str] = "D"
    seed: int = 0
    _seen: _SeenBounds | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "schedule", checked_schedule(self.schedule))
        object.__setattr__(self, "seed", whole_number("seed", self.seed, minimum=0))

    def __repr__(self) -> str:
        settings = [f"{name}={value!r}" for name, value in self._settings().items()]
        if self._seen is not None:
            settings.append("bounds from history")
        return f"{type(self).__name__}({', '.join(settings)})"

    def _settings(self) -> dict[str, Any]:
        schedule = self.schedule if isinstance(self.schedule, str) else list(self.schedule)
        settings: dict[str, Any] = {"schedule": schedule}
        if schedule == "A" or self.seed:
            settings["seed"] = self.seed
        return settings

    def _order(self) -> Order:
        return "ceiling"

    def _fitted(self, history: Iterable[ArrayLike], attributes: Iterable[Attribute]) -> Self:
        layout = Layout(attributes)
        self._stages(layout)
        matrices = [query.values for query in past_queries(history, layout)[0]]
        low = np.min([layout.missing, *(matrix.min(axis=0) for matrix in matrices)], axis=0)
        high = np.max([layout.missing, *(matrix.max(axis=0) for matrix in matrices)], axis=0)
        best_values = tuple(_best_values(layout, low, high).tolist())
        return replace(self, _seen=_SeenBounds(Signature.of(layout, matrices), best_values))

    def _stages(self, layout: Layout) -> list[int]:
        return stages_of(self.schedule, layout, self.seed)

    def _ceiling(self, layout: Layout) -> "UpperBound":
        if self._seen is None:
            return UpperBound(layout, _best_values(layout, layout.low, layout.high))
        return UpperBound(layout, np.array(self._seen.best_values))

    def _fitted_for(self) -> Signature | None:
        return self._seen.signature if self._seen else None

    def _check(self, layout: Layout) -> None:
        check_weighted_sum(self, layout)
        super()._check(layout)
        if self._seen is None and len(lacking := np.flatnonzero(np.isinf(layout.high) & layout.needed)):
            name, names = type(self).__name__, ", ".join(repr(layout.names[column]) for column in lacking)
            raise ArgumentError(
                f"{name} needs bounds, but none are declared for {names}; "
                f"give each attribute bounds=(low, high), or use {name}.fit(history, attributes)"
            )
        self._stages(layout)

    def _start(self, problem: Problem) -> Search:
        layout = problem.layout
        algorithm = Algorithm(
            self._stages(layout), self._ceiling(layout), self._order(), proves=self._seen is None
        )
        return start_search(problem, algorithm)

    def _to_json(self) -> dict[str, Any]:
        seen = None
        if self._seen is not None:
            seen = {"signature": self._seen.signature.to_json(), "best_values": list(self._seen.best_values)}
        return self._settings() | {"history": seen}

    @classmethod
    def _from_json(cls, saved: dict[str, Any]) -> Self:
        settings = {"schedule": saved["schedule"], **saved}
        seen = settings.pop("history")
        if seen is not None:
            signature = Signature.from_json(seen["signature"])
            pairs = zip(signature.names, seen["best_values"], strict=True)
            seen = _SeenBounds(signature, tuple(real_number(f"the bound of {n!r}", v) for n, v in pairs))
        return cls(**settings, _seen=seen)


@dataclass(frozen=True, kw_only=True, repr=False)
class MPro(_Bounded):
    """Always reads on for the candidate with the highest upper bound.

    It is exact when the declared bounds hold. It needs a weighted sum, and bounds on every attribute that has
    a weight.

    Args:
        schedule: The order of the attributes: "A" (random), "B" (largest absolute weight first), "C"
            (cheapest first), "D" (most weight for its cost first) or a list of names. B and D compare raw
            weights, so they suit attributes of like scale. For others, try the schedule that `PR.fit` learns.
        seed: What picks the order of schedule A.
    """

    @classmethod
    def fit(
        cls,
        history: Iterable[ArrayLike],
        attributes: Iterable[Attribute],
        *,
        schedule: str | Sequence[str] = "D",
        seed: int = 0,
    ) -> Self:
        """Takes the bounds from history. New values may exceed them, so its results are never `exact`."""
        return cls(schedule=schedule, seed=seed)._fitted(history, attributes)


@dataclass(frozen=True, kw_only=True, repr=False)
class UB(_Bounded):
    """Reads one candidate after another, each until its upper bound is too low.

    It needs what `MPro` needs, and is as exact. With more than one value in flight, it behaves as `MPro`.

    Args:
        schedule: The order of the attributes, as for `MPro`.
        seed: What picks the order of schedule A.
        reorder: Whether to take the candidates best first by their first attribute, and not as given. It
            matters only with one value in flight.
    """

    reorder: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.reorder, bool):
            raise ArgumentError(f"reorder must be True or False, not {self.reorder!r}")

    @classmethod
    def fit(
        cls,
        history: Iterable[ArrayLike],
        attributes: Iterable[Attribute],
        *,
        schedule: str | Sequence[str] = "D",
        seed: int = 0,
        reorder: bool = True,
    ) -> Self:
        """Takes the bounds from history. New values may exceed them, so its results are never `exact`."""
        return cls(schedule=schedule, seed=seed, reorder=reorder)._fitted(history, attributes)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"reorder": self.reorder}

    def _order(self) -> Order:
        return "first value" if self.reorder else "given"


@dataclass(frozen=True, eq=False)
class UpperBound:
    """Gives the highest score that rows can reach, with the best value in place of each unread one."""

    layout: Layout
    best_values: Floats

    def __call__(self, values: Floats, known: Bools) -> Floats:
        # Rounding is monotone, so summing as the true score is summed keeps this a bound to the last bit.
        with np.errstate(over="ignore", invalid="ignore"):
            bounds = self.layout.scores(np.where(known, values, self.best_values))
        return np.fmin(bounds, math.inf)  # Overflow in both directions gives NaN, which rules nothing out.


def _best_values(layout: Layout, low: Floats, high: Floats) -> Floats:
    return np.where(layout.scorer.weights > 0, high, np.where(layout.scorer.weights < 0, low, 0.0))
