"""JSON Lines and SVMlight: formats in which each row names its own columns."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby, islice
from operator import itemgetter
from typing import Any

from async_topk._checks import excerpt, listing
from async_topk._errors import FormatError
from async_topk._files.columns import Header, Positions, Wanted
from async_topk._files.rows import Chunk, Chunks, Table, rows_per_chunk
from async_topk._files.text import ENCODING_HINT, TextFile, is_fence, undecoded

Record = dict[str, Any]
Records = Iterator[tuple[int, Record]]

SVMLIGHT_LINE = re.compile(r"[+-]?[\d.]+(e[+-]?\d+)?(\s+[^\s:,;]+:[^\s:,;]+)+\s*(#|$)")

# Numbers stay text, so that the id 1.10 is kept as written.
_decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False).decode
_FEATURE_NUMBER = re.compile(r"(?:f|feat|feature)?[ _]?0*(\d+)", re.IGNORECASE)
_DOCUMENT_ID = re.compile(r"\b(?:doc_?)?id\s*[=:]\s*(\S+)", re.IGNORECASE)
_COMMENT_ID = " id"  # No feature's name has a space.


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


def json_table(file: TextFile, wanted: Wanted, *, array: bool) -> Table:
    records = _array_records if array else _line_records
    return Table(
        file.name, wanted, lambda _: _json_chunks(file, records, wanted), "item" if array else "line"
    )


def _parsed(text: str, file: TextFile, line: int) -> Any:
    try:
        return _decode(text)
    except json.JSONDecodeError as error:
        where = f"{file.name}, line {line + error.lineno - 1}, column {error.colno}"
        advice = f"{cause}; {ENCODING_HINT}" if (cause := undecoded(text)) else "each row must be one object"
        raise FormatError(f"{where}: not valid JSON ({error.msg}); {advice}") from None
    except RecursionError:
        raise FormatError(f"{file.name}, line {line}: the JSON is nested too deeply") from None


def _line_records(file: TextFile) -> Records:
    with file.open() as text:
        for number, line in content_lines(text):
            yield number, _parsed(line, file, number)


def _array_records(file: TextFile) -> Records:
    return enumerate(_parsed(file.read(), file, 1), 1)


def _json_chunks(file: TextFile, read: Callable[[TextFile], Records], wanted: Wanted) -> Chunks:
    known: dict[tuple[str, ...], Positions] = {}
    records = read(file)
    while part := list(islice(records, rows_per_chunk(len(wanted.columns)))):
        picked: list[list[Any]] = [[] for _ in range(2 + len(wanted.columns))]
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
        queries, ids, *columns = map(_as_text, picked)
        yield Chunk([place for place, _ in part], queries, ids, columns)
    # A key may be left out of some rows, but one that no row has is a mistake.
    every_key = Header(dict.fromkeys(key for keys in known for key in keys), file.name)
    named = (*wanted.columns, *filter(None, (wanted.query, wanted.id)))
    if known and (lacking := [name for name in named if not every_key.count([name])]):
        raise every_key.lacks(lacking, named)


def _as_text(cells: Sequence[Any]) -> Sequence[str]:
    return [cell if type(cell) is str else "" if cell is None else str(cell) for cell in cells]


def svmlight_table(file: TextFile, wanted: Wanted) -> Table:
    return Table(file.name, wanted, lambda _: _svmlight_chunks(file, wanted), ids_are_comments=True)


def _svmlight_records(file: TextFile) -> Records:
    with file.open() as text:
        for number, line in content_lines(text):
            body, _, comment = line.partition("#")
            words = body.replace(":", " ").split()
            record = dict(zip(words[1::2], words[2::2], strict=False))
            if not len(words) == 2 * len(record) + 1 == 2 * body.count(":") + 1:
                raise FormatError(
                    f"{file.name}, line {number}: expected a label and then distinct feature:value pairs, "
                    f"not {excerpt(line)}"
                )
            if comment:
                named = _DOCUMENT_ID.search(comment)
                record[_COMMENT_ID] = named[1] if named else comment.strip()
            yield number, record


def _svmlight_chunks(file: TextFile, wanted: Wanted) -> Chunks:
    features, by_position = _svmlight_features(file, wanted.columns)
    allowed = {*features, "qid", _COMMENT_ID}
    records = _svmlight_records(file)
    while part := list(islice(records, rows_per_chunk(len(features)))):
        places, objects = zip(*part, strict=True)
        if by_position and (extra := set().union(*objects) - allowed):
            raise _unmatched(file, wanted.columns, {*features, *extra})
        # The format leaves zeros out, so an absent feature is 0 and not missing.
        columns = [[record.get(feature, "0") for record in objects] for feature in features]
        queries, ids = ([record.get(key, "") for record in objects] for key in ("qid", _COMMENT_ID))
        yield Chunk(places, queries, ids, columns)


def _svmlight_features(file: TextFile, names: tuple[str, ...]) -> tuple[list[str], bool]:
    """Each attribute's feature: by name, by the number in names such as `f12`, or else by position."""
    numbered = [match[1] if (match := _FEATURE_NUMBER.fullmatch(name)) else name for name in names]
    seen: set[str] = set()
    records = _svmlight_records(file)
    while part := list(islice(records, 1024)):
        seen.update(*(record for _, record in part))
        seen -= {"qid", _COMMENT_ID}
        for features in (list(names), numbered):
            if seen.issuperset(features):
                return features, False
        for first in (1, 0):
            features = [str(number) for number in range(first, first + len(names))]
            if seen == set(features):
                return features, True
    raise _unmatched(file, names, seen)


def _unmatched(file: TextFile, names: Sequence[str], features: set[str]) -> FormatError:
    ordered = sorted(features, key=lambda feature: (len(feature), feature))
    return FormatError(
        f"{file.name} has {len(features)} features ({listing(ordered, 5)}), which do not match the "
        f"{len(names)} attributes; give each attribute's feature number, as in columns={{{names[0]!r}: 1}} "
        f"(--column {names[0]}=1)"
    )
