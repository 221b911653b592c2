"""Which queries to read in full and keep, when to fit, and when to give up a plan. It has no I/O or clock."""

import math
from collections.abc import Sequence
from statistics import fmean, median_low

from async_topk._scheduler.tuner import Observation
from async_topk._search.monitor import RecallMonitor
from async_topk._strategies.adaptive.calibration import queries_needed
from async_topk._strategies.adaptive.plan import Goal
from async_topk._tuning.changes import SHORTEST_STRETCH
from async_topk._tuning.state import LEAST_COVERAGE, Doubt, Entry, Period, SavedPlan, State, Totals, Track

# The first plan waits for this many winners, within these numbers of queries. On the benchmark streams,
# a longer wait costs more than the better plan saves.
_FIRST_WINNERS, _FEWEST_QUERIES, _MOST_QUERIES = 25, 5, 20
# The share of audits starts here, and falls with the cube of the history.
_FIRST_SHARE = 0.3
# The least share, after and before the promise holds. The second reaches a promise of 0.95 in 750 queries.
_LEAST_SHARE, _LEAST_SHARE_WHILE_ESTIMATING = 0.03, 0.04
# An audit adds little to a plan that reads most values anyway, and that plan is the likeliest to be too
# careful. So audits may add this share to a plan's bill, as long as they are at most the second share.
_OVERHEAD, _MOST_SHARE = 0.04, 0.25
# After this many full reads in a row have taught nothing, each further one halves the share.
_FRUITLESS_READS = 4
# A plan is fitted again when its history has grown by this share.
_GROWTH = 0.25
# An audit this far under the target, or as far again as the target allows, has the next query audited too.
_LEAST_SLACK = 0.1
_DRIFTS_TO_AUDIT, _DRIFTS_TO_START_OVER = 2, 6
# Under this cost, one audit costs as much as five pruned queries, so a cheaper plan is not worth seeking.
_CHEAP = 0.2
_RECENT_AUDITS, _AUDITS_TO_CLEAR_A_PIN = 50, 10
_MOST_RECORDS = 200
# No plan takes this many round trips, so time for them is as good as no deadline.
_PLENTY_OF_ROUNDS = 8
# The limit on round trips changes when three quarters of this many queries are on one side of it.
_ROUNDS_REMEMBERED = 12
_MOST_POINTS = 64


class Policy:
    """A policy makes the decisions for one goal, from the state alone."""

    def __init__(self, goal: Goal) -> None:
        self.goal = goal
        self.needed = queries_needed(goal)
        self.first = min(max(math.ceil(_FIRST_WINNERS / goal.k), _FEWEST_QUERIES), _MOST_QUERIES)
        self.most_records = max(_MOST_RECORDS, 2 * self.needed)

    def history(self, period: Period) -> list[Entry]:
        """The queries to fit on. Those that were read in part count only where they are most of them."""
        usable = period.usable
        whole = [entry for entry in usable if entry.coverage == 1]
        if len(whole) >= self.needed or 2 * len(whole) >= len(usable):
            return whole
        return usable

    def keeps(self, state: State, track: Track, plan: SavedPlan | None, seen: Observation) -> bool:
        """Whether as much of a query as was read is worth recording."""
        if seen.coverage == 1:
            return True
        # Even a small part can show that earlier traffic is back, and with it a plan that can finish.
        is_stuck = plan is not None and (plan.period != state.period.name or not seen.finished)
        if is_stuck and len(state.periods) > 1:
            return True
        has_promise = plan is not None and plan.promised
        return seen.coverage >= LEAST_COVERAGE and (in_doubt(track.doubt) or not has_promise)

    def share_to_read(self, state: State, track: Track, plan: SavedPlan | None) -> float:
        """The share of queries to read in full."""
        if track.doubt.audits_owed:
            return 1.0
        if plan is None or in_doubt(track.doubt) or not (plan.period == state.period.name or track.pinned):
            share = 1.0
        else:
            share = self._usual_share(self.history(state.period), plan)
        halvings = max(track.fruitless - _FRUITLESS_READS, 0)
        return max(share * 0.5**halvings, _LEAST_SHARE)

    def fit_is_due(self, state: State, track: Track, last: SavedPlan | None) -> bool:
        """`last` is the latest attempt for these weights and prices. A plan in doubt is judged first."""
        history = self.history(state.period)
        if len(history) < self.first:
            return False
        if last is None or last.period != state.period.name:
            return True
        if in_doubt(track.doubt):
            return False
        if last.provisional or last.rounds != track.rounds:
            return True
        new = sum(entry.number > last.recorded for entry in history)
        whole = sum(entry.coverage == 1 for entry in history)
        can_promise = new > 0 and whole >= self.needed and (last.history < self.needed or bool(last.caveat))
        with_passages = sum(entry.has_passages for entry in history)
        more_passages = with_passages >= self.first and _has_grown(
            with_passages - last.with_passages, last.with_passages
        )
        return can_promise or more_passages or _has_grown(new, last.history)

    def note_audit(self, state: State, track: Track, plan: SavedPlan, recall: float) -> str | None:
        """`recall` may be an upper bound. Returns the reason, if the plan has now been shown to be stale."""
        target, doubt = self.goal.recall, track.doubt
        slack = min(max(_LEAST_SLACK, 1 - target), target / 2)
        doubt.shortfall = round(max(doubt.shortfall + target - slack - recall, 0.0), 9)
        if recall >= target and (plan.expected_cost or 1.0) < _CHEAP and len(state.periods) == 1:
            # Only the recall is in question, so two good audits settle what five were asked for.
            doubt.audits_owed //= 3
        monitor = RecallMonitor(target, doubt.wealth)
        alarmed = monitor.alarmed_by(recall)
        doubt.wealth = monitor.wealth.tolist()
        if alarmed:
            return f"audits show a recall significantly under {target:g}"
        latest = plan.recalls[-_AUDITS_TO_CLEAR_A_PIN:]
        if track.pin_is_stale and len(latest) == _AUDITS_TO_CLEAR_A_PIN and fmean(latest) >= target:
            track.pin_is_stale = False
        return None

    def _usual_share(self, history: Sequence[Entry], plan: SavedPlan) -> float:
        count = len(history)
        if history and history[-1].has_passages:
            # The queries from before there were passages teach nothing about them.
            count = sum(entry.has_passages for entry in history)
        early = _FIRST_SHARE * (self.first / max(count, self.first)) ** 3
        least = _LEAST_SHARE if count >= self.needed else _LEAST_SHARE_WHILE_ESTIMATING
        cost = plan.expected_cost or 0.0
        return max(early, least, min(_OVERHEAD * cost / max(1 - cost, 1e-9), _MOST_SHARE))


