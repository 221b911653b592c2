"""Reads whole queries, as the arguments of `top_k` and a `name`: ids with their known values and texts."""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

from async_topk._attribute import Attribute, callable_of
from async_topk._checks import suggestion
from async_topk._cli.id_files import checked_ids, from_spreadsheet, id_column, json_or_none, read_ids
from async_topk._errors import FormatError
from async_topk._files.cells import read_cells
from async_topk._files.keyed import content_lines, first_line
from async_topk._files.text import ENCODING_HINT, TextFile, undecoded
from async_topk._history.reading import HistoryReader
from async_topk._source import use_of_texts
from async_topk._types import Id

_KEYS = ("ids", "context", "known", "texts", "weights", "name")


def read_queries(file: TextFile, *, integers: bool = False) -> list[dict[str, Any]]:
    """JSON Lines with one query on each. `where` gives its place in the file."""
    queries: list[dict[str, Any]] = []
    for where, query in _json_lines(file, 'one query as JSON, like {"ids": ["a", "b"], "context": {}}'):
        query = {"ids": query} if isinstance(query, list) else query
        for key in query.keys() - set(_KEYS) if isinstance(query, dict) else ():
            hint = 'write "context": {"query": ...}' if key == "query" else suggestion(key, _KEYS)
            raise FormatError(f"{where}: unknown key {key!r}; {hint}")
        if not isinstance(query, dict) or not isinstance(query.get("ids"), list):
            raise FormatError(f'{where}: expected one query as JSON, with a list under "ids"')
        own = {key: query.get(key) or {} for key in ("context", "known", "weights")}
        for key in (key for key, value in own.items() if not isinstance(value, dict)):
            raise FormatError(f"{where}: the {key} must be a JSON object")
        ids = checked_ids(((f"item {at}", id_) for at, id_ in enumerate(query["ids"], 1)), where, integers)
        own["known"] = {
            name: _by_id(given, query["ids"], ids, math.nan) for name, given in own["known"].items()
        }
        own["texts"] = _by_id(query.get("texts"), query["ids"], ids, None)
        queries.append({"name": str(query.get("name", len(queries) + 1)), "where": where, "ids": ids, **own})
    if not queries:
        raise FormatError(f"{file.name} holds no query")
    return queries


def read_candidates(
    file: TextFile, attributes: Sequence[Attribute], *, column: str | None = None, integers: bool = False
) -> dict[str, Any]:
    """One query from a file of ids. A table also gives the known values and texts that `attributes` need."""
    ids = read_ids(file, column=column, integers=integers)
    query: dict[str, Any] = {"name": "1", "where": "", "ids": ids, "texts": None}
    query |= {"context": {}, "known": {}, "weights": {}}
    known = [attribute for attribute in attributes if attribute._comes_with_query]
    needed = [attribute.name for attribute in known] + ["text"] * needs_texts(attributes)
    if not ids or not needed:
        return query
    if (column := column or id_column(file)) is None:
        raise FormatError(
            f"{file.name} has only ids, but the config needs more for each: give a table with the columns "
            f"{', '.join(['id', *needed])}, or use --queries"
        )
    if needs_texts(attributes):
        cells = (row[1] for _, row in read_cells(file, (column, "text"), hint=ENCODING_HINT))
        query["texts"] = {id_: text for id_, text in zip(ids, cells, strict=True) if text.strip()}
    if known:
        table = HistoryReader(known, id=column).read(file)[0]._with_gaps()
        if len(table) > 1:
            raise FormatError(f"{file.name} holds {len(table)} queries; give one, or use --queries")
        written = [from_spreadsheet(id_) for id_ in table.ids[0]]
        rows = checked_ids((("", id_) for id_ in written), file.name, integers)
        columns = zip(known, table[0].T.tolist(), strict=True)
        query["known"] = {each.name: dict(zip(rows, values, strict=True)) for each, values in columns}
    return query


def needs_texts(attributes: Sequence[Attribute]) -> bool:
    return any(use_of_texts(callable_of(attribute)) == "needed" for attribute in attributes)


def read_weights(file: TextFile) -> list[dict[str, float]]:
    """A sample of weights, as JSON Lines or as one array."""
    expected = 'the weights of one query as JSON, like {"price": -0.3}'
    whole = json_or_none(file.read()) if first_line(file).startswith("[") else None
    placed = [(file.name, each) for each in whole] if whole else list(_json_lines(file, expected))
    for where in [where for where, weights in placed if not isinstance(weights, dict)] + [file.name] * (
        not placed
    ):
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
            except (ValueError, RecursionError) as error:
                fault = (
                    f" ({error.msg}, column {error.colno})" if isinstance(error, json.JSONDecodeError) else ""
                )
                raise FormatError(f"{where}: expected {expected}{fault}") from None


def _by_id(given: Any, written: Sequence[Any], ids: Sequence[Id], null: object) -> Any:
    """The keys of a JSON object are text, whatever the ids are. `null` stands in for JSON's."""
    if isinstance(given, dict):
        pairs = zip(map(str, written), ids, strict=True)
        return {id_: null if given[key] is None else given[key] for key, id_ in pairs if key in given}
    return [null if entry is None else entry for entry in given] if isinstance(given, list) else given
