"""Keeps one process's plan for one set of attributes current, and fits in a thread."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from random import Random
from typing import NamedTuple

from async_topk._attribute import Attribute, Field
from async_topk._errors import ArgumentError, FormatError
from async_topk._history import History
from async_topk._history.history import Query
from async_topk._scheduler.tuner import Choice, Observation, Setup
from async_topk._search.layout import Layout
from async_topk._search.pricing import spendable
from async_topk._search.strategy import Strategy, checked_strategy
from async_topk._secrets import fingerprint
from async_topk._source import describe
from async_topk._strategies.adaptive import Adaptive
from async_topk._strategies.cascade import Cascade
from async_topk._strategies.exhaustive import Exhaustive
from async_topk._tuning.folder import Folder, new_name
from async_topk._tuning.policy import Policy, SavedPlan, State

_MOST_PLANS = 4
_MOST_RECORDS = 200
# No gap between audits is longer than this many times their mean.
_LONGEST_GAP = 1.5


def values_key(attributes: Sequence[Attribute]) -> str:
    """What the values depend on. A service that only moves to another host gives the same ones."""
    parts = [
        (
            each.name,
            each.version,
            each.source.name if isinstance(each.source, Field) else None,
            each._traits.history_key,
        )
        for each in sorted(attributes, key=lambda each: each.name)
    ]
    return _digest(parts)


def plan_key(attributes: Sequence[Attribute]) -> str:
    """What else a plan depends on, apart from a model, which the plan itself recognises."""
    terms = [(a.name, a.weight, a.missing, a.cost, a.request_cost, a._token_costs) for a in attributes]
    return _digest(terms, [each.limits and each.limits.batch_size for each in attributes])


def _digest(*parts: object) -> str:
    return fingerprint("", *parts)[1:17]


class _Held(NamedTuple):
    saved: SavedPlan
    strategy: Strategy


class Keeper:
    """`choose` touches no file, so it may run on an event loop. The other methods may block."""

    def __init__(self, folder: Folder, setup: Setup, policy: Policy) -> None:
        self._folder = folder
        self._setup = setup
        self._policy = policy
        self._goal, self._key = _digest(asdict(policy.goal)), plan_key(setup.attributes)
        self._state = State()
        self._held: _Held | None = None
        self._failed: SavedPlan | None = None
        self._tried_files: set[str] = set()
        self._warnings: list[str] = []
        self._random = Random()
        self._credit, self._last_audit = self._random.random(), -1
        self._starting = threading.Lock()
        self._thread: threading.Thread | None = None
        self.is_open = False

    def open(self) -> None:
        with self._starting:
            if not self.is_open:
                try:
                    self._folder.open()
                    self._state = self._folder.read()
                except OSError as error:
                    raise ArgumentError(
                        f"cannot keep a tuning in {self._folder.path.parent}: {error.strerror}"
                    ) from error
                self._adopt(self._state)
                self.is_open = True
        self._tend_if_due()

    def choose(self, layout: Layout, rows: int, k: int, budget: float) -> Choice:
        held, state = self._held, self._state
        if held is None or rows <= k:
            return Choice(Exhaustive())
        if layout.scorer.linear:
            try:
                held.strategy._check(layout)
            except ArgumentError:
                return Choice(Exhaustive())  # Its weights are new, and so go into the history.
        if held.saved.since != state.since:
            if layout.prices.full_cost(rows) <= spendable(budget):
                return Choice(Exhaustive())
            return Choice(
                held.strategy, caveats=("the plan is stale, and the budget is too small to learn anew",)
            )
        quick = isinstance(held.strategy, Cascade)
        caveats = (f"recall {self._policy.goal.recall:g} is an estimate, from a first quick plan",) * quick
        return Choice(held.strategy, self._audit_is_due(state), caveats)

    def observe(self, seen: Observation) -> list[str]:
        name, held = new_name(), self._held
        if seen.record is not None and len(seen.record.ids) <= self._policy.goal.k:
            seen = replace(seen, record=None)  # It has no losers to learn from.
        if seen.record is not None:
            self._folder.create()
            self._folder.add(name, seen.record, [each.name for each in self._setup.attributes])
        with self._folder.changing() as state:
            current = (
                held is not None and held.strategy is seen.choice.strategy and held.saved.since == state.since
            )
            stale = self._policy.take_note(state, seen, name, of_current_plan=current)
            self._state = state
        self._tend_if_due()
        warnings, self._warnings = self._warnings, []
        if isinstance(seen.choice.strategy, Exhaustive) and seen.stop_reason in ("budget", "timeout"):
            warnings.append(
                f"nothing was learned, since the {seen.stop_reason} did not allow reading the query in full; "
                "let some queries run without it"
            )
        return [*filter(None, [stale]), *warnings]

    def wait(self) -> None:
        while (thread := self._thread) is not None and thread.is_alive():
            thread.join()

    def _audit_is_due(self, state: State) -> bool:
        """Audits are spaced out, so that no shift goes long unseen, but at random, to be a fair sample."""
        share = self._policy.audit_share(state)
        self._credit += share
        overdue = state.queries - max(state.last_read, self._last_audit) > _LONGEST_GAP / share
        if self._credit < 1 and share < 1 and not overdue:
            return False
        self._credit = self._random.uniform(1 - _LONGEST_GAP, _LONGEST_GAP - 1) + share / 2
        self._last_audit = state.queries
        return True

    def _fit_is_due(self, state: State) -> bool:
        held = self._held
        final = held is not None and held.saved.key == self._key and isinstance(held.strategy, Adaptive)
        last = self._failed or (held.saved if held and final else None)
        return self._policy.fit_is_due(state, last)

    def _tend_if_due(self) -> None:
        state = self._state
        if any(plan.file not in self._tried_files for plan in state.plans) or self._fit_is_due(state):
            # It is no daemon, so that a short script finishes the fit that its queries have paid for.
            with self._starting, suppress(RuntimeError):
                if self._thread is None or not self._thread.is_alive():
                    thread = threading.Thread(target=self._tend, name="async-topk-fit", daemon=False)
                    thread.start()
                    self._thread = thread

    def _tend(self) -> None:
        try:
            self._adopt(self._state)
            with self._folder.lock("fit", 0) as taken:
                while taken and self._fit_is_due(state := self._adopt(self._folder.read())):
                    self._fit(state)
        except (OSError, FormatError) as error:
            self._warn(f"the tuning folder cannot be used: {describe(error)}")

    def _adopt(self, state: State) -> State:
        """Takes up the latest plan that another process or an earlier run has fitted, if it suits."""
        untried = [plan for plan in state.plans if plan.file not in self._tried_files]
        self._tried_files = {plan.file for plan in state.plans}

        def merit(plan: SavedPlan) -> tuple[bool, bool, str]:
            return plan.since == state.since, plan.key == self._key, plan.file

        for plan in sorted(untried, key=merit, reverse=True):
            if plan.goal == self._goal and (self._held is None or merit(plan) > merit(self._held.saved)):
                with suppress(ArgumentError):
                    layout = Layout(self._setup.attributes, self._setup.score)
                    strategy = checked_strategy(self._folder.load_plan(plan.file), layout)
                    self._held, self._failed = _Held(plan, strategy), None
                    break
        return state

    def _fit(self, state: State) -> None:
        files = self._folder.records(state.since)
        attempt = SavedPlan(
            "", self._goal, self._key, state.since, state.recorded, max(len(files), state.history)
        )
        try:
            for strategy in self._strategies(self._history(files), state):
                self._publish(strategy, attempt._replace(history=len(files)))
        except Exception as error:
            self._failed = attempt
            message = f"fitting failed, so the last good plan stays, if there is one: {describe(error)}"
            self._warn(message)
            with self._folder.changing() as state:
                state.fit_error = message
        most = max(_MOST_RECORDS, 2 * self._policy.needed)
        self._folder.prune(most, self._policy.first, self._folder.read().plans)
        with self._folder.changing() as state:
            state.history = len(self._folder.records(state.since))
            self._state = state

    def _history(self, files: Sequence[Path]) -> History:
        queries: list[Query] = []
        for file in files:
            try:
                queries += self._folder.load_record(file, self._setup.attributes)._queries
            except FormatError as error:
                self._warn(f"a recorded query is left out: {error}")
        return History([each.name for each in self._setup.attributes], queries)

    def _strategies(self, history: History, state: State) -> Iterator[Strategy]:
        (attributes, score), goal = self._setup, self._policy.goal
        unserved = self._held is None or self._held.saved.since != state.since
        # A cascade is fitted in a moment, and spares the queries that come while the real fit runs.
        if unserved and score is None and not any(query.weights for query in history._queries):
            yield Cascade.fit(history, attributes, goal.k, (1 + goal.recall) / 2)
        yield Adaptive.fit(
            history,
            attributes,
            goal.k,
            goal.recall,
            max_rounds=goal.max_rounds,
            ranked=goal.ranked,
            score=score,
        )

    def _publish(self, strategy: Strategy, attempt: SavedPlan) -> None:
        plan = attempt._replace(file=f"plan-{new_name()}.json")
        if isinstance(strategy, Adaptive):
            plan = plan._replace(
                promised=strategy.promised,
                expected_recall=strategy.expected_recall,
                expected_cost=strategy.expected_cost,
                advice=" ".join(strategy.advice),
            )
        self._folder.save_plan(plan.file, strategy)
        self._tried_files.add(plan.file)
        self._held, self._failed = _Held(plan, strategy), None
        with self._folder.changing() as state:
            state.plans, state.fit_error = [*state.plans, plan][-_MOST_PLANS:], ""
            self._state = state

    def _warn(self, message: str) -> None:
        logging.getLogger("async_topk").warning("%s", message)
        self._warnings = [*self._warnings, message][-3:]
