"""Chooses what `async-topk mock` serves: a table, generated values or the bundled flights."""

import os
from argparse import Namespace
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from async_topk._attribute import Attribute
from async_topk._categories import is_digest
from async_topk._checks import real_number, whole_number
from async_topk._cli.flags import DEFAULT_CONFIG
from async_topk._cli.inputs import histories_of, offline_config_of, refuse_table_options
from async_topk._cli.terminal import counted
from async_topk._config import Config
from async_topk._data import load_flights
from async_topk._errors import ArgumentError
from async_topk._files.delimited import numeric_columns
from async_topk._files.parts import part_paths
from async_topk._files.rows import MAX_BYTES, MAX_CELLS
from async_topk._files.text import TextFile

# Forty past queries are enough to fit on, and one more is the new one.
_GENERATED_QUERIES = 41
# Large queries come in smaller numbers, up to this many rows in all, so that the server starts at once.
_USUAL_ROWS = 200_000
# More than these would not fit in an ordinary machine's memory.
_MOST_ROWS = 10_000_000
_MOST_ATTRIBUTES = 100_000


class Stock(NamedTuple):
    """A stock is what the server sells: a matrix and its ids for each query. The last query is new."""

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


def stock_of(options: Namespace) -> Stock:
    if options.table is not None:
        if options.rows is not None:
            raise ArgumentError("give a table or --rows, not both")
        config = _table_config(options)
        (table,) = histories_of([options.table], config, options)
        if any(is_digest(matrix).any() for matrix in table):
            raise ArgumentError(f"{options.table} has categories that are text, and mock serves only numbers")
        return Stock(options.table, config.attributes, table.queries, table.ids, list(table))
    refuse_table_options(options, "no table is given")
    if options.rows is not None or options.config is not None:
        return _generated(options)
    return _flights()


def _flights() -> Stock:
    """Every training day is a past query, and the middle one of the test days is the new query."""
    attributes, train, test = load_flights()
    new = len(test) // 2
    days = [*train.queries, test.queries[new]]
    ids = [
        [f"{id_}@{day}" for id_ in own] for day, own in zip(days, (*train.ids, test.ids[new]), strict=True)
    ]
    return Stock(f"{len(days)} days of flights", attributes, days, ids, [*train, test[new]])


def _table_config(options: Namespace) -> Config:
    """With no config, each column of numbers in a CSV gets a weight and a cost of 1."""
    # A shell creates the file that --print-config is sent to before this runs.
    if options.config is None and not (os.path.exists(DEFAULT_CONFIG) and os.path.getsize(DEFAULT_CONFIG)):
        file = TextFile(part_paths(options.table)[0], max_bytes=MAX_BYTES, encoding=options.encoding)
        if not file.is_parquet and (names := numeric_columns(file, options.query_column, options.id_column)):
            return Config(tuple(Attribute(name, 1) for name in names), cache=None, id_type="text")
    return offline_config_of(options)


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
    most = min(_MOST_ROWS, MAX_CELLS // len(attributes))
    if rows > most:
        raise ArgumentError(f"--rows must be at most {most:,} for {counted(len(attributes), 'attribute')}")
    count = min(_GENERATED_QUERIES, max(1, min(_USUAL_ROWS, most) // rows))
    ids = [list(map(str, range(query * rows + 1, (query + 1) * rows + 1))) for query in range(count)]
    values = list(random.uniform(low, high, (count, rows, len(attributes))))
    about = f"{counted(count * rows, 'generated candidate')} of {counted(len(attributes), 'attribute')}"
    return Stock(about, attributes, [str(query + 1) for query in range(count)], ids, values)
