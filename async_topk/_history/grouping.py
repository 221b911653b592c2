"""Groups the rows of a table, which may come in parts, into queries."""

import logging
import unicodedata
from collections.abc import Sequence
from itertools import chain, pairwise, repeat
from typing import NamedTuple

import numpy as np

from async_topk._checks import excerpt
from async_topk._errors import FormatError
from async_topk._files.columns import Wanted
from async_topk._files.parts import group_sizes
from async_topk._files.rows import Rows, Table
from async_topk._files.text import ENCODING_HINT, undecoded
from async_topk._history.history import Query
from async_topk._types import Ints

_log = logging.getLogger("async_topk")


class Part(NamedTuple):
    """A part is one file or frame of a table. `query` is that of all its rows, if its folder names one."""

    table: Table
    path: str = ""
    query: str | None = None


def group_queries(
    parts: Sequence[Part], read: Sequence[Rows], wanted: Wanted
) -> tuple[list[Query], str | None]:
    """The queries, in the order of their first rows, and the first name or id that did not decode."""
    filled = [(part, rows) for part, rows in zip(parts, read, strict=True) if len(rows.values)]
    tables = [part.table for part, _ in filled]
    read = [_with_queries(part, rows, wanted, alone=len(filled) == 1) for part, rows in filled]
    names = _joined(tables, [rows.queries for rows in read], "query", wanted.query)
    if all(table.ids_are_comments for table in tables) and not _comments_are_ids(read):
        read = [rows._replace(ids=None) for rows in read]
    ids = _joined(tables, [rows.ids for rows in read], "id", wanted.id)
    unreadable = [_checked_names(table, rows) for table, rows in zip(tables, read, strict=True)]
    values = read[0].values if len(read) == 1 else np.concatenate([rows.values for rows in read])
    spellings, codes = _numbered(names or ["1"] * len(values))
    order = np.argsort(codes, kind="stable")
    if apart := (np.diff(codes) < 0).any():
        values = values[order]
        if ids:
            ids = [ids[row] for row in order.tolist()]
    if len(tables) > 1 and not ids and (not names or (apart and tables[0].ids_are_comments)):
        _log.warning(
            "%s and the files with it are read as one table, so their queries are joined", tables[0].name
        )
    queries = []
    for name, (start, stop) in zip(
        spellings, pairwise([0, *np.cumsum(np.bincount(codes)).tolist()]), strict=True
    ):
        own_ids = tuple(ids[start:stop] if ids else map(str, range(1, stop - start + 1)))
        if len(set(own_ids)) < len(own_ids):
            raise _repeated_id(tables, read, own_ids, order[start:stop], name if names else None)
        queries.append(Query(name, own_ids, values[start:stop]))
    return queries, next(filter(None, unreadable), None)


def _with_queries(part: Part, rows: Rows, wanted: Wanted, *, alone: bool) -> Rows:
    if part.query is not None and (wanted.query or not rows.queries):
        return rows._replace(queries=[part.query] * len(rows.values))
    if rows.queries or wanted.query or (sizes := group_sizes(part.path, len(rows.values))) is None:
        return rows
    prefix = "" if alone else f"{part.table.name}:"
    names = ([f"{prefix}{number}"] * size for number, size in enumerate(sizes, 1))
    return rows._replace(queries=list(chain.from_iterable(names)))


def _joined(
    tables: Sequence[Table], columns: Sequence[list[str] | None], kind: str, stated: str | None
) -> list[str] | None:
    for table, column in zip(tables, columns, strict=True):
        if column is None and stated:
            raise FormatError(
                f"{table.name} has nothing under {stated!r}, which was named as the {kind} column"
            )
        if column is None and any(columns):
            raise FormatError(f"{table.name} has no {kind} column, though the other parts have one")
    return list(chain.from_iterable(filter(None, columns))) or None


def _comments_are_ids(read: Sequence[Rows]) -> bool:
    """SVMlight's comments serve as ids if they tell each query's rows apart."""
    if not all(rows.ids and "" not in rows.ids for rows in read):
        return False
    pairs = {pair for rows in read for pair in zip(rows.queries or repeat(""), rows.ids or (), strict=False)}
    return len(pairs) == sum(len(rows.values) for rows in read)


def _numbered(names: Sequence[str]) -> tuple[list[str], Ints]:
    """Each distinct name as it is first spelled, and each row's place among those."""
    first_spelling: dict[str, str] = {}
    number_of = {}
    numbers: dict[str, int] = {}
    for name in dict.fromkeys(names):
        spelling = first_spelling.setdefault(unicodedata.normalize("NFC", name).replace("\xa0", " "), name)
        number_of[name] = numbers.setdefault(spelling, len(numbers))
    return list(numbers), np.fromiter(map(number_of.__getitem__, names), np.intp, len(names))


def _checked_names(table: Table, rows: Rows) -> str | None:
    """Refuses an empty query name or id, and describes the first one that did not decode."""
    unreadable = None
    for column, names in ((table.wanted.query or "query", rows.queries), (table.wanted.id or "id", rows.ids)):
        if names and "" in names:
            where = table.at(rows.places[names.index("")], column)
            raise FormatError(
                f"{where}: the cell is empty; fill it in, or remove the row if it is not a candidate"
            )
        if names and not unreadable and (cause := undecoded("".join(names))):
            row = next(row for row, name in enumerate(names) if undecoded(name))
            unreadable = f"{table.at(rows.places[row], column)}: {cause}; {ENCODING_HINT}"
    return unreadable


def _repeated_id(
    tables: Sequence[Table], read: Sequence[Rows], ids: Sequence[str], rows: Ints, query: str | None
) -> FormatError:
    seen: dict[str, int] = {}
    again = next(row for row, id_ in enumerate(ids) if seen.setdefault(id_, row) != row)
    pair = rows[[seen[ids[again]], again]]
    earlier, later = np.concatenate([each.places for each in read])[pair]
    owners = np.searchsorted(np.cumsum([len(each.places) for each in read]), pair, side="right")
    first, table = (tables[owner] for owner in owners)
    other = f"{first.unit} {earlier}" + ("" if first is table else f" of {first.name}")
    scope = f" in query {excerpt(query)}" if query else ", and no query column was found"
    return FormatError(
        f"{table.at(later, table.wanted.id or 'id')}: id {excerpt(ids[again])} is also on {other}{scope}; "
        "remove the repeat, or name the column that tells queries apart with query= (--query-column)"
    )
