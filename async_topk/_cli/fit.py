"""`async-topk fit` learns a strategy from history, and saves it."""

import shlex
from argparse import ArgumentParser, Namespace
from typing import Any

from async_topk._cli.flags import (
    DEFAULT_CONFIG,
    FITTED,
    add_attributes_flag,
    add_fitting_flags,
    add_table_flags,
)
from async_topk._cli.inputs import check_output, histories_of, offline_config_of
from async_topk._cli.strategies import fit_kind, k_for, settings_for
from async_topk._cli.terminal import Exit, counted, print_json, print_table, printable, progress_bar

# The summary shows those of these attributes that the fitted strategy has.
_FACTS = (
    "k",
    "recall",
    "confidence",
    "max_rounds",
    "promised",
    "expected_recall",
    "expected_cost",
    "schedule",
    "alpha",
    "ranked",
    "advice",
)
_PROMISES = {
    True: ", promised as a mean over queries like these",
    False: ", not promised: that needs more queries",
    None: "",
}

_NOTES = """\
It calls no service and needs no secret. A table of attributes has the columns name, weight and cost, and
may have request_cost, token_cost, cached_token_cost, output_token_cost, missing, low and high. With
--score it needs no weight. For pr, --recall is the least accuracy on the history."""


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("history", nargs="+", help="files or folders: recorded, CSV, TSV, JSON Lines, SVMlight or Parquet")
    add_attributes_flag(parser)
    add("-o", "--output", default="plan.json", metavar="FILE", help="default plan.json")
    add("-s", "--strategy", type=str.lower, choices=FITTED, default="adaptive", help="default adaptive")
    add("-k", type=int, help="how many winners queries will ask for (default 10)")
    add("--json", action="store_true", help="print JSON")
    add_fitting_flags(parser)
    add_table_flags(parser)
    parser.epilog = _NOTES


def run(options: Namespace) -> Exit:
    settings = settings_for([options.strategy], options)
    config = offline_config_of(options)
    inputs = (options.config or DEFAULT_CONFIG, options.weights, options.score or config._score_file)
    check_output(options.output, *options.history, *inputs)
    attributes = config.attributes
    with progress_bar("Reading history"):
        (history,) = histories_of([options.history], config, options)
    with progress_bar("Fitting") as advance:
        strategy = fit_kind(
            options.strategy, history, attributes, k_for(options.k, []), settings, advance, config.score
        )
    strategy.save(options.output)
    summary = {
        "strategy": type(strategy).__name__,
        "output": options.output,
        "queries": len(history),
        "rows": sum(map(len, history)),
        **{key: value for key in _FACTS if (value := getattr(strategy, key, None)) is not None},
    }
    choices = getattr(strategy, "round_trips", ())
    if options.json:
        if choices:
            summary["round_trips"] = [
                {"max_rounds": rounds, "expected_cost": cost} for rounds, cost in choices
            ]
        print_json(summary)
        return Exit.COMPLETE
    print(*map(printable, _lines(summary)), sep="\n")
    if len(choices) > 1:
        print("\nCost against round trips, at the same recall:")
        rows = (
            (rounds, f"{cost:.1%}", "this fit" if cost == summary["expected_cost"] else "")
            for rounds, cost in choices
        )
        print_table((">--max-rounds", ">Expected cost", ""), rows)
        print()
    print(printable(f"Saved. Use it with: async-topk query --strategy {shlex.quote(options.output)} IDS"))
    return Exit.COMPLETE


def _lines(summary: dict[str, Any]) -> list[str]:
    size = f"{counted(summary['queries'], 'query', 'queries')} ({counted(summary['rows'], 'candidate')})"
    facts: dict[str, object] = {
        key.replace("_", " "): summary[key] for key in ("k", "confidence", "max_rounds") if key in summary
    }
    if "recall" in summary:
        facts["target recall"] = f"{summary['recall']:g}{_PROMISES[summary.get('promised')]}"
    if "expected_recall" in summary:
        facts["expected recall"] = f"{summary['expected_recall']:.3f}"
    if "expected_cost" in summary:
        facts["expected cost"] = f"{summary['expected_cost']:.1%} of reading everything"
    if summary.get("ranked") is False:
        facts["winners"] = "unranked, so their scores and order may be estimates"
    if "alpha" in summary:
        facts["alpha"] = f"{summary['alpha']:.3g}"
    if schedule := summary.get("schedule"):
        facts["schedule"] = schedule if isinstance(schedule, str) else ", ".join(schedule)
    return [
        f"Fitted {summary['strategy']} on {size}.",
        *(f"  {label:16} {value}" for label, value in facts.items()),
    ]
