"""JSON Lines and SVMlight: formats in which each row names its own columns."""

import json
import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby, islice
from operator import itemgetter
from typing import Any

from async_topk._checks import excerpt, folded, listing
from async_topk._errors import FormatError
from async_topk._files.columns import ID_NAMES, LABEL, QUERY_NAMES, Header, Positions, Wanted
from async_topk._files.rows import Chunk, Chunks, Table, rows_per_chunk
from async_topk._files.text import ENCODING_HINT, TextFile, is_fence, undecoded

Record = dict[str, Any]
Records = Iterator[tuple[int, Record]]

_SVMLIGHT_LINE = re.compile(r"[+-]?[\d.]+(?:e[+-]?\d+)?(\s+[^\s:,;]+:[^\s:,;]+)*\s*(?:#|$)")


class _Fraction(str):
    """This is a JSON number, whose point is a decimal one whatever the file's text cells use."""


class _Constant(str):
    """This is a bare NaN or Infinity in JSON, which is not the text of that spelling."""


# Numbers stay text, so that the id 1.10 is kept as written.
_decode, _decode_marked = (
    json.JSONDecoder(parse_float=kind, parse_int=str, parse_constant=_Constant, strict=False).decode
    for kind in (str, _Fraction)
)
_log = logging.getLogger("async_topk")
_FEATURE_NUMBER = re.compile(r"(?:f|feat|feature)?[ _]?0*(\d+)", re.IGNORECASE)
_DOCUMENT_ID = re.compile(r"\b(?:doc_?)?id\s*[=:]\s*(\S+)", re.IGNORECASE)
_COMMENT_ID, _LABEL = " id", " label"  # No feature's name has a space.


def content_lines(text: Iterable[str]) -> Iterator[tuple[int, str]]:
    for number, raw in enumerate(text, 1):
        line = raw.strip().lstrip("\ufeff")
        if line and not (line[0] in "#/`" and (line.startswith(("#", "//")) or is_fence(line))):
            yield number, line


def first_line(file: TextFile) -> str:
    with file.open() as text:
        return next((line for _, line in content_lines(text)), "")


def is_json(first: str) -> bool:
    """Whether a file that starts with this line holds JSON objects."""
    return re.match(r'\{\s*("|\}|$)|\[\s*(\{|\]|$)', first) is not None


def is_svmlight(file: TextFile) -> bool:
    """A row whose features are all 0 is a bare label, so the first row with more decides."""
    with file.open() as text:
        matches = (_SVMLIGHT_LINE.match(line) for _, line in content_lines(text))
        return next((match is not None for match in matches if not match or match[1]), False)


def json_table(file: TextFile, wanted: Wanted, lines: int = 0) -> Table:
    items = _parsed(file.read(), file, 1, None) if first_line(file).startswith("[") else None

    def chunks(decimal: str | None, as_written: frozenset[int]) -> Chunks:
        if items is None:
            return _json_chunks(file, _line_records(file, decimal), wanted, decimal, as_written)
        listed = _parsed(file.read(), file, 1, decimal) if decimal == "," else items
        return _json_chunks(file, enumerate(listed, 1), wanted, decimal, as_written)

    if items is None:
        return Table(file.name, wanted, chunks, lines, typed=True)
    return Table(file.name, wanted, chunks, len(items), "item", typed=True)


def _parsed(text: str, file: TextFile, line: int, decimal: str | None) -> Any:
    try:
        return _decode_marked(text) if decimal == "," else _decode(text)
    except json.JSONDecodeError as error:
        where = f"{file.name}, line {line + error.lineno - 1}, column {error.colno}"
        advice = f"{cause}; {ENCODING_HINT}" if (cause := undecoded(text)) else "each row must be one object"
        raise FormatError(f"{where}: not valid JSON ({error.msg}); {advice}") from None
    except RecursionError:
        raise FormatError(f"{file.name}, line {line}: the JSON is nested too deeply") from None