def in_doubt(doubt: Doubt) -> bool:
    return doubt.shortfall > 0 or doubt.drifts >= _DRIFTS_TO_AUDIT or doubt.audits_owed > 0


def note_drift(track: Track, drift: Sequence[str]) -> str | None:
    """Returns the reason, if so many queries lay outside the history that the plan is stale."""
    if not drift:
        track.doubt.drifts = max(track.doubt.drifts - 1, 0)
        return None
    track.doubt.drifts += 1
    return drift[0] if track.doubt.drifts >= _DRIFTS_TO_START_OVER else None


def ask_for_audits(track: Track) -> None:
    """Asks for as many as it takes to show a change in the history."""
    track.doubt.audits_owed = SHORTEST_STRETCH + 1


def count(track: Track, plan: SavedPlan | None, cost: float, saved: float, recall: float | None) -> None:
    """Adds a query to the totals. `recall` is that of `plan`, if the query was audited in full."""
    track.totals = track.totals.plus(Totals(1, cost, saved, int(recall is not None), recall or 0.0))
    if plan is not None and recall is not None:
        plan.recalls = [*plan.recalls, recall][-_RECENT_AUDITS:]
    last = track.timeline[-1].queries if track.timeline else 0
    if track.totals.queries - last >= track.totals.queries / _MOST_POINTS:
        track.timeline.append(track.totals)
        if len(track.timeline) > _MOST_POINTS:
            # The point that lies closest to its neighbours goes, so that the steps stay about even.
            points = [point.queries for point in track.timeline]
            del track.timeline[min(range(1, _MOST_POINTS), key=lambda at: points[at + 1] - points[at - 1])]


def note_rounds(track: Track, rounds: float) -> None:
    """Follows the round trips that queries have time for, without a new fit for every slow moment."""
    seen = track.rounds_seen = [*track.rounds_seen, int(min(rounds, _PLENTY_OF_ROUNDS))][-_ROUNDS_REMEMBERED:]
    limit = track.rounds or _PLENTY_OF_ROUNDS
    dissenting = max(sum(each < limit for each in seen), sum(each > limit for each in seen))
    if dissenting >= max(0.75 * len(seen), 3):
        # A plan for one round trip would read everything, as any plan does when it has no more time.
        typical = max(median_low(seen), 2)
        track.rounds = typical if typical < _PLENTY_OF_ROUNDS else None


def give_up_plan(state: State, track: Track, entries: Sequence[Entry]) -> None:
    """Starts a new period with these latest queries."""
    track.restarts += 1
    state.move_to(Period(), entries)


def _has_grown(new: int, old: int) -> bool:
    return new >= max(2, _GROWTH * old)
