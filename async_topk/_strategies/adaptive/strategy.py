"""The public face of Adaptive."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from async_topk._attribute import Attribute
from async_topk._checks import progress_reporter, real_number, whole_number
from async_topk._errors import ArgumentError
from async_topk._search.layout import Layout
from async_topk._search.matrices import past_queries
from async_topk._search.problem import Problem
from async_topk._search.saving import numbers, require
from async_topk._search.search import Search
from async_topk._search.signature import Signature
from async_topk._search.strategy import Strategy, made_by_fit
from async_topk._strategies.adaptive.calibration import Calibration, calibrate, queries_needed
from async_topk._strategies.adaptive.fitting import Alternative, advise, alternatives, choose_plan
from async_topk._strategies.adaptive.margins import LOSSES
from async_topk._strategies.adaptive.plan import (
    Goal,
    Plan,
    margins_from_json,
    margins_to_json,
    plan_from_json,
    plan_to_json,
    rarity,
)
from async_topk._strategies.adaptive.search import AdaptiveSearch
from async_topk._strategies.adaptive.training_set import bounded_sample
from async_topk._strategies.adaptive.weights import WeightRange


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

    Make one with `Adaptive.fit`. It is frozen, so any number of queries may share it.
    """

    _goal: Goal
    _signature: Signature
    _coverage: _Coverage
    _plan: Plan
    _calibration: Calibration
    _alternatives: tuple[Alternative, ...] = ()
    _advice: tuple[str, ...] = ()
    _weight_range: WeightRange | None = None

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
        ranked: bool = True,
        score: object = None,
        weights: Iterable[Mapping[str, float]] | None = None,
        progress: Callable[[float], object] | None = None,
    ) -> Self:
        """Learns the cheapest search it can whose mean recall on queries like `history` is `recall`.

        The same history always gives the same strategy.

        Args:
            history: One matrix for each past query, with every candidate and every attribute.
            attributes: The attributes, with their real prices and batch sizes.
            k: How many winners the queries will ask for.
            recall: The mean share of the true top k to find. Candidates that tie the k-th score may fill
                only the places that better ones leave.
            confidence: The chance, over the luck of the history, with which the mean must reach `recall`.
                Without it, `recall` is reached on average over histories.
            max_rounds: The most round trips in sequence that a query may take, when limits do not bind.
                Without it, a round trip is given up unless it saves about 1% of the cost.
            ranked: If false, sure winners are accepted before all their values are read. That is for
                callers who need to know which k candidates win, and not their order or exact scores.
            score: The model or function that the client is given as `score=`.
            weights: A sample of the `weights=` that queries will give. Recorded history keeps each query's
                own, so it needs no sample.
            progress: Called with the fraction of the work done.
        """
        goal = checked_goal(k, recall, confidence, max_rounds, ranked)
        report = progress_reporter(progress)
        past, own = past_queries(history, Layout(attributes, score), weights)
        queries, layout, weight_range = bounded_sample(past, goal.k), own, None
        if any(query.layout.scorer is not own.scorer for query in queries):
            weight_range = WeightRange.of([query.layout for query in queries])
            layout = weight_range.widest(own)
        choice = choose_plan(queries, layout, goal, report)
        calibration = calibrate(choice.plan, queries, choice.trials, choice.rechosen, goal)
        sizes = [len(query.values) for query in queries]
        strategy = cls(
            _goal=goal,
            _signature=Signature.of(layout, [query.values for query in queries], goal.k),
            _coverage=_Coverage(len(sizes), min(sizes), max(sizes)),
            _plan=choice.plan,
            _calibration=calibration,
            _alternatives=alternatives(choice, calibration, queries, goal.k),
            _advice=advise(choice.plan, calibration, queries, layout, goal),
            _weight_range=weight_range,
        )
        for sentence in strategy.advice:
            logging.getLogger("async_topk").warning("%s", sentence)
        report(1.0)
        return strategy

    @property
    def k(self) -> int:
        """The number of winners that it was fitted for."""
        return self._goal.k

    @property
    def recall(self) -> float:
        """The mean recall that was asked for."""
        return self._goal.recall

    @property
    def confidence(self) -> float | None:
        """The confidence that was asked for, if any."""
        return self._goal.confidence

    @property
    def max_rounds(self) -> int | None:
        """The limit on round trips that was asked for, if any."""
        return self._goal.max_rounds

    @property
    def ranked(self) -> bool:
        """Whether every winner is read in full, so that its score and place are true."""
        return self._goal.ranked

    @property
    def round_trips(self) -> tuple[tuple[int, float], ...]:
        """Each useful choice of `max_rounds`, with the cost to expect from it at the same recall."""
        own = {self._plan.most_rounds(self._calibration.knob): self.expected_cost}
        return tuple(sorted(({each.rounds: each.cost for each in self._alternatives} | own).items()))

    @property
    def advice(self) -> tuple[str, ...]:
        """Where little can be saved, sentences that say so and say what would help."""
        return self._advice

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
        status = "promised" if self.promised else "an estimate"
        if self.promised and self.confidence is not None:
            status += f" with confidence {self.confidence:g}"
        winners = f"k={self.k}" if self.ranked else f"k={self.k} unranked"
        rounds = self._plan.most_rounds(self._calibration.knob)
        return (
            f"<Adaptive {winners}, recall {self.recall:g} ({status}): expects recall "
            f"{self.expected_recall:.3f} at {self.expected_cost:.1%} of the full cost, "
            f"in up to {rounds} round{'s' * (rounds > 1)}>"
        )

    def _start(self, problem: Problem) -> Search:
        rows, k = problem.rows, problem.k
        if self._plan.typical_rarity:
            widening = self._plan.widening(rows, k)
        else:  # Version 1 widens only for winners that are rarer than any in history.
            widening = max(rarity(rows, k) / rarity(self._coverage.most_rows, self.k), 1) ** 0.5
        cuts = self._plan.cuts(self._calibration.knob, widening)
        fixed_rounds = self.max_rounds is not None
        return AdaptiveSearch(problem, plan=self._plan, cuts=cuts, fixed_rounds=fixed_rounds)

    def _fitted_for(self) -> Signature:
        return self._signature

    def _check(self, layout: Layout) -> None:
        self._signature.check(layout, any_weights=self._weight_range is not None)

    def _caveats(self, layout: Layout, rows: int, k: int) -> list[str]:
        if k >= rows or not self._plan.cuts(self._calibration.knob):
            return []
        queries, fewest, most = self._coverage.queries, self._coverage.fewest_rows, self._coverage.most_rows
        caveats = self._weight_range.caveats(layout) if self._weight_range else []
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
        # The curve is drawn most finely where targets usually lie.
        knobs = {
            *range(0, last, 2),
            *np.flatnonzero((LOSSES[:last] > 0.025) & (LOSSES[:last] < 0.1)).tolist(),
            last,
        }
        return [
            replace(self, _calibration=self._calibration._replace(knob=knob))
            for knob in sorted(knobs - {self._calibration.knob})
        ]

    def _round_trip_sweep(self) -> Sequence[Strategy]:
        return [
            replace(
                self,
                _goal=replace(self._goal, max_rounds=each.rounds),
                _plan=replace(self._plan, margins=np.array([each.margins]), instalments=each.instalments),
                _calibration=Calibration(0, self.promised, (self.expected_recall,), (each.cost,)),
                _alternatives=(),
            )
            for each in self._alternatives
        ]

    def _to_json(self) -> dict[str, Any]:
        knob, promised, recalls, costs = self._calibration
        goal = asdict(self._goal)
        if self.ranked:
            del goal["ranked"]
        later = {
            "alternatives": [
                each._asdict() | {"margins": margins_to_json(np.array([each.margins]))}
                for each in self._alternatives
            ],
            "advice": list(self._advice),
            "weight_range": [*map(list, self._weight_range or ())],
        }
        return {key: part for key, part in later.items() if part} | {
            "goal": goal,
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
            _goal=checked_goal(**saved["goal"]),
            _signature=signature,
            _coverage=_Coverage(
                **{key: whole_number(key, count) for key, count in saved["coverage"].items()}
            ),
            _plan=plan,
            _calibration=Calibration(knob, promised, recalls, costs),
            _alternatives=tuple(_saved_alternative(plan, **each) for each in saved.get("alternatives", ())),
            _advice=tuple(map(str, saved.get("advice", ()))),
            _weight_range=WeightRange.from_json(saved["weight_range"], len(signature.names))
            if "weight_range" in saved
            else None,
        )


def _saved_alternative(
    plan: Plan, rounds: object, cost: object, margins: object, instalments: int
) -> Alternative:
    (own,) = margins_from_json(margins, plan.end).tolist()
    require(type(instalments) is int and 0 <= instalments < 32, "alternatives")
    return Alternative(whole_number("rounds", rounds), real_number("cost", cost), tuple(own), instalments)


def checked_goal(
    k: object, recall: object, confidence: object, max_rounds: object, ranked: object = True
) -> Goal:
    if not isinstance(ranked, bool | np.bool_):
        raise ArgumentError(f"ranked must be True or False, not {ranked!r}")
    level = None if confidence is None else real_number("confidence", confidence, above=0, maximum=1)
    if level == 1:
        raise ArgumentError("confidence must be below 1; for a certain answer use MPro or Exhaustive")
    return Goal(
        whole_number("k", k),
        real_number("recall", recall, above=0, maximum=1),
        level,
        None if max_rounds is None else whole_number("max_rounds", max_rounds),
        bool(ranked),
    )
