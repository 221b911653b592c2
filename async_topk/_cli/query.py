"""`async-topk query` finds the top k, or records history."""

import asyncio
from argparse import ArgumentParser, Namespace
from collections.abc import AsyncIterator
from dataclasses import replace
from typing import Any

from async_topk._cli.flags import add_live_flags, add_min_score_flag, add_query_limit_flags
from async_topk._cli.id_files import open_input
from async_topk._cli.inputs import config_of, context_of, min_score_of, text_categories, weights_of
from async_topk._cli.query_files import FileQuery, read_candidates, read_queries
from async_topk._cli.results import FORMATS, ResultPrinter, bill_line
from async_topk._cli.strategies import k_for, saved_or_unfitted
from async_topk._cli.terminal import Exit, amount, counted, progress_bar, run_until_stopped, say
from async_topk._client import Client
from async_topk._config import Config
from async_topk._errors import ArgumentError, TopKError
from async_topk._result import QueryError
from async_topk._scheduler.arguments import ArgumentReader, Call
from async_topk._search.layout import Layout
from async_topk._search.strategy import Strategy
from async_topk._strategies.exhaustive import Exhaustive
from async_topk._tuning import SelfTuning

_NOTES = """\
To record history, run whole queries with --record and no --strategy. About 40 are enough to fit.

ids:
  Ids are sent as the text that was written, unless they are JSON numbers or the config has
  id_type = "integer". In a list, blank lines, surrounding spaces and lines that start with "# " are
  dropped, a first line of id is a heading, and quotes keep an id that would be misread: "a,b".
  A table gives its id column, its text column, and a column for each attribute that has no source.
  The JSON or CSV of an earlier result will do too. A file may have up to 256 MiB.

--queries:
  A line needs "ids", and may have "name", "context", "known", "texts" and "weights". Its own "k",
  "min_score", "budget", "timeout" or "on_error" takes the place of the flag. Every line is checked
  before any is run. Each query gets one line of the table or of the JSON, and --record keeps its name.

--format csv:
  It is made for spreadsheets. An id that one would change or run, such as 007, 1e5, MAR1 or =A1, is
  written as ="007", and text that is not ASCII gets a byte-order mark. Programs should read the JSON.

--format trec:
  It is a TREC run of the winners, for trec_eval and ir_measures. A query goes by its name or number.

exit codes:
  0  complete           3  partial: any query out of budget or time, or degraded
  1  failed             2  bad input; nothing was spent
  130  interrupted      The bill is shown in every case."""


def add_arguments(parser: ArgumentParser) -> None:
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
    add_min_score_flag(parser)
    add_query_limit_flags(parser)
    add("--record", metavar="FILE", help="read everything, and add it to this history file")
    add(
        "--audit",
        type=float,
        default=0.0,
        metavar="SHARE",
        help="read this share of queries in full, to measure recall; --record keeps those",
    )
    add("-f", "--format", choices=FORMATS, default="table")
    add("--json", dest="format", action="store_const", const="json", help="the same as --format json")
    add_live_flags(parser)
    parser.epilog = _NOTES


def run(options: Namespace) -> Exit:
    config = config_of(options)
    strategy = _strategy(options, config)
    queries = _queries(options, config)
    names = [attribute.name for attribute in config.attributes]
    printer = ResultPrinter(options.format, names, queries, many=bool(options.queries))
    # The command ends with its last answer, so it has no later time in which to read for audits.
    client = replace(config, background_allowance=None).client(record=options.record, audit=options.audit)
    settings = {key: getattr(options, key) for key in ("budget", "timeout", "on_error")}
    settings |= {
        "strategy": strategy,
        "k": k_for(options.k, [strategy]),
        "min_score": min_score_of(options, config),
    }

    _check_all(queries, settings, config)

    async def ask() -> None:
        async with client:
            if options.queries:
                await _ask_many(client, queries, settings | {"concurrency": options.concurrency}, printer)
            else:
                await _ask_one(client, queries[0], settings, printer)

    try:
        run_until_stopped(ask())
    except QueryError as error:
        printer.show(error.result, str(error))
        raise
    except ArgumentError as error:
        if client.bill.requests:  # The exit code for bad input promises that nothing was spent.
            raise TopKError(str(error)) from error
        raise
    finally:
        _close(printer, client, options.record)
    if isinstance(strategy, SelfTuning):
        strategy.wait()
    return Exit.COMPLETE if set(printer.stop_reasons) == {"complete"} else Exit.PARTIAL


