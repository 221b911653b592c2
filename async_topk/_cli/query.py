"""`async-topk query`"""

from argparse import Namespace
from contextlib import aclosing
from typing import Any

from async_topk._cli.id_files import open_input, read_ids, read_queries
from async_topk._cli.inputs import config_of, context_of, k_for, saved_or_unfitted
from async_topk._cli.results import ResultPrinter, bill_line
from async_topk._cli.terminal import Exit, amount, counted, progress_bar, run_until_stopped, say
from async_topk._client import Client
from async_topk._config import Config
from async_topk._errors import ArgumentError, TopKError
from async_topk._result import QueryError
from async_topk._search.strategy import Strategy
from async_topk._strategies.exhaustive import Exhaustive


def run(options: Namespace) -> Exit:
    config = config_of(options)
    strategy = _strategy(options)
    queries = _queries(options, config)
    names = [attribute.name for attribute in config.attributes]
    printer = ResultPrinter(options.format, names, queries, many=bool(options.queries))
    client = config.client(record=options.record, audit=options.audit)
    settings = {key: getattr(options, key) for key in ("budget", "timeout", "on_error")}
    settings |= {"strategy": strategy, "k": k_for(options.k, [strategy])}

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
    return Exit.COMPLETE if set(printer.stop_reasons) == {"complete"} else Exit.PARTIAL


def _strategy(options: Namespace) -> Strategy | None:
    strategy = None if options.strategy is None else saved_or_unfitted(options.strategy)
    if not options.record or options.audit:
        return strategy
    if not isinstance(strategy, Exhaustive | None):
        raise ArgumentError(
            "only queries that are read in full are recorded: leave out --strategy, or add --audit 0.02"
        )
    return Exhaustive()


def _queries(options: Namespace, config: Config) -> list[dict[str, Any]]:
    if options.queries and options.ids:
        raise ArgumentError("give a file of ids or --queries, not both")
    if options.queries and options.id_column:
        raise ArgumentError("--id-column cannot apply to --queries, which is not a table")
    context, integers = context_of(options), config.id_type == "integer"
    file = open_input(options.queries or options.ids, options.encoding)
    if options.queries:
        return [
            query | {"context": context | query["context"]} for query in read_queries(file, integers=integers)
        ]
    ids = read_ids(file, column=options.id_column, integers=integers)
    if not ids:
        say(f"warning: {file.name} holds no id")
    return [{"name": "1", "ids": ids, "context": context}]


async def _ask_one(
    client: Client, query: dict[str, Any], settings: dict[str, Any], printer: ResultPrinter
) -> None:
    with progress_bar("Querying") as advance:
        async with aclosing(client.stream(query["ids"], context=query["context"], **settings)) as snapshots:
            async for snapshot in snapshots:
                settled = 1 - snapshot.open_rows / max(1, len(query["ids"]))
                advance(settled, f"spent {amount(snapshot.cost)} ({snapshot.cost_fraction:.0%} of full)")
    assert snapshot.result is not None
    printer.show(snapshot.result)


async def _ask_many(
    client: Client, queries: list[dict[str, Any]], settings: dict[str, Any], printer: ResultPrinter
) -> None:
    arguments = ({"ids": query["ids"], "context": query["context"]} for query in queries)
    with progress_bar("Querying") as advance:
        async with aclosing(client.top_k_many(arguments, **settings)) as results:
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
