"""The public face of Adaptive."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

from numpy.typing import ArrayLike

from async_topk._attribute import Attribute
from async_topk._checks import progress_reporter, real_number, whole_number
from async_topk._errors import ArgumentError
from async_topk._search.layout import Layout
from async_topk._search.matrices import checked_matrices, contested
from async_topk._search.search import Search
from async_topk._search.signature import Signature
from async_topk._search.strategy import Strategy, made_by_fit
from async_topk._strategies.adaptive.calibration import (
    Calibration,
    bounded_sample,
    calibrate,
    cross_validate,
    queries_needed,
)
from async_topk._strategies.adaptive.plan import (
    Goal,
    Plan,
    learn_plan,
    numbers,
    plan_from_json,
    plan_to_json,
    require,
)
from async_topk._strategies.adaptive.search import AdaptiveSearch


@dataclass(frozen=True)
class _Coverage:
    """The history that a strategy was calibrated on."""

    queries: int
    fewest_rows: int
    most_rows: int


@made_by_fit
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Adaptive(Strategy):
    """Reads attributes in a learned order and drops rows once they are not worth their price.

    Make one with `Adaptive.fit`. The winners it returns always have their true, full scores.
    """

    _goal: Goal
    _signature: Signature
    _coverage: _Coverage
    _plan: Plan
    _calibration: Calibration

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
        """Learns the cheapest search it can whose mean recall on queries like `history` is `recall`.

        history: one matrix per past query, with every candidate and every attribute.
        confidence: the chance, over the luck of the history, with which the mean must reach `recall`.
            Without it, `recall` is reached on average over histories.
        max_rounds: the most round trips in sequence that a query may take, when limits do not bind.
        progress: called with the fraction of the work done.
        """
        layout = Layout(attributes)
        goal = _checked_goal(k, recall, confidence, max_rounds)
        report = progress_reporter(progress)
        matrices = bounded_sample(contested(checked_matrices(history, layout), goal.k))
        trials = cross_validate(matrices, layout, goal, report)
        plan = learn_plan(matrices, layout, goal)
        calibration = calibrate(plan, matrices, trials, layout, goal)
        report(1.0)
        sizes = [len(matrix) for matrix in matrices]
        return cls(
            _goal=goal,
            _signature=Signature.of(layout),
            _coverage=_Coverage(len(sizes), min(sizes), max(sizes)),
            _plan=plan,
            _calibration=calibration,
        )

    @property
    def k(self) -> int:
        return self._goal.k

    @property
    def recall(self) -> float:
        """The mean recall that was asked for."""
        return self._goal.recall

    @property
    def confidence(self) -> float | None:
        return self._goal.confidence

    @property
    def max_rounds(self) -> int | None:
        return self._goal.max_rounds

    @property
    def promised(self) -> bool:
        """False when the history was too short for a promise, so that `recall` is an estimate."""
        return self._calibration.promised

    @property
    def expected_recall(self) -> float:
        """Mean recall on held-out history. It lies above `recall` by the reserve kept for luck."""
        return self._calibration.recalls[self._calibration.knob]

    @property
    def expected_cost(self) -> float:
        """Mean cost on held-out history, as a fraction of reading everything."""
        return self._calibration.costs[self._calibration.knob]

    @property
    def schedule(self) -> tuple[str, ...]:
        """The names of the attributes, in the order they are read."""
        return tuple(self._signature.names[column] for column in self._plan.schedule.columns)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Adaptive) and self._to_json() == other._to_json()

    def __hash__(self) -> int:
        return hash((self._goal, self._signature, self._calibration))

    def __repr__(self) -> str:
        z_score = "promised" if self.promised else "an estimate"
        if self.promised and self.confidence is not None:
            z_score += f" with confidence {self.confidence:g}"
        rounds = len(self._plan.cuts(self._calibration.knob)) + 1
        return (
            f"<Adaptive k={self.k}, recall {self.recall:g} ({z_score}): expects recall "
            f"{self.expected_recall:.3f} at {self.expected_cost:.1%} of the full cost, "
            f"in up to {rounds} round{'s' * (rounds > 1)}>"
        )

    def _start(self, layout: Layout, rows: int, k: int, budget: float = math.inf) -> Search:
        # Winners that are rarer than any in history come from further out in the tails.
        rarity = math.log1p(rows / k) / math.log1p(self._coverage.most_rows / self.k)
        cuts = self._plan.cuts(self._calibration.knob, widening=max(rarity, 1) ** 0.5)
        fixed_rounds = self.max_rounds is not None
        return AdaptiveSearch(layout, rows, k, budget, plan=self._plan, cuts=cuts, fixed_rounds=fixed_rounds)

    def _check(self, layout: Layout) -> None:
        self._signature.check(layout)

    def _caveats(self, layout: Layout, rows: int, k: int) -> list[str]:
        if k >= rows or not self._plan.cuts(self._calibration.knob):
            return []
        queries, fewest, most = self._coverage.queries, self._coverage.fewest_rows, self._coverage.most_rows
        caveats = []
        if k != self.k:
            caveats.append(f"recall was calibrated for k={self.k}, not k={k}")
        if not fewest / 2 <= rows <= most * 2:
            sizes = f"{fewest} to {most}" if fewest < most else most
            caveats.append(f"recall was calibrated on queries of {sizes} candidates, not {rows}")
        if not self.promised:
            caveats.append(
                f"recall {self.recall:g} is an estimate: a promise takes at least "
                f"{queries_needed(self._goal)} past queries, and the fit used {queries}"
            )
        return caveats

    def _recall_target(self) -> float:
        return self.recall

    def _sweep(self) -> Sequence[Strategy]:
        last = len(self._plan.margins) - 1
        return [
            replace(self, _calibration=self._calibration._replace(knob=knob))
            for knob in sorted({*range(0, last, 2), last} - {self._calibration.knob})
        ]

    def _to_json(self) -> dict[str, Any]:
        knob, promised, recalls, costs = self._calibration
        return {
            "goal": asdict(self._goal),
            "signature": self._signature.to_json(),
            "coverage": asdict(self._coverage),
            "plan": plan_to_json(self._plan),
            "calibration": {"knob": knob, "promised": promised, "recalls": [*recalls], "costs": [*costs]},
        }

    @classmethod
    def _from_json(cls, saved: dict[str, Any]) -> Self:
        signature = Signature.from_json(saved["signature"])
        plan = plan_from_json(saved["plan"], signature)
        knob, promised = saved["calibration"]["knob"], saved["calibration"]["promised"]
        require(type(knob) is int and 0 <= knob < len(plan.margins), "knob")
        require(type(promised) is bool, "promised")
        recalls, costs = (
            tuple(numbers(saved["calibration"][key], key, plan.margins.shape[:1]).tolist())
            for key in ("recalls", "costs")
        )
        return cls(
            _goal=_checked_goal(**saved["goal"]),
            _signature=signature,
            _coverage=_Coverage(
                **{key: whole_number(key, count) for key, count in saved["coverage"].items()}
            ),
            _plan=plan,
            _calibration=Calibration(knob, promised, recalls, costs),
        )


def _checked_goal(k: object, recall: object, confidence: object, max_rounds: object) -> Goal:
    level = None if confidence is None else real_number("confidence", confidence, above=0, maximum=1)
    if level == 1:
        raise ArgumentError("confidence must be below 1; for a certain answer use MPro or Exhaustive")
    return Goal(
        whole_number("k", k),
        real_number("recall", recall, above=0, maximum=1),
        level,
        None if max_rounds is None else whole_number("max_rounds", max_rounds),
    )
