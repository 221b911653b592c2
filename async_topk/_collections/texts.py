"""Reads passages or questions by id, from the formats of BEIR, MS MARCO and Pyserini or from any table."""

import json
import os
import re
from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any, NamedTuple

from async_topk._checks import excerpt, listing
from async_topk._collections.columns import find_header, first_present, open_collection
from async_topk._errors import FormatError
from async_topk._files.cells import read_cells
from async_topk._files.columns import Header
from async_topk._files.keyed import content_lines, first_line, is_json
from async_topk._files.parts import part_paths
from async_topk._files.text import ENCODING_HINT, FilePath, TextFile, undecoded


@dataclass(frozen=True)
class _Kind:
    """A kind of text has a file of its own in a BEIR folder, and usual names for its columns.

    Where a file has several of a column's names, the first counts. Case and underscores do not matter, so
    `id` also stands for BEIR's `_id`.
    """

    beir_file: str
    ids: tuple[str, ...]
    texts: tuple[str, ...]
    titles: tuple[str, ...] = ()


# A passage of MS MARCO v2 has its own `pid`, and the `docid` of the page that it was cut from.
_PASSAGES = _Kind(
    "corpus.jsonl",
    ids=("id", "pid", "passage_id", "doc_id", "docno"),
    texts=("text", "contents", "passage", "segment", "body"),
    titles=("title",),
)
_QUESTIONS = _Kind(
    "queries.jsonl", ids=("query_id", "qid", "id"), texts=("query", "text", "question", "contents")
)

_ROWS_PER_REPORT = 1 << 14
_LINES_SEARCHED_FOR_QUOTES = 10_000
_QUOTED_CELL = re.compile(r'"((?:[^"]|"")*)"')
_LEADING_ID = re.compile(r'\{\s*"(\w+)"\s*:\s*"([^"\\]*)"')
# Numbers stay as they were written, so that the id 1.10 is not 1.1. pandas writes NaN for an absent title.
_decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=lambda _: None, strict=False).decode


class _Row(NamedTuple):
    """A row is one text, with its place in the file, such as `line 3`."""

    place: str
    id: str
    text: str
    title: str = ""


def read_texts(
    path: FilePath,
    wanted: Container[str] | None = None,
    *,
    titles: bool = True,
    encoding: str | None = None,
    progress: Callable[[int], object] | None = None,
) -> dict[str, str]:
    """Streams a corpus, from a file or a folder of parts, and keeps the passages whose ids are `wanted`.

    A title is put before its text, as BEIR's rerankers do. `progress` is told how many have been found.
    """
    kind = _PASSAGES if titles else replace(_PASSAGES, titles=())
    return _Reader(kind, wanted, progress).read(path, encoding)


def read_questions(
    path: FilePath, wanted: Container[str] | None = None, *, encoding: str | None = None
) -> dict[str, str]:
    """Reads the text of each query whose id is `wanted`."""
    return _Reader(_QUESTIONS, wanted, None).read(path, encoding)


