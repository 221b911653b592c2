"""Keeps the current period to the queries that are like today's traffic.

The alarm in policy.py sees only a plan that is too bold, and only once its recall has suffered. A review
looks at the recorded queries themselves after each new one, and so also finds slow drift, a plan that is too
careful, a trouble that has passed, and traffic that has come back.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from async_topk._search.strategy import Strategy
from async_topk._tuning.archive import Archive
from async_topk._tuning.changes import (
    SHORTEST_STRETCH,
    chance_of_difference,
    latest_change,
    oddest_query,
    past_episode,
)
from async_topk._tuning.policy import Policy, give_up_plan
from async_topk._tuning.state import Entry, Period, State, Track
from async_topk._tuning.summary import correlations_in, unpacked
from async_topk._types import Floats

# The p-value at which history is given up. A folder has about 170 reviews in 5,000 queries.
_CERTAIN = 1e-4
# Traffic that has moved on before is likely to be drifting, so less evidence will do.
_CERTAIN_WHILE_MOVING = 0.05
# The p-value that parts like from unlike for a return, which a replay of the earlier plan must bear out.
_LIKELY = 0.01
# A change with this p-value, after which the recall is under the target, has queries audited until it is
# certain, or gone, or this many queries long.
_SUSPICIOUS, _LONGEST_SUSPICION = 0.2, 30
# A plan is too careful if one for the latest queries costs at most this share of it, despite their fewness.
_MUCH_CHEAPER = 0.8
_MOST_REPLAYED = 30


@dataclass(frozen=True)
class Verdict:
    """A verdict takes some queries out of the current period.

    They go back to the earlier period that `returns_to` names, or begin a new one if the plan is stale for
    some `reason`. With neither, they were a passing trouble, and are dropped.
    """

    entries: Sequence[Entry]
    returns_to: str | None = None
    reason: str | None = None

    def carry_out(self, state: State, track: Track) -> None:
        # Queries that were recorded during the review belong with the latest ones.
        latest = [entry for entry in state.period.entries if entry.number >= self.entries[0].number]
        if self.reason is not None:
            give_up_plan(state, track, latest)
        elif self.returns_to is None:
            state.set_aside(self.entries)
        elif earlier := [period for period in state.periods if period.name == self.returns_to]:
            state.move_to(earlier[0], latest)


class Review:
    """A review judges one copy of the state. `strategy` is the plan in use, if it is of this period.

    With no verdict, `wants_audit` says whether one more recorded query might bring one.
    """

    def __init__(
        self, archive: Archive, policy: Policy, state: State, track: Track, strategy: Strategy | None
    ) -> None:
        self._archive = archive
        self._policy = policy
        self._state = state
        self._track = track
        self._strategy = strategy
        self.next_trial = track.next_trial
        self.wants_audit = False

    def verdict(self) -> Verdict | None:
        entries = self._state.period.entries
        if not entries or len(entries := _comparable(entries, entries[-1])) < SHORTEST_STRETCH:
            return None
        if verdict := self._verdict_within(entries):
            return verdict
        if period := self._period_that_fits(entries):
            return Verdict(entries, returns_to=period.name)
        return None

    def _verdict_within(self, entries: Sequence[Entry]) -> Verdict | None:
        summaries = _summaries(entries)
        change, episode = latest_change(summaries), past_episode(summaries)
        latest = entries[change.start :]
        if change.chance < _LIKELY:
            # The largest change may hide a later one, which matters more.
            if verdict := self._verdict_within(latest):
                return verdict
            if period := self._period_that_fits(latest):
                return Verdict(latest, returns_to=period.name)
        if episode.chance < min(_CERTAIN, change.chance):
            return Verdict(entries[episode.start : episode.stop])
        if change.chance < _SUSPICIOUS and (reason := self._why_stale(latest, change.chance)):
            return Verdict(latest, reason=reason)
        return None

    def _period_that_fits(self, entries: Sequence[Entry]) -> Period | None:
        """Of the earlier periods that are like these queries, that whose plan serves them most cheaply."""
        plans, unmatched = {}, set()
        for period in self._state.periods[:-1]:
            past = _comparable(period.entries, entries[-1])
            if chance_of_difference(_summaries(entries), _summaries(past)) > _LIKELY:
                own = [plan for plan in reversed(self._track.plans) if plan.period == period.name]
                if strategy := next(filter(None, (self._archive.plan(plan.file) for plan in own)), None):
                    plans[period.name] = strategy
                if not past:
                    unmatched.add(period.name)
        if not plans:
            return None
        records = self._archive.records(entries[-_MOST_REPLAYED:])
        in_use = self._strategy and self._archive.trial(self._strategy, records)
        cost = in_use.cost if in_use else np.inf
        costs = {
            name: trial.cost
            for name, strategy in plans.items()
            if (trial := self._archive.trial(strategy, records))
            and trial.recall >= self._policy.goal.recall - 1e-9
            and trial.drifts < 0.5
            # Where the queries cannot be compared, only a clear saving is worth the risk.
            and trial.cost <= cost * (_MUCH_CHEAPER if name in unmatched else 1 / _MUCH_CHEAPER)
        }
        fitting = [period for period in self._state.periods if period.name in costs]
        return min(fitting, key=lambda period: costs[period.name], default=None)

    def _why_stale(self, entries: Sequence[Entry], chance: float) -> str | None:
        """A change that does the plan no harm is no reason to give up its history."""
        policy, target, periods = self._policy, self._policy.goal.recall, self._state.periods
        if self._strategy is None:
            return None
        records = self._archive.records(entries[-_MOST_REPLAYED:])
        if (trial := self._archive.trial(self._strategy, records)) is None:
            return None
        if trial.recall < target - 1e-9:
            # Names sort by time, so this is true of a period that was begun, and not of one that came back.
            is_moving = len(periods) > 1 and max(period.name for period in periods) == periods[-1].name
            if chance < (_CERTAIN_WHILE_MOVING if is_moving else _CERTAIN):
                return f"the queries have changed, and its recall on them is {trial.recall:.2f}"
            self.wants_audit |= len(entries) < _LONGEST_SUSPICION
        if chance >= _CERTAIN or len(records) < policy.first or self._state.recorded < self.next_trial:
            return None
        self.next_trial = self._state.recorded + max(2, len(entries) // 2)
        if self._archive.fit(records, target, self._track.rounds).expected_cost < _MUCH_CHEAPER * trial.cost:
            return "the queries have changed, and it is more careful than they need"
        return None


def without_freak(entries: Sequence[Entry]) -> list[Entry]:
    """Leaves out a query that is wholly unlike the rest, if it is the only one.

    A promise already allows for one more query that finds nothing. Fitting on such a query would allow for it
    twice, and one audit during a brief outage would keep the bill high for thousands of queries.
    """
    alike = _comparable(entries, entries[-1])
    if not alike:
        return list(entries)
    correlations = correlations_in(_summaries(alike))
    odd = oddest_query(correlations)
    if odd.chance >= _CERTAIN or oddest_query(np.delete(correlations, odd.start, axis=0)).chance < _LIKELY:
        return list(entries)
    return [entry for entry in entries if entry is not alike[odd.start]]


def _comparable(entries: Sequence[Entry], model: Entry) -> list[Entry]:
    """The rows of a query that was read in part are not like those of a whole one."""
    return [
        entry
        for entry in entries
        if entry.summary
        and len(entry.summary) == len(model.summary)
        and (entry.coverage == 1) == (model.coverage == 1)
    ]


def _summaries(entries: Sequence[Entry]) -> Floats:
    return np.array([unpacked(entry.summary) for entry in entries])
