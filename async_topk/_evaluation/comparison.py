"""Measures strategies on known matrices, with the searches that the client runs."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import count
from statistics import fmean
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from async_topk._attribute import Attribute
from async_topk._checks import checked_min_score, progress_reporter, real_number, whole_number
from async_topk._errors import ArgumentError
from async_topk._evaluation.report import MEASURES, Evaluation, Means, Measure, Point, Report, frontier
from async_topk._search.layout import Layout
from async_topk._search.matrices import GivenPassages, PastQuery, past_queries
from async_topk._search.replay import Outcome, recall_of, replay
from async_topk._search.search import best_rows
from async_topk._search.strategy import Strategy, checked_strategy
from async_topk._types import Floats, Ints

# An interval ends at the most that its measure can be.
_MOST = {"recall": 1.0}


def evaluate(
    strategies: Strategy | Iterable[Strategy] | Mapping[str, Strategy],
    history: Iterable[ArrayLike],
    attributes: Iterable[Attribute],
    k: int = 10,
    *,
    score: object = None,
    weights: Mapping[str, float] | Iterable[Mapping[str, float]] | None = None,
    passages: GivenPassages | None = None,
    budget: float | None = None,
    min_score: float | None = None,
    sequential: bool = False,
    curves: bool = True,
    round_trips: bool | None = None,
    confidence: float = 0.95,
    progress: Callable[[float], object] | None = None,
) -> Evaluation:
    """Replays strategies over past queries, to show what they would cost and find. No source is called.

    Where the history has token counts, each candidate costs what its own tokens cost. Where it has
    relevance labels, the evaluation also gives nDCG at k.

    Args:
        strategies: One strategy, several, or a mapping from names. Without a name, each takes that of its
            class, and a second of one class is numbered: `PR`, `PR 2`.
        history: The queries to replay. They should not be those that the strategies were fitted on.
        attributes: The attributes, with their prices and limits. They need no sources.
        k: How many winners each query asks for.
        score: The model or function that scores candidates, in place of the weighted sum.
        weights: A sample of the weights that queries give, which is dealt to the queries in turn, or one
            mapping for them all. By default each query has the weights that were recorded with it.
        passages: Each query's question and texts, as in `Adaptive.fit`.
        budget: The most that each query may spend.
        min_score: The score that a winner must reach. Recall then counts the true winners that reach it,
            and is 1 for a query that has none.
        sequential: Whether to keep one value in flight, as the paper does, in place of the limits.
        curves: Whether to sweep each strategy's settings too, which takes up to 50 times as long.
        round_trips: Whether to replay each strategy at other numbers of round trips too, if it offers
            them. By default this follows `curves`.
        confidence: The level of the intervals.
        progress: A function that is called with the fraction of the work that is done.
    """
    layout = Layout(attributes, score)
    given = _named(strategies)
    k = whole_number("k", k)
    cap = math.inf if budget is None else real_number("budget", budget, minimum=0)
    floor = checked_min_score(min_score)
    confidence = real_number("confidence", confidence, above=0)
    if confidence >= 1:
        raise ArgumentError(f"confidence must be under 1, as in 0.95, but is {confidence:g}")
    report_progress = progress_reporter(progress)
    queries = past_queries(history, layout, weights, passages)[0]
    named = {name: _checked(name, each, queries, weights is None) for name, each in given.items()}
    truth = _Truth(queries, [query.layout.scores(query.values) for query in queries], k, floor)
    typical = sorted(queries, key=lambda query: len(query.values))[(len(queries) - 1) // 2]

    if round_trips is None:
        round_trips = curves
    sweeps = {name: _Sweeps.of(strategy, curves, round_trips) for name, strategy in named.items()}
    replays = len(queries) * sum(1 + len(settings) + len(plans) for settings, plans in sweeps.values())
    replayed = count(1)

    def outcomes_of(strategy: Strategy) -> list[Outcome]:
        outcomes = []
        for (values, own, record), scores in zip(queries, truth.scores, strict=True):
            outcome = replay(
                strategy,
                own,
                values,
                k,
                budget=cap,
                min_score=floor,
                passages=record.passages,
                sequential=sequential,
                tokens=record.tokens,
                scores=scores,
            )
            outcomes.append(outcome)
            report_progress(next(replayed) / replays)
        return outcomes

    reports = {}
    for name, strategy in named.items():
        outcomes = outcomes_of(strategy)
        measures = {
            key: Measure._of([getattr(o, key) for o in outcomes], confidence, _MOST.get(key, math.inf))
            for key in MEASURES
        }
        ndcgs = truth.ndcgs(outcomes)
        settings, plans = ([truth.means(outcomes_of(each)) for each in sweep] for sweep in sweeps[name])
        points = {Point(each.cost_fraction, each.recall): each for each in (*settings, truth.means(outcomes))}
        curve = frontier(points) if curves else ()
        rows = len(typical.values)
        limits = [getattr(plan, "max_rounds", None) for plan in sweeps[name].round_trips]
        by_rounds = sorted(zip(plans, limits, strict=True), key=lambda pair: pair[0].rounds)
        warnings = strategy._caveats(typical.layout, rows, min(k, rows))
        lacking = sum(query.record.passages is None for query in queries)
        if lacking and strategy._reads_passages():
            warnings.append(f"{lacking} of {len(queries)} queries have no passages, and so cost more")
        reports[name] = Report(
            **measures,
            curve=curve,
            warnings=tuple(warnings),
            ndcg=Measure._of(ndcgs, confidence, 1.0) if ndcgs else None,
            ndcg_curve=tuple(points[point] for point in curve if ndcgs),
            round_trips=tuple(means for means, _ in by_rounds),
            max_rounds=tuple(limit for _, limit in by_rounds),
        )
    baselines = truth.baselines() if any(report.ndcg for report in reports.values()) else ()
    return Evaluation(reports, k, len(queries), None if budget is None else cap, confidence, *baselines)


def ndcg_of(winners: Ints, labels: Floats, k: int) -> float:
    """Gains are linear, a row that was not judged gains nothing, and the ideal is the best of these rows."""
    gains = np.fmax(labels, 0)
    discounts = 1 / np.log2(np.arange(2, min(k, len(gains)) + 2))
    ideal = gains[best_rows(gains, len(discounts))] @ discounts
    return float(gains[winners] @ discounts[: len(winners)] / ideal) if ideal else 0.0


class _Sweeps(NamedTuple):
    """The sweeps of a strategy are its other settings, and its other limits on round trips."""

    settings: Sequence[Strategy]
    round_trips: Sequence[Strategy]

    @classmethod
    def of(cls, strategy: Strategy, curves: bool, round_trips: bool) -> "_Sweeps":
        settings = [setting for setting in strategy._sweep() if setting != strategy] if curves else []
        return cls(settings, strategy._round_trip_sweep() if round_trips else [])


class _Truth(NamedTuple):
    """The truth is what answers are measured against."""

    queries: Sequence[PastQuery]
    scores: Sequence[Floats]
    k: int
    min_score: float

    def ndcgs(self, outcomes: Sequence[Outcome]) -> list[float]:
        """One for each query that has any label."""
        return [
            ndcg_of(outcome.winners, labels, self.k)
            for outcome, query in zip(outcomes, self.queries, strict=True)
            if (labels := query.record.labels) is not None and not np.isnan(labels).all()
        ]

    def means(self, outcomes: Sequence[Outcome]) -> Means:
        cost, recall, rounds = (fmean(getattr(o, key) for o in outcomes) for key in Means._fields[:3])
        return Means(cost, recall, rounds, fmean(ndcgs) if (ndcgs := self.ndcgs(outcomes)) else None)

    def baselines(self) -> tuple[Means, tuple[tuple[str, Means], ...]]:
        """Reading everything, and ranking by each attribute alone."""
        layout = self.queries[0].layout
        alone = [
            (name, self._ranked_by(self._oriented(column), [layout.group_of[column]]))
            for column, name in enumerate(layout.names)
        ]
        return self._ranked_by(self.scores, layout.in_full), tuple(alone)

    def _oriented(self, column: int) -> list[Floats]:
        """The column's values, negated if most queries' winners have low ones. Missing ones come last."""
        columns, votes = [query.values[:, column] for query in self.queries], 0.0
        for values, scores in zip(columns, self.scores, strict=True):
            lead = (
                values[best_rows(scores, min(self.k, len(scores) // 2 + 1)), None]
                - values[:: len(values) // 256 + 1]
            )
            votes += (np.count_nonzero(lead > 0) - np.count_nonzero(lead < 0)) / lead.size
        return [np.where(np.isnan(values), -np.inf, values if votes >= 0 else -values) for values in columns]

    def _ranked_by(self, keys: Sequence[Floats], groups: Sequence[tuple[int, ...]]) -> Means:
        """The means for reading `groups` for every row, and ranking by `keys`."""
        outcomes = []
        for (values, layout, _), key, scores in zip(self.queries, keys, self.scores, strict=True):
            prices, rows, winners = layout.prices, len(values), best_rows(key, self.k)
            columns = [group[0] for group in groups if not layout.known[group[0]]]
            cost, full_cost = (
                math.fsum(prices.cost(column, rows) for column in columns),
                prices.full_cost(rows),
            )
            requests = np.array([prices.requests(column, rows) for column in columns])
            by_quota = np.bincount(layout.quotas[columns], requests / layout.concurrency[columns], 1)
            fraction = cost / full_cost if full_cost else 0.0
            if keys is self.scores:
                # Only a ranking by the score itself knows which rows reach the minimum.
                winners = winners[scores[winners] >= self.min_score]
            recall = recall_of(winners, scores, self.k, self.min_score)
            rounds = math.ceil(by_quota.max() - 1e-9)
            outcomes.append(Outcome(winners, cost, fraction, recall, int(requests.sum()), rounds, done=True))
        return self.means(outcomes)


def _checked(name: str, given: object, queries: Sequence[PastQuery], recorded: bool) -> Strategy:
    """Refuses what the client would refuse for any of the queries."""
    for query in {query.layout.scorer: query for query in queries}.values():
        try:
            strategy = checked_strategy(given, query.layout)
        except ArgumentError as error:
            if not (recorded and query.record.weights and isinstance(given, Strategy)):
                raise
            raise ArgumentError(
                f"{name} cannot replay query {query.record.name!r}, which was recorded with weights of its "
                f"own (weights={{}} sets them aside): {error}"
            ) from error
    return strategy


def _named(strategies: object) -> dict[str, object]:
    """A strategy with no given name takes that of its class: `PR`, then `PR 2`."""
    named: dict[str, object] = {}
    if isinstance(strategies, Mapping):
        for name, strategy in strategies.items():
            if not isinstance(name, str):
                raise ArgumentError(f"a strategy's name must be a string, not {name!r}")
            named[name] = strategy
    else:
        seen: Counter[str] = Counter()
        several = isinstance(strategies, Iterable) and not isinstance(strategies, str)
        listed = cast(Iterable[object], strategies) if several else [strategies]
        for strategy in listed:
            kind = type(strategy).__name__
            seen[kind] += 1
            named[kind if seen[kind] == 1 else f"{kind} {seen[kind]}"] = strategy
    if not named:
        raise ArgumentError("strategies is empty: give at least one to evaluate")
    return named
