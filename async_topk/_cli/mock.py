"""`async-topk mock`"""

import asyncio
import json
import os
import shlex
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import numpy as np

from async_topk._attribute import Attribute
from async_topk._checks import real_number, whole_number
from async_topk._cli.flags import DEFAULT_CONFIG, add_attributes_flag, add_table_flags
from async_topk._cli.id_files import ids_text
from async_topk._cli.inputs import histories_of, offline_config_of, refuse_table_options
from async_topk._cli.parser import NEXT_STEPS
from async_topk._cli.terminal import Exit, amount, counted, printable, run_until_stopped, say
from async_topk._config.document import key_text, quoted
from async_topk._data import load_flights
from async_topk._errors import ArgumentError
from async_topk._files.delimited import numeric_columns
from async_topk._files.parts import part_paths
from async_topk._files.rows import MAX_BYTES, MAX_CELLS
from async_topk._files.text import TextFile
from async_topk.mock_server import Caps, Faults, Latency, MockServer

_GENERATED_QUERIES = 41
_MOST_ROWS, _MOST_ATTRIBUTES = 10_000_000, 100_000


class Stock(NamedTuple):
    """What is on sale: a matrix and its ids for each query, the last of which is the new one."""

    about: str
    attributes: Sequence[Attribute]
    names: Sequence[str]
    ids: Sequence[Sequence[str]]
    values: Sequence[Any]

    @property
    def needs_context(self) -> bool:
        return len({id_ for ids in self.ids for id_ in ids}) < sum(map(len, self.ids))

    def context(self, query: int) -> dict[str, str]:
        return {"query": self.names[query]} if self.needs_context else {}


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
        return _run(_stock(options), options)
    except MemoryError:
        pass  # What it holds is freed first.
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
            steps = [] if options.init is None else _write_starter_files(stock, server.url(), options)
            lines = [f"Serving {stock.about} at {server.url()} until Ctrl-C.", *steps]
            print(*map(printable, lines), sep="\n", flush=True)
            await asyncio.Event().wait()

    with suppress(KeyboardInterrupt):
        run_until_stopped(serve())
    bill = server.bill
    sold = f"{counted(bill.cells, 'value')} in {counted(bill.requests, 'request')}"
    say(f"The server's bill: {amount(bill.cost)} for {sold}.")
    return Exit.COMPLETE


def _stock(options: Namespace) -> Stock:
    if options.table is not None:
        if options.rows is not None:
            raise ArgumentError("give a table or --rows, not both")
        attributes = _table_attributes(options)
        (table,) = histories_of([options.table], attributes, options)
        return Stock(options.table, attributes, table.queries, table.ids, list(table))
    refuse_table_options(options, "no table is given")
    if options.rows is not None or options.config is not None:
        return _generated(options)
    attributes, train, test = load_flights()
    days = [*train.queries, test.queries[len(test) // 2]]
    ids = [
        [f"{id_}@{day}" for id_ in own]
        for day, own in zip(days, (*train.ids, test.ids[len(test) // 2]), strict=True)
    ]
    return Stock(f"{len(days)} days of flights", attributes, days, ids, [*train, test[len(test) // 2]])


def _table_attributes(options: Namespace) -> Sequence[Attribute]:
    """With no config, each column of numbers in a CSV gets a weight and a cost of 1."""
    # A shell creates the file that --print-config is sent to before this runs.
    if options.config is None and not (os.path.exists(DEFAULT_CONFIG) and os.path.getsize(DEFAULT_CONFIG)):
        file = TextFile(part_paths(options.table)[0], max_bytes=MAX_BYTES, encoding=options.encoding)
        if not file.is_parquet and (names := numeric_columns(file, options.query_column, options.id_column)):
            return [Attribute(name, 1) for name in names]
    return offline_config_of(options).attributes


def _generated(options: Namespace) -> Stock:
    rows = whole_number("--rows", 1000 if options.rows is None else options.rows)
    random = np.random.default_rng(whole_number("--seed", options.seed, minimum=0))
    attributes: Sequence[Attribute]
    if options.config is None:
        width = whole_number("--width", options.width)
        real_number("--width", width, maximum=_MOST_ATTRIBUTES)
        terms = random.uniform(0.05, 1, (width, 2)).round(2).tolist()
        attributes = [
            Attribute(f"a{at}", weight, cost, bounds=(0, 1)) for at, (weight, cost) in enumerate(terms, 1)
        ]
    else:
        attributes = offline_config_of(options).attributes
    low, high = np.array([attribute.bounds or (0, 1) for attribute in attributes]).T
    # Large matrices get fewer queries, so that the server starts at once.
    most = min(_MOST_ROWS, MAX_CELLS // len(attributes))
    if rows > most:
        raise ArgumentError(f"--rows must be at most {most:,} for {counted(len(attributes), 'attribute')}")
    count = min(_GENERATED_QUERIES, max(1, min(200_000, most) // rows))
    ids = [list(map(str, range(query * rows + 1, (query + 1) * rows + 1))) for query in range(count)]
    values = list(random.uniform(low, high, (count, rows, len(attributes))))
    about = f"{counted(count * rows, 'generated candidate')} of {counted(len(attributes), 'attribute')}"
    return Stock(about, attributes, [str(query + 1) for query in range(count)], ids, values)


def _server(stock: Stock, options: Namespace) -> MockServer:
    values: Any = dict(zip(stock.names, stock.values, strict=True))
    ids: Any = dict(zip(stock.names, stock.ids, strict=True))
    if not stock.needs_context:
        values, ids = np.concatenate(stock.values), [id_ for own in stock.ids for id_ in own]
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
        lines += [f"bounds = {list(attribute.bounds)}"] if attribute.bounds else []
        lines.append(f"source.url = {quoted(url + '/' + quote(attribute.name, safe=''))}")
        lines += [f"limits.batch_size = {batch_size}"] if batch_size else []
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
