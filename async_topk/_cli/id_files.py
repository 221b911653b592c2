"""Reads ids from a list, a table or JSON, and refuses a file that could be read in two ways."""

import json
import re
import shlex
import sys
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from async_topk._checks import excerpt, folded
from async_topk._cli.spreadsheets import from_spreadsheet, unquoted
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

# The start of a file shows its shape. A table may have a title and a gap above its header.
_LINES_LOOKED_AT = 24
_MOST_TITLE_LINES = 3
# These keys tell a file of queries from the JSON of a result, which also has `ids`.
_QUERY_ONLY_KEYS = {"context", "known", "texts", "weights"}
_HEADINGS = (*ID_NAMES, "ids")
_SEPARATOR = re.compile("[,;\t]")
_NAMES_A_COLUMN = re.compile(
    r"([a-z]+[_.-])+(ids?|keys?|sku)|(?-i:([A-Z][a-z]+ )+I[Dd]s?)"
    r"|([a-z]+_)+(no|number|code|name)|(?-i:[A-Za-z]*[a-z]I[Dd]s?)"
    r"|[dpu]ids?|[gu]uids?|(doc|item|product|passage|user)ids?|skus?|asin|isbn|identifier",
    re.IGNORECASE,
)

# An entry is paired with its place in the file, such as `line 3`.
Placed = tuple[str, Any]


def open_input(path: str | None, encoding: str | None) -> TextFile:
    if path not in (None, "-"):
        return TextFile(str(path), max_bytes=MAX_BYTES, encoding=encoding)
    if path is None and sys.stdin.isatty():
        raise ArgumentError("name a file of ids, or pipe them in, one a line")
    return TextFile(sys.stdin.buffer, max_bytes=MAX_BYTES, encoding=encoding, name="standard input")


def read_ids(file: TextFile, *, column: str | None = None, integers: bool = False) -> list[Id]:
    """Reads one id a line, a JSON array, or the id column of a table or of JSON Lines."""
    first = "" if file.is_parquet else first_line(file)
    placed: Iterable[Placed]
    if first.startswith(("[", "{")) and (listed := _json_ids(file, first)) is not None:
        if column is not None and column not in _HEADINGS:
            raise ArgumentError(f"--id-column cannot apply to {file.name}: it is a list of ids, not a table")
        placed = ((f"item {number}", id_) for number, id_ in enumerate(listed, 1))
    elif column := column or id_column(file):
        placed = _column_ids(file, column, may_have_totals=bool(first) and not is_json(first))
    else:
        placed = _listed_ids(file)
    return checked_ids(placed, file.name, integers)


def _column_ids(file: TextFile, column: str, *, may_have_totals: bool) -> list[Placed]:
    cells = [(place, cell.strip()) for place, (cell,) in read_cells(file, (column,), hint=ENCODING_HINT)]
    if may_have_totals and len(cells) > 1:
        place, last = cells[-1]
        if TOTAL.fullmatch(last):
            raise FormatError(
                f"{file.name}, {place}: this looks like a row of totals; "
                "remove it, or move it up if it is a candidate"
            )
    return [(place, from_spreadsheet(cell)) for place, cell in cells]


def as_id(given: object, where: str, integers: bool) -> Id:
    if isinstance(given, bool) or not isinstance(given, str | int) or given == "":
        raise FormatError(f"{where}: an id must be text or a whole number, not {excerpt(given)}")
    if isinstance(given, int):
        return given
    if cause := undecoded(given):
        raise FormatError(f"{where}: {cause}; {ENCODING_HINT}")
    if not integers:
        return given
    if not re.fullmatch(r"-?[0-9]{1,100}", given):
        raise FormatError(f'{where}: {excerpt(given)} is not a whole number, though id_type is "integer"')
    return int(given)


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
    """Returns the ids of a JSON array, or of an object such as `query --format json` prints."""
    with file.open() as text:
        whole = json_or_none("\n".join(line for _, line in content_lines(text)))
    first_object = json_or_none(first)
    starts_with_ids = isinstance(first_object, dict) and "ids" in first_object
    if starts_with_ids and (whole is None or first_object.keys() & _QUERY_ONLY_KEYS):
        raise FormatError(f"{file.name} holds whole queries; give it as --queries")
    listed = whole.get("ids") if isinstance(whole, dict) else whole
    if isinstance(listed, list) and not any(isinstance(item, dict) for item in listed[:1]):
        return listed
    if whole is None and re.match(r"""\[\s*(["']|\d+\s*,|$)""", first):
        raise FormatError(f"{file.name} starts as a JSON array, but is not valid JSON")
    return None


