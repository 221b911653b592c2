"""The public face of SelfTuning."""

import asyncio
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any, Literal

from async_topk._errors import ArgumentError
from async_topk._scheduler.tuner import Choice, Observation, Setup, Tuner
from async_topk._search.problem import Problem
from async_topk._strategies.adaptive.strategy import checked_goal
from async_topk._tuning.folder import Folder, Memory
from async_topk._tuning.keeper import Keeper, plan_key, values_key
from async_topk._tuning.policy import Policy, State

_MOST_KEEPERS = 8


@dataclass(frozen=True, kw_only=True)
class TuningStatus:
    """What a `SelfTuning` folder holds, for the attributes that were used last.

    Attributes:
        phase: `"learning"` while queries are read in full, `"estimating"` while it prunes with too little
            history for a promise, and then `"promised"`.
        queries: How many queries it has served.
        history: How many recorded queries the next fit would use.
        expected_recall: The plan's mean recall on held-out history, or None.
        expected_cost: Its mean cost there, as a share of reading everything, or None.
        audits: How many queries were audited in full.
        audited_recall: The mean recall of the plans in the last 50 of those, or None.
        cost: The whole bill, with learning and audits.
        saved: What reading everything would have cost beyond that. Queries that were cut short save nothing.
        restarts: How often a plan was found to be stale.
        warnings: Why the last fit failed, or why little can be saved.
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

    def to_dict(self) -> dict[str, Any]:
        """The status as plain JSON values."""
        return asdict(self) | {"warnings": list(self.warnings)}


class SelfTuning(Tuner):
    """Starts with nothing, and records, fits, audits and fits again by itself.

    Make one and give it to every query. Any number of clients, threads and processes may share a folder.

    The folder has a subfolder for each set of attributes, which are told apart by their names, their
    `version`s and their sources' settings other than the host. Each holds `state.json`, whose format has
    version 1, up to four saved strategies, and a `history` folder that `read_history` opens. Each fit keeps
    the latest 200 queries, or twice what a promise needs, within 256 MiB. They hold ids and values, but no
    texts and no context.

    Args:
        folder: Where it keeps its state. It is made if it does not exist, and needs a disk with file locks.
            With None, it learns in memory.
        k: How many winners the queries will ask for.
        recall: The mean share of the true top k to find.
        max_rounds: As in `Adaptive.fit`.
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
        self._memories: dict[str, Memory] = {}
        self._goal = checked_goal(k, recall, None, max_rounds, ranked)
        if self._goal.recall == 1:
            raise ArgumentError("recall must be below 1; for a certain answer, give no strategy")
        self._keepers: dict[object, Keeper] = {}
        self._latest: tuple[Setup, int, Keeper] | None = None

    @property
    def k(self) -> int:
        """The number of winners that it tunes for."""
        return self._goal.k

    @property
    def recall(self) -> float:
        """The mean recall that was asked for."""
        return self._goal.recall

    def status(self) -> TuningStatus:
        """Reads the folder, which any process may be using."""
        if self._root is None:
            state = self._latest[2]._folder.read() if self._latest else State()
        else:
            files = self._root.glob("*/state.json")
            latest = max(files, key=lambda file: file.stat().st_mtime_ns, default=None)
            state = State() if latest is None else Folder(latest.parent).read()
        plan = next((plan for plan in reversed(state.plans) if plan.since == state.since), None)
        return TuningStatus(
            phase="learning" if plan is None else "promised" if plan.promised else "estimating",
            queries=state.queries,
            history=state.history,
            expected_recall=plan.expected_recall if plan else None,
            expected_cost=plan.expected_cost if plan else None,
            audits=state.audits,
            audited_recall=fmean(state.recalls) if state.recalls else None,
            cost=state.cost,
            saved=state.saved,
            restarts=state.restarts,
            warnings=tuple(filter(None, (state.fit_error, plan.advice if plan else None))),
        )

    def wait(self) -> None:
        """Blocks until the fit that this object has under way, if any, is in use.

        A batch job can call it between queries, which would otherwise outrun the first fit and be read in
        full. A web service has no need of it.
        """
        for keeper in list(self._keepers.values()):
            keeper.wait()

    def __repr__(self) -> str:
        return f"SelfTuning({self._root and str(self._root)!r}, k={self.k}, recall={self.recall:g})"

    def __reduce__(self) -> tuple[Any, ...]:
        options = partial(type(self), max_rounds=self._goal.max_rounds, ranked=self._goal.ranked)
        return options, (self._root, self.k, self.recall)

    async def _choose(self, setup: Setup, problem: Problem) -> Choice:
        keeper = self._keeper(setup)
        if not keeper.is_open:
            await asyncio.to_thread(keeper.open)
        return keeper.choose(problem.layout, problem.rows, problem.k, problem.budget)

    async def _observe(self, setup: Setup, observation: Observation) -> Sequence[str]:
        return await asyncio.to_thread(self._keeper(setup).observe, observation)

    def _keeper(self, setup: Setup) -> Keeper:
        # A forked child has none of its parent's threads, and so starts keepers of its own.
        latest, pid = self._latest, os.getpid()
        if latest is None or latest[0] is not setup or latest[1] != pid:
            key = pid, values_key(setup.attributes), plan_key(setup.attributes), id(setup.score)
            folder = (
                Folder(self._root / key[1]) if self._root else self._memories.setdefault(key[1], Memory())
            )
            keeper = self._keepers.setdefault(key, Keeper(folder, setup, Policy(self._goal)))
            for old in list(self._keepers)[:-_MOST_KEEPERS]:
                self._keepers.pop(old, None)
            latest = self._latest = setup, pid, keeper
        return latest[2]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the plan that this object has in use, which `load_strategy` opens."""
        held = None if self._latest is None else self._latest[2]._held
        if held is None:
            raise ArgumentError("SelfTuning has no plan yet, so there is nothing to save")
        held.strategy.save(path)


def _checked_folder(folder: object) -> Path:
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise ArgumentError(f"folder must be a path or None, not {folder!r}")
    root = Path(os.path.abspath(os.path.expanduser(folder)))
    if root.exists() and not root.is_dir():
        raise ArgumentError(f"folder {folder} is a file")
    return root
