"""Tells history formats apart by their content."""

import io
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from async_topk._attribute import Attribute, checked_attributes
from async_topk._errors import ArgumentError, FormatError
from async_topk._history.columns import Wanted
from async_topk._history.delimited import delimited_table
from async_topk._history.frames import frame_table, is_frame, parquet_table
from async_topk._history.history import MAX_BYTES, MAX_CELLS, History, check_cells
from async_topk._history.keyed import SVMLIGHT_LINE, first_line, is_json, json_table, svmlight_table
from async_topk._history.recorded import is_recorded, read_recorded
from async_topk._history.rows import Table, group_queries, read_rows
from async_topk._text import TextFile, suggestion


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
    history = read_with_gaps(
        source, names, query=query, id=id, columns=columns, encoding=encoding, decimal=decimal
    )
    return history._filled([attribute.missing for attribute in listed])


def read_with_gaps(
    source: Any,
    names: Sequence[str],
    *,
    query: str | None = None,
    id: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> History:
    """As `read_history`, with NaN in the missing cells."""
    if decimal not in (None, ".", ","):
        raise ArgumentError(f"decimal must be '.' or ',', not {decimal!r}")
    wanted = _wanted(names, query, id, {} if columns is None else columns)
    if isinstance(source, str | os.PathLike | io.IOBase):
        file = _opened(source, encoding)
        table = _file_table(file, wanted)
        if table is None:
            return read_recorded(file, wanted, names)
    elif is_frame(source):
        table = frame_table(source, wanted)
    else:
        raise ArgumentError(f"history is read from a path or a data frame, not a {type(source).__name__}")
    return group_queries(table, read_rows(table, decimal), names)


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
