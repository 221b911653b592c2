"""The commands, their options and their help."""

import re
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from collections.abc import Callable
from importlib.metadata import PackageNotFoundError, version
from typing import Any, NoReturn

from async_topk._checks import suggestion
from async_topk._cli.terminal import Exit, printable

DEFAULT_CONFIG = "topk.toml"
FITTED = ("adaptive", "cascade", "pr", "mpro", "ub")

NEXT_STEPS = """\
  async-topk check
  async-topk query --queries queries.jsonl --record history.jsonl
  async-topk fit history.jsonl
  async-topk evaluate history.jsonl
  async-topk query ids.txt --strategy plan.json"""

_WALK = f"""\
From nothing to a cheap query, in an empty folder:
  async-topk mock --init      # leave it running, and go on in another terminal
{NEXT_STEPS}

Each command has its own --help."""

_QUERY_NOTES = """\
To record history, run whole queries with --record and no --strategy. About 40 are enough to fit.
Ids are sent as text, unless the config has id_type = "integer".

exit codes:
  0  complete           3  partial: out of budget or time, or degraded
  1  failed             2  bad input; nothing was spent
  130  interrupted      The bill is shown in every case."""


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if wrong := re.search(r"invalid choice: '(.*)' \(choose from (.*)\)", message):
            choices = re.findall(r"[^', ]+", wrong[2])
            message = f"{message[: wrong.start()]}cannot be {wrong[1]!r}; {suggestion(wrong[1], choices)}"
        self.exit(Exit.BAD_INPUT, f"error: {printable(message)} (see {self.prog} --help)\n")


def build_parser() -> ArgumentParser:
    parser = _Parser(
        prog="async-topk",
        description="Find the top k by a weighted sum of slow, priced attributes, buying few values.",
        epilog=_WALK,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"async-topk {_version()}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    table: list[tuple[str, str, Callable[[ArgumentParser], None]]] = [
        ("demo", "compare the strategies on real flights, over HTTP on this machine", _demo),
        ("mock", "serve priced endpoints to try things on, with a config for them", _mock),
        ("check", "ask each endpoint for one id, and say what is wrong", _check),
        ("query", "find the top k, or record history", _query),
        ("fit", "learn a strategy from history, and save it", _fit),
        ("evaluate", "replay strategies over history, to see cost and recall for free", _evaluate),
    ]
    for name, summary, add_options in table:
        style: dict[str, Any] = {"formatter_class": RawDescriptionHelpFormatter, "allow_abbrev": False}
        description = f"{summary[0].upper()}{summary[1:]}."
        add_options(commands.add_parser(name, help=summary, description=description, **style))
    return parser


def _version() -> str:
    try:
        return version("async-topk")
    except PackageNotFoundError:
        return "(not installed)"


def _demo(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--days", type=int, default=2, metavar="N", help="for PR, MPro and Exhaustive, of 15 (default 2)"
    )
    parser.add_argument("--recall", type=float, default=0.95, metavar="R", help="the target (default 0.95)")


