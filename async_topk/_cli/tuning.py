"""`async-topk tuning`: an operator's controls for a self-tuning folder."""

import os
from argparse import ArgumentParser, Namespace
from typing import Any

from async_topk._cli.flags import DEFAULT_CONFIG, add_table_flags
from async_topk._cli.inputs import config_of, histories_of
from async_topk._cli.status import print_status
from async_topk._cli.terminal import Exit, counted, progress_bar, say
from async_topk._cli.tuning_goal import add_goal_flags, described, given_goal, matching_goals
from async_topk._errors import ArgumentError
from async_topk._tuning import SelfTuning

_CONTROLS = {
    "pin": (SelfTuning.pin, "keep the current plan in use until it is unpinned"),
    "unpin": (SelfTuning.unpin, "let it choose and fit plans by itself again"),
    "roll-back": (SelfTuning.roll_back, "go back to the plan before the current one, and pin it"),
    "reset": (SelfTuning.reset, "delete the history and the plans of all goals, and start afresh"),
}


def add_arguments(parser: ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", title="actions", metavar="ACTION", required=True)

    def add_action(name: str, summary: str) -> ArgumentParser:
        action = actions.add_parser(
            name, help=summary, description=f"{summary.capitalize()}.", allow_abbrev=False
        )
        add_goal_flags(action)
        return action

    learn = add_action("learn", "start from existing history, or add it to the folder's")
    learn.add_argument("history", nargs="+", help="files or folders, in any format that fit reads")
    learn.add_argument(
        "-c", "--config", metavar="FILE", help=f"the one that queries use (default {DEFAULT_CONFIG})"
    )
    add_table_flags(learn)
    for name, (_, summary) in _CONTROLS.items():
        add_action(name, summary)
    parser.epilog = "Workers that are using the folder follow after their next query."


def run(options: Namespace) -> Exit:
    if options.action == "learn":
        strategy, goal = _learn(options)
    else:
        goal = _one_goal(options)
        strategy = SelfTuning(options.folder, **goal)
        control, _ = _CONTROLS[options.action]
        control(strategy)
    print_status(described(goal | {"k": strategy.k, "recall": strategy.recall}), strategy.status())
    return Exit.COMPLETE


def _one_goal(options: Namespace) -> dict[str, Any]:
    goals = matching_goals(options)
    if options.action == "reset":
        return goals[0] if goals else given_goal(options)
    if not goals:
        what = "such goal" if given_goal(options) else "tuning"
        raise ArgumentError(f"{options.folder} has no {what}; `async-topk status` shows what it has")
    if len(goals) > 1:
        choices = "; ".join(map(described, goals))
        raise ArgumentError(f"{options.folder} has several goals ({choices}), so name one, as with -k")
    return goals[0]


def _learn(options: Namespace) -> tuple[SelfTuning, dict[str, Any]]:
    config = config_of(options)
    goal = {name: value for name, value in (config._tuning or {}).items() if name != "folder"}
    if not goal and os.path.exists(os.path.expanduser(options.folder)):
        goal = next(iter(matching_goals(options)), {})
    goal |= given_goal(options)
    strategy = SelfTuning(options.folder, **goal)
    with progress_bar("Reading history"):
        (history,) = histories_of([options.history], config, options)
    with progress_bar("Fitting"):
        added = strategy.learn_from(history, config.attributes, score=config.score)
    say(f"Added {added:,} of {counted(len(history), 'query', 'queries')} to the history.")
    return strategy, goal
