"""What every strategy offers to the client, to evaluation and to storage."""

from __future__ import annotations

import inspect
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from async_topk._errors import ArgumentError
from async_topk._search.layout import Layout
from async_topk._search.saving import write_strategy
from async_topk._search.search import Search


class Strategy(ABC):
    """A frozen plan for finding the top k. Any number of queries may share one."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the strategy as JSON, atomically. `load_strategy` opens it."""
        kind = type(self)
        if not kind.__module__.startswith("async_topk."):
            raise ArgumentError(f"cannot save a {kind.__name__}, only the strategies of async-topk itself")
        write_strategy(kind.__name__, self._to_json(), path)

    @abstractmethod
    def _start(self, layout: Layout, rows: int, k: int, budget: float = math.inf) -> Search:
        """A new search, for a layout that passed `_check`, with 1 <= k <= rows."""

    def _to_json(self) -> dict[str, Any]:
        """All that decisions depend on, as plain JSON values with no NaN or infinity."""
        return dict(vars(self))

    @classmethod
    def _from_json(cls, saved: dict[str, Any]) -> Self:
        """The inverse of `_to_json`. Wrong shapes raise KeyError, TypeError or ValueError."""
        return cls(**{name: saved[name] for name in inspect.signature(cls).parameters})

    def _check(self, layout: Layout) -> None:  # noqa: B027
        """Raises ArgumentError if the strategy cannot serve these attributes."""

    def _caveats(self, layout: Layout, rows: int, k: int) -> list[str]:
        """A sentence for each way in which such a query lies outside what was calibrated."""
        return []

    def _recall_target(self) -> float | None:
        """The mean recall that audits hold the strategy to."""
        return None

    def _sweep(self) -> Sequence[Strategy]:
        """This strategy at settings of its cost-recall knob, for drawing its curve."""
        return [self]


_Kind = TypeVar("_Kind", bound=type[Strategy])


def made_by_fit(kind: _Kind) -> _Kind:
    """Points someone who calls the class itself to `fit`, in place of a list of private fields."""
    fill = vars(kind)["__init__"]

    def construct(self: Strategy, *values: object, **fields: object) -> None:
        try:
            fill(self, *values, **fields)
        except TypeError:
            name = kind.__name__
            raise TypeError(f"{name} learns from past queries: use {name}.fit(history, attributes)") from None

    type.__setattr__(kind, "__init__", construct)
    return kind


@dataclass(frozen=True)
class Signature:
    """The score that a strategy was fitted for. Prices may change without making it wrong."""

    names: tuple[str, ...]
    weights: tuple[float, ...]
    missing: tuple[float, ...]

    @classmethod
    def of(cls, layout: Layout) -> Self:
        return cls(layout.names, tuple(layout.scorer.weights.tolist()), tuple(layout.missing.tolist()))

    def check(self, layout: Layout) -> None:
        given = Signature.of(layout)
        if given.names != self.names:
            how = "in another order" if sorted(given.names) == sorted(self.names) else "other attributes"
            raise ArgumentError(
                f"the strategy was fitted for attributes {list(self.names)}, "
                f"but was given {list(given.names)} ({how}); fit it again"
            )
        pairs = (("weight", self.weights, given.weights), ("missing value", self.missing, given.missing))
        for what, fitted, current in pairs:
            for name, old, new in zip(self.names, fitted, current, strict=True):
                if old != new:
                    raise ArgumentError(
                        f"the strategy was fitted with {what} {old!r} for attribute {name!r}, "
                        f"which now has {new!r}; fit it again"
                    )

    def to_json(self) -> dict[str, Any]:
        return {"names": list(self.names), "weights": list(self.weights), "missing": list(self.missing)}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        terms = list(zip(saved["names"], saved["weights"], saved["missing"], strict=True))
        return cls(
            tuple(str(name) for name, _, _ in terms),
            tuple(float(weight) for _, weight, _ in terms),
            tuple(float(missing) for _, _, missing in terms),
        )


def checked_strategy(strategy: object, layout: Layout) -> Strategy:
    if not isinstance(strategy, Strategy):
        given = f"the class {strategy.__name__}" if isinstance(strategy, type) else repr(strategy)
        raise ArgumentError(f"strategy must be an object such as MPro() or Adaptive.fit(...), not {given}")
    strategy._check(layout)
    return strategy