def _strategy(options: Namespace, config: Config) -> Strategy | SelfTuning | None:
    if options.self_tuning is not None:
        if options.strategy or options.record:
            raise ArgumentError(
                "--self-tuning records and fits by itself, so leave out --strategy and --record"
            )
        flags = {"folder": options.self_tuning, "k": k_for(options.k, [config.strategy])}
        return SelfTuning(**{**(config._tuning or {}), **flags})
    strategy = None if options.strategy is None else saved_or_unfitted(options.strategy)
    if not options.record or options.audit:
        return strategy or config.strategy
    if not isinstance(strategy, Exhaustive | None):
        raise ArgumentError(
            "only queries that are read in full are recorded: leave out --strategy, or add --audit 0.02"
        )
    return Exhaustive()


def _queries(options: Namespace, config: Config) -> list[FileQuery]:
    if options.queries and options.ids:
        raise ArgumentError("give a file of ids or --queries, not both")
    if options.queries and options.id_column:
        raise ArgumentError("--id-column cannot apply to --queries, which is not a table")
    shared = {"context": context_of(options), "weights": weights_of(options)}
    file = open_input(options.queries or options.ids, options.encoding)
    integers = config.id_type == "integer"
    if options.queries:
        queries = read_queries(file, integers=integers)
    else:
        queries = [
            read_candidates(
                file,
                config.attributes,
                column=options.id_column,
                integers=integers,
                categories=text_categories(config),
            )
        ]
        if not queries[0].ids:
            say(f"warning: {file.name} holds no id")
    return [_with_shared(query, shared) for query in queries]


def _with_shared(query: FileQuery, shared: dict[str, dict[str, Any]]) -> FileQuery:
    """A query's own context and weights are laid over those of the flags, key by key."""
    merged = {key: given | query.options.get(key, {}) for key, given in shared.items()}
    return replace(query, options=query.options | merged)


def _check_all(queries: list[FileQuery], settings: dict[str, Any], config: Config) -> None:
    """A mistake in the last query must not be found after the others have been paid for."""
    reader = ArgumentReader(config.attributes, Layout(config.attributes, config.score))
    given: dict[str, Any] = dict.fromkeys(Call._fields) | settings | {"ids": []}
    shared = Call(**given)
    reader.read(shared)
    for query in queries:
        call = shared.overridden_by(query.options)
        try:
            reader.read(call)
            # Going on past failures is a way to do without some texts.
            if call.on_error != "degrade":
                _check_own_texts(query, config)
        except ArgumentError as error:
            raise ArgumentError(": ".join(filter(None, (query.where, str(error))))) from None


def _check_own_texts(query: FileQuery, config: Config) -> None:
    for name, with_text in (config._with_texts or {}).items():
        lacking = [id_ for id_ in query.ids if id_ not in with_text and str(id_) not in with_text]
        if lacking and name not in query.options.get("known", {}):
            raise ArgumentError(f"the source of attribute {name!r} has no text for id {lacking[0]!r}")


async def _ask_one(
    client: Client, query: FileQuery, settings: dict[str, Any], printer: ResultPrinter
) -> None:
    with progress_bar("Querying") as advance:
        async with client.stream(**settings | query.options) as snapshots:
            async for snapshot in snapshots:
                settled = 1 - snapshot.open_rows / max(1, len(query.ids))
                advance(settled, f"spent {amount(snapshot.cost)} ({snapshot.cost_fraction:.0%} of full)")
    assert snapshot.result is not None
    printer.show(snapshot.result)


async def _ask_many(
    client: Client, queries: list[FileQuery], settings: dict[str, Any], printer: ResultPrinter
) -> None:
    async def drawn() -> AsyncIterator[dict[str, Any]]:
        for query in queries:
            # A batch would outrun the first fit, and be read in full.
            if isinstance(strategy := settings["strategy"], SelfTuning):
                await asyncio.to_thread(strategy.wait)
            yield query.options

    with progress_bar("Querying") as advance:
        async with client.top_k_many(drawn(), **settings) as results:
            async for result in results:
                printer.show(result)
                done = len(printer.stop_reasons)
                advance(done / len(queries), f"{done} of {len(queries)}, spent {amount(client.bill.cost)}")


def _close(printer: ResultPrinter, client: Client, record: str | None) -> None:
    """Whatever ended the run, what was spent is shown."""
    if not printer.stop_reasons and not client.bill.requests:
        return
    try:
        printer.finish(client.bill)
    except OSError:
        say(bill_line(client.bill))
        raise
    if record:
        say(f"Recorded {counted(printer.recorded, 'query', 'queries')} in {record}.")
