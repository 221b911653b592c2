"""Reads ids from files, and writes ids so that a spreadsheet keeps them as they are.

A spreadsheet would make 007 a 7, MAR1 a date and =A1 a formula.
"""

import json
import re
import shlex
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from async_topk._checks import excerpt, folded
from async_topk._errors import ArgumentError, FormatError
from async_topk._files.cells import read_cells
from async_topk._files.columns import ID_NAMES
from async_topk._files.delimited import find_dialect
from async_topk._files.frames import parquet_header
from async_topk._files.keyed import content_lines, first_line, is_json
from async_topk._files.rows import TOTAL, marks_that_fit
from async_topk._files.text import ENCODING_HINT, TextFile, is_fence, undecoded
from async_topk._types import Id

MAX_BYTES = 256 << 20

_LINES_LOOKED_AT = 24
_OF_QUERIES = {"context", "known", "texts", "weights"}
_HEADINGS = (*ID_NAMES, "ids")
_SEPARATOR = re.compile("[,;\t]")
_NAMES_A_COLUMN = re.compile(
    r"([a-z]+[_.-])+(ids?|keys?|sku)|(?-i:([A-Z][a-z]+ )+I[Dd]s?)"
    r"|([a-z]+_)+(no|number|code|name)|(?-i:[A-Za-z]*[a-z]I[Dd]s?)"
    r"|[dpu]ids?|[gu]uids?|(doc|item|product|passage|user)ids?|skus?|asin|isbn|identifier",
    re.IGNORECASE,
)

Placed = tuple[str, Any]


def open_input(path: str | None, encoding: str | None) -> TextFile:
    if path not in (None, "-"):
        return TextFile(str(path), max_bytes=MAX_BYTES, encoding=encoding)
    if path is None and sys.stdin.isatty():
        raise ArgumentError("name a file of ids, or pipe them in, one a line")
    return TextFile(sys.stdin.buffer, max_bytes=MAX_BYTES, encoding=encoding, name="standard input")


def read_ids(file: TextFile, *, column: str | None = None, integers: bool = False) -> list[Id]:
    """One id a line, a JSON array, or the id column of a table or of JSON Lines."""
    first = "" if file.is_parquet else first_line(file)
    placed: Iterable[Placed]
    if first.startswith(("[", "{")) and (listed := _json_ids(file, first)) is not None:
        if column is not None and column not in _HEADINGS:
            raise ArgumentError(f"--id-column cannot apply to {file.name}: it is a list of ids, not a table")
        placed = ((f"item {number}", id_) for number, id_ in enumerate(listed, 1))
    elif column := column or id_column(file):
        cells = list(read_cells(file, (column,), hint=ENCODING_HINT))
        if len(cells) > 1 and first and not is_json(first) and TOTAL.fullmatch(cells[-1][1][0].strip()):
            raise FormatError(
                f"{file.name}, {cells[-1][0]}: this looks like a row of totals; "
                "remove it, or move it up if it is a candidate"
            )
        placed = ((place, from_spreadsheet(row[0].strip())) for place, row in cells)
    else:
        placed = _listed_ids(file)
    return checked_ids(placed, file.name, integers)


def as_id(given: object, where: str, integers: bool) -> Id:
    if isinstance(given, bool) or not isinstance(given, str | int) or given == "":
        raise FormatError(f"{where}: an id must be text or a whole number, not {excerpt(given)}")
    if isinstance(given, int):
        return given
    if cause := undecoded(given):
        raise FormatError(f"{where}: {cause}; {ENCODING_HINT}")
    if integers and not re.fullmatch(r"-?[0-9]{1,100}", given):
        raise FormatError(f'{where}: {excerpt(given)} is not a whole number, though id_type is "integer"')
    return int(given) if integers else given


def checked_ids(placed: Iterable[Placed], name: str, integers: bool) -> list[Id]:
    places: dict[Id, str] = {}
    for place, given in placed:
        id_ = as_id(given, f"{name}, {place}", integers)
        if id_ in places:
            raise FormatError(f"{name}, {place}: id {excerpt(id_)} is repeated from {places[id_]}")
        places[id_] = place
    return list(places)


