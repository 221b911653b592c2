"""CSV, TSV and their relatives."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from async_topk._checks import listing
from async_topk._errors import FormatError
from async_topk._files.columns import ID_NAMES, QUERY_NAMES, Header, Positions, Wanted
from async_topk._files.rows import Chunk, Chunks, Table, absent, marks_that_fit
from async_topk._files.text import TextFile, is_fence

_SEPARATORS = ",\t;| "
# An export may have a title and notes above its header. This is far more than any of those take.
_LINES_ABOVE_HEADER = 200
_LONGEST_CELL = 1 << 26
_CHARACTERS_PER_BLOCK = 1 << 17
# NumPy reads this as NaN, and no program writes it, so it shows where a cell was empty.
_GAP = "+nan"
_QUOTED = re.compile(r'"(?:[^"\\]|\\.)*"')
_SWAPPED_MARKS = str.maketrans(".,", ",.")


class Dialect(NamedTuple):
    """How one file writes its table.

    Attributes:
        header_line: The number of the line with the columns' names, from 1.
        separator: What stands between cells.
        header: The columns' names.
        quoted: Whether quotes enclose cells, and are not ordinary characters.
        backslashes: Whether a backslash escapes a quote, as Spark writes it.
    """

    header_line: int
    separator: str
    header: Header
    quoted: bool = True
    backslashes: bool = False

    def reader(self, lines: Iterable[str]) -> Any:
        if self.backslashes:
            lines = (_QUOTED.sub(_unescaped, line) if "\\" in line else line for line in lines)
        return _reader(lines, self.separator, strict=True, quoting=0 if self.quoted else csv.QUOTE_NONE)


def delimited_table(file: TextFile, wanted: Wanted, lines: int = 0) -> Table:
    dialect = find_dialect(file, wanted.needed)
    if dialect.header.count(wanted.needed) and not _is_header(file, dialect, wanted):
        raise FormatError(
            f"{file.name} has no header that names the columns {listing(wanted.needed)}; columns are found "
            "by name, not by position, so put a line of names first and use those"
        )
    chunks = partial(_chunks, file, dialect, wanted)
    return Table(
        file.name, wanted, chunks, lines - dialect.header_line, points_may_group=dialect.separator == ";"
    )


def find_dialect(file: TextFile, names: tuple[str, ...]) -> Dialect:
    """The header is the line, and the separator the one, that gives the most of the wanted names."""
    # The limit belongs to the whole process, so it is only ever raised. A text column can pass the default.
    csv.field_size_limit(max(csv.field_size_limit(), _LONGEST_CELL))
    best, best_merit = Dialect(1, ",", Header([], file.name)), (-1, 0)
    with file.open() as text:
        for number, line in enumerate(islice(text, _LINES_ABOVE_HEADER), 1):
            if not line.strip():
                continue
            for separator in _SEPARATORS:
                with suppress(csv.Error):
                    # NumPy's savetxt writes its header as a comment.
                    cells = next(_reader([re.sub(r"^# +", "", line)], separator))
                    header = Header(cells, f"{file.name}, line {number}")
                    merit = header.count(names), 0 if separator == " " else len(cells)
                    if merit > best_merit:
                        best, best_merit = Dialect(number, separator, header), merit
            if best_merit[0] == len(names) and best_merit[1] > 1 and not line.startswith("#"):
                break
    if file.may_hold('\\"') and not _fits(file, best) and _fits(file, best._replace(backslashes=True)):
        return best._replace(backslashes=True)
    return best._replace(quoted=best.separator != "\t" or _quotes_pair_up(file, best))


def data_rows(file: TextFile, dialect: Dialect) -> Iterator[tuple[int, list[str]]]:
    """Yields each row under the header, with its line number. It holds only a block of them at a time."""
    with file.open() as text:
        done = len(list(islice(text, dialect.header_line)))
        while block := text.readlines(_CHARACTERS_PER_BLOCK):
            lines, rows, done = _careful_rows(block, text, done, dialect, file.name)
            yield from zip(lines, rows, strict=True)


def numeric_columns(file: TextFile, query: str | None, id: str | None) -> list[str]:
    """The columns, other than the query and the id, whose first rows hold numbers."""
    dialect = find_dialect(file, (query or "query", id or "id"))
    labels = dialect.header.locate_present(Wanted((), query, id))
    try:
        with file.open() as text:
            block = list(islice(text, dialect.header_line, dialect.header_line + _LINES_ABOVE_HEADER))
            _, rows, _ = _careful_rows(block, text, dialect.header_line, dialect, file.name)
    except FormatError:
        return []
    columns = enumerate(zip(dialect.header.cells, zip(*rows, strict=True), strict=False))
    return [
        name
        for at, (name, cells) in columns
        if name
        and not marks_that_fit(name)
        and at not in (labels.query, labels.id)
        and all(map(marks_that_fit, cells))
    ]


def _chunks(
    file: TextFile, dialect: Dialect, wanted: Wanted, decimal: str | None, as_written: frozenset[int]
) -> Chunks:
    positions = dialect.header.locate(wanted)
    with file.open() as text:
        done = len(list(islice(text, dialect.header_line)))
        while block := text.readlines(_CHARACTERS_PER_BLOCK):
            read = _comma_chunk if decimal == "," else _plain_chunk
            chunk = None if as_written else read(block, done, dialect, positions)
            # While the decimal mark is being looked for, cells that may show it must stay text.
            if chunk and (decimal or (dialect.separator != ";" and _all_whole(chunk))):
                done += len(block)
                yield chunk
                continue
            lines, rows, done = _careful_rows(block, text, done, dialect, file.name)
            if rows:
                columns = list(zip(*rows, strict=True))
                queries, ids = (None if at is None else columns[at] for at in (positions.query, positions.id))
                numbers = [columns[at] if at >= 0 else absent(len(rows)) for at in positions.columns]
                yield Chunk(lines, queries, ids, numbers)


def _all_whole(chunk: Chunk) -> bool:
    return not (abs(np.modf(np.array(chunk.columns))[0]) > 0).any()


def _comma_chunk(block: list[str], done: int, dialect: Dialect, positions: Positions) -> Chunk | None:
    """NumPy knows only decimal points, so points and commas change places, and change back in the names."""
    if dialect.separator == ",":
        return None
    swapped = io.StringIO("".join(block).translate(_SWAPPED_MARKS)).readlines()
    chunk = _plain_chunk(swapped, done, dialect, positions)
    if chunk is None:
        return None
    # No cell of a plain chunk has a line break.
    queries, ids = (
        labels and "\n".join(labels).translate(_SWAPPED_MARKS).split("\n")
        for labels in (chunk.queries, chunk.ids)
    )
    return chunk._replace(queries=queries, ids=ids)


def _plain_chunk(block: list[str], done: int, dialect: Dialect, positions: Positions) -> Chunk | None:
    """Reads a block with NumPy, which is far faster, unless it might differ from `_careful_rows`."""
    separator, text = dialect.separator, "".join(block)
    if separator == " " or not text.strip() or ' "' in text or dialect.backslashes:
        return None
    text = "\n" + text.removesuffix("\n") + "\n"
    if quotes := text.count('"'):
        # NumPy lets pass a quote that neither opens nor closes a cell.
        opening, closing = (
            sum(text.count(form.format(edge)) for edge in (separator, "\n")) for form in ('{}"', '"{}')
        )
        if not 2 * opening == 2 * closing == quotes:
            return None
    text = _with_gaps_marked(text, "", separator)
    if "NA" in text:
        text = _with_gaps_marked(text, "NA", separator)
    kinds = dict.fromkeys(positions.columns, "f8") | {positions.query: "O", positions.id: "O"}
    fields = [(str(at), kinds.get(at, "U1")) for at in range(len(dialect.header.cells))]
    quote = '"' if dialect.quoted else None
    try:
        table = np.loadtxt(text.split("\n"), fields, None, separator, quotechar=quote, ndmin=1)
    except ValueError:
        return None
    queries, ids = (None if at is None else table[str(at)].tolist() for at in (positions.query, positions.id))
    columns = [table[str(at)] if at >= 0 else absent(len(table)) for at in positions.columns]
    if len(table) != len(block) or any(_GAP in "".join(labels or ()) for labels in (queries, ids)):
        return None
    if any(column.dtype == object for column in columns) or np.isnan(columns).all(axis=0).any():
        return None
    return Chunk(np.arange(done + 1, done + len(block) + 1), queries, ids, columns)


def _with_gaps_marked(text: str, gap: str, separator: str) -> str:
    # Neighbouring gaps share a separator, so one pass finds only every other one.
    edges = [(separator, separator), (separator, separator), (separator, "\n"), ("\n", separator)]
    for before, after in edges:
        text = text.replace(before + gap + after, before + _GAP + after)
    return text


def _careful_rows(
    block: list[str], rest: Iterable[str], done: int, dialect: Dialect, file_name: str
) -> tuple[list[int], list[list[str]], int]:
    """The rows that start in `block`, their line numbers, and the number of the last line read."""
    names = dialect.header.cells
    width = max((at + 1 for at, name in enumerate(names) if name), default=1)
    reader = dialect.reader(chain(block, rest))
    lines, rows, read = [], [], 0
    try:
        for row in reader:
            line, read = done + read + 1, reader.line_num
            ordinary = len(row) == width and row[-1].strip() not in ("", names[width - 1])
            if ordinary or not _is_filler(row, names, width):
                if not ordinary and (len(row) < width or "".join(row[len(names) :]).strip()):
                    raise _ragged(f"{file_name}, line {line}", row, names[:width], dialect.separator)
                lines.append(line)
                rows.append(row if ordinary else row[:width])
            if read >= len(block):
                break
    except csv.Error as error:
        where = f"{file_name}, line {done + read + 1}"
        raise FormatError(f"{where}: a quote is not closed, or text follows it ({error})") from None
    return lines, rows, done + read


def _reader(lines: Iterable[str], separator: str, **options: Any) -> Any:
    if separator == " ":
        lines = (f"{line.strip()}\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, **options)


def _unescaped(cell: re.Match[str]) -> str:
    """Spark puts a backslash before a quote or a backslash in a quoted cell."""
    return re.sub(r'\\(["\\])', lambda escape: escape[1].replace('"', '""'), cell[0])


def _fits(file: TextFile, dialect: Dialect) -> bool:
    """Whether every row can be read."""
    with file.open() as text:
        lines = islice(text, dialect.header_line, None)
        try:
            while block := list(islice(lines, 1024)):
                _careful_rows(block, lines, 0, dialect, file.name)
        except FormatError:
            return False
    return True


def _is_header(file: TextFile, dialect: Dialect, wanted: Wanted) -> bool:
    """Names that are numbers may be meant as positions, and a row of data may well hold them."""
    cells = dialect.header.cells
    if not all(map(str.isdecimal, wanted.needed)) or dialect.header.count((*QUERY_NAMES, *ID_NAMES)):
        return True
    with file.open() as text:
        lines = list(islice(text, dialect.header_line + 1))
    rows = [line.strip().split(dialect.separator) for line in (*lines, "")]
    above, below = rows[: dialect.header_line - 1], rows[dialect.header_line]
    if any(sum(map(bool, row)) >= len(cells) for row in above):
        return False
    filled = cells if cells[0] else cells[1:]
    return (
        any(filled == [str(first + at) for at in range(len(filled))] for first in (0, 1))
        or all(int(name) > len(cells) for name in wanted.needed)
        or any(
            not marks_that_fit(name) and marks_that_fit(cell)
            for name, cell in zip(cells, below, strict=False)
        )
    )


def _quotes_pair_up(file: TextFile, dialect: Dialect) -> bool:
    """Many programs write TSV with no quoting, so that a quote in it is just a character."""
    with file.open() as text:
        lines = (line for line in islice(text, dialect.header_line, None) if '"' in line)
        try:
            # Two stray quotes can also pair up by chance, and so swallow the rows between them.
            cells = chain.from_iterable(dialect.reader(lines))
            return not any(
                "\n" in cell and cell.count("\t") >= len(dialect.header.cells) - 1 for cell in cells
            )
        except csv.Error:
            return False


def _is_filler(row: list[str], names: list[str], width: int) -> bool:
    """Blank rows, comments, and the header again where files were joined."""
    if not "".join(row).strip(" \t\xa0\x1a"):
        return True
    if len(row) < width:
        return row[0].startswith("#") or is_fence(row[0])
    return row[width - 1].strip() == names[width - 1] and Header(row[:width], "").cells == names[:width]


def _ragged(where: str, row: list[str], names: list[str], separator: str) -> FormatError:
    counts = f"the row has {len(row)} cells and the header {len(names)}"
    if len(row) < len(names):
        return FormatError(f"{where}, column {names[len(row)]!r}: {counts}; is the row cut off?")
    return FormatError(
        f"{where}, column {len(names) + 1}: {counts}; put quotes round a cell with {separator!r} in it"
    )
