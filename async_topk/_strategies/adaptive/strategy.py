"""The public face of Adaptive."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from async_topk._attribute import Attribute, checked_attributes
from async_topk._checks import progress_reporter
from async_topk._search.layout import Layout
from async_topk._search.matrices import GivenPassages, past_queries
from async_topk._search.problem import Problem
from async_topk._search.search import Search
from async_topk._search.signature import Signature
from async_topk._search.strategy import Strategy, made_by_fit
from async_topk._strategies.adaptive.advice import advise
from async_topk._strategies.adaptive.calibration import Calibration, Coverage, calibrate, queries_needed
from async_topk._strategies.adaptive.fitting import Alternative, alternatives, choose_plan
from async_topk._strategies.adaptive.margins import LOSSES
from async_topk._strategies.adaptive.passages.choosing import passages_win
from async_topk._strategies.adaptive.passages.fitting import try_passages
from async_topk._strategies.adaptive.passages.plan import PassagePlan
from async_topk._strategies.adaptive.passages.search import PassageSearch, SearchWithoutPassages, obstacle
from async_topk._strategies.adaptive.plan import (
    Goal,
    Plan,
    checked_goal,
    plan_from_json,
    plan_to_json,
    rarity,
)
from async_topk._strategies.adaptive.search import AdaptiveSearch
from async_topk._strategies.adaptive.training_set import bounded_sample
from async_topk._strategies.adaptive.weights import WeightRange

_Staged = TypeVar("_Staged", bound=AdaptiveSearch)
# Released pickles know the class by this name.
_Coverage = Coverage


@made_by_fit
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Adaptive(Strategy):
    """Adaptive reads attributes in a learned order, and drops rows once they are not worth their price.

    If its history has passages, it also learns to predict scores from the question and the texts, and from
    the scores that a query has already bought. It keeps that search if it costs less on held-out queries.

    Make one with `Adaptive.fit`. It is frozen, so any number of queries may share it.
    """

    _goal: Goal
    _signature: Signature
    _coverage: Coverage
    _plan: Plan
    _calibration: Calibration
    _alternatives: tuple[Alternative, ...] = ()
    _advice: tuple[str, ...] = ()
    _weight_range: WeightRange | None = None
    # With this, `_plan` serves only the queries whose passages cannot guide them.
    _passage_plan: PassagePlan | None = None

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
        passages: GivenPassages | None = None,
        progress: Callable[[float], object] | None = None,
    ) -> Self:
        """Learns the cheapest search it can whose mean recall on queries like `history` is `recall`.

        The same history always gives the same strategy.

        Args:
            history: One matrix for each past query, with every candidate and every attribute. Copies of
                one query count once.
            attributes: The attributes, with their real prices and batch sizes.
            k: How many winners the queries will ask for.
            recall: The mean share of the true top k to find. Candidates that tie the k-th score may fill
                only the places that better ones leave.
            confidence: The chance, over the draw of the history, with which the mean must reach `recall`.
                Without it, `recall` is reached on average over histories.
            max_rounds: The most round trips in sequence that a query may take, when limits do not bind.
                Without it, a round trip is given up unless it saves about 1% of the cost. A search of
                passages takes up to three if any source is remote, and otherwise up to eight.
            ranked: If false, sure winners are accepted before all their values are read. That is for
                callers who need to know which k candidates win, and not their order or exact scores.
            score: The model or function that the client is given as `score=`.
            weights: A sample of the `weights=` that queries will give. Recorded history keeps each query's
                own, so it needs no sample.
            passages: For each past query, a pair of its question and its candidates' texts. Recorded history
                keeps what the fit needs of them, so it needs none.
            progress: Called with the fraction of the work done.
        """
        goal = checked_goal(k, recall, confidence, max_rounds, ranked)
        strategy = cls._fit(
            history, attributes, goal, score=score, weights=weights, passages=passages, progress=progress
        )
        for sentence in strategy.advice:
            logging.getLogger("async_topk").warning("%s", sentence)
        return strategy

    @classmethod
    def _fit(
        cls,
        history: Iterable[ArrayLike],
        attributes: Iterable[Attribute],
        goal: Goal,
        *,
        score: object = None,
        weights: Iterable[Mapping[str, float]] | None = None,
        passages: GivenPassages | None = None,
        progress: Callable[[float], object] | None = None,
    ) -> Self:
        """As `fit`, but it logs no advice."""
        report = progress_reporter(progress)
        attributes = checked_attributes(attributes)
        past, own = past_queries(history, Layout(attributes, score), weights, passages)
        queries, layout, weight_range = bounded_sample(past, goal.k), own, None
        if any(query.layout.scorer is not own.scorer for query in queries):
            weight_range = WeightRange.of([query.layout for query in queries])
            layout = weight_range.widest(own)
        selection = choose_plan(queries, layout, goal, lambda done: report(0.8 * done))
        calibration = calibrate(selection.plan, queries, selection.trials, selection.rechosen, goal)
        remote = any(each.source is not None and not each._traits.local for each in attributes)
        held_out = try_passages(queries, layout, goal, selection.plan.schedule.columns, remote=remote)
        passage_plan = None
        first_column = next(iter(selection.plan.schedule.columns), None)
        advised, counted = calibration, queries
        if held_out and passages_win(held_out, selection.trials, calibration, goal):
            passage_plan = held_out.plan(goal)
            advised, counted = passage_plan.calibration, queries[: passage_plan.coverage.queries]
            first_column = max(passage_plan.first.columns, key=layout.prices.amortized().item, default=None)
        strategy = cls(
            _goal=goal,
            _signature=Signature.of(layout, [query.values for query in queries], goal.k),
            _coverage=Coverage.of([len(query.values) for query in queries]),
            _plan=selection.plan,
            _calibration=calibration,
            _alternatives=alternatives(selection, calibration, queries, goal.k),
            _advice=advise(first_column, advised, counted, layout, goal),
            _weight_range=weight_range,
            _passage_plan=passage_plan,
        )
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
        if self._passage_plan:
            return tuple((limit.rounds, limit.cost) for limit in self._passage_plan.limits)
        own = {self._plan.most_rounds(self._calibration.knob): self.expected_cost}
        return tuple(sorted(({each.rounds: each.cost for each in self._alternatives} | own).items()))

    @property
    def advice(self) -> tuple[str, ...]:
        """Where little can be saved, sentences that say so and say what would help."""
        return self._advice

    @property
    def promised(self) -> bool:
        """False when the history was too short for a promise, so that `recall` is an estimate."""
        return self._in_force.promised

    @property
    def expected_recall(self) -> float:
        """Mean recall on held-out history. It lies above `recall` by a safety margin."""
        return self._in_force.recalls[self._in_force.knob]

    @property
    def expected_cost(self) -> float:
        """Mean cost on held-out history, as a fraction of reading everything."""
        return self._in_force.costs[self._in_force.knob]

    @property
    def schedule(self) -> tuple[str, ...]:
        """The names of the attributes, in the order they are read."""
        columns = self._plan.schedule.columns
        if self._passage_plan:
            needed = [
                column for column in columns if self._signature.weights[column] or self._signature.witnesses
            ]
            columns = tuple(dict.fromkeys([*self._passage_plan.first.columns, *needed]))
        return tuple(self._signature.names[column] for column in columns)

    @property
    def _in_force(self) -> Calibration:
        """The calibration of the plan that serves most queries."""
        return self._passage_plan.calibration if self._passage_plan else self._calibration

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
        if self._passage_plan:
            winners, rounds = f"{winners} with passages", self._passage_plan.rounds
        trips = "1 round" if rounds == 1 else f"{rounds} rounds"
        return (
            f"<Adaptive {winners}, recall {self.recall:g} ({status}): expects recall "
            f"{self.expected_recall:.3f} at {self.expected_cost:.1%} of the full cost, "
            f"in up to {trips}>"
        )

    def _start(self, problem: Problem) -> Search:
        if self._passage_plan is None or problem.k == problem.rows:
            return self._staged(AdaptiveSearch, problem)
        if (reason := obstacle(self._passage_plan, problem)) is None:
            return PassageSearch(problem, self._passage_plan)
        search = self._staged(SearchWithoutPassages, problem)
        search.reason = reason
        return search

    def _staged(self, kind: type[_Staged], problem: Problem) -> _Staged:
        rows, k = problem.rows, problem.k
        if self._plan.typical_rarity:
            widening = self._plan.widening(rows, k)
        else:  # Version 1 widens only for winners that are rarer than any in history.
            widening = max(rarity(rows, k) / rarity(self._coverage.most_rows, self.k), 1) ** 0.5
        cuts = self._plan.cuts(self._calibration.knob, widening)
        fixed_rounds = self.max_rounds is not None
        return kind(problem, plan=self._plan, cuts=cuts, fixed_rounds=fixed_rounds)

    def _reads_passages(self) -> bool:
        return self._passage_plan is not None

    def _format_version(self) -> int:
        return 3 if self._passage_plan else super()._format_version()

    def _fitted_for(self) -> Signature:
        return self._signature

    def _check(self, layout: Layout) -> None:
        self._signature.check(layout, any_weights=self._weight_range is not None)

    def _caveats(self, layout: Layout, rows: int, k: int) -> list[str]:
        coverage, prunes = self._coverage, bool(self._plan.cuts(self._calibration.knob))
        if self._passage_plan:
            coverage, prunes = self._passage_plan.coverage, True
        if k >= rows or not prunes:
            return []
        queries, fewest, most = coverage.queries, coverage.fewest_rows, coverage.most_rows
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
        if plan := self._passage_plan:
            return [self._with_passage_knob(plan, knob) for knob in plan.knobs_to_sweep()]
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

    def _with_passage_knob(self, plan: PassagePlan, knob: int) -> Self:
        """The plan for queries without passages follows, to the knob that gives about the same recall."""
        recalls = np.maximum.accumulate(self._calibration.recalls)
        other_knob = int(np.searchsorted(recalls[:-1], plan.calibration.recalls[knob]))
        return replace(
            self,
            _passage_plan=replace(plan, calibration=plan.calibration._replace(knob=knob)),
            _calibration=self._calibration._replace(knob=other_knob),
        )

    def _round_trip_sweep(self) -> Sequence[Strategy]:
        if plan := self._passage_plan:
            return [
                replace(
                    self,
                    _goal=replace(self._goal, max_rounds=rounds),
                    _passage_plan=replace(plan, rounds=rounds),
                )
                for rounds, _ in self.round_trips
            ]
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
        goal = asdict(self._goal)
        if self.ranked:
            del goal["ranked"]
        later = {
            "alternatives": [each.to_json() for each in self._alternatives],
            "advice": list(self._advice),
            "weight_range": [*map(list, self._weight_range or ())],
            "passage_plan": self._passage_plan and self._passage_plan.to_json(),
        }
        return {key: part for key, part in later.items() if part} | {
            "goal": goal,
            "signature": self._signature.to_json(),
            "coverage": self._coverage.to_json(),
            "plan": plan_to_json(self._plan),
            "calibration": self._calibration.to_json(),
        }

    @classmethod
    def _from_json(cls, saved: dict[str, Any]) -> Self:
        signature = Signature.from_json(saved["signature"])
        plan = plan_from_json(saved["plan"], signature)
        width = len(signature.names)
        weight_range, passage_plan = None, None
        if "weight_range" in saved:
            weight_range = WeightRange.from_json(saved["weight_range"], width)
        if "passage_plan" in saved:
            passage_plan = PassagePlan.from_json(saved["passage_plan"], width)
        return cls(
            _goal=checked_goal(**saved["goal"]),
            _signature=signature,
            _coverage=Coverage.from_json(saved["coverage"]),
            _plan=plan,
            _calibration=Calibration.from_json(saved["calibration"], len(plan.margins)),
            _alternatives=tuple(
                Alternative.from_json(plan, **each) for each in saved.get("alternatives", ())
            ),
            _advice=tuple(map(str, saved.get("advice", ()))),
            _weight_range=weight_range,
            _passage_plan=passage_plan,
        )