def json_or_none(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        return None


def _json_ids(file: TextFile, first: str) -> list[Any] | None:
    """The ids of a JSON array, or of an object such as `query --format json` prints."""
    with file.open() as text:
        whole = json_or_none("\n".join(line for _, line in content_lines(text)))
    if (
        isinstance(one := json_or_none(first), dict)
        and "ids" in one
        and (whole is None or one.keys() & _OF_QUERIES)
    ):
        raise FormatError(f"{file.name} holds whole queries; give it as --queries")
    listed = whole.get("ids") if isinstance(whole, dict) else whole
    if isinstance(listed, list) and not any(isinstance(item, dict) for item in listed[:1]):
        return listed
    if whole is None and re.match(r"""\[\s*(["']|\d+\s*,|$)""", first):
        raise FormatError(f"{file.name} starts as a JSON array, but is not valid JSON")
    return None


def id_column(file: TextFile) -> str | None:
    """The heading of the ids, if the file is a table."""
    if file.is_parquet:
        header = parquet_header(file)
        return next((name for name in _HEADINGS if header.count([name])), "id")
    if is_json(first_line(file)):
        keys = {folded(key) for key in re.findall(r'"([^"]*)"\s*:', file.read()[: 1 << 16])}
        return next((name for name in ID_NAMES if folded(name) in keys), "id")
    with file.open() as text:
        top = [line.strip() for line in islice(text, 10)]
    for name in _HEADINGS:
        dialect = find_dialect(file, (name,))
        above = top[: dialect.header_line - 1]
        if not dialect.header.count([name]) or dialect.separator == " " or dialect.header_line > len(top):
            continue
        # Further down a plain list, `ID` is an id. A heading comes first, or under a title and a gap.
        if len(dialect.header.cells) > 1 or not above or (len(above) < 4 and _is_blank(above[-1])):
            return name
    return None


def _is_blank(line: str) -> bool:
    # `#python` may well be an id, so a comment needs its space.
    return not line.strip(",;\t\x1a") or line.startswith("# ") or is_fence(line)


def _listed_ids(file: TextFile) -> Iterator[Placed]:
    with file.open() as text:
        lines = [(number, raw.strip().lstrip("\ufeff")) for number, raw in enumerate(text, 1)]
    lines = [(number, line) for number, line in lines if not _is_blank(line)]
    if all(line.endswith((",", ";")) for _, line in lines[: max(1, len(lines) - 1)]):
        lines = [(number, line.rstrip(",;").rstrip()) for number, line in lines]
    _check_one_column(file.name, lines[:_LINES_LOOKED_AT])
    _check_no_heading(file.name, lines[:_LINES_LOOKED_AT])
    for number, line in lines:
        yield f"line {number}", from_spreadsheet(_unquoted(line))


def _unquoted(line: str) -> str:
    return quoted[1].replace('""', '"') if (quoted := re.fullmatch(_LITERAL, line)) else line


def _check_one_column(name: str, lines: Sequence[tuple[int, str]]) -> None:
    # A title or a header may stand above the rows.
    for rows in (lines[start:] for start in range(max(1, min(4, len(lines) - 1)))):
        bare = [line for _, line in rows if _unquoted(line) == line]
        if len(bare) == len(rows) > 0 and (all(map(_SEPARATOR.search, bare)) or _are_aligned(bare)):
            raise FormatError(
                f"{name}, line {rows[0][0]}: {excerpt(bare[0])} looks like several cells; put one id on each "
                "line, name the column with --id-column, or put quotes round an id that is really written so"
            )


def _are_aligned(lines: Sequence[str]) -> bool:
    """Whether spaces or bars part the lines into columns, of which one holds numbers, as in a TREC run."""
    rows = [re.split(r"\s*\|\s*" if "|" in line else r"\s+", line.strip("| ")) for line in lines]
    if all(len(row) > 1 and re.fullmatch(r"\w+:[^:]+", row[1]) and marks_that_fit(row[0]) for row in rows):
        return True  # SVMlight, whose rows differ in length.
    if len({len(row) for row in rows}) > 1 or len(rows[0]) < 2:
        return False
    columns = list(zip(*rows, strict=True))
    numeric = [
        column
        for column in columns
        if all(re.fullmatch(r"[+-]?\d*\.?\d+(e[+-]?\d+)?", cell) for cell in column)
    ]
    # In `item 1`, `item 2` and so on, a whole number is all that tells the ids apart.
    varying = [column for column in columns if len(set(column)) > 1 or len(rows) == 1]
    serial = len(numeric) == 1 and numeric[0][0].isdecimal() and numeric[0] is columns[-1]
    return bool(numeric) and not (serial and (varying == numeric or len(rows) == len(columns) - 1 == 1))


def _check_no_heading(name: str, lines: Sequence[tuple[int, str]]) -> None:
    """A first line that names a column, or is unlike all the others, would be paid for as an id."""
    if len(lines) < 2:
        return
    first, *rest = (_unquoted(line) for _, line in lines)
    names = _NAMES_A_COLUMN.fullmatch(first) and not any(map(_NAMES_A_COLUMN.fullmatch, rest))
    has_digit = [re.search(r"\d", line) is not None for line in (first, *rest)]
    # pandas heads a column that has no name with 0.
    unlike = not any(map(str.isdecimal, rest)) if first == "0" else all(has_digit[1:]) and not has_digit[0]
    if names or (unlike and len(rest) > 1):
        raise FormatError(
            f"{name}, line {lines[0][0]}: {excerpt(first)} looks like a heading; give --id-column "
            f"{shlex.quote(first)}, or if it is an id, put a line that says id above it"
        )


def ids_text(ids: Iterable[str]) -> str:
    """A file that `read_ids` reads as exactly these ids."""
    lines = [
        '"' + id_.replace('"', '""') + '"' if re.search(r'[,;|\s"]|^[#\[{]', id_) else id_ for id_ in ids
    ]
    heading = [] if re.search(r"\d", lines[0]) and lines[0] != "0" else ["id"]
    return "".join(f"{line}\n" for line in heading + lines)


# Text that starts with a letter is left alone, and so is a whole number that is too short to be rounded.
_UNCHANGED = re.compile(
    r"(?!(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\s\d,./-]+$)[^\W\d].*"
    r"|0|[1-9][0-9]{0,10}",
    re.IGNORECASE | re.DOTALL,
)
_LONGEST_LITERAL = 250
_LITERAL = r'"((?:[^"]|"")*)"'


def for_spreadsheet(text: str) -> str:
    """`007` becomes `="007"`, a formula whose value is that text."""
    if not text or _UNCHANGED.fullmatch(text):
        return text
    parts = (text[start : start + _LONGEST_LITERAL] for start in range(0, len(text), _LONGEST_LITERAL))
    return "=" + "&".join('"' + part.replace('"', '""') + '"' for part in parts)


def from_spreadsheet(cell: str) -> str:
    if not cell.startswith('="') or not re.fullmatch(f"={_LITERAL}(&{_LITERAL})*", cell):
        return cell
    return "".join(re.findall(_LITERAL, cell)).replace('""', '"')
