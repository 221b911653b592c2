"""`async-topk mock` serves priced attributes to try things on."""

import asyncio
import json
import shlex
import sys
from argparse import ArgumentParser, Namespace
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from async_topk._checks import real_number
from async_topk._cli.flags import DEFAULT_CONFIG, add_attributes_flag, add_table_flags
from async_topk._cli.id_files import ids_text
from async_topk._cli.mock_stock import Stock, stock_of
from async_topk._cli.parser import NEXT_STEPS
from async_topk._cli.terminal import Exit, amount, counted, printable, run_until_stopped, say
from async_topk._config.document import key_text, quoted
from async_topk._errors import ArgumentError
from async_topk.mock_server import Caps, Faults, Latency, MockServer

_NOTES = """\
It serves the bundled flights, generated values (--rows, for --width attributes or those of --config), or
a history file. With no config, each column of numbers in a CSV gets a weight and a cost of 1. If ids recur
between queries, a query picks one with --context query=NAME. The server prints its own bill when stopped."""


def add_arguments(parser: ArgumentParser) -> None:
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
    add_attributes_flag(parser)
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
    add_table_flags(parser)
    parser.epilog = _NOTES


def run(options: Namespace) -> Exit:
    try:
        return _run(stock_of(options), options)
    except MemoryError:
        pass  # The error is raised below, once this one has let go of the memory.
    raise ArgumentError(
        "there is too little memory to serve so many values; give fewer --rows or a smaller table"
    )


def _run(stock: Stock, options: Namespace) -> Exit:
    if options.print_config:
        if not options.port:
            raise ArgumentError("--print-config needs a fixed --port; --init works with any")
        host = f"[{options.host}]" if ":" in options.host else options.host
        sys.stdout.write(_config_text(stock, f"http://{host}:{options.port}", options.batch_size))
        return Exit.COMPLETE
    server = _server(stock, options)

    async def serve() -> None:
        async with server:
            lines = [f"Serving {stock.about} at {server.url()} until Ctrl-C."]
            if options.init is not None:
                lines += _write_starter_files(stock, server.url(), options)
            print(*map(printable, lines), sep="\n", flush=True)
            await asyncio.Event().wait()

    with suppress(KeyboardInterrupt):
        run_until_stopped(serve())
    bill = server.bill
    sold = f"{counted(bill.cells, 'value')} in {counted(bill.requests, 'request')}"
    say(f"The server's bill: {amount(bill.cost)} for {sold}.")
    return Exit.COMPLETE


def _server(stock: Stock, options: Namespace) -> MockServer:
    values: Any = dict(zip(stock.names, stock.values, strict=True))
    ids: Any = dict(zip(stock.names, stock.ids, strict=True))
    if not stock.needs_context:
        values, ids = np.concatenate(stock.values), [id_ for own in stock.ids for id_ in own]
    # The share is split between four kinds of fault.
    share = real_number("--faults", options.faults, minimum=0, maximum=1) / 4
    return MockServer(
        stock.attributes,
        values,
        ids=ids,
        latency=Latency(options.latency, per_id=options.latency_per_id, tail_share=options.slow),
        faults=Faults(throttle=share, unavailable=share, error_after_charge=share, drop_before_charge=share),
        caps=Caps(batch_size=options.batch_size),
        seed=options.seed,
        host=options.host,
        port=options.port,
    )


def _config_text(stock: Stock, url: str, batch_size: int | None) -> str:
    context = "".join(f"context.{key} = {quoted(value)}\n" for key, value in stock.context(-1).items())
    tables = [
        "# For `async-topk mock`. For your own services, change the attributes and sources.\nversion = 1\n",
        f"# What `async-topk check` asks for.\n[check]\nid = {quoted(stock.ids[-1][0])}\n{context}",
    ]
    for attribute in stock.attributes:
        lines = [
            f"[attributes.{key_text(attribute.name)}]",
            f"weight = {attribute.weight!r}",
            f"cost = {attribute.cost!r}",
        ]
        lines += [
            f"{key} = {value!r}" for key in ("request_cost", "missing") if (value := getattr(attribute, key))
        ]
        if attribute.bounds:
            lines.append(f"bounds = {list(attribute.bounds)}")
        lines.append(f"source.url = {quoted(url + '/' + quote(attribute.name, safe=''))}")
        if batch_size:
            lines.append(f"limits.batch_size = {batch_size}")
        tables.append("\n".join(lines) + "\n")
    return "\n".join(tables)


def _write_starter_files(stock: Stock, url: str, options: Namespace) -> list[str]:
    """Returns the lines that say what to do next."""
    past = (
        {"name": stock.names[query], "context": stock.context(query), "ids": list(stock.ids[query])}
        for query in range(max(1, len(stock.names) - 1))
    )
    folder = Path(options.init)
    files = {
        folder / DEFAULT_CONFIG: _config_text(stock, url, options.batch_size),
        folder / "queries.jsonl": "".join(f"{json.dumps(query)}\n" for query in past),
        folder / "ids.txt": ids_text(stock.ids[-1]),
    }
    for path, text in files.items():
        if path.exists() and not options.force and path.read_bytes() != text.encode():
            raise ArgumentError(f"{path} exists and differs; leave out --init to keep it, or add --force")
    folder.mkdir(parents=True, exist_ok=True)
    for path, text in files.items():
        path.write_bytes(text.encode())
    context = "".join(
        f" --context {shlex.quote(f'{key}={value}')}" for key, value in stock.context(-1).items()
    )
    return [
        f"Wrote {', '.join(map(str, files))}. Beside them, in another terminal, try:",
        *(NEXT_STEPS + printable(context)).split("\n"),
    ]
