"""The public face of SelfTuning."""

import asyncio
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from async_topk._attribute import Attribute, checked_attributes
from async_topk._errors import ArgumentError, TopKError
from async_topk._scheduler.tuner import Choice, Observation, Receipt, Setup, Tuner
from async_topk._search.problem import Problem
from async_topk._strategies.adaptive.plan import checked_goal
from async_topk._tuning.folder import Folder, folders_in
from async_topk._tuning.keeper import Keeper
from async_topk._tuning.keys import goal_key, plan_key, values_key
from async_topk._tuning.policy import Policy, ask_for_audits
from async_topk._tuning.seeding import records_of
from async_topk._tuning.state import SavedPlan, State, Track
from async_topk._tuning.status import TuningStatus, current_plan, status_of
from async_topk._tuning.store import Store

_MOST_KEEPERS = 8
# A worker that leaves by `os._exit` takes its fit with it. After one such loss, closing the client waits for
# the fit. After three, the workers evidently close nothing, so the query that began the fit waits for it.
_LOSSES_TO_WAIT_AT_CLOSE, _LOSSES_TO_WAIT_IN_QUERY = 1, 3


class SelfTuning(Tuner):
    """This strategy starts with nothing, and records, fits, audits and fits again by itself.

    Make one and give it to every query. Any number of clients, threads and processes may share a folder.
    Tunings with other goals may share it too: they have one history, and each has its own plans and counts.

    The folder has a subfolder for each set of attributes, which are told apart by their names, their
    `version`s and their sources' settings other than the host. Each holds `state.json`, whose format has
    version 2, a few saved strategies, and a `history` folder that `read_history` opens. That keeps the latest
    200 queries, or twice what a promise needs, of today's traffic and of up to five earlier kinds, within
    about 256 MiB. They hold ids and values, but no texts and no context.

    Args:
        folder: Where it keeps what it learns. It is made if it does not exist. With None, or for as long
            as the folder cannot be written, it learns in memory.
        k: How many winners the queries will ask for.
        recall: The mean share of the true top k to find.
        max_rounds: As in `Adaptive.fit`. Queries with a `timeout` lower it to what they have time for.
        ranked: As in `Adaptive.fit`.
    """

    def __init__(
        self,
        folder: str | os.PathLike[str] | None,
        k: int = 10,
        recall: float = 0.95,
        *,
        max_rounds: int | None = None,
        ranked: bool = True,
    ) -> None:
        self._root = None if folder is None else _checked_folder(folder)
        self._goal = checked_goal(k, recall, None, max_rounds, ranked)
        if self._goal.recall == 1:
            raise ArgumentError("recall must be below 1; for a certain answer, give no strategy")
        self._policy = Policy(self._goal)
        self._pid = os.getpid()
        self._stores: dict[str, Store] = {}
        self._keepers: dict[object, Keeper] = {}
        self._latest: tuple[Setup, Keeper] | None = None

    @property
    def k(self) -> int:
        """The number of winners that it tunes for."""
        return self._goal.k

    @property
    def recall(self) -> float:
        """The mean recall that was asked for."""
        return self._goal.recall

    def status(self) -> TuningStatus:
        """Describes this goal's tuning. It reads the folder, which any process may be using."""
        store = self._store_in_use()
        with store.reading() as state:
            return status_of(self._policy, state, self._track(state), self._plan_key(), store.fault)

    def wait(self) -> None:
        """Blocks until the fit that this object has under way, if any, is in use.

        A batch job can call it between queries, which would otherwise outrun the first fit and be read in
        full. A web service has no need of it.
        """
        self._notice_fork()
        for keeper in list(self._keepers.values()):
            keeper.wait()

    def learn_from(
        self, history: Iterable[ArrayLike], attributes: Iterable[Attribute], *, score: object = None
    ) -> int:
        """Adds past queries to the history and fits on it, so that live queries need not be read in full.

        Args:
            history: As in `Adaptive.fit`. Of a long one, the last queries are kept.
            attributes: Those that the client will be given, with their sources.
            score: The model or function that the client will be given as `score=`.

        Returns:
            How many queries were added. Copies, and queries with at most k candidates, are left out.
        """
        setup = Setup(checked_attributes(attributes), score)
        records = records_of(history, setup)
        keeper = self._keeper(setup)
        added = keeper.learn_from(records)
        _check_written(keeper.store)
        return added

    def pin(self) -> None:
        """Keeps the current plan in use, in every process, until `unpin`.

        Audits go on. If they find the plan stale, its results say so and are not `calibrated`.
        """
        with self._changing() as (state, track):
            track.pinned = self._plan(state, track, "pin").file

    def unpin(self) -> None:
        """Lets it choose and fit plans by itself again."""
        with self._changing() as (_, track):
            if track.pin_is_stale:
                ask_for_audits(track)
            track.pinned, track.pin_is_stale = "", False

    def roll_back(self) -> None:
        """Goes back to the plan before the current one, and pins it so that no fit replaces it."""
        with self._changing() as (state, track):
            plans, current = track.plans, current_plan(state, track, self._plan_key())
            if current is not None:
                plans = [plan for plan in plans[: plans.index(current)] if plan.key == current.key]
            # A quick first plan has no expected cost, and served only for a moment.
            plans = [plan for plan in plans if plan.expected_cost is not None]
            if not plans:
                raise ArgumentError(f"{self!r} has no earlier plan to go back to")
            track.pinned, track.pin_is_stale = plans[-1].file, False
            track.trust_anew(state.recorded)

    def reset(self) -> None:
        """Deletes the history and the plans of all goals, for the attributes that were used last.

        The next queries are read in full, as in an empty folder. The bill so far stays in the status.
        """
        with self._changing() as (state, _):
            state.start_afresh()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the current plan, which `load_strategy` opens."""
        store = self._store_in_use()
        with store.reading() as state:
            strategy = store.plan(self._plan(state, self._track(state), "save").file)
        strategy.save(path)

    def __repr__(self) -> str:
        return f"SelfTuning({self._root and str(self._root)!r}, k={self.k}, recall={self.recall:g})"

    def __reduce__(self) -> tuple[Any, ...]:
        options = partial(type(self), max_rounds=self._goal.max_rounds, ranked=self._goal.ranked)
        return options, (self._root, self.k, self.recall)

    def _has_learned(self, attributes: Sequence[Attribute]) -> bool:
        """Whether the folder holds history for exactly these attributes."""
        return self._root is not None and Folder(self._root / values_key(attributes)).has_history()

    async def _choose(self, setup: Setup, problem: Problem) -> Choice:
        keeper = self._keeper(setup)
        if not keeper.is_open:
            await asyncio.to_thread(keeper.open)
        return keeper.choose(problem)

    async def _observe(self, setup: Setup, observation: Observation) -> Receipt:
        keeper = self._keeper(setup)
        receipt = await asyncio.to_thread(keeper.observe, observation)
        await _finish_fit(keeper, _LOSSES_TO_WAIT_IN_QUERY)
        return receipt

    async def _close(self, setup: Setup) -> None:
        await _finish_fit(self._keeper(setup), _LOSSES_TO_WAIT_AT_CLOSE)

    def _keeper(self, setup: Setup) -> Keeper:
        self._notice_fork()
        latest = self._latest
        if latest is None or latest[0] is not setup:
            name = values_key(setup.attributes)
            key = name, plan_key(setup.attributes), id(setup.score)
            keeper = self._keepers.get(key) or Keeper(self._store(name), setup, self._policy)
            latest = self._latest = setup, self._keepers.setdefault(key, keeper)
            for old in list(self._keepers)[:-_MOST_KEEPERS]:
                self._keepers.pop(old, None)
        return latest[1]

    def _store(self, name: str) -> Store:
        folder = None if self._root is None else Folder(self._root / name)
        return self._stores.setdefault(name, Store(folder))

    def _notice_fork(self) -> None:
        """A forked child has none of its parent's threads, and so starts keepers of its own."""
        if self._pid != os.getpid():
            self._stores = {name: store.after_fork() for name, store in self._stores.items()}
            self._pid, self._keepers, self._latest = os.getpid(), {}, None

    def _store_in_use(self) -> Store:
        """That of the attributes that this object used last, or else that any process did for this goal."""
        self._notice_fork()
        if self._latest is not None:
            return self._latest[1].store
        if self._root is None:
            return next(reversed(self._stores.values()), Store(None))
        stores = [self._store(folder.path.name) for folder in folders_in(self._root)]
        for store in stores:
            with store.reading() as state:
                if state.find_track(goal_key(self._goal)):
                    return store
        return stores[0] if stores else Store(None)

    def _track(self, state: State) -> Track:
        return state.find_track(goal_key(self._goal)) or Track()

    def _plan_key(self) -> str | None:
        return self._latest and plan_key(self._latest[0].attributes)

    def _plan(self, state: State, track: Track, action: str) -> SavedPlan:
        if (plan := current_plan(state, track, self._plan_key())) is None:
            raise ArgumentError(f"{self!r} has no plan yet, so there is nothing to {action}")
        return plan

    @contextmanager
    def _changing(self) -> Iterator[tuple[State, Track]]:
        store = self._store_in_use()
        with store.changing() as state:
            yield state, self._track(state)
            store.tidy()
        for keeper in list(self._keepers.values()):
            if keeper.store is store:
                keeper.refresh()
        _check_written(store)


async def _finish_fit(keeper: Keeper, lost_fits: int) -> None:
    fitter = keeper.fitter
    if fitter.lost_fits >= lost_fits and fitter.running is not None and not fitter.running.done():
        await asyncio.wrap_future(fitter.running)


def _check_written(store: Store) -> None:
    """An operator's change is meant for every process, so one that reached only this one is an error."""
    if store.fault:
        raise TopKError(f"the change holds only for this process, since {store.fault}")


def _checked_folder(folder: object) -> Path:
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise ArgumentError(f"folder must be a path or None, not {folder!r}")
    root = Path(os.path.abspath(os.path.expanduser(folder)))
    if root.exists() and not root.is_dir():
        raise ArgumentError(f"folder {folder} is a file")
    return root