def _line_records(file: TextFile, decimal: str | None) -> Records:
    with file.open() as text:
        for number, line in content_lines(text):
            yield number, _parsed(line, file, number, decimal)


def _json_chunks(
    file: TextFile, records: Records, wanted: Wanted, decimal: str | None, as_written: frozenset[int]
) -> Chunks:
    known: dict[tuple[str, ...], Positions] = {}
    while part := list(islice(records, rows_per_chunk(len(wanted.columns)))):
        picked: list[list[Any]] = [[] for _ in range(2 + len(wanted.numeric))]
        for keys, run in groupby(part, lambda pair: tuple(pair[1]) if isinstance(pair[1], dict) else None):
            places, objects = zip(*run, strict=True)
            if keys is None:
                raise FormatError(
                    f"{file.name}, line {places[0]}: {excerpt(objects[0])} is not a JSON object"
                )
            if keys not in known:
                known[keys] = Header(keys, f"{file.name}, line {places[0]}").locate_present(wanted)
            found = known[keys]
            for cells, at in zip(picked, (found.query, found.id, *found.columns), strict=True):
                cells += [""] * len(objects) if at is None or at < 0 else map(itemgetter(keys[at]), objects)
        for column, cells in enumerate(picked[2:]):
            if column in as_written:
                # Python's own writer puts NaN where a frame has no category.
                cells[:] = ["" if type(cell) is _Constant else cell for cell in cells]
            elif decimal == ",":
                cells[:] = [cell.replace(".", ",") if type(cell) is _Fraction else cell for cell in cells]
        queries, ids, *columns = map(_as_text, picked)
        yield Chunk([place for place, _ in part], queries, ids, columns)
    # A key may be left out of some rows, but one that no row has is a mistake.
    every_key = Header(dict.fromkeys(key for keys in known for key in keys), file.name)
    if known and (lacking := [name for name in wanted.needed if not every_key.count([name])]):
        raise every_key.lacks(lacking, wanted.needed)


def _as_text(cells: Sequence[Any]) -> Sequence[str]:
    return [cell if type(cell) is str else _text(cell) for cell in cells]


def _text(cell: object) -> str:
    return "" if cell is None else str(cell)


def svmlight_table(file: TextFile, wanted: Wanted, lines: int) -> Table:
    reader = _Svmlight(file, wanted)
    return Table(
        file.name,
        wanted,
        reader.chunks,
        lines,
        ids_are_comments=not wanted.id,
        ignores=frozenset({"decimal"}),
    )


