"""Reads whole queries, which are ids with their known values, texts and other options."""

import json
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from async_topk._attribute import Attribute
from async_topk._categories import Value, values_of
from async_topk._checks import suggestion
from async_topk._cli.id_files import checked_ids, id_column, json_or_none, read_ids
from async_topk._cli.spreadsheets import from_spreadsheet
from async_topk._errors import FormatError
from async_topk._files.cells import read_cells
from async_topk._files.keyed import content_lines, first_line
from async_topk._files.text import ENCODING_HINT, TextFile, undecoded
from async_topk._history.reading import HistoryReader
from async_topk._scheduler.arguments import QUERY_KEYS
from async_topk._types import Id

# A line may give any option of `top_k` that JSON can spell.
LINE_KEYS = tuple(key for key in QUERY_KEYS if key != "strategy")


@dataclass(frozen=True)
class FileQuery:
    """A file query is one query as a file gave it.

    Attributes:
        label: What the output calls it, which is its name or else its number.
        where: Its place in the file, for messages.
        options: The arguments of `top_k` that the file gave, which always include `ids`.
    """

    label: str
    where: str
    options: dict[str, Any]

    @property
    def ids(self) -> list[Id]:
        ids: list[Id] = self.options["ids"]
        return ids


def read_queries(file: TextFile, *, integers: bool = False) -> list[FileQuery]:
    """Reads JSON Lines with one query on each."""
    queries: list[FileQuery] = []
    for where, line in _json_lines(file, 'one query as JSON, like {"ids": ["a", "b"], "context": {}}'):
        options = _line_options(line, where, integers)
        queries.append(FileQuery(options.get("name", str(len(queries) + 1)), where, options))
    if not queries:
        raise FormatError(f"{file.name} holds no query")
    return queries


def _line_options(line: Any, where: str, integers: bool) -> dict[str, Any]:
    if isinstance(line, list):
        line = {"ids": line}
    if isinstance(line, dict):
        _check_keys(line, where)
    if not isinstance(line, dict) or not isinstance(line.get("ids"), list):
        raise FormatError(f'{where}: expected one query as JSON, with a list under "ids"')
    options = {key: value for key, value in line.items() if value is not None}
    for key in ("context", "known", "weights"):
        options[key] = options.get(key) or {}
        if not isinstance(options[key], dict):
            raise FormatError(f"{where}: the {key} must be a JSON object")

    written = line["ids"]
    ids = checked_ids(((f"item {at}", id_) for at, id_ in enumerate(written, 1)), where, integers)
    options["ids"] = ids
    options["known"] = {
        name: _by_id(given, written, ids, math.nan) for name, given in options["known"].items()
    }
    if "texts" in options:
        options["texts"] = _by_id(options["texts"], written, ids, None)
    if "name" in options:
        options["name"] = str(options["name"])
    return options


def _check_keys(line: dict[str, Any], where: str) -> None:
    if "query" in line:
        raise FormatError(f"""{where}: unknown key 'query'; write "context": {{"query": ...}}""")
    if unknown := [key for key in line if key not in LINE_KEYS]:
        raise FormatError(f"{where}: unknown key {unknown[0]!r}; {suggestion(unknown[0], LINE_KEYS)}")


def read_candidates(
    file: TextFile,
    attributes: Sequence[Attribute],
    *,
    column: str | None = None,
    integers: bool = False,
    categories: Collection[str] = (),
) -> FileQuery:
    """Reads one query from a file of ids. A table also gives the values and texts that `attributes` need."""
    ids = read_ids(file, column=column, integers=integers)
    options: dict[str, Any] = {"ids": ids}
    known = [attribute for attribute in attributes if attribute._comes_with_query]
    needed = [attribute.name for attribute in known]
    if needs_texts(attributes):
        needed.append("text")
    if ids and needed:
        column = column or id_column(file)
        if column is None:
            raise FormatError(
                f"{file.name} has only ids, but the config needs more for each: give a table with the "
                f"columns {', '.join(['id', *needed])}, or use --queries"
            )
        if needs_texts(attributes):
            cells = (text for _, (_, text) in read_cells(file, (column, "text"), hint=ENCODING_HINT))
            options["texts"] = {id_: text for id_, text in zip(ids, cells, strict=True) if text.strip()}
        if known:
            options["known"] = _known_values(file, known, column, integers, categories)
    return FileQuery("1", "", options)


def _known_values(
    file: TextFile, known: Sequence[Attribute], column: str, integers: bool, categories: Collection[str]
) -> dict[str, dict[Id, Value]]:
    as_written = [attribute.name for attribute in known if attribute.name in categories]
    table = HistoryReader(known, id=column, categories=as_written).read(file)[0]._with_gaps()
    if len(table) > 1:
        raise FormatError(f"{file.name} holds {len(table)} queries; give one, or use --queries")
    ids = checked_ids((("", from_spreadsheet(id_)) for id_ in table.ids[0]), file.name, integers)
    columns = zip(known, values_of(table[0].T), strict=True)
    return {attribute.name: dict(zip(ids, values, strict=True)) for attribute, values in columns}


def needs_texts(attributes: Sequence[Attribute]) -> bool:
    return any(attribute._traits.texts == "needed" for attribute in attributes)


def read_weights(file: TextFile) -> list[dict[str, float]]:
    """Reads a sample of weights, as JSON Lines or as one array."""
    expected = 'the weights of one query as JSON, like {"price": -0.3}'
    if first_line(file).startswith("[") and (array := json_or_none(file.read())):
        placed = [(file.name, weights) for weights in array]
    else:
        placed = list(_json_lines(file, expected))
    if not placed:
        raise FormatError(f"{file.name}: expected {expected}")
    for where, weights in placed:
        if not isinstance(weights, dict):
            raise FormatError(f"{where}: expected {expected}")
    return [weights for _, weights in placed]


def _json_lines(file: TextFile, expected: str) -> Iterator[tuple[str, Any]]:
    with file.open() as text:
        for number, line in content_lines(text):
            where = f"{file.name}, line {number}"
            if cause := undecoded(line):
                raise FormatError(f"{where}: {cause}; {ENCODING_HINT}")
            try:
                yield where, json.loads(line)
            except json.JSONDecodeError as error:
                raise FormatError(
                    f"{where}: expected {expected} ({error.msg}, column {error.colno})"
                ) from None
            except (ValueError, RecursionError):
                raise FormatError(f"{where}: expected {expected}") from None


def _by_id(given: Any, written: Sequence[Any], ids: Sequence[Id], null: object) -> Any:
    """Rekeys a JSON object, whose keys are text, by the ids themselves. `null` stands in for JSON's."""

    def filled(entry: object) -> object:
        return null if entry is None else entry

    if isinstance(given, dict):
        pairs = zip(map(str, written), ids, strict=True)
        return {id_: filled(given[key]) for key, id_ in pairs if key in given}
    if isinstance(given, list):
        return [filled(entry) for entry in given]
    return given
