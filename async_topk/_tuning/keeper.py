"""Chooses how each query runs, and takes note of what came of it, for one goal and one set of attributes."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from random import Random

import numpy as np

from async_topk._errors import ArgumentError
from async_topk._history.history import Query as Record
from async_topk._scheduler.arguments import default_strategy
from async_topk._scheduler.tuner import Choice, Observation, Receipt, Setup
from async_topk._search.pricing import spendable
from async_topk._search.problem import Problem
from async_topk._search.strategy import Strategy
from async_topk._strategies.cascade import Cascade
from async_topk._strategies.exhaustive import Exhaustive
from async_topk._tuning.archive import Archive
from async_topk._tuning.background import wait_for
from async_topk._tuning.fitter import Fitter
from async_topk._tuning.learning import News, take_note
from async_topk._tuning.policy import Policy, in_doubt
from async_topk._tuning.state import State
from async_topk._tuning.store import Store
from async_topk._tuning.summary import is_copy, summary_of

# No gap between audits is longer than this many times their mean.
_LONGEST_GAP = 1.5
_MOST_WARNINGS = 3

_STALE = "the plan is stale, and queries cannot be read in full to learn anew"
_STALE_PIN = "the pinned plan is stale: audits show a recall under the target, or values unlike its history"
_IN_DOUBT = "the plan's recall is in doubt, since the latest queries or audits were unlike the earlier ones"


@dataclass(frozen=True)
class _Stance:
    """A stance is all that choosing needs of the state, which other threads may be changing.

    share: that of the queries to read in full.
    outdated: the plan is of an earlier period, and serves only where a query cannot be read in full.
    hindered: the last attempt to read a query in full ran out of time or money.
    """

    strategy: Strategy | None = None
    caveats: tuple[str, ...] = ()
    share: float = 1.0
    outdated: bool = False
    hindered: bool = False
    audits_are_blind: bool = False
    in_doubt: bool = False
    queries: int = 0
    last_read: int = 0
    has_work: bool = False


class Keeper:
    """A keeper serves the queries. `choose` touches no file, so it may run on an event loop."""

    def __init__(self, store: Store, setup: Setup, policy: Policy) -> None:
        self.store = store
        self.is_open = False
        self._policy = policy
        self._archive = Archive(store, setup, policy.goal, self._warn)
        self.fitter = Fitter(store, self._archive, policy, self._take_stance, self._warn)
        self._exact = default_strategy(self._archive.layout)
        self._stance = _Stance()
        self._warnings: list[str] = []
        self._random = Random()
        self._credit, self._last_audit = self._random.random(), -1

    def open(self) -> None:
        self.store.open()
        self.refresh()
        self.is_open = True
        self._tend()

    def refresh(self) -> None:
        with self.store.changing() as state:
            self._take_stance(state)

    def choose(self, problem: Problem) -> Choice:
        return replace(self._choice(problem, self._stance), rounds=_rounds_in_time(problem))

    def observe(self, seen: Observation) -> Receipt:
        news = self._news(seen)
        with self.store.changing() as state:
            track = self.fitter.track_in(state)
            notes = take_note(self._policy, state, track, self.fitter.plan_in_use(state, track), news)
            if notes.recorded and news.entry and seen.record:
                self.store.put_record(news.entry.name, seen.record, self._archive.layout.names)
            self._take_stance(state)
        recorded = notes.recorded and news.entry is not None and self.store.is_written(news.entry.name)
        self._tend()
        warnings, self._warnings = self._warnings, []
        return Receipt(tuple(filter(None, [*notes.warnings, *warnings, self.store.fault])), recorded)

    def learn_from(self, records: Sequence[Record]) -> int:
        """Adds past queries to the history, and returns how many were new."""
        policy, added = self._policy, 0
        contested = [record for record in records if len(record.values) > policy.goal.k]
        contested = contested[-policy.most_records :]
        entries = [self._archive.entry_for(record) for record in contested]
        self.store.open()
        with self.store.changing() as state:
            for entry, record in zip(entries, contested, strict=True):
                if not is_copy(entry, state.period.entries):
                    state.add(entry)
                    self.store.put_record(entry.name, record, self._archive.layout.names)
                    added += 1
            state.trim(policy.most_records, policy.first)
            self._take_stance(state)
        self.wait()
        return added

    def wait(self) -> None:
        """Waits for the work under way, and for any that became due while that was ending."""
        if self.fitter.running is not None:
            wait_for(self.fitter.running)
        self._tend()
        if self.fitter.running is not None:
            wait_for(self.fitter.running)

    def _tend(self) -> None:
        if self._stance.has_work:
            self.fitter.start()

    def _choice(self, problem: Problem, stance: _Stance) -> Choice:
        strategy, layout = stance.strategy, problem.layout
        teaches = problem.rows > self._policy.goal.k
        if strategy is not None and layout.scorer.linear:
            try:
                strategy._check(layout)
            except ArgumentError:
                return Choice(Exhaustive())  # Its weights are new, and so go into the history.
        if strategy is None and teaches and self._read_is_due(stance):
            return Choice(Exhaustive())
        if strategy is None or problem.rows <= problem.k:
            return Choice(self._without_predictors(problem))
        audit = teaches and self._read_is_due(stance)
        if audit and stance.audits_are_blind:
            return Choice(Exhaustive())
        affordable = layout.prices.full_cost(problem.rows) <= spendable(problem.budget)
        if not stance.outdated:
            return Choice(strategy, audit, stance.caveats, _IN_DOUBT if stance.in_doubt else None)
        if affordable and not stance.hindered:
            return Choice(Exhaustive() if audit else self._without_predictors(problem))
        return Choice(strategy, audit, doubt=_STALE)

    def _without_predictors(self, problem: Problem) -> Strategy:
        """An exact search for a query that is not to be learned from."""
        layout = problem.layout
        predictors = [group[0] for group in layout.groups if group not in layout.needed_groups()]
        needed = [name for name, counts in zip(layout.names, layout.needed, strict=True) if counts]
        is_wasteful = isinstance(self._exact, Exhaustive) and layout.prices.amortized()[predictors].any()
        if is_wasteful and needed and layout.scorer.linear and problem.budget == math.inf:
            return Cascade(needed, problem.rows)
        return self._exact

    def _read_is_due(self, stance: _Stance) -> bool:
        """Audits are spaced out, so that no shift goes long unseen, but at random, to be a fair sample."""
        share = stance.share
        if share < 1:
            self._credit += share
            overdue = stance.queries - max(stance.last_read, self._last_audit) > _LONGEST_GAP / share
            if self._credit < 1 and not overdue:
                return False
        self._credit = self._random.uniform(1 - _LONGEST_GAP, _LONGEST_GAP - 1) + min(share, 0.5) / 2
        self._last_audit = stance.queries
        return True

    def _news(self, seen: Observation) -> News:
        """Does the sums for a query before the state is locked."""
        archive, goal, strategy = self._archive, self._policy.goal, seen.choice.strategy
        news = News(seen, archive.file_of(strategy))
        if seen.sample is not None and news.plan_file is not None:
            news.summary = summary_of(seen.sample, archive.layout)
        if seen.k == goal.k:
            news.recall = seen.recall_at_most
        if seen.record is None or len(seen.record.ids) <= goal.k:
            return news
        news.entry = archive.entry_for(seen.record, seen.coverage)
        # A query that was read in full shows the plan's recall at any k.
        if seen.k != goal.k and news.plan_file and (trial := archive.trial(strategy, [seen.record])):
            news.recall = trial.recall
        stops_early = seen.coverage == 1 and not isinstance(self._exact, Exhaustive)
        if stops_early and (trial := archive.trial(self._exact, [seen.record], seen.k)):
            prices, rows = archive.layout.prices, len(seen.record.ids)
            needed = sum(prices.cost(group[0], rows) for group in archive.layout.needed_groups())
            news.exact_share = float(np.clip(trial.cost * prices.full_cost(rows) / (needed or 1), 0, 1))
        return news

    def _take_stance(self, state: State) -> None:
        track = self.fitter.track_in(state)
        plan = self.fitter.plan_in_use(state, track)
        stance = _Stance(
            share=self._policy.share_to_read(state, track, plan),
            hindered=track.obstacle in ("budget", "timeout"),
            audits_are_blind=track.audits_are_blind,
            in_doubt=in_doubt(track.doubt),
            queries=track.totals.queries,
            last_read=track.last_read,
            has_work=self.fitter.has_work(state, track),
        )
        if plan is not None:
            is_pinned, is_stale = plan.file == track.pinned, track.is_stale(plan, state.period.name)
            caveats = [plan.caveat, _STALE_PIN if is_pinned and is_stale else ""]
            stance = replace(
                stance,
                strategy=self._archive.plan(plan.file),
                caveats=tuple(filter(None, caveats)),
                outdated=is_stale and not is_pinned,
            )
        self._stance = stance

    def _warn(self, message: str) -> None:
        logging.getLogger("async_topk").warning("%s", message)
        self._warnings = [*self._warnings, message][-_MOST_WARNINGS:]


def _rounds_in_time(problem: Problem) -> float | None:
    """How many round trips fit the deadline, if each reads as many rows as a plan's middle stage might."""
    if problem.deadline is None:
        return math.inf
    if not problem.deadline.is_measured:
        return None
    columns = [group[0] for group in problem.layout.groups]
    return problem.deadline.rounds_left(columns, max(problem.k, problem.rows // 4))
