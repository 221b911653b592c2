"""The public face of Adaptive."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from async_topk._attribute import Attribute
from async_topk._checks import real_number, whole_number
from async_topk._deciding.adaptive.calibration import choose_knob, cross_validate
from async_topk._deciding.adaptive.plan import Plan, learn_plan
from async_topk._deciding.adaptive.search import AdaptiveSearch
from async_topk._deciding.layout import Layout
from async_topk._deciding.matrices import checked_matrices
from async_topk._deciding.search import Search
from async_topk._deciding.strategy import Signature, Strategy


@dataclass(frozen=True, eq=False, repr=False)
class Adaptive(Strategy):
    k: int
    recall: float
    confidence: float | None
    max_rounds: int | None
    promised: bool
    _signature: Signature
    _plan: Plan
    _knob: int
    _recalls: tuple[float, ...]
    _costs: tuple[float, ...]

    @classmethod
    def fit(
        cls,
        history: Iterable[ArrayLike],
        attributes: Iterable[Attribute],
        k: int = 10,
        recall: float = 0.95,
        *,
        confidence: float | None = None,
        max_rounds: int | None = None,
        progress: Callable[[float], object] | None = None,
    ) -> Self:
        layout = Layout(attributes)
        k = whole_number("k", k)
        recall = real_number("recall", recall, above=0, maximum=1)
        matrices = [matrix for matrix in checked_matrices(history, layout) if len(matrix) > k]
        matrices = [matrices[number] for number in np.random.default_rng(0).permutation(len(matrices))]

        def report(fraction: float) -> None:
            if progress:
                progress(fraction)

        trials = cross_validate(matrices, layout, k, max_rounds, report)
        plan = learn_plan(matrices, layout, k, max_rounds)
        knob, promised = choose_knob(trials.recalls, recall, confidence)
        report(1.0)
        recalls, costs = (tuple(part.mean(axis=0).tolist()) for part in trials)
        return cls(
            k, recall, confidence, max_rounds, promised, Signature.of(layout), plan, knob, recalls, costs
        )

    @property
    def expected_recall(self) -> float:
        return self._recalls[self._knob]

    @property
    def expected_cost(self) -> float:
        return self._costs[self._knob]

    @property
    def schedule(self) -> tuple[str, ...]:
        return tuple(self._signature.names[column] for column in self._plan.schedule.columns)

    def __repr__(self) -> str:
        return (
            f"<Adaptive k={self.k} recall={self.recall:g} ({'promised' if self.promised else 'an estimate'}), "
            f"expected recall {self.expected_recall:.3f} at {self.expected_cost:.1%} of the full cost>"
        )

    def _start(self, layout: Layout, rows: int, k: int, budget: float = math.inf) -> Search:
        return AdaptiveSearch(self._plan, self._knob, layout, rows, k, budget)

    def _check(self, layout: Layout) -> None:
        self._signature.check(layout)

    def _recall_target(self) -> float:
        return self.recall

    def _sweep(self) -> Sequence[Strategy]:
        return [replace(self, _knob=knob) for knob in range(0, len(self._recalls), 2)]

    def _to_json(self) -> dict[str, Any]:
        return {
            "k": self.k,
            "recall": self.recall,
            "confidence": self.confidence,
            "max_rounds": self.max_rounds,
            "promised": self.promised,
            "signature": self._signature.to_json(),
            "plan": self._plan.to_json(),
            "knob": self._knob,
            "recalls": list(self._recalls),
            "costs": list(self._costs),
        }

    @classmethod
    def _from_json(cls, saved: dict[str, Any]) -> Self:
        return cls(
            saved["k"],
            saved["recall"],
            saved["confidence"],
            saved["max_rounds"],
            saved["promised"],
            Signature.from_json(saved["signature"]),
            Plan.from_json(saved["plan"]),
            saved["knob"],
            tuple(saved["recalls"]),
            tuple(saved["costs"]),
        )