def _mock(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("table", nargs="?", help="a history file to serve; the default is the bundled flights")
    add(
        "--init",
        nargs="?",
        const=".",
        metavar="FOLDER",
        help=f"also write {DEFAULT_CONFIG}, past queries and new ids",
    )
    add("--force", action="store_true", help="let --init replace files that differ")
    add("--print-config", action="store_true", help="print a config for this server, and exit")
    _attributes_option(parser)
    add("--rows", type=int, metavar="N", help="serve generated queries of this many rows")
    add("--width", type=int, default=10, metavar="N", help="how many attributes to generate (default 10)")
    add("--host", default="127.0.0.1", help="default 127.0.0.1")
    add("--port", type=int, default=8750, help="default 8750; 0 takes a free one")
    add = parser.add_argument_group("behaviour").add_argument
    add("--latency", type=float, default=0.005, metavar="SECONDS", help="of each request (default 0.005)")
    add("--latency-per-id", type=float, default=0.0, metavar="SECONDS", help="added for each id")
    add("--slow", type=float, default=0.0, metavar="SHARE", help="requests that take 20 times as long")
    add(
        "--faults",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="requests that get 429, 5xx or a dropped connection",
    )
    add("--batch-size", type=int, metavar="N", help="refuse larger requests")
    add("--seed", type=int, default=0, metavar="N")
    _history_options(parser)


def _check(parser: ArgumentParser) -> None:
    parser.add_argument(
        "ids", nargs="?", help="a file of ids, of which the first is used; - is standard input"
    )
    parser.add_argument("--id", help="the id to ask for; the default is check.id in the config")
    _live_options(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.epilog = (
        "It sends one request to each endpoint, which is charged as usual. It exits with 1 if any fails."
    )


def _query(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("ids", nargs="?", help="a file with one id a line, a table or JSON; the default is standard input")
    add("--queries", metavar="FILE", help='many queries, one a line: {"ids": [...], "context": {...}}')
    add("-k", type=int, help="how many winners; the default is the strategy's k, or 10")
    add("-s", "--strategy", metavar="FILE", help="from fit, or mpro, ub or exhaustive; the default is exact")
    add("--budget", type=float, metavar="COST", help="the most that each query may spend")
    add("--timeout", type=float, metavar="SECONDS", help="the longest that each query may take")
    add(
        "--on-error", choices=("raise", "degrade"), default="raise", help="degrade goes on past failed probes"
    )
    add("--record", metavar="FILE", help="read everything, and add it to this history file")
    add(
        "--audit",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="read this share of queries in full, to measure recall; --record keeps those",
    )
    add("--concurrency", type=int, default=4, metavar="N", help="how many --queries run at once (default 4)")
    add("-f", "--format", choices=("table", "json", "csv"), default="table")
    add("--json", dest="format", action="store_const", const="json", help="the same as --format json")
    _live_options(parser)
    parser.epilog = _QUERY_NOTES


def _fit(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("history", nargs="+", help="files or folders: recorded, CSV, TSV, JSON Lines, SVMlight or Parquet")
    _attributes_option(parser)
    add("-o", "--output", default="plan.json", metavar="FILE", help="default plan.json")
    add("-s", "--strategy", type=str.lower, choices=FITTED, default="adaptive", help="default adaptive")
    add("-k", type=int, help="how many winners queries will ask for (default 10)")
    add("--json", action="store_true", help="print JSON")
    _fitting_options(parser)
    _history_options(parser)


def _evaluate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("history", nargs="+", help="the queries to replay; without --train, some are kept back for fitting")
    _attributes_option(parser)
    add(
        "-s",
        "--strategy",
        action="append",
        default=[],
        metavar="FILE",
        help=f"from fit, or one to fit now: {', '.join(FITTED)}; may be repeated (default: all but ub)",
    )
    add("--train", metavar="FILE", help="fit on this history, and replay all of the other")
    add(
        "--test-share",
        type=float,
        metavar="SHARE",
        help="without --train, the last queries to replay (default 0.3)",
    )
    add("-k", type=int, help="how many winners; the default is a saved strategy's k, or 10")
    add("--budget", type=float, metavar="COST", help="the most that each query may spend")
    add("--curves", action="store_true", help="also sweep each strategy's cost-recall curve, which is slower")
    add("--plot", metavar="FILE", help="draw those curves to a .png, .svg or .pdf file")
    add("--json", action="store_true", help="print JSON")
    _fitting_options(parser)
    _history_options(parser)


def _attributes_option(parser: ArgumentParser) -> None:
    parser.add_argument(
        "-c",
        "--config",
        "--attributes",
        metavar="FILE",
        help=f"a config, or a CSV of name,weight,cost (default {DEFAULT_CONFIG})",
    )


def _live_options(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("-c", "--config", metavar="FILE", help=f"default {DEFAULT_CONFIG}")
    add(
        "--context",
        action="append",
        default=[],
        metavar="KEY=TEXT",
        help="for the sources; may be repeated, or be a JSON object",
    )
    add("--id-column", metavar="NAME", help="where the ids are in a table, if not under id")
    add("--encoding", metavar="NAME", help="of an id file that is neither UTF-8 nor UTF-16")
    add("-v", "--verbose", action="store_true", help="log each request")


def _fitting_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("fitting").add_argument
    add("--recall", type=float, metavar="R", help="the mean recall to reach (default 0.95)")
    add("--confidence", type=float, metavar="P", help="adaptive: reach it with this probability")
    add("--max-rounds", type=int, metavar="N", help="adaptive: the most round trips in sequence")
    add("--schedule", metavar="NAME", help="pr, mpro, ub: A, B, C, D, learned or names with commas")
    add("--alpha", type=float, metavar="P", help="pr: set its threshold, in place of --recall")


def _history_options(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading a table").add_argument
    add("--query-column", metavar="NAME", help="if not query, qid or query_id")
    add("--id-column", metavar="NAME", help="if not id")
    add(
        "--column",
        action="append",
        default=[],
        metavar="ATTRIBUTE=NAME",
        help="a column or SVMlight feature under another name; may be repeated",
    )
    add("--label-column", metavar="NAME", help="of relevance labels, if not label")
    add(
        "--tokens-column",
        action="append",
        default=[],
        metavar="[ATTRIBUTE=]NAME",
        help="of input tokens, if not tokens; may be repeated for each attribute",
    )
    add("--encoding", metavar="NAME", help="if neither UTF-8 nor UTF-16, such as cp1252")
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="a point or a comma, if the numbers do not show which",
    )
