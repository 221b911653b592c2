"""Finds out which goals a folder is used for, for the commands that are given only the folder."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from async_topk._errors import FormatError
from async_topk._strategies.adaptive import Adaptive
from async_topk._tuning.folder import Folder, folders_in
from async_topk._tuning.keys import goal_arguments
from async_topk._tuning.state import Track


def goals_in(root: Path) -> list[dict[str, Any]]:
    """The arguments of `SelfTuning` for each goal, from the one that was used last."""
    goals: list[dict[str, Any]] = []
    for folder in folders_in(root):
        for track in reversed(folder.state_from(folder.read()).tracks.values()):
            goal = track.goal or _goal_of_plans(folder, track)
            if goal and goal not in goals:
                goals.append(goal)
    return goals


def _goal_of_plans(folder: Folder, track: Track) -> dict[str, Any]:
    """In format 1, only the plans themselves say what they are for."""
    for plan in reversed(track.plans):
        with suppress(FormatError):
            if isinstance(strategy := folder.load_plan(plan.file), Adaptive):
                return goal_arguments(strategy._goal)
    return {}
