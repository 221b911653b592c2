"""`async-topk status`: what a self-tuning folder has learned and saved."""

import json
import os
from argparse import ArgumentParser, Namespace

from async_topk._cli.terminal import Exit, amount, counted, say
from async_topk._errors import ArgumentError
from async_topk._tuning import SelfTuning

_PHASES = {
    "learning": "learning, so queries are read in full",
    "estimating": "estimating, so it prunes but its recall is not yet promised",
    "promised": "promised",
}


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", help="from query --self-tuning, or self_tuning.folder in the config")
    add("-f", "--format", choices=("table", "json"), default="table")
    add("--json", dest="format", action="store_const", const="json", help="the same as --format json")


def run(options: Namespace) -> Exit:
    if not os.path.exists(os.path.expanduser(options.folder)):
        raise ArgumentError(f"there is no folder {options.folder}")
    status = SelfTuning(options.folder).status()
    if options.format == "json":
        print(json.dumps(status.to_dict()))
        return Exit.COMPLETE
    full_cost = status.cost + status.saved
    lines = {
        "Phase": _PHASES[status.phase],
        "Queries": f"{status.queries:,}",
        "History": f"{status.history:,} recorded",
    }
    if status.expected_recall is not None:
        lines["Expected"] = (
            f"recall {status.expected_recall:.3f} at {status.expected_cost:.1%} of the full cost"
        )
    if status.audited_recall is not None:
        lines["Audited"] = (
            f"recall {status.audited_recall:.3f} lately, with {counted(status.audits, 'audit')} in all"
        )
    if status.restarts:
        lines["Stale"] = counted(status.restarts, "time")
    lines["Bill"] = amount(status.cost)
    share = f" ({status.saved / full_cost:.1%} of the full cost)" if full_cost else ""
    lines["Saved"] = f"{amount(status.saved)}{share}, net of learning and audits"
    for title, text in lines.items():
        print(f"{title + ':':10}{text}")
    for warning in status.warnings:
        say(f"warning: {warning}")
    return Exit.COMPLETE
