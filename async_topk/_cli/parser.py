"""The list of commands, and the parser that is built from their modules.

A command is a module of this package with two functions: `add_arguments(parser)` declares its flags, and
`run(options)` does its work and returns an `Exit`.
"""

import re
from argparse import ArgumentParser, RawDescriptionHelpFormatter
from collections.abc import Collection
from importlib import import_module
from typing import NoReturn

from async_topk._checks import suggestion
from async_topk._cli.terminal import Exit, printable
from async_topk._version import __version__

# Each name is also that of the command's module.
COMMANDS = {
    "demo": "compare the strategies on real flights, over HTTP on this machine",
    "rerank": "rerank a TREC run over a corpus, and write a new run",
    "serve": "answer rerank requests over HTTP, scoring only the passages that may win",
    "mock": "serve priced attributes to try things on, with a config for them",
    "check": "ask each service for one value, and say what is wrong",
    "query": "find the top k, or record history",
    "fit": "learn a strategy from history, and save it",
    "evaluate": "replay strategies over history, to see cost and recall for free",
    "status": "show what a self-tuning folder has learned and saved",
    "tuning": "start a self-tuning folder from history, pin its plan, go back, or reset it",
}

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


class _Parser(ArgumentParser):
    """This parser reports a mistake in one line, and suggests the nearest choice."""

    def error(self, message: str) -> NoReturn:
        if wrong := re.search(r"invalid choice: '(.*)' \(choose from (.*)\)", message):
            choices = re.findall(r"[^', ]+", wrong[2])
            message = f"{message[: wrong.start()]}cannot be {wrong[1]!r}; {suggestion(wrong[1], choices)}"
        self.exit(Exit.BAD_INPUT, f"error: {printable(message)} (see {self.prog} --help)\n")


def build_parser(wanted: Collection[str] = COMMANDS) -> ArgumentParser:
    """Lists every command, but imports only the `wanted` ones, since some load a web server."""
    parser = _Parser(
        prog="async-topk",
        description="Find the top k candidates by slow, priced attributes, buying as few values as it can.",
        epilog=_WALK,
        formatter_class=RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"async-topk {__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=f"{summary[0].upper()}{summary[1:]}.",
            formatter_class=RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        if name in wanted:
            module = import_module(f"async_topk._cli.{name}")
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser
