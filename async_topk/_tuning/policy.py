"""Which queries to read in full, when to fit, and when to start over. It has no I/O and no clock."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

from async_topk._scheduler.tuner import Observation
from async_topk._search.monitor import RecallMonitor
from async_topk._strategies.adaptive.calibration import queries_needed
from async_topk._strategies.adaptive.plan import Goal

# The first plan waits for this many winners, within these numbers of queries.
_FIRST_WINNERS, _FEWEST_QUERIES, _MOST_QUERIES = 50, 5, 20
# The least share of audits, after and before the promise holds. It meets a shift within about 50 queries.
_LEAST_SHARE, _LEAST_SHARE_WHILE_ESTIMATING = 0.03, 0.04
# The share starts here, and falls with the square of the history.
_FIRST_SHARE = 0.4
_GROWTH = 0.25
# An audit this far under the target, or as far again as the target allows, has the next query audited too.
_LEAST_SLACK = 0.1
_DRIFTS_TO_AUDIT, _DRIFTS_TO_START_OVER = 2, 6
_RECENT_AUDITS = 50


class SavedPlan(NamedTuple):
    """`key` stands for the weights and prices. The next three are the state's at the fit."""

    file: str
    goal: str
    key: str
    since: str
    recorded: int
    history: int
    promised: bool = False
    expected_recall: float | None = None
    expected_cost: float | None = None
    advice: str = ""


@dataclass
class State:
    """What the workers of one folder have seen together.

    since: the name before which recorded queries are out of date. history: how many are not.
    recorded: how many were ever recorded. last_read: the number of the last query to be read in full.
    wealth: the `RecallMonitor`'s. shortfall: a CUSUM of the audits. drifts: one of the drifting queries.
    recent: the names of the queries that were recorded since both of those were last zero.
    """

    queries: int = 0
    cost: float = 0.0
    saved: float = 0.0
    since: str = ""
    history: int = 0
    recorded: int = 0
    last_read: int = 0
    audits: int = 0
    recalls: list[float] = field(default_factory=list)
    wealth: list[float] = field(default_factory=list)
    shortfall: float = 0.0
    drifts: int = 0
    recent: list[str] = field(default_factory=list)
    restarts: int = 0
    plans: list[SavedPlan] = field(default_factory=list)
    fit_error: str = ""

    @property
    def in_doubt(self) -> bool:
        return self.shortfall > 0 or self.drifts >= _DRIFTS_TO_AUDIT


class Policy:
    def __init__(self, goal: Goal) -> None:
        self.goal = goal
        self.needed = queries_needed(goal)
        self.first = min(max(math.ceil(_FIRST_WINNERS / goal.k), _FEWEST_QUERIES), _MOST_QUERIES)

    def audit_share(self, state: State) -> float:
        least = _LEAST_SHARE if state.history >= self.needed else _LEAST_SHARE_WHILE_ESTIMATING
        share = _FIRST_SHARE * (self.first / max(state.history, self.first)) ** 2
        return 1.0 if state.in_doubt else max(share, least)

    def fit_is_due(self, state: State, last: SavedPlan | None) -> bool:
        """`last` is the latest attempt for these weights and prices. A plan in doubt is judged first."""
        if last is None or last.since != state.since or last.recorded > state.recorded:
            return state.history >= self.first
        grown = state.recorded - last.recorded >= max(2, _GROWTH * last.history)
        can_promise = last.history < self.needed <= state.history and state.recorded > last.recorded
        return (grown or can_promise) and not state.in_doubt

    def take_note(self, state: State, seen: Observation, name: str, *, of_current_plan: bool) -> str | None:
        """`name` is that of the query's record, if it has one. Returns a sentence if the plan is stale."""
        state.queries += 1
        state.cost += seen.cost
        # A query that was cut short did not do the job for less.
        state.saved += (
            seen.full_cost if seen.stop_reason == "complete" else min(seen.full_cost, seen.cost)
        ) - seen.cost
        if not (state.shortfall or state.drifts):
            state.recent = []
        if seen.record is not None:
            state.history += 1
            state.recorded += 1
            state.recent = [*state.recent, name][-_RECENT_AUDITS:]
        if seen.record is not None or seen.choice.audit:
            state.last_read = state.queries
        if not of_current_plan or seen.stop_reason != "complete":
            return None
        state.drifts = max(state.drifts + (1 if seen.drift else -1), 0)
        reason = seen.drift[0] if state.drifts >= _DRIFTS_TO_START_OVER else None
        if seen.recall_at_most is not None and seen.k == self.goal.k:
            reason = self._audited(state, seen.recall_at_most, whole=seen.recall is not None) or reason
        if reason is None:
            return None
        state.since, state.history = min(state.recent, default=name), len(state.recent)
        state.recalls, state.wealth, state.shortfall, state.drifts = [], [], 0.0, 0
        state.restarts += 1
        return f"the plan has gone stale, since {reason}; it is being fitted again on recent queries"

    def _audited(self, state: State, recall: float, *, whole: bool) -> str | None:
        target = self.goal.recall
        if whole:
            state.audits += 1
            state.recalls = [*state.recalls, recall][-_RECENT_AUDITS:]
        slack = min(max(_LEAST_SLACK, 1 - target), target / 2)
        state.shortfall = round(max(state.shortfall + target - slack - recall, 0.0), 9)
        monitor = RecallMonitor(target, state.wealth)
        alarmed, state.wealth = monitor.alarmed_by(recall), monitor.wealth.tolist()
        return f"audits show a recall significantly under {target:g}" if alarmed else None
