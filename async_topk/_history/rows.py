"""Turns the cells that a reader found into one matrix per query."""

import re
import unicodedata
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from async_topk._errors import FormatError
from async_topk._history.columns import Wanted
from async_topk._history.history import History, Query, check_cells
from async_topk._history.numbers import DECIMAL_HINT, CellError, marks_that_fit, parse_column
from async_topk._text import ENCODING_HINT, excerpt, undecoded
from async_topk._types import Floats, Ints

# Small enough that a chunk's strings stay in the processor's cache.
CELLS_PER_CHUNK = 8192
TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


class Chunk(NamedTuple):
    """Some rows, column by column. `places` holds their line or row numbers."""

    places: Sequence[int] | Ints
    queries: Sequence[str] | None
    ids: Sequence[str] | None
    columns: Sequence[Sequence[str] | Floats]


Chunks = Generator[Chunk, None, None]


def rows_per_chunk(width: int) -> int:
    return max(128, CELLS_PER_CHUNK // width)


@dataclass(frozen=True)
class Table:
    """`chunks` reads from the start each time, and is told the decimal mark once that is known.

    `points_may_group` says that `1.234` could mean 1234.
    """

    name: str
    wanted: Wanted
    chunks: Callable[[str | None], Chunks]
    unit: str = "line"
    points_may_group: bool = False
    ids_are_comments: bool = False

    def at(self, place: int, column: str) -> str:
        return f"{self.name}, {self.unit} {place}, column {column!r}"


class Rows(NamedTuple):
    places: Ints
    queries: list[str] | None
    ids: list[str] | None
    values: Floats


def read_rows(table: Table, decimal: str | None) -> Rows:
    """Missing cells are NaN."""
    decimal = decimal or _decimal_mark(table)
    places, blocks, queries, ids = [], [], [], []
    shared: dict[str, str] = {}
    count = 0
    with closing(table.chunks(decimal)) as chunks:
        for chunk in chunks:
            count += len(chunk.places)
            check_cells(table.name, count, len(chunk.columns))
            places.append(np.asarray(chunk.places))
            blocks.append(_numbers(table, chunk, decimal))
            queries.append(list(map(shared.setdefault, chunk.queries or (), chunk.queries or ())))
            ids.append(chunk.ids or ())
    if not count:
        raise FormatError(f"{table.name} is empty: it has no rows of values")
    rows = Rows(np.concatenate(places), _labels(queries), _labels(ids), np.concatenate(blocks))
    return _without_totals(rows)


def _labels(parts: Sequence[Sequence[str]]) -> list[str] | None:
    """A column with nothing in it is as good as none."""
    labels = list(map(str.strip, chain.from_iterable(parts)))
    return labels if any(labels) else None


def group_queries(table: Table, rows: Rows, names: Sequence[str]) -> History:
    """Queries come in the order of their first rows, which need not lie together."""
    labels = rows.queries or ["1"] * len(rows.values)
    # Comments serve as ids only if they tell each query's rows apart.
    comments = rows.ids if table.ids_are_comments else None
    if comments and ("" in comments or len(set(zip(labels, comments, strict=True))) < len(labels)):
        rows = rows._replace(ids=None)
    unreadable = _checked_labels(table, rows)
    first_spelling: dict[str, str] = {}
    number_of = {}
    numbers: dict[str, int] = {}
    for label in dict.fromkeys(labels):
        spelling = first_spelling.setdefault(unicodedata.normalize("NFC", label), label)
        number_of[label] = numbers.setdefault(spelling, len(numbers))
    codes = np.fromiter(map(number_of.__getitem__, labels), np.intp, len(labels))
    values, places, ids = rows.values, rows.places, rows.ids
    if (np.diff(codes) < 0).any():
        order = np.argsort(codes, kind="stable")
        values, places = values[order], places[order]
        ids = ids and [ids[row] for row in order.tolist()]
    queries = []
    edges = [0, *np.cumsum(np.bincount(codes)).tolist()]
    for name, (start, stop) in zip(numbers, pairwise(edges), strict=True):
        own_ids = tuple(ids[start:stop] if ids else map(str, range(1, stop - start + 1)))
        if len(set(own_ids)) < len(own_ids):
            raise _repeated_id(table, own_ids, places[start:stop], name if rows.queries else None)
        queries.append(Query(name, own_ids, values[start:stop]))
    return History(names, queries, unreadable)


def _decimal_mark(table: Table) -> str:
    """The first number that can be read in only one way decides for the whole table."""
    doubt = None
    with closing(table.chunks(None)) as chunks:
        for chunk in chunks:
            for name, cells in zip(table.wanted.columns, chunk.columns, strict=True):
                if isinstance(cells, np.ndarray) or not ("." in (joined := "".join(cells)) or "," in joined):
                    continue
                for cell in dict.fromkeys(cells):
                    marks = marks_that_fit(cell)
                    if len(marks) == 1:
                        return marks
                    doubtful = "," in cell or (table.points_may_group and "." in cell.strip(". "))
                    if marks and doubtful and not doubt:
                        doubt = f"{table.at(chunk.places[cells.index(cell)], name)}: {excerpt(cell)}"
    if doubt:
        raise FormatError(f"{doubt} is ambiguous, as it has either decimals or thousands; {DECIMAL_HINT}")
    return "."


def _numbers(table: Table, chunk: Chunk, decimal: str) -> Floats:
    block = np.empty((len(chunk.places), len(chunk.columns)))
    for column, cells in enumerate(chunk.columns):
        try:
            block[:, column] = cells if isinstance(cells, np.ndarray) else parse_column(cells, decimal)
        except CellError as error:
            where = table.at(chunk.places[error.row], table.wanted.columns[column])
            raise FormatError(f"{where}: {error.cause}") from None
    if np.isinf(block).any():
        row, column = np.argwhere(np.isinf(block))[0]
        raise FormatError(
            f"{table.at(chunk.places[row], table.wanted.columns[column])}: the value is infinite"
        )
    return block


def _without_totals(rows: Rows) -> Rows:
    """Drops a last row that is labelled as a total, or not at all, and holds the sums of the others."""
    last = rows.values[-1]
    labels = [column[-1] for column in (rows.queries, rows.ids) if column]
    if len(rows.values) < 2 or not labels or not all(not label or TOTAL.fullmatch(label) for label in labels):
        return rows
    summed = np.isclose(last, np.nansum(rows.values[:-1], axis=0), rtol=1e-3)
    if not summed.any() or not (summed | np.isnan(last)).all():
        return rows
    return Rows(
        rows.places[:-1], rows.queries and rows.queries[:-1], rows.ids and rows.ids[:-1], rows.values[:-1]
    )


def _checked_labels(table: Table, rows: Rows) -> str | None:
    """Refuses empty labels, and describes the first one that did not decode."""
    unreadable = None
    for column, labels in (
        (table.wanted.query or "query", rows.queries),
        (table.wanted.id or "id", rows.ids),
    ):
        if labels and "" in labels:
            where = table.at(rows.places[labels.index("")], column)
            raise FormatError(
                f"{where}: the cell is empty; fill it in, or remove the row if it is not a candidate"
            )
        if labels and not unreadable and (cause := undecoded("".join(labels))):
            row = next(row for row, label in enumerate(labels) if undecoded(label))
            unreadable = f"{table.at(rows.places[row], column)}: {cause}; {ENCODING_HINT}"
    return unreadable


def _repeated_id(table: Table, ids: Sequence[str], places: Ints, query: str | None) -> FormatError:
    first: dict[str, int] = {}
    row = next(row for row, id_ in enumerate(ids) if first.setdefault(id_, row) != row)
    scope = f" in query {excerpt(query)}" if query else ", and no query column was found"
    return FormatError(
        f"{table.at(places[row], table.wanted.id or 'id')}: id {excerpt(ids[row])} is also on {table.unit} "
        f"{places[first[ids[row]]]}{scope}; remove the repeat, or name the column that tells queries apart "
        "with query= (--query-column)"
    )
