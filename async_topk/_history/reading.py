"""Reads history from files and frames, whose formats it tells apart by their content."""

import io
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from async_topk._attribute import Attribute, checked_attributes
from async_topk._checks import folded, suggestion
from async_topk._errors import ArgumentError, FormatError
from async_topk._files.columns import ID_NAMES, LABEL, QUERY_NAMES, TOKENS, Header, Wanted
from async_topk._files.delimited import delimited_table
from async_topk._files.frames import frame_table, is_frame, parquet_frame
from async_topk._files.keyed import (
    content_lines,
    first_line,
    is_json,
    is_svmlight,
    json_table,
    svmlight_table,
)
from async_topk._files.parts import part_paths, partition_of
from async_topk._files.rows import MAX_BYTES, MAX_CELLS, Table, check_cells, read_rows
from async_topk._files.text import TextFile
from async_topk._history.grouping import Part, group_queries
from async_topk._history.history import History, Query
from async_topk._history.recorded import is_recorded, read_recorded

_FLAGS = {"query": "query-column", "id": "id-column", "label": "label-column", "tokens": "tokens-column"}
_REASONS = {"decimal": "its numbers have no decimal comma", "encoding": "its text is already decoded"}


def read_history(
    source: Any,
    attributes: Iterable[Attribute],
    *,
    query: str | None = None,
    id: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    label: str | None = None,
    tokens: str | Mapping[str, str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    categories: Iterable[str] = (),
) -> History:
    """Reads past queries, one matrix each, with columns in the order of `attributes`.

    A format is known by its content, whatever the file is called, and text may be gzipped. Columns match by
    name: exactly if possible, and otherwise without regard to case, spaces, `_`, `-` and `.`. Ids and query
    names stay text as written, less surrounding spaces, so `007` is not `7` and `NA` is an id.

    A value is missing if its JSON key is absent, or if its cell is empty or holds `NA`, `N/A`, `#N/A`,
    `<NA>`, `NaN`, `null`, `None`, `nil`, `\\N`, `?`, `.` or a dash. Numbers may have decimal commas and
    thousands marks, or be written as `(2)`, `true` or `false`. A title, comments, blank rows, a repeated
    header and a last row of totals are passed over, and a query's rows may lie apart.

    An attribute with no weight is for a model, and its column holds categories if it is mostly text. A matrix
    then has a large number for each text, which fitting and evaluating turn back.

    The limits are 100 million values, and 4 GiB for a file once it is unpacked. A table past either is
    refused before it is parsed, and so is a gzip file that unpacks over 300-fold to more than 128 MiB.

    Args:
        source: A CSV, TSV, JSON Lines, SVMlight, Parquet or recorded file, open or by path; a data frame
            (pandas, Polars, Arrow or a dict of columns), in which a named index counts as a column; or a
            folder, a glob pattern or a list of such parts, which are read as one table.
        attributes: The attributes to read. Other columns are ignored.
        query: The column that tells queries apart. The default is the first of `query_id`, `qid` and
            `query` that exists, or else the sizes in a file `NAME.query` or `NAME.group` beside the data.
            With neither, the table is one query.
        id: The column of ids. The default is the first of `id`, `doc_id`, `docno`, `item_id` and
            `candidate_id`, or SVMlight's comments if they tell a query's rows apart. With none, rows are
            numbered from 1.
        columns: The column name or SVMlight feature number of each attribute that is not found by its own
            name. SVMlight features are otherwise found by name, by the number in names such as `f12`, or
            by position when the file has one for each attribute.
        label: The column of relevance labels. The default is SVMlight's label, or a column of numbers
            called `label`.
        tokens: The column with each candidate's input tokens, for all the attributes that are priced by
            token, or a column for each by its name. The default is a column of numbers called `tokens`.
        encoding: The code page of a file that is neither UTF-8 nor UTF-16. The numbers can be read without
            it, but `History.ids` and `History.queries` raise if they do not decode.
        decimal: `"."` or `","`. By default, the first number that can be read in only one way decides.
        categories: The attributes whose cells are categories, to be kept as written even where they look like
            numbers or like missing values, as `007` and `NA` do. Only an empty cell is then missing.

    Raises:
        FormatError: The source is damaged or ambiguous. The message names the line, or a frame's row
            counted from 0, with the column and the cause.
        ArgumentError: An option cannot apply to this source.
    """
    reader = HistoryReader(
        checked_attributes(attributes), query, id, columns, label, tokens, encoding, decimal, categories
    )
    return reader.read(source)[0]


@dataclass
class HistoryReader:
    """Reads one source of history or several. Its fields are the arguments of `read_history`."""

    attributes: Sequence[Attribute]
    query: str | None = None
    id: str | None = None
    columns: Mapping[str, str | int] | None = None
    label: str | None = None
    tokens: str | Mapping[str, str] | None = None
    encoding: str | None = None
    decimal: str | None = None
    categories: Iterable[str] = ()

    def __post_init__(self) -> None:
        self._names = [attribute.name for attribute in self.attributes]
        if self.decimal not in (None, ".", ","):
            raise ArgumentError(f"decimal must be '.' or ',', not {self.decimal!r}")
        for option in ("query", "id", "label"):
            if not ((value := getattr(self, option)) is None or (isinstance(value, str) and value)):
                raise ArgumentError(f"{option} must be the name of a column, not {value!r}")
        renamed = _by_attribute(
            "columns", {} if self.columns is None else self.columns, self._names, "attribute"
        )
        priced = [attribute.name for attribute in self.attributes if any(attribute._token_costs)]
        if self.tokens is not None and not priced:
            raise ArgumentError("tokens= (--tokens-column) cannot apply, as no attribute is priced by token")
        given = dict.fromkeys(priced, self.tokens) if isinstance(self.tokens, str) else self.tokens or {}
        counted = _by_attribute("tokens", given, priced, "attribute priced by token")
        columns = tuple(renamed.get(name, name) for name in self._names)
        chosen = frozenset(filter(None, (*renamed.values(), *counted.values(), self.label)))
        taken = {folded(name) for name in (*columns, *chosen, self.query, self.id) if name}
        self._label = self.label or (None if LABEL in taken else LABEL)
        self._tokens = ({} if TOKENS in taken else dict.fromkeys(priced, TOKENS)) | counted
        extras = tuple(dict.fromkeys(filter(None, (self._label, *self._tokens.values()))))
        categorical = self._categorical()
        for_model = frozenset(at for at, attribute in enumerate(self.attributes) if attribute.weight is None)
        self._wanted = Wanted(
            columns, self.query, self.id, extras, chosen, categorical, for_model - categorical
        )

    def _categorical(self) -> frozenset[int]:
        if isinstance(self.categories, str) or not isinstance(self.categories, Iterable):
            raise ArgumentError(f"categories must be a list of attribute names, not {self.categories!r}")
        named = _by_attribute("categories", dict.fromkeys(self.categories), self._names, "attribute")
        return frozenset(map(self._names.index, named))

    def read(self, *sources: Any) -> list[History]:
        """Reads a history from each source. An option is refused if none of them has a use for it."""
        opened = [self._parts(source) for source in sources]
        parts = [part for each in opened for part in each]
        stated = {option for option in (*_FLAGS, *_REASONS) if getattr(self, option) not in (None, ".")}
        if useless := stated.intersection(*map(self._ignored_by, parts)):
            option = min(useless)
            name = parts[0].table.name if isinstance(parts[0], Part) else parts[0].name
            reason = _REASONS.get(option, "a recorded file has no such column")
            raise ArgumentError(
                f"{option}= (--{_FLAGS.get(option, option)}) cannot apply to {name}: {reason}"
            )
        return [self._history(each)._filled(self.attributes) for each in opened]

    def _ignored_by(self, part: Part | TextFile) -> frozenset[str]:
        if isinstance(part, Part):
            return part.table.ignores
        own = {"query": self.query in QUERY_NAMES, "id": self.id in (*ID_NAMES, "ids"), "encoding": True}
        return frozenset(option for option in (*_FLAGS, *_REASONS) if not own.get(option))

    def _parts(self, source: Any) -> list[Part | TextFile]:
        """A `TextFile` is one of the client's own recordings, which are not tables."""
        found: dict[object, Any] = {}
        listed = source if isinstance(source, list | tuple) else [source]
        for given in listed:
            if isinstance(given, str | os.PathLike):
                found |= {os.path.realpath(path): path for path in part_paths(given)}
            else:
                found[id(given)] = given
        alone = len(found) == 1 and not (isinstance(source, str | os.PathLike) and os.path.isdir(source))
        parts = [part for given in found.values() if (part := self._part(given, alone)) is not None]
        if not parts:
            raise FormatError(
                f"{source if isinstance(source, str | os.PathLike) else 'the history'} is empty"
            )
        return parts

    def _part(self, source: Any, alone: bool) -> Part | TextFile | None:
        if isinstance(source, str | os.PathLike | TextFile | io.IOBase):
            file = _opened(source, self.encoding)
        elif is_frame(source):
            return Part(frame_table(source, self._wanted))
        else:
            raise ArgumentError(f"history is read from a path or a data frame, not a {type(source).__name__}")
        # One file of a partitioned table may be read by itself, and may then lie under any folder.
        partition = {} if alone else partition_of(file.path)
        header = Header(partition, file.name)
        at = header.locate_present(Wanted((), self.query)).query
        query = None if at is None else list(partition.values())[at]
        wanted = self._wanted if query is None else replace(self._wanted, query=None)
        if file.is_parquet:
            table = frame_table(parquet_frame(file, wanted), wanted, file.name)
        else:
            lines = _count_lines(file, len(wanted.columns))
            if not first_line(file):
                return None
            with file.open() as text:
                if is_recorded(text):
                    return file
            table = _text_table(file, wanted, lines)
        if isinstance(source, io.TextIOBase):
            table = replace(table, ignores=table.ignores | {"encoding"})
        return Part(table, file.path, query)

    def _history(self, parts: Sequence[Part | TextFile]) -> History:
        queries: list[Query] = []
        unreadable = None
        if tables := [part for part in parts if isinstance(part, Part)]:
            rows = read_rows([part.table for part in tables], self.decimal)
            for at, name in enumerate(self._wanted.extras, len(self._names)):
                if name in self._wanted.chosen and all(np.isnan(each.values[:, at]).all() for each in rows):
                    raise FormatError(f"{tables[0].table.name} has no number in column {name!r}")
            grouped, unreadable = group_queries(tables, rows, self._wanted)
            queries += self._with_extras(grouped)
        recorded = [part for part in parts if isinstance(part, TextFile)]
        queries += read_recorded(recorded, self._wanted, self._names) if recorded else []
        return History(self._names, queries, unreadable)

    def _with_extras(self, queries: Sequence[Query]) -> Iterable[Query]:
        """Moves the columns past the attributes' own to each query's labels and tokens."""
        width = len(self._names)
        # A table has no output tokens. An attribute that prices them is taken to need one.
        outputs = {each.name: float(bool(each.output_token_cost)) for each in self.attributes}
        for query in queries:
            extras = dict(zip(self._wanted.extras, query.values[:, width:].T, strict=True))
            extras = {name: column.copy() for name, column in extras.items() if not np.isnan(column).all()}
            tokens = {}
            for name, column in self._tokens.items():
                if (counts := extras.get(column)) is not None:
                    if (counts < 0).any():
                        raise FormatError(f"query {query.name!r} has a negative count in column {column!r}")
                    counts = np.where(np.isnan(counts), np.nanmean(counts), counts)
                    tokens[name] = np.column_stack([counts, np.full(len(counts), outputs[name])])
            values = np.ascontiguousarray(query.values[:, :width])
            yield query._replace(values=values, labels=extras.get(self._label or ""), tokens=tokens or None)


def _by_attribute(option: str, given: object, names: Sequence[str], kind: str) -> dict[str, str]:
    if not isinstance(given, Mapping):
        raise ArgumentError(f"{option} must map attribute names to column names, not be {given!r}")
    for name in given:
        if name not in names:
            raise ArgumentError(
                f"{option} names {name!r}, which is no {kind}; {suggestion(str(name), names)}"
            )
    return {name: str(column) for name, column in given.items()}


def _opened(source: Any, encoding: str | None) -> TextFile:
    if isinstance(source, TextFile):
        return source
    if isinstance(source, str | os.PathLike):
        return TextFile(source, max_bytes=MAX_BYTES, encoding=encoding)
    name = str(getattr(source, "name", "") or "the open file")
    if isinstance(source, io.TextIOBase):
        source, encoding = io.BytesIO(source.read().encode(errors="surrogateescape")), "utf-8"
    return TextFile(source, max_bytes=MAX_BYTES, encoding=encoding, name=name)


def _count_lines(file: TextFile, width: int) -> int:
    """Blank lines and comments are left out only where they could decide whether the file is too large."""
    most = MAX_CELLS // width
    lines = file.count_lines(stop_after=2 * most)
    if lines > most:
        with file.open() as text:
            lines = sum(1 for _ in zip(content_lines(text), range(2 * most), strict=False))
    return lines


def _text_table(file: TextFile, wanted: Wanted, lines: int) -> Table:
    if is_json(first_line(file)):
        return json_table(file, wanted, lines)
    if is_svmlight(file):
        return svmlight_table(file, wanted, lines)
    # The allowance is for a header and a title, which are slow to look for among many columns.
    check_cells(file.name, lines - 256, len(wanted.columns))
    return delimited_table(file, wanted, lines)
