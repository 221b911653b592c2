"""The flags by which `status` and `tuning` name a folder and one of its goals."""

import os
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import Any

from async_topk._errors import ArgumentError
from async_topk._tuning.goals import goals_in


def add_goal_flags(parser: ArgumentParser) -> None:
    parser.add_argument("folder", help="from query --self-tuning, or self_tuning.folder in the config")
    add = parser.add_argument_group("the goal, where a folder has several").add_argument
    add("-k", type=int, help="how many winners")
    add("--recall", type=float, metavar="R", help="the mean recall to reach")
    add("--max-rounds", type=int, metavar="N", help="the most round trips in sequence")
    add("--unranked", dest="ranked", action="store_false", default=None, help="which k win, in any order")


def given_goal(options: Namespace) -> dict[str, Any]:
    flags = {name: getattr(options, name) for name in ("k", "recall", "max_rounds", "ranked")}
    return {name: value for name, value in flags.items() if value is not None}


def matching_goals(options: Namespace) -> list[dict[str, Any]]:
    """The folder's goals that agree with the flags, from the one that was used last."""
    folder = Path(os.path.expanduser(options.folder))
    if not folder.exists():
        raise ArgumentError(f"there is no folder {options.folder}")
    try:
        goals = goals_in(folder)
    except OSError as error:
        raise ArgumentError(f"cannot read {options.folder}: {error.strerror}") from error
    return [goal for goal in goals if given_goal(options).items() <= goal.items()]


def described(goal: dict[str, Any]) -> str:
    parts = [f"k={goal['k']}", f"recall {goal['recall']:g}"]
    if goal.get("max_rounds"):
        parts.append(f"at most {goal['max_rounds']} round trips")
    if not goal.get("ranked", True):
        parts.append("unranked")
    return ", ".join(parts)
