"""`async-topk fit`"""

import shlex
from argparse import Namespace
from typing import Any

from async_topk._cli.inputs import attributes_of, check_output, fit_kind, histories_of, k_for, settings_for
from async_topk._cli.parser import DEFAULT_CONFIG
from async_topk._cli.terminal import Exit, counted, print_json, printable, progress_bar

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
)


def run(options: Namespace) -> Exit:
    settings = settings_for([options.strategy], options)
    check_output(options.output, *options.history, options.config or DEFAULT_CONFIG)
    attributes = attributes_of(options)
    with progress_bar("Reading history"):
        (history,) = histories_of([options.history], attributes, options)
    with progress_bar("Fitting") as advance:
        strategy = fit_kind(options.strategy, history, attributes, k_for(options.k, []), settings, advance)
    strategy.save(options.output)
    summary = {
        "strategy": type(strategy).__name__,
        "output": options.output,
        "queries": len(history),
        "rows": sum(map(len, history)),
        **{key: value for key in _FACTS if (value := getattr(strategy, key, None)) is not None},
    }
    if options.json:
        print_json(summary)
    else:
        print(*map(printable, _lines(summary)), sep="\n")
    return Exit.COMPLETE


def _lines(summary: dict[str, Any]) -> list[str]:
    size = f"{counted(summary['queries'], 'query', 'queries')} ({counted(summary['rows'], 'row')})"
    facts: dict[str, object] = {
        key.replace("_", " "): summary[key] for key in ("k", "confidence", "max_rounds") if key in summary
    }
    if "recall" in summary:
        promise = {
            True: ", promised as a mean over queries like these",
            False: ", not promised: that needs more queries",
        }
        facts["target recall"] = (
            f"{summary['recall']:g}{promise[summary['promised']] if 'promised' in summary else ''}"
        )
    if "expected_recall" in summary:
        facts["expected recall"] = f"{summary['expected_recall']:.3f}"
    if "expected_cost" in summary:
        facts["expected cost"] = f"{summary['expected_cost']:.1%} of reading everything"
    if "alpha" in summary:
        facts["alpha"] = f"{summary['alpha']:.3g}"
    if schedule := summary.get("schedule"):
        facts["schedule"] = schedule if isinstance(schedule, str) else ", ".join(schedule)
    return [
        f"Fitted {summary['strategy']} on {size}.",
        *(f"  {label:16} {value}" for label, value in facts.items()),
        f"Saved. Use it with: async-topk query --strategy {shlex.quote(summary['output'])} IDS",
    ]