def id_column(file: TextFile) -> str | None:
    """Returns the heading of the ids, if the file is a table."""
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
        if len(dialect.header.cells) > 1 or not above:
            return name
        if len(above) <= _MOST_TITLE_LINES and _is_blank(above[-1]):
            return name
    return None


def _is_blank(line: str) -> bool:
    # `#python` may well be an id, so a comment needs its space.
    return not line.strip(",;\t\x1a") or line.startswith("# ") or is_fence(line)


def _listed_ids(file: TextFile) -> Iterator[Placed]:
    with file.open() as text:
        lines = [(number, raw.strip().lstrip("\ufeff")) for number, raw in enumerate(text, 1)]
    lines = [(number, line) for number, line in lines if not _is_blank(line)]
    # A list that was copied from code has a separator after every line, except perhaps the last.
    if all(line.endswith((",", ";")) for _, line in lines[: max(1, len(lines) - 1)]):
        lines = [(number, line.rstrip(",;").rstrip()) for number, line in lines]
    _check_one_column(file.name, lines[:_LINES_LOOKED_AT])
    _check_no_heading(file.name, lines[:_LINES_LOOKED_AT])
    for number, line in lines:
        yield f"line {number}", from_spreadsheet(unquoted(line))


def _check_one_column(name: str, lines: Sequence[tuple[int, str]]) -> None:
    # A title or a header may stand above the rows.
    last_start = max(0, min(_MOST_TITLE_LINES, len(lines) - 2))
    for start in range(last_start + 1):
        rows = lines[start:]
        bare = [line for _, line in rows if unquoted(line) == line]
        if len(bare) == len(rows) > 0 and (all(map(_SEPARATOR.search, bare)) or _are_aligned(bare)):
            raise FormatError(
                f"{name}, line {rows[0][0]}: {excerpt(bare[0])} looks like several cells; put one id on each "
                "line, name the column with --id-column, or put quotes round an id that is really written so"
            )


def _are_aligned(lines: Sequence[str]) -> bool:
    """Says whether spaces or bars part the lines into columns, with numbers in one, as in a TREC run."""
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
    if len(numeric) != 1 or numeric[0] is not columns[-1] or not numeric[0][0].isdecimal():
        return bool(numeric)
    # Only the last word is a whole number. `Apollo 13` is an id, and so are `item 1`, `item 2` and so on.
    if len(rows) == 1:
        return len(columns) > 2
    varying = [column for column in columns if len(set(column)) > 1]
    return varying != numeric


def _check_no_heading(name: str, lines: Sequence[tuple[int, str]]) -> None:
    """A first line that names a column, or is unlike all the others, would be paid for as an id."""
    if len(lines) < 2:
        return
    first, *rest = (unquoted(line) for _, line in lines)
    names = _NAMES_A_COLUMN.fullmatch(first) and not any(map(_NAMES_A_COLUMN.fullmatch, rest))
    if first == "0":  # pandas heads a column that has no name with 0.
        unlike = not any(map(str.isdecimal, rest))
    else:
        unlike = not re.search(r"\d", first) and all(re.search(r"\d", line) for line in rest)
    if names or (unlike and len(rest) > 1):
        raise FormatError(
            f"{name}, line {lines[0][0]}: {excerpt(first)} looks like a heading; give --id-column "
            f"{shlex.quote(first)}, or if it is an id, put a line that says id above it"
        )


def ids_text(ids: Iterable[str]) -> str:
    """Returns the text of a file that `read_ids` reads as exactly these ids."""
    lines = [_quoted_if_needed(id_) for id_ in ids]
    if lines[0] == "0" or not re.search(r"\d", lines[0]):  # It could pass for a heading.
        lines.insert(0, "id")
    return "".join(f"{line}\n" for line in lines)


def _quoted_if_needed(id_: str) -> str:
    if re.search(r'[,;|\s"]|^[#\[{]', id_):
        return '"' + id_.replace('"', '""') + '"'
    return id_