class _Svmlight:
    """Reads an SVMlight file, whose lines hold a label, `feature:value` pairs and perhaps a comment."""

    def __init__(self, file: TextFile, wanted: Wanted) -> None:
        self._file, self._wanted = file, wanted
        self._query = "qid" if wanted.query in (None, *QUERY_NAMES) else str(wanted.query)
        usual_id = wanted.id is None or folded(wanted.id) in map(folded, ID_NAMES)
        self._bare_comments = usual_id
        self._id = _DOCUMENT_ID if usual_id else re.compile(rf"\b{re.escape(str(wanted.id))}\s*[=:]\s*(\S+)")
        self._extras = {name: _LABEL if name == LABEL else _feature(name) for name in wanted.extras}
        self._others = {"qid", self._query, _COMMENT_ID, _LABEL, *self._extras.values()}

    def chunks(self, decimal: str | None, as_written: frozenset[int]) -> Chunks:
        if decimal is None:
            return  # The format has only decimal points.
        features, by_position = self._features()
        unseen = {key for name, key in self._extras.items() if name in self._wanted.chosen}
        for places, records in self._blocks():
            keys = set().union(*records) if by_position or unseen else set()
            unseen -= keys
            if by_position and (extra := keys - self._others - set(features)):
                raise self._unmatched({*features, *extra})
            # The format leaves zeros out, so an absent feature is 0 and not missing.
            columns = [[record.get(feature, "0") for record in records] for feature in features]
            queries, ids, *extras = (
                [record.get(key, "") for record in records]
                for key in (self._query, _COMMENT_ID, *self._extras.values())
            )
            yield Chunk(places, queries, ids, columns + extras)
        if unseen:
            raise FormatError(f"{self._file.name} has no feature {listing(unseen)}")

    def _blocks(self) -> Iterator[tuple[Sequence[int], Sequence[Record]]]:
        with self._file.open() as text:
            lines = content_lines(text)
            while block := list(islice(lines, rows_per_chunk(len(self._wanted.columns)))):
                yield [number for number, _ in block], [self._record(*line) for line in block]

    def _record(self, number: int, line: str) -> Record:
        body, _, comment = line.partition("#")
        words = body.replace(":", " ").split()
        record = dict(zip(words[1::2], words[2::2], strict=False))
        if not len(words) == 2 * len(record) + 1 == 2 * body.count(":") + 1:
            raise FormatError(
                f"{self._file.name}, line {number}: expected a label and then distinct feature:value pairs, "
                f"not {excerpt(line)}"
            )
        record[_LABEL] = words[0]
        if comment:
            if named := self._id.search(comment):
                record[_COMMENT_ID] = named[1]
            elif self._bare_comments:
                record[_COMMENT_ID] = comment.strip()
        return record

    def _features(self) -> tuple[list[str], bool]:
        """Finds each attribute's feature by name, by the number in names such as `f12`, or else by position.

        It also says whether the positions were all that it had to go by.
        """
        names = self._wanted.columns
        # A position never overrules a number or a column that was given.
        fixed = {at: _feature(name) for at, name in enumerate(names) if self._is_fixed(name)}
        orders = [[str(first + at) for at in range(len(names))] for first in (0, 1)]
        orders = [order for order in orders if all(order[at] == feature for at, feature in fixed.items())]
        keys: set[str] = set()
        for _, records in self._blocks():
            keys.update(*records)
            named = [name if name in keys else _feature(name) for name in names]
            if keys.issuperset(named):
                return named, False
            for order in orders:
                if len(fixed) < len(names) and keys - self._others == set(order):
                    return order, True
        seen = keys - self._others
        if all(feature in keys or feature.isdecimal() for feature in named):
            features, certain = named, self._may_be_absent(named, seen)
        else:
            features = next((order for order in orders if order[-1] in seen and seen <= set(order)), [])
            certain = bool(features) and (features[0] == "1" or "0" in seen)
        if not certain:
            raise self._unmatched(seen)
        never = (name for name, feature in zip(names, features, strict=True) if feature not in keys)
        _log.warning("%s never lists feature %s, which is read as 0", self._file.name, listing(never))
        return features, False

    def _is_fixed(self, name: str) -> bool:
        return name in self._wanted.chosen or _FEATURE_NUMBER.fullmatch(name) is not None

    def _may_be_absent(self, features: Sequence[str], seen: set[str]) -> bool:
        """Whether a feature that is never listed is all zeros, and not counted from another first number."""
        numbers = [int(key) for key in seen if key.isdecimal()]
        pairs = zip(self._wanted.columns, features, strict=True)
        guessed = [int(key) for name, key in pairs if key.isdecimal() and name not in self._wanted.chosen]
        return bool(numbers and seen & set(features)) and (
            seen <= set(features) or all(min(numbers) <= number <= max(numbers) for number in guessed)
        )

    def _unmatched(self, features: set[str]) -> FormatError:
        names = self._wanted.columns
        ordered = sorted(features, key=lambda feature: (len(feature), feature))
        return FormatError(
            f"{self._file.name} has {len(features)} features ({listing(ordered, 5)}), which do not match the "
            f"{len(names)} attributes ({listing(names, 5)}); give each attribute's feature number, as in "
            f"columns={{{names[0]!r}: 1}} (--column {names[0]}=1)"
        )


def _feature(name: str) -> str:
    return match[1] if (match := _FEATURE_NUMBER.fullmatch(name)) else name
