"""What a tuning says of itself, for one goal."""

import os
from dataclasses import dataclass, field, fields
from itertools import pairwise
from statistics import fmean
from typing import Any, Literal

from async_topk._evaluation.report import _figure, _save
from async_topk._tuning.learning import OBSTACLES
from async_topk._tuning.policy import Policy, in_doubt
from async_topk._tuning.state import SavedPlan, State, Totals, Track

# From this share of the full cost on, a plan is said not to be saving.
_LITTLE_SAVED = 0.8
# A plan in doubt with no audit for this many queries is said to get none. A busy client may take 128.
_LONGEST_WAIT_FOR_AUDIT = 200


@dataclass(frozen=True, kw_only=True)
class TuningStatus:
    """What a `SelfTuning` has learned and saved for its goal, with the attributes that were used last.

    Attributes:
        phase: `"learning"` while it has no plan for today's traffic, `"estimating"` while it prunes with too
            little history for a promise, and then `"promised"`.
        queries: How many queries it has served.
        history: How many recorded queries the next fit would use.
        expected_recall: The plan's mean recall on held-out history, or None.
        expected_cost: Its mean cost there, as a share of reading everything, or None.
        audits: How many queries were audited in full.
        audited_recall: The current plan's mean recall in its last 50 audits, or None before its first.
        cost: The whole bill, with learning and audits.
        saved: What the same client would have paid beyond that with no strategy and no predictors. The
            cache's saving is no part of it, and queries that were cut short save nothing.
        restarts: How often a plan was found to be stale.
        warnings: What is wrong with the folder or the last fit, or why little can be saved.
        reason: A sentence that says why it is not saving, or None if it is.
        pinned: Whether the plan is pinned.
    """

    phase: Literal["learning", "estimating", "promised"]
    queries: int
    history: int
    expected_recall: float | None
    expected_cost: float | None
    audits: int
    audited_recall: float | None
    cost: float
    saved: float
    restarts: int
    warnings: tuple[str, ...]
    reason: str | None = None
    pinned: bool = False
    _timeline: tuple[Totals, ...] = field(default=(), repr=False, compare=False)
    _target: float | None = field(default=None, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        """The status as plain JSON values."""
        names = [each.name for each in fields(self) if not each.name.startswith("_")]
        return {name: getattr(self, name) for name in names} | {"warnings": list(self.warnings)}

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draws the bill and the audited recall over time, in the format of the file's extension.

        This needs the `plot` extra.
        """
        figure = _figure(9)
        bill, recall = figure.subplots(2, 1, sharex=True)
        steps = [(end.queries, end.minus(start)) for start, end in pairwise([Totals(), *self._timeline])]
        paid = [(at, step) for at, step in steps if step.cost + step.saved > 0]
        shares = [step.cost / (step.cost + step.saved) for _, step in paid]
        bill.step([at for at, _ in paid], shares, where="pre")
        bill.set(ylabel="bill, as a share\nof that with no strategy", ylim=(0, 1.05 * max([1, *shares])))
        audited = [(at, step) for at, step in steps if step.audits]
        recall.plot([at for at, _ in audited], [step.recall / step.audits for _, step in audited], "o", ms=4)
        if self._target is not None:
            recall.axhline(self._target, color="grey", linestyle="--", label="target")
            recall.legend(loc="lower right")
        recall.set(xlabel="queries served", ylabel="audited recall", ylim=(0, 1.05))
        _save(figure, path)


def current_plan(state: State, track: Track, key: str | None) -> SavedPlan | None:
    """The plan that serves today's traffic. `key` is that of the weights and prices, if they are known."""
    plan = next(iter(track.ranked_plans(state.period.name, key)), None)
    if plan is not None and (plan.file == track.pinned or plan.period == state.period.name):
        return plan
    return None


def status_of(policy: Policy, state: State, track: Track, key: str | None, fault: str) -> TuningStatus:
    plan, totals = current_plan(state, track, key), track.totals
    phase: Literal["learning", "estimating", "promised"] = "learning"
    warnings = [fault, track.fit_error]
    if plan is not None:
        phase = "promised" if plan.promised and not track.pin_is_stale else "estimating"
        warnings.append(plan.advice)
    if track.pin_is_stale:
        warnings.append("the pinned plan is stale, so its results are not calibrated; unpin it to fit again")
    if _cannot_audit(track):
        warnings.append(
            "the plan's recall is in doubt, and no audit fits into the queries' timeout or the client's "
            "background_allowance; raise one of them"
        )
    if state.unfinished_fits > 2:
        warnings.append("workers end before their fits finish; have each close its client or call wait()")
    return TuningStatus(
        phase=phase,
        queries=totals.queries,
        history=len(policy.history(state.period)),
        expected_recall=plan.expected_recall if plan else None,
        expected_cost=plan.expected_cost if plan else None,
        audits=totals.audits,
        audited_recall=fmean(plan.recalls) if plan and plan.recalls else None,
        cost=totals.cost,
        saved=totals.saved,
        restarts=track.restarts,
        warnings=tuple(filter(None, warnings)),
        reason=_why_learning(policy, state, track) if plan is None else _why_not_saving(track, plan),
        pinned=bool(track.pinned),
        _timeline=(*track.timeline, totals),
        _target=policy.goal.recall,
    )


def _cannot_audit(track: Track) -> bool:
    waited = track.totals.queries - track.last_read
    return in_doubt(track.doubt) and not track.fruitless and waited > _LONGEST_WAIT_FOR_AUDIT


def _why_learning(policy: Policy, state: State, track: Track) -> str:
    goal, history = policy.goal, len(policy.history(state.period))
    if not track.totals.queries and not track.plans:
        others = [f"k={t.goal['k']} at {t.goal['recall']:g}" for t in state.tracks.values() if t.goal]
        served = (
            f", though the folder is used for {' and '.join(others)}" if track.goal == {} and others else ""
        )
        return f"No query has been served for k={goal.k} at a recall of {goal.recall:g}{served}."
    if history >= policy.first:
        return "The last fit failed, so it has no plan." if track.fit_error else "A plan is yet to be fitted."
    if track.obstacle and (track.fruitless or track.obstacle == "no_losers"):
        return f"It has no plan, and the last query taught it nothing, since {OBSTACLES[track.obstacle]}."
    cause = "The traffic has changed, so it is learning again" if track.plans else "It is still learning"
    return f"{cause}: it has {history} of the {policy.first} queries that a first plan needs."


def _why_not_saving(track: Track, plan: SavedPlan) -> str | None:
    if in_doubt(track.doubt) and not track.fruitless and not _cannot_audit(track):
        return "It audits every query until a doubt about the plan's recall is settled."
    if plan.expected_cost is not None and plan.expected_cost >= _LITTLE_SAVED:
        return f"The plan reads {plan.expected_cost:.0%} of everything, since less would miss the recall."
    if track.totals.queries and track.totals.saved <= 0:
        return "Learning, audits and predictors have so far cost as much as pruning has saved, or more."
    return None
