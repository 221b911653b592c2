"""What every strategy offers to the client, to evaluation and to storage."""

from __future__ import annotations

import inspect
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self, TypeVar

from async_topk._errors import ArgumentError
from async_topk._search.layout import Layout
from async_topk._search.problem import Problem
from async_topk._search.saving import write_strategy
from async_topk._search.search import Search
from async_topk._search.signature import Signature


class Strategy(ABC):
    """A frozen plan for finding the top k. Any number of queries may share one."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the strategy as JSON, atomically. `load_strategy` opens it."""
        kind = type(self)
        if not kind.__module__.startswith("async_topk."):
            raise ArgumentError(f"cannot save a {kind.__name__}, only the strategies of async-topk itself")
        write_strategy(kind.__name__, self._format_version(), self._to_json(), path)

    @abstractmethod
    def _start(self, problem: Problem) -> Search:
        """A new search, for a problem whose layout passed `_check`."""

    def _to_json(self) -> dict[str, Any]:
        """All that decisions depend on, as plain JSON values with no NaN or infinity."""
        return dict(vars(self))

    @classmethod
    def _from_json(cls, saved: dict[str, Any]) -> Self:
        """The inverse of `_to_json`. Wrong shapes raise KeyError, TypeError or ValueError."""
        return cls(**{name: saved[name] for name in inspect.signature(cls).parameters})

    def _format_version(self) -> int:
        """The oldest format that can hold this strategy, so that older releases open what they can."""
        fitted = self._fitted_for()
        return fitted.format_version if fitted else 1

    def _reads_passages(self) -> bool:
        """Whether its searches use `Problem.passages`, which take some time to compute."""
        return False

    def _fitted_for(self) -> Signature | None:
        return None

    def _check(self, layout: Layout) -> None:
        """Raises ArgumentError if the strategy cannot serve these attributes, or this query's weights."""
        if fitted := self._fitted_for():
            fitted.check(layout)

    def _caveats(self, layout: Layout, rows: int, k: int) -> list[str]:
        """A sentence for each way in which such a query lies outside what was calibrated."""
        return []

    def _recall_target(self) -> float | None:
        """The mean recall that audits hold the strategy to."""
        return None

    def _sweep(self) -> Sequence[Strategy]:
        """This strategy at settings of its cost-recall knob, for drawing its curve."""
        return [self]

    def _round_trip_sweep(self) -> Sequence[Strategy]:
        """The same fit at other numbers of round trips, for drawing cost against them."""
        return []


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


def given_strategy(strategy: object) -> Strategy:
    if not isinstance(strategy, Strategy):
        given = f"the class {strategy.__name__}" if isinstance(strategy, type) else repr(strategy)
        raise ArgumentError(f"strategy must be an object such as MPro() or Adaptive.fit(...), not {given}")
    return strategy


def checked_strategy(strategy: object, layout: Layout) -> Strategy:
    checked = given_strategy(strategy)
    if Strategy not in type(checked).__mro__:
        name = type(checked).__name__
        raise ArgumentError(f"{name} works only in a client; evaluate Adaptive.fit on its history instead")
    checked._check(layout)
    return checked
