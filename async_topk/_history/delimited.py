"""CSV, TSV and their relatives."""

import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import islice
from typing import Any, NamedTuple

from async_topk._errors import FormatError
from async_topk._history.columns import Header, Wanted
from async_topk._history.rows import Chunk, Chunks, Table, rows_per_chunk
from async_topk._text import TextFile, is_fence

_SEPARATORS = ",\t;| "
_LINES_ABOVE_HEADER = 200
_LONGEST_CELL = 1 << 26


class Dialect(NamedTuple):
    header_line: int
    separator: str
    header: Header
    quoted: bool = True

    def reader(self, lines: Iterable[str]) -> Any:
        return _reader(lines, self.separator, strict=True, quoting=0 if self.quoted else csv.QUOTE_NONE)


def delimited_table(file: TextFile, wanted: Wanted) -> Table:
    dialect = find_dialect(file, wanted.columns)
    return Table(
        file.name, wanted, lambda: _chunks(file, dialect, wanted), points_may_group=dialect.separator == ";"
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
    return best._replace(quoted=best.separator != "\t" or _quotes_pair_up(file, best))


def data_rows(file: TextFile, dialect: Dialect) -> Iterator[tuple[int, list[str]]]:
    """Each row under the header with its line number. All are as wide as the header's named part."""
    names = dialect.header.cells
    width = max((at + 1 for at, name in enumerate(names) if name), default=1)
    last_name = names[width - 1]
    with file.open() as text:
        reader = dialect.reader(islice(text, dialect.header_line, None))
        line = dialect.header_line
        try:
            for row in reader:
                start, line = line + 1, dialect.header_line + reader.line_num
                if len(row) == width and (last := row[-1].strip()) and last != last_name:
                    yield start, row
                elif not _is_filler(row, names, width):
                    if len(row) < width or "".join(row[len(names) :]).strip():
                        raise _ragged(f"{file.name}, line {start}", row, names[:width], dialect.separator)
                    yield start, row[:width]
        except csv.Error as error:
            raise FormatError(
                f"{file.name}, line {line + 1}: a quote is not closed, or text follows it ({error})"
            ) from None


def _chunks(file: TextFile, dialect: Dialect, wanted: Wanted) -> Chunks:
    positions = dialect.header.locate(wanted)
    rows = data_rows(file, dialect)
    while part := list(islice(rows, rows_per_chunk(len(dialect.header.cells)))):
        lines, cells = zip(*part, strict=True)
        columns = list(zip(*cells, strict=True))
        queries, ids = (None if at is None else columns[at] for at in (positions.query, positions.id))
        yield Chunk(lines, queries, ids, [columns[at] for at in positions.columns])


def _reader(lines: Iterable[str], separator: str, **options: Any) -> Any:
    if separator == " ":
        lines = (f"{line.strip()}\n" for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True, **options)


def _quotes_pair_up(file: TextFile, dialect: Dialect) -> bool:
    """Many programs write TSV with no quoting, so that a quote in it is just a character."""
    with file.open() as text:
        lines = (line for line in islice(text, dialect.header_line, None) if '"' in line)
        try:
            for _ in dialect.reader(lines):
                pass
        except csv.Error:
            return False
    return True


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