class _Reader:
    """A reader gathers the wanted texts of one collection, and spends little time on the others."""

    def __init__(
        self, kind: _Kind, wanted: Container[str] | None, progress: Callable[[int], object] | None
    ) -> None:
        self._kind = kind
        self._wanted = wanted
        self._progress = progress
        self._texts: dict[str, str] = {}
        self._rows_seen = 0

    def read(self, path: FilePath, encoding: str | None) -> dict[str, str]:
        for part in self._parts(path):
            file = open_collection(part, encoding)
            for row in self._rows(file):
                self._keep(row, f"{file.name}, {row.place}")
        return self._texts

    def _parts(self, path: FilePath) -> list[str]:
        for ending in ("", ".gz"):
            inside = os.path.join(os.path.expanduser(path), self._kind.beir_file + ending)
            if os.path.isfile(inside):
                return [inside]
        return part_paths(path)

    def _wants(self, id_: str) -> bool:
        self._rows_seen += 1
        if self._progress and self._rows_seen % _ROWS_PER_REPORT == 0:
            self._progress(len(self._texts))
        return self._wanted is None or id_ in self._wanted

    def _keep(self, row: _Row, where: str) -> None:
        text = row.text
        if row.title.strip():
            text = f"{row.title} {row.text}".strip()
        if cause := undecoded(row.id + text):
            raise FormatError(f"{where}: {cause}; {ENCODING_HINT}")
        earlier = self._texts.get(row.id, "")
        if not earlier.strip():
            self._texts[row.id] = text
        elif text.strip() and text != earlier:
            raise FormatError(f"{where}: id {excerpt(row.id)} already has another text")

    def _rows(self, file: TextFile) -> Iterator[_Row]:
        if not file.is_parquet and is_json(first_line(file)):
            return self._json_rows(file)
        if header := find_header(file, self._kind.ids, self._kind.texts):
            return self._table_rows(file, header)
        if not file.is_parquet and len(first := _first_cells(file)) > 1:
            return self._bare_rows(file, first)
        raise FormatError(
            f"{file.name} has no columns of ids and texts: give JSON Lines or a table with the columns "
            f"{self._kind.ids[0]!r} and {self._kind.texts[0]!r}, or an id, a tab and a text on each line"
        )

    def _columns(self, header: Header) -> list[str | None]:
        """Returns the header's names for the id, the text and the title."""
        return [
            first_present(header, names) for names in (self._kind.ids, self._kind.texts, self._kind.titles)
        ]

    def _table_rows(self, file: TextFile, header: Header) -> Iterator[_Row]:
        names = tuple(name for name in self._columns(header) if name is not None)
        for place, (id_, *cells) in read_cells(file, names, hint=ENCODING_HINT):
            if self._wants(id_.strip()):
                yield _Row(place, id_.strip(), *cells)

    def _bare_rows(self, file: TextFile, first: list[str]) -> Iterator[_Row]:
        """MS MARCO's files have no header. A passage is `id, text`, and a page is `id, url, title, text`."""
        if len(first[0].split()) > len(first[1].split()) == 1 and len(first) == 2:
            raise FormatError(
                f"{file.name}: {excerpt(first[0])} looks like a text, where an id should be; "
                "add a header that names the columns id and text"
            )
        are_pages = len(first) == 4 and re.match(r'"?https?://', first[1]) is not None
        width = 4 if are_pages else 2
        quoted = _is_quoted(file)
        with file.open() as text:
            for number, line in enumerate(text, 1):
                cells = line.removesuffix("\n").split("\t")
                if len(cells) != width or not cells[0] or cells[0][0] == "#":
                    if _is_filler(line):
                        continue
                    _check_width(cells, width, f"{file.name}, line {number}")
                if quoted:
                    cells = [_unquoted(cell) for cell in cells]
                id_ = cells[0].lstrip("\ufeff").strip()
                if self._wants(id_):
                    title = cells[2] if are_pages and self._kind.titles else ""
                    yield _Row(f"line {number}", id_, cells[width - 1], title)

    def _json_rows(self, file: TextFile) -> Iterator[_Row]:
        columns_of: dict[tuple[str, ...], list[str | None]] = {}
        for place, record in self._json_records(file):
            where = f"{file.name}, {place}"
            if not isinstance(record, dict):
                raise FormatError(f"{where}: {excerpt(record)} is not a JSON object")
            keys = tuple(record)
            if keys not in columns_of:
                columns_of[keys] = self._columns(Header(keys, where))
            record = {key.strip(): value for key, value in record.items()}
            id_, text, title = (_json_text(record, key, where) for key in columns_of[keys])
            if not id_.strip():
                raise FormatError(f"{where}: there is no id under any of {listing(self._kind.ids)}")
            if self._wants(id_.strip()):
                yield _Row(place, id_.strip(), text, title)
        # Some records may lack a text, but a file in which all do has it under a name that we do not know.
        if columns_of and all(text_key is None for _, text_key, _ in columns_of.values()):
            raise FormatError(
                f"{file.name} has no text under any of {listing(self._kind.texts)}; "
                f"it has {listing(next(iter(columns_of)))}"
            )

    def _json_records(self, file: TextFile) -> Iterator[tuple[str, Any]]:
        if first_line(file).startswith("["):
            for number, record in enumerate(_parsed(file.read(), file.name), 1):
                yield f"item {number}", record
            return
        id_key = None
        with file.open() as text:
            for number, line in content_lines(text):
                # Most lines of a large corpus are not wanted, and their first few letters say so.
                leading = _LEADING_ID.match(line)
                if leading and leading[1] == id_key and not self._wants(leading[2].strip()):
                    continue
                record = _parsed(line, f"{file.name}, line {number}")
                if id_key is None and isinstance(record, dict):
                    id_key = first_present(Header(record, file.name), self._kind.ids)
                yield f"line {number}", record


def _parsed(text: str, where: str) -> Any:
    try:
        return _decode(text)
    except json.JSONDecodeError as error:
        if cause := undecoded(text):
            raise FormatError(f"{where}: {cause}; {ENCODING_HINT}") from None
        raise FormatError(f"{where}: not valid JSON ({error}); each row must be one object") from None
    except RecursionError:
        raise FormatError(f"{where}: the JSON is nested too deeply") from None


def _json_text(record: dict[str, Any], key: str | None, where: str) -> str:
    if key is None or (value := record.get(key)) is None:
        return ""
    if not isinstance(value, str):
        raise FormatError(f"{where}: {key!r} must be text, not {excerpt(value)}")
    return value


def _is_filler(line: str) -> bool:
    return not line.strip(" \t\n\x1a") or line.startswith(("# ", "```"))


def _first_cells(file: TextFile) -> list[str]:
    with file.open() as text:
        first = next((line for line in text if not _is_filler(line)), "")
    return first.removesuffix("\n").split("\t")


def _check_width(cells: list[str], width: int, where: str) -> None:
    if len(cells) < width or not cells[0]:
        raise FormatError(
            f"{where}: expected an id, a tab and a text; is there a line break in the text above?"
        )
    if "".join(cells[width:]).strip():
        raise FormatError(
            f"{where}: there are {len(cells)} cells, so it is not clear which is the text; "
            "add a header that names the columns id and text"
        )


def _is_quoted(file: TextFile) -> bool:
    """MS MARCO's quotes are part of its texts. Spreadsheets and pandas put theirs round a whole cell."""
    with file.open() as text:
        lines = (line.removesuffix("\n") for line in islice(text, _LINES_SEARCHED_FOR_QUOTES))
        cells = [cell for line in lines for cell in line.split("\t") if '"' in cell]
    return bool(cells) and all(map(_QUOTED_CELL.fullmatch, cells))


def _unquoted(cell: str) -> str:
    if quoted := _QUOTED_CELL.fullmatch(cell):
        return quoted[1].replace('""', '"')
    return cell
