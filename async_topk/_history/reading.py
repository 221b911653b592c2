"""Tells history formats apart by their content, and groups a table's rows into queries."""

import io
import os
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from async_topk._attribute import Attribute, checked_attributes
from async_topk._checks import excerpt, suggestion
from async_topk._errors import ArgumentError, FormatError
from async_topk._files.columns import Wanted
from async_topk._files.delimited import delimited_table
from async_topk._files.frames import frame_table, is_frame, parquet_table
from async_topk._files.keyed import SVMLIGHT_LINE, first_line, is_json, json_table, svmlight_table
from async_topk._files.rows import MAX_BYTES, MAX_CELLS, Rows, Table, check_cells, read_rows
from async_topk._files.text import ENCODING_HINT, TextFile, undecoded
from async_topk._history.history import History, Query
from async_topk._history.recorded import is_recorded, read_recorded
from async_topk._types import Ints


def read_history(
    source: Any,
    attributes: Iterable[Attribute],
    *,
    query: str | None = None,
    id: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> History:
    """Reads past queries, one matrix each, with columns in the order of `attributes`.

    source: a data frame, or a CSV, TSV, JSON Lines, SVMlight, Parquet or recorded file, open or by path.
    query, id: the names of those columns, if not the usual ones. With no query column, all is one query.
    columns: the column name or SVMlight feature number of each attribute that is not found by its name.
    encoding: the code page of a file that is neither UTF-8 nor UTF-16.
    decimal: "." or ",", for a file whose numbers do not show which it uses.
    """
    listed = checked_attributes(attributes)
    names = [attribute.name for attribute in listed]
    if decimal not in (None, ".", ","):
        raise ArgumentError(f"decimal must be '.' or ',', not {decimal!r}")
    wanted = _wanted(names, query, id, {} if columns is None else columns)
    if isinstance(source, str | os.PathLike | io.IOBase):
        file = _opened(source, encoding)
        table = _file_table(file, wanted)
        if table is None:
            return read_recorded(file, wanted, names)._filled(listed)
    elif is_frame(source):
        table = frame_table(source, wanted)
    else:
        raise ArgumentError(f"history is read from a path or a data frame, not a {type(source).__name__}")
    return group_queries(table, read_rows(table, decimal), names)._filled(listed)


def _opened(source: Any, encoding: str | None) -> TextFile:
    if isinstance(source, str | os.PathLike):
        return TextFile(source, max_bytes=MAX_BYTES, encoding=encoding)
    name = str(getattr(source, "name", "") or "the open file")
    if isinstance(source, io.TextIOBase):
        source, encoding = io.BytesIO(source.read().encode(errors="surrogateescape")), "utf-8"
    return TextFile(source, max_bytes=MAX_BYTES, encoding=encoding, name=name)


def _wanted(
    names: Sequence[str], query: str | None, id: str | None, columns: Mapping[str, str | int]
) -> Wanted:
    for option, value in (("query", query), ("id", id)):
        if not (value is None or (isinstance(value, str) and value)):
            raise ArgumentError(f"{option} must be the name of a column, not {value!r}")
    if not isinstance(columns, Mapping):
        raise ArgumentError(f"columns must map attribute names to column names, not be {columns!r}")
    for name in columns:
        if name not in names:
            raise ArgumentError(
                f"columns names {name!r}, which is no attribute; {suggestion(str(name), names)}"
            )
    return Wanted(tuple(str(columns.get(name, name)) for name in names), query, id)


def _file_table(file: TextFile, wanted: Wanted) -> Table | None:
    """None for the client's own recordings, which are not a table."""
    if file.head.startswith(b"PAR1\x15"):
        return parquet_table(file, wanted)
    width = len(wanted.columns)
    # The allowance is for a header and a title. A JSON array may spread each row over many lines.
    rows = file.count_lines(stop_after=MAX_CELLS // width + 256) - 256
    check_cells(file.name, 0 if file.head.lstrip().startswith(b"[") else rows, width)
    if not (first := first_line(file)):
        raise FormatError(f"{file.name} is empty")
    with file.open() as text:
        if is_recorded(text):
            return None
    if is_json(first):
        return json_table(file, wanted, array=first.startswith("["))
    if SVMLIGHT_LINE.match(first):
        return svmlight_table(file, wanted)
    return delimited_table(file, wanted)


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
