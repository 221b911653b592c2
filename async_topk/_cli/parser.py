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

ids:
  Ids are sent as the text that was written, unless they are JSON numbers or the config has
  id_type = "integer". In a list, blank lines, surrounding spaces and lines that start with "# " are
  dropped, a first line of id is a heading, and quotes keep an id that would be misread: "a,b".
  A table gives its id column, its text column, and a column for each attribute that has no source.
  The JSON or CSV of an earlier result will do too. A file may have up to 256 MiB.

--queries:
  A line needs "ids", and may have "name", "context", "known", "texts" and "weights". Every line is
  checked before any is run. Each query gets one line of the table or of the JSON.

--format csv:
  It is made for spreadsheets. An id that one would change or run, such as 007, 1e5, MAR1 or =A1, is
  written as ="007", and text that is not ASCII gets a byte-order mark. Programs should read the JSON.

exit codes:
  0  complete           3  partial: any query out of budget or time, or degraded
  1  failed             2  bad input; nothing was spent
  130  interrupted      The bill is shown in every case."""

_MOCK_NOTES = """\
It serves the bundled flights, generated values (--rows, for --width attributes or those of --config), or
a history file. With no config, each column of numbers in a CSV gets a weight and a cost of 1. If ids recur
between queries, a query picks one with --context query=NAME. The server prints its own bill when stopped."""

_FIT_NOTES = """\
It calls no service and needs no secret. A table of attributes has the columns name, weight and cost, and
may have request_cost, token_cost, output_token_cost, missing, low and high. With --score it needs no weight.
For pr, --recall is the least accuracy on the history."""

_EVALUATE_NOTES = """\
By default it fits adaptive, cascade, pr and mpro, less those that cannot follow a model or weights that
vary. A saved strategy looks too good on the queries that it was fitted on, so give it others."""


class _Parser(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        if wrong := re.search(r"invalid choice: '(.*)' \(choose from (.*)\)", message):
            choices = re.findall(r"[^', ]+", wrong[2])
            message = f"{message[: wrong.start()]}cannot be {wrong[1]!r}; {suggestion(wrong[1], choices)}"
        self.exit(Exit.BAD_INPUT, f"error: {printable(message)} (see {self.prog} --help)\n")


def build_parser() -> ArgumentParser:
    parser = _Parser(
        prog="async-topk",
        description="Find the top k candidates by slow, priced attributes, buying as few values as it can.",
        epilog=_WALK,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"async-topk {_version()}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    table: list[tuple[str, str, Callable[[ArgumentParser], None]]] = [
        ("demo", "compare the strategies on real flights, over HTTP on this machine", _demo),
        ("mock", "serve priced attributes to try things on, with a config for them", _mock),
        ("check", "ask each service for one value, and say what is wrong", _check),
        ("query", "find the top k, or record history", _query),
        ("fit", "learn a strategy from history, and save it", _fit),
        ("evaluate", "replay strategies over history, to see cost and recall for free", _evaluate),
        ("status", "show what a self-tuning folder has learned and saved", _status),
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
    add("--rows", type=int, metavar="N", help="serve generated queries of this many candidates")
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
    parser.epilog = _MOCK_NOTES


def _check(parser: ArgumentParser) -> None:
    parser.add_argument(
        "ids", nargs="?", help="a file of ids, of which the first is used; - is standard input"
    )
    parser.add_argument("--id", help="the id to ask for; the default is check.id in the config")
    parser.add_argument(
        "--queries", metavar="FILE", help="use the first candidate of the first of these queries"
    )
    parser.add_argument(
        "--text", help="for sources that read texts; the default is check.text, or a sentence"
    )
    _live_options(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")
    parser.epilog = (
        "It sends one request to each service, past the cache and with no retry, which is charged as usual.\n"
        "It exits with 1 if any fails or gives a value outside its bounds. A missing value is only noted."
    )


def _query(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("ids", nargs="?", help="a file with one id a line, a table or JSON; the default is standard input")
    add("--queries", metavar="FILE", help='many queries, one a line: {"ids": [...], "context": {...}}')
    add("-k", type=int, help="how many winners; the default is the strategy's k, or 10")
    add("-s", "--strategy", metavar="FILE", help="from fit, or mpro, ub or exhaustive; the default is exact")
    add("--self-tuning", metavar="FOLDER", help="record, fit and audit by itself, keeping its state there")
    add(
        "--weight",
        action="append",
        default=[],
        metavar="ATTRIBUTE=NUMBER",
        help="in place of the config's; may be repeated",
    )
    add("--budget", type=float, metavar="COST", help="the most that each query may spend")
    add("--timeout", type=float, metavar="SECONDS", help="the longest that each query may take")
    add(
        "--on-error",
        choices=("raise", "degrade"),
        default="raise",
        help="degrade goes on past failed requests",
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
    parser.epilog = _FIT_NOTES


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
        help=f"from fit, or one to fit now: {', '.join(FITTED)}; may be repeated",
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
    parser.epilog = _EVALUATE_NOTES


def _status(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", help="from query --self-tuning, or self_tuning.folder in the config")
    add("-f", "--format", choices=("table", "json"), default="table")
    add("--json", dest="format", action="store_const", const="json", help="the same as --format json")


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
    add("--unranked", action="store_true", default=None, help="adaptive: find which k, but not their order")
    add(
        "--weights",
        metavar="FILE",
        help='adaptive: a sample of the weights to expect, one {"name": 0.5} a line',
    )
    add(
        "--score",
        metavar="FILE",
        help="a LightGBM or XGBoost model to rank by, in place of the config's score",
    )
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
