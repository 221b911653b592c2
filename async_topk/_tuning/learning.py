"""Enters what came of one query in the state."""

from dataclasses import dataclass, field

from async_topk._scheduler.tuner import Observation
from async_topk._tuning.changes import Watch
from async_topk._tuning.fitter import stale_warning
from async_topk._tuning.policy import (
    Policy,
    ask_for_audits,
    count,
    give_up_plan,
    in_doubt,
    note_drift,
    note_rounds,
)
from async_topk._tuning.state import LEAST_COVERAGE, Entry, SavedPlan, State, Track
from async_topk._tuning.summary import is_copy
from async_topk._types import Floats

# Each completes "nothing was learned, since".
OBSTACLES = {
    "budget": "the budget did not allow reading the query in full; let some queries run without it",
    "timeout": "the timeout did not allow reading the query in full; let some queries run without it",
    "source_error": "a source failed for too many of the candidates",
    "copy": "the query is a copy of one that is in the history already",
    "no_losers": "the query has no more candidates than winners",
}
# These are no fault, so only the status tells of them.
_HARMLESS = ("copy", "no_losers")
# Where no audit can run, a doubt must end with the change that raised it, so an audit is waived this often.
_QUERIES_PER_WAIVER = 20
# The weight of the latest query in the running mean of what an exact search costs.
_EXACT_SHARE_WEIGHT = 0.2


@dataclass
class News:
    """The news is an observation, with what has been worked out from it.

    plan_file: the plan that ran, if one did.
    summary: that of the rows which the plan read.
    entry: that of the observation's record, if it has losers to learn from.
    recall: the plan's at the goal's k, or a bound on it.
    exact_share: what an exact search would have cost, as a share of reading everything.
    """

    seen: Observation
    plan_file: str | None
    summary: Floats | None = None
    entry: Entry | None = None
    recall: float | None = None
    exact_share: float | None = None


@dataclass
class Notes:
    """The notes say whether a query went into the history, and what to tell its caller."""

    recorded: bool = False
    warnings: list[str] = field(default_factory=list)


def take_note(policy: Policy, state: State, track: Track, in_use: SavedPlan | None, news: News) -> Notes:
    seen, entry, notes = news.seen, news.entry, Notes()
    ran = next((plan for plan in track.plans if plan.file == news.plan_file), None)
    _count(track, ran, news)
    if not (in_doubt(track.doubt) or track.doubt.drifts):
        track.doubt.since = state.recorded

    is_new = entry is not None and not is_copy(entry, state.period.entries)
    if entry is not None and is_new and policy.keeps(state, track, in_use, seen):
        state.add(entry)
        state.trim(policy.most_records, policy.first)
        notes.recorded = True
    if seen.in_full:
        _note_read(track, news, is_new=is_new, recorded=notes.recorded)
    elif seen.choice.audit and track.totals.queries % _QUERIES_PER_WAIVER == 0:
        track.doubt.audits_owed = max(track.doubt.audits_owed - 1, 0)
        track.watch.has_rung &= track.doubt.audits_owed > 0
    elif in_use is None and seen.rows <= policy.goal.k:
        track.obstacle = "no_losers"
    is_learning = in_use is None or track.is_stale(in_use, state.period.name)
    if is_learning and seen.in_full and track.fruitless and track.obstacle not in ("", *_HARMLESS):
        notes.warnings.append(f"nothing was learned, since {OBSTACLES[track.obstacle]}")

    # A copy would count the same evidence twice.
    if ran is not None and (is_new or entry is None):
        notes.warnings += _judge(policy, state, track, ran, news)
    return notes


def _count(track: Track, ran: SavedPlan | None, news: News) -> None:
    seen = news.seen
    if news.exact_share is not None:
        usual = news.exact_share if track.exact_share is None else track.exact_share
        track.exact_share = usual + _EXACT_SHARE_WEIGHT * (news.exact_share - usual)
    plain_cost = min(seen.plain_cost * (track.exact_share or 1.0), seen.budget)
    if not seen.finished:
        plain_cost = min(plain_cost, seen.cost)  # A query that was cut short did not do the job for less.
    count(track, ran, seen.cost, plain_cost - seen.cost, news.recall if seen.coverage == 1 else None)
    if seen.choice.rounds is not None:
        note_rounds(track, seen.choice.rounds)


def _note_read(track: Track, news: News, *, is_new: bool, recorded: bool) -> None:
    """Keeps count of the attempts to read a query in full, and of what stood in their way."""
    seen = news.seen
    track.last_read = track.totals.queries
    if track.watch.has_rung:
        # The audits judge the change from here on, so the watch takes the traffic that follows as the usual.
        track.watch = Watch()
    track.doubt.audits_owed = max(track.doubt.audits_owed - 1, 0)
    if news.plan_file is not None:
        track.audits_are_blind = bool(seen.obstacle) and not seen.finished and seen.record is None
    elif seen.coverage == 1:
        track.audits_are_blind = False
    if seen.obstacle:
        track.obstacle = seen.obstacle
    elif is_new:
        track.obstacle = ""
    elif seen.record is not None:
        track.obstacle = "no_losers" if news.entry is None else "copy"
    if recorded and seen.coverage >= LEAST_COVERAGE:
        track.fruitless = 0
    elif seen.obstacle or seen.record is not None:
        # The count is capped, since it is an exponent.
        track.fruitless = min(track.fruitless + 1, 100)


def _judge(policy: Policy, state: State, track: Track, plan: SavedPlan, news: News) -> list[str]:
    """Weighs the evidence on the plan that ran. Returns a warning if it has just been found stale."""
    if news.summary is not None and track.watch.rings_for(news.summary):
        ask_for_audits(track)
    is_pinned = plan.file == track.pinned
    if plan.period != state.period.name and not is_pinned:
        return []
    reason = note_drift(track, news.seen.drift) if news.seen.finished else None
    if news.recall is not None:
        reason = policy.note_audit(state, track, plan, news.recall) or reason
        if in_doubt(track.doubt):
            track.fruitless = 0  # Even a bound on the recall helps to settle a doubt.
    if is_pinned:
        if reason is not None or track.pin_is_stale:
            # Further audits could change nothing, so they go back to their usual share.
            track.pin_is_stale |= reason is not None
            track.doubt.shortfall, track.doubt.drifts = 0.0, 0
        return []
    if reason is None:
        return []
    give_up_plan(state, track, [entry for entry in state.period.entries if entry.number > track.doubt.since])
    return [stale_warning(reason)]
