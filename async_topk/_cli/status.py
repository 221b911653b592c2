"""`async-topk status`: what a self-tuning folder has learned and saved."""

from argparse import ArgumentParser, Namespace

from async_topk._cli.inputs import check_plot
from async_topk._cli.terminal import Exit, amount, counted, print_json, printable, say
from async_topk._cli.tuning_goal import add_goal_flags, described, given_goal, matching_goals
from async_topk._tuning import SelfTuning, TuningStatus

_PHASES = {
    "learning": "learning, so queries are read in full",
    "estimating": "estimating, so it prunes but its recall is not yet promised",
    "promised": "promised",
}


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("-f", "--format", choices=("table", "json"), default="table")
    add("--json", dest="format", action="store_const", const="json", help="the same as --format json")
    add("--plot", metavar="FILE", help="draw the bill and the audited recall to a .png, .svg or .pdf file")
    add_goal_flags(parser)
    parser.epilog = "It shows the goal that was used last, of those that agree with the flags."


def run(options: Namespace) -> Exit:
    if options.plot:
        check_plot(options.plot)
    goals = matching_goals(options)
    goal = goals[0] if goals else given_goal(options)
    strategy = SelfTuning(options.folder, **goal)
    status = strategy.status()
    if options.format == "json":
        print_json(status.to_dict(), indent=None)
    else:
        print_status(described(goal | {"k": strategy.k, "recall": strategy.recall}), status)
        for other in goals[1:]:
            say(f"note: the folder is also used for {described(other)}")
    if options.plot:
        status.plot(options.plot)
        say(f"Wrote {options.plot}.")
    return Exit.COMPLETE


def print_status(goal: str, status: TuningStatus) -> None:
    lines = {
        "Goal": goal,
        "Phase": _PHASES[status.phase],
        "Queries": f"{status.queries:,}",
        "History": f"{status.history:,} recorded",
    }
    if status.pinned:
        lines["Plan"] = "pinned"
    if status.expected_recall is not None:
        lines["Expected"] = (
            f"recall {status.expected_recall:.3f} at {status.expected_cost:.1%} of the full cost"
        )
    if status.audited_recall is not None:
        lines["Audited"] = (
            f"recall {status.audited_recall:.3f} for this plan, of {counted(status.audits, 'audit')} in all"
        )
    if status.restarts:
        lines["Stale"] = counted(status.restarts, "time")
    lines["Bill"] = amount(status.cost)
    lines["Saved"] = amount(status.saved)
    if (plain_cost := status.cost + status.saved) > 0:
        lines["Saved"] += f" ({status.saved / plain_cost:.1%} of the bill with no strategy)"
    lines["Saved"] += ", net of learning and audits"
    for title, text in lines.items():
        print(f"{title + ':':10}{text}")
    if status.reason:
        print(printable(status.reason))
    for warning in status.warnings:
        say(f"warning: {warning}")
