"""Turns the cells that a reader found into names and numbers, with a decimal point or a decimal comma."""

import math
import re
import unicodedata
from collections.abc import Callable, Generator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from itertools import chain
from statistics import fmean
from typing import NamedTuple

import numpy as np

from async_topk._categories import number_of
from async_topk._checks import excerpt
from async_topk._errors import FormatError
from async_topk._files.columns import Wanted
from async_topk._files.text import ENCODING_HINT, undecoded
from async_topk._types import Floats, Ints

DECIMAL_HINT = "say which mark is the decimal one with decimal=',' or decimal='.' (--decimal)"
_CATEGORIES_HINT = "; if the column holds categories, name its attribute in categories="

_MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "nil", "\\n", "-", "?", ".", "\u2014")
# These are the words that pandas, R and SQL dumps write. A dash or a question mark may well be a category.
_MISSING_CATEGORY = ("NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", "None", "\\N")
# This many cells are plenty to tell a column of names from one of numbers.
_CELLS_LOOKED_AT = 1024
_WORDS = dict.fromkeys(_MISSING, "nan") | {"true": "1", "false": "0"}
_COMMON_WORDS = {
    spell(word): value for word, value in _WORDS.items() for spell in (str, str.upper, str.title)
}
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?=\{mark}?\d)(\d*|[1-9]\d{{0,2}}([{other} '])\d{{3}}(\2\d{{3}})*)(\{mark}\d*)?(e[+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


class CellError(Exception):
    """A cell cannot be read. `row` is its place in its chunk, and `cause` says why."""

    def __init__(self, row: int, cause: str) -> None:
        self.row = row
        self.cause = cause


def parse_number(cell: str, decimal: str) -> float | None:
    """NaN for a cell that says it has no value; None for one that is not a number."""
    text = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY).strip().lower()
    if text in _WORDS:
        return float(_WORDS[text])
    if text.lstrip("+-") in ("inf", "infinity"):
        return math.inf
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    match = _NUMBERS[decimal].fullmatch(text)
    if match is None:
        return None
    return float((text.replace(match[2], "") if match[2] else text).replace(",", "."))


def marks_that_fit(cell: str) -> str:
    """The decimal marks under which the cell is a number: `1,234` fits both."""
    return "".join(mark for mark in ".," if parse_number(cell, mark) is not None)


def parse_column(cells: Sequence[str], decimal: str) -> Floats:
    values = _plain_column(cells, decimal)
    if values is None:
        parsed = {cell: parse_number(cell, decimal) for cell in dict.fromkeys(cells)}
        if unreadable := [cell for cell, number in parsed.items() if number is None]:
            cell = unreadable[0]
            cause = "is not a number; leave a cell empty, or write NA, where there is no value"
            if marks_that_fit(cell):
                cause = f"does not fit the decimal mark {decimal!r} that the other numbers have"
            raise CellError(cells.index(cell), f"{excerpt(cell)} {cause}")
        values = np.array([parsed[cell] for cell in cells])
    return values


def _plain_column(cells: Sequence[str], decimal: str) -> Floats | None:
    """The fast way, for columns with nothing but bare numbers and the usual words."""
    joined = "\n".join(cells)
    if "_" in joined or (decimal == "," and "." in joined):
        return None
    plain = joined.replace(",", ".").split("\n") if decimal == "," else cells
    if len(plain) == len(cells):
        for attempt in (plain, map(_COMMON_WORDS.get, plain, plain)):
            with suppress(ValueError):
                return np.fromiter(map(float, attempt), np.float64, len(cells))
    return None


# As floats these take 800 MB, and a fit uses only a sample of them.
MAX_CELLS = 100_000_000
MAX_BYTES = 4 << 30
# Small enough that a chunk's strings stay in the processor's cache.
CELLS_PER_CHUNK = 8192
TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


class Chunk(NamedTuple):
    """Some rows, column by column. `places` holds their line or row numbers."""

    places: Sequence[int] | Ints
    queries: Sequence[str] | None
    ids: Sequence[str] | None
    columns: Sequence[Sequence[str] | Floats]


def absent(rows: int) -> Floats:
    return np.full(rows, np.nan)


Chunks = Generator[Chunk, None, None]


def rows_per_chunk(width: int) -> int:
    return max(128, CELLS_PER_CHUNK // width)


@dataclass(frozen=True)
class Table:
    """A file or a frame whose wanted columns can be read.

    read: reads from the start each time. It is given the decimal mark, once that is known, and the places of
        the columns whose cells must stay as they are written.
    rows: how many it has, as far as that shows without parsing them.
    points_may_group: `1.234` could mean 1234.
    ignores: the options of `read_history` that it has no use for.
    typed: its cells have types, so the text `NA` is not how it writes a missing category.
    """

    name: str
    wanted: Wanted
    read: Callable[[str | None, frozenset[int]], Chunks]
    rows: int = 0
    unit: str = "line"
    points_may_group: bool = False
    ids_are_comments: bool = False
    ignores: frozenset[str] = frozenset()
    typed: bool = False

    def chunks(self, decimal: str | None) -> Chunks:
        return self.read(decimal, self.wanted.categorical)

    def at(self, place: int, column: str) -> str:
        return f"{self.name}, {self.unit} {place}, column {column!r}"


class Rows(NamedTuple):
    """All the rows of one table. `places` holds their line or row numbers."""

    places: Ints
    queries: list[str] | None
    ids: list[str] | None
    values: Floats


def read_rows(tables: Sequence[Table], decimal: str | None) -> list[Rows]:
    """The rows of each part of a table, in which missing cells are NaN."""
    name, width = tables[0].name if len(tables) == 1 else "the history", len(tables[0].wanted.columns)
    check_cells(name, sum(table.rows for table in tables), width)
    tables = _with_categories(tables)
    marks = [decimal or _decimal_mark(table) for table in tables]
    # A part that does not show its decimal mark has that of the others.
    shown = {mark for mark in marks if isinstance(mark, str)}
    doubts = [mark for mark in marks if isinstance(mark, FormatError)]
    if doubts and len(shown) != 1:
        raise doubts[0]
    usual = shown.pop() if len(shown) == 1 else "."
    parts: list[Rows] = []
    count = 0
    for table, mark in zip(tables, marks, strict=True):
        parts.append(_part(table, mark if isinstance(mark, str) else usual, count))
        count += len(parts[-1].values)
    if not count:
        raise FormatError(f"{name} is empty: it has no rows of values")
    return parts


def _with_categories(tables: Sequence[Table]) -> Sequence[Table]:
    """The tables, told which of their undecided columns hold categories."""
    if not tables[0].wanted.undecided:
        return tables
    found = frozenset(_textual_columns(tables)).union(*(table.wanted.categorical for table in tables))
    return [replace(table, wanted=replace(table.wanted, categorical=found)) for table in tables]


def _textual_columns(tables: Sequence[Table]) -> set[int]:
    """The undecided columns whose first cells are mostly text. Among numbers, text is likelier a mistake."""
    undecided, textual = set(tables[0].wanted.undecided), set()
    for table in tables:
        with closing(table.chunks(None)) as chunks:
            while undecided and (chunk := next(chunks, None)):
                for column in undecided.copy():
                    if (share := _share_of_text(chunk.columns[column])) is not None:
                        undecided.remove(column)
                        if share > 0.5:
                            textual.add(column)
    return textual


def _share_of_text(cells: Sequence[str] | Floats) -> float | None:
    """The share of the distinct cells that are no numbers, or None if every cell is missing."""
    if isinstance(cells, np.ndarray):
        return None if np.isnan(cells).all() else 0.0
    filled = [
        cell for cell in dict.fromkeys(cells[:_CELLS_LOOKED_AT]) if cell.strip().lower() not in _MISSING
    ]
    return fmean(not marks_that_fit(cell) for cell in filled) if filled else None


def _part(table: Table, decimal: str, count: int) -> Rows:
    width = len(table.wanted.columns)
    places, blocks = [np.empty(0, np.intp)], [np.empty((0, len(table.wanted.numeric)))]
    queries, ids = [], []
    shared: dict[str, str] = {}
    textual: set[int] = set()
    with closing(table.chunks(decimal)) as chunks:
        for chunk in chunks:
            count += len(chunk.places)
            check_cells(table.name, count, width)
            places.append(np.asarray(chunk.places, np.intp))
            blocks.append(_numbers(table, chunk, decimal, textual))
            queries.append(list(map(shared.setdefault, chunk.queries or (), chunk.queries or ())))
            ids.append(chunk.ids or ())
    rows = Rows(np.concatenate(places), _names(queries), _names(ids), np.concatenate(blocks))
    rows.values[:, list(textual)] = np.nan
    return _without_totals(rows, width) if len(rows.values) else rows


def _names(parts: Sequence[Sequence[str]]) -> list[str] | None:
    """A column with nothing in it is as good as none."""
    names = list(map(str.strip, chain.from_iterable(parts)))
    return names if any(names) else None


def _decimal_mark(table: Table) -> str | FormatError | None:
    """The first number that can be read in only one way decides. None if no number depends on it."""
    doubt = None
    with closing(table.chunks(None)) as chunks:
        for chunk in chunks:
            for column, (name, cells) in enumerate(zip(table.wanted.columns, chunk.columns, strict=False)):
                if column in table.wanted.categorical:
                    continue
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
        return FormatError(f"{doubt} is ambiguous, as it has either decimals or thousands; {DECIMAL_HINT}")
    return None


def _numbers(table: Table, chunk: Chunk, decimal: str, textual: set[int]) -> Floats:
    """`textual` gathers the extras that nobody asked for and that turn out not to be numbers."""
    block = np.empty((len(chunk.places), len(chunk.columns)))
    for column, (name, cells) in enumerate(zip(table.wanted.numeric, chunk.columns, strict=True)):
        try:
            if isinstance(cells, np.ndarray):
                values = cells
            elif column in table.wanted.categorical:
                values = _category_column(cells, table, column)
            else:
                values = parse_column(cells, decimal)
            block[:, column] = values
            if np.isinf(values).any():
                raise CellError(int(np.isinf(values).argmax()), "the value is infinite")
        except CellError as error:
            if name in table.wanted.needed:
                hint = _CATEGORIES_HINT if column in table.wanted.undecided - table.wanted.categorical else ""
                raise FormatError(f"{table.at(chunk.places[error.row], name)}: {error.cause}{hint}") from None
            textual.add(column)
    return block


def _category_column(cells: Sequence[str], table: Table, column: int) -> Floats:
    """Undeclared cells of a text file are read as people write them, with stray spaces and words like NA."""
    as_written = table.typed or column not in table.wanted.undecided
    numbers = {}
    for cell in dict.fromkeys(cells):
        if cause := undecoded(cell):
            raise CellError(cells.index(cell), f"{cause}; {ENCODING_HINT}")
        text = cell if as_written else cell.strip()
        lacking = not text.strip() or (not as_written and text in _MISSING_CATEGORY)
        numbers[cell] = math.nan if lacking else number_of(text)
    return np.array([numbers[cell] for cell in cells])


def _without_totals(rows: Rows, width: int) -> Rows:
    """Drops a last row that is labelled as a total, or not at all, and holds the sums of the others."""
    last = rows.values[-1, :width]
    names = [column[-1] for column in (rows.queries, rows.ids) if column]
    if len(rows.values) < 2 or not names or not all(not name or TOTAL.fullmatch(name) for name in names):
        return rows
    summed = np.isclose(last, np.nansum(rows.values[:-1, :width], axis=0), rtol=1e-3)
    if not summed.any() or not (summed | np.isnan(last)).all():
        return rows
    return Rows(
        rows.places[:-1], rows.queries and rows.queries[:-1], rows.ids and rows.ids[:-1], rows.values[:-1]
    )


def check_cells(name: str, rows: int, width: int) -> None:
    if rows * width > MAX_CELLS:
        raise FormatError(
            f"{name} is too large: the limit is {MAX_CELLS:,} cells (rows times attributes); "
            "a sample of whole queries fits as well"
        )
