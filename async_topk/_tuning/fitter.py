"""Reviews the history and fits plans, in the background and in one process at a time."""

import copy
import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import replace
from statistics import fmean

from async_topk._errors import FormatError
from async_topk._history.history import Query as Record
from async_topk._search.strategy import Strategy
from async_topk._source import describe
from async_topk._strategies.cascade import Cascade
from async_topk._tuning.archive import Archive
from async_topk._tuning.background import in_background
from async_topk._tuning.keys import goal_arguments, goal_key, plan_key
from async_topk._tuning.policy import Policy
from async_topk._tuning.review import Review, without_freak
from async_topk._tuning.state import QUICK_PLAN, Entry, SavedPlan, State, Track, new_name
from async_topk._tuning.store import Store
from async_topk._tuning.summary import is_copy

# A review or a fit may call for another. This many steps settle any state, and guard against a circle.
_MOST_STEPS = 8


class Fitter:
    """A fitter does the slow work of one keeper. It calls `changed` with each state that it has changed.

    lost_fits: how many fits in a row had been cut off, by their process ending, when the latest began.
    """

    def __init__(
        self,
        store: Store,
        archive: Archive,
        policy: Policy,
        changed: Callable[[State], None],
        warn: Callable[[str], None],
    ) -> None:
        self.running: Future[None] | None = None
        self.lost_fits = 0
        self._store = store
        self._archive = archive
        self._policy = policy
        self._changed = changed
        self._warn = warn
        self._goal, self._key = goal_key(policy.goal), plan_key(archive.setup.attributes)
        self._failed: SavedPlan | None = None

    def track_in(self, state: State) -> Track:
        track = state.use_track(self._goal)
        track.goal = goal_arguments(self._policy.goal)
        return track

    def plan_in_use(self, state: State, track: Track) -> SavedPlan | None:
        plans = track.ranked_plans(state.period.name, self._key)
        return next((plan for plan in plans if self._archive.plan(plan.file)), None)

    def has_work(self, state: State, track: Track) -> bool:
        plan = self.plan_in_use(state, track)
        if plan is not None and plan.file == track.pinned:
            return False
        return self._review_is_due(state, track) or self._fit_is_due(state, track, plan)

    def start(self) -> None:
        """Does nothing if a fit is under way in any process."""
        if (release := self._store.claim_fit()) is None:
            return

        def work() -> None:
            try:
                self._work()
            finally:
                release()

        try:
            with self._store.changing() as state:
                self.lost_fits = state.unfinished_fits
                state.unfinished_fits += 1
            self.running = in_background(work)
        except RuntimeError:
            release()  # The interpreter is shutting down, so the next process fits.
        except BaseException:
            release()
            raise

    def _review_is_due(self, state: State, track: Track) -> bool:
        return track.reviewed != state.recorded and len(state.period.entries) > 1

    def _fit_is_due(self, state: State, track: Track, plan: SavedPlan | None) -> bool:
        last = self._failed
        if last is None or last.period != state.period.name or (plan and plan.recorded > last.recorded):
            last = plan if plan and plan.key == self._key else None
        return self._policy.fit_is_due(state, track, last)

    def _work(self) -> None:
        has_passed_review = False
        try:
            for _ in range(_MOST_STEPS):
                with self._store.reading() as shared:
                    state = copy.deepcopy(shared)
                track = self.track_in(state)
                if not self.has_work(state, track):
                    break
                # Under load, new queries come during every review, so a fit cannot wait until none is due.
                may_fit = has_passed_review or not self._review_is_due(state, track)
                if may_fit and self._fit_is_due(state, track, self.plan_in_use(state, track)):
                    self._fit(state, track)
                    has_passed_review = False
                else:
                    has_passed_review = self._review(state, track)
        except FormatError as error:
            self._warn(f"the tuning folder cannot be used: {describe(error)}")
        finally:
            with suppress(FormatError), self._store.changing() as shared:
                shared.unfinished_fits = 0
                self._changed(shared)

    def _review(self, state: State, track: Track) -> bool:
        """Returns whether the history stands as it is."""
        plan = self.plan_in_use(state, track)
        strategy = self._archive.plan(plan.file) if plan and plan.period == state.period.name else None
        review, verdict = Review(self._archive, self._policy, state, track, strategy), None
        try:
            self._summarize(state)
            verdict = review.verdict()
        except Exception as error:
            self._warn(f"the history could not be reviewed: {describe(error)}")
        with self._store.changing() as shared:
            own = self.track_in(shared)
            own.next_trial = review.next_trial
            if verdict is None:
                own.reviewed = state.recorded
                if review.wants_audit:
                    own.doubt.audits_owed = max(own.doubt.audits_owed, 1)
            elif shared.period.name == state.period.name and not own.pinned:
                verdict.carry_out(shared, own)
                self._trim(shared)
                if verdict.reason:
                    self._warn(stale_warning(verdict.reason))
                elif verdict.returns_to is not None:
                    logging.getLogger("async_topk").info("earlier traffic is back, and so is its plan")
            self._changed(shared)
        return verdict is None

    def _summarize(self, state: State) -> None:
        """Completes the entries from a folder of format 1, or from one whose state was lost."""
        found = {}
        for entry in (entry for period in state.periods for entry in period.entries if not entry.summary):
            for record in self._archive.records([entry]):
                found[entry.name] = self._archive.entry_for(record)._replace(
                    name=entry.name, number=entry.number
                )
        if found:
            with self._store.changing() as shared:
                for period in (*state.periods, *shared.periods):
                    period.entries = [found.get(entry.name, entry) for entry in period.entries]

    def _fit(self, state: State, track: Track) -> None:
        entries = self._policy.history(state.period)
        with_passages = sum(entry.has_passages for entry in entries)
        attempt = SavedPlan(
            "", self._key, state.period.name, state.recorded, len(entries), with_passages, track.rounds
        )
        plan = self.plan_in_use(state, track)
        try:
            entries = without_freak(_distinct(entries))
            records = self._archive.records(entries)
            attempt.history = len(records)
            if plan is None or plan.period != state.period.name:
                for strategy in self._quick_plans(records):
                    self._publish(strategy, replace(attempt, provisional=True, caveat=QUICK_PLAN))
            self._publish(*self._full_plan(records, fmean(entry.coverage for entry in entries), attempt))
            self._failed = None
        except Exception as error:
            self._failed = attempt
            message = f"fitting failed, so the last good plan stays, if there is one: {describe(error)}"
            self._warn(message)
            with self._store.changing() as shared:
                self.track_in(shared).fit_error = message

    def _quick_plans(self, records: Sequence[Record]) -> Iterator[Strategy]:
        """A cascade is fitted in a moment, and spares the queries that come while the real fit runs."""
        (attributes, score), goal = self._archive.setup, self._policy.goal
        if score is None and not any(record.weights for record in records):
            yield Cascade.fit(self._archive.history(records), attributes, goal.k, (1 + goal.recall) / 2)

    def _full_plan(
        self, records: Sequence[Record], coverage: float, attempt: SavedPlan
    ) -> tuple[Strategy, SavedPlan]:
        recall, caveat = self._policy.goal.recall, ""
        if coverage < 1:
            # Winners among the unread rows go unseen, so fewer losses are allowed among the rest.
            caveat = f"recall {recall:g} is an estimate, from queries that could be read only in part"
            recall = round(1 - (1 - recall) * coverage, 4)
        strategy = self._archive.fit(records, recall, attempt.rounds)
        return strategy, replace(
            attempt,
            promised=strategy.promised and not caveat,
            expected_recall=strategy.expected_recall,
            expected_cost=strategy.expected_cost,
            advice=" ".join(strategy.advice),
            caveat=caveat,
        )

    def _publish(self, strategy: Strategy, attempt: SavedPlan) -> None:
        plan = replace(attempt, file=f"plan-{new_name()}.json", recalls=[])
        with self._store.changing() as state:
            # An operator may have started afresh meanwhile.
            if any(period.name == plan.period for period in state.periods):
                self._store.put_plan(plan.file, strategy)
                self.track_in(state).add_plan(plan)
                self._trim(state)
                self._changed(state)

    def _trim(self, state: State) -> None:
        state.trim(self._policy.most_records, self._policy.first)
        self._store.tidy()


def stale_warning(reason: str) -> str:
    return f"the plan has gone stale, since {reason}; it is being fitted again on recent queries"


def _distinct(entries: Sequence[Entry]) -> list[Entry]:
    """A period has copies only if it came from format 1, or was joined with another."""
    kept: list[Entry] = []
    for entry in entries:
        if not is_copy(entry, kept):
            kept.append(entry)
    return kept
