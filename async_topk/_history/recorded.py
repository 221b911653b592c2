"""The client's own history file: JSON Lines, with one whole query on each line.

A line stands alone, with its format, version and attribute names, and is valid JSON only once it is
complete. So writers share no header, and the line that a killed writer tore is known for what it is.

Version 2 adds a query's `weights`, `tokens` and `units`, and version 3 adds its `passages`, which are numbers
that hold no word, and values that are a model's categories, as text. A line is written in the oldest version
that can hold it, and one file may mix versions.
"""

import json
import logging
import os
import re
import secrets
import sys
import tempfile
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from io import FileIO
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from async_topk._categories import is_digest, number_of, values_of
from async_topk._checks import listing
from async_topk._errors import ArgumentError, FormatError
from async_topk._files.columns import Header, Wanted
from async_topk._files.rows import check_cells
from async_topk._files.text import FilePath, TextFile
from async_topk._history.history import Query
from async_topk._passages import Passages
from async_topk._types import Floats, Id

FORMAT = "async-topk-history"
VERSION = 3

_OPENING = f'{{"format":"{FORMAT}"'
_MARKER = re.compile(rf'\{{.*?"format"\s*:\s*"{FORMAT}"')
_HEAD_BYTES = 1 << 18
# A power cut can leave zero bytes where a write had not reached the disk.
_PADDING = " \t\r\n\0\ufeff"
_appending = threading.Lock()
_log = logging.getLogger("async_topk")


def is_recorded(lines: Iterable[str]) -> bool:
    """True too if the lines hold nothing but the first few characters of torn records."""
    for line in lines:
        if not _OPENING.startswith(text := line.strip(_PADDING)):
            return _MARKER.match(text) is not None
    return True


def check_recordable(path: FilePath, names: Sequence[str]) -> None:
    """Raises `ArgumentError` unless `append_query` can add queries of these attributes. Changes nothing."""
    with _explained(path) as file_name:
        if os.path.exists(file_name):
            with FileIO(file_name, "r+") as file:
                _check_head(file, file_name, names)
        else:
            tempfile.TemporaryFile(dir=os.path.dirname(os.path.realpath(file_name))).close()


def append_query(
    path: FilePath,
    ids: Sequence[Id],
    names: Sequence[str],
    values: ArrayLike,
    *,
    name: str | None = None,
    weights: Mapping[str, float] | None = None,
    tokens: Mapping[str, ArrayLike] | None = None,
    units: Mapping[str, float] | None = None,
    passages: Passages | None = None,
) -> None:
    """Adds one fully read query. `values` has a row per id, with NaN where the service had no value.

    The other arguments are the fields of `Query`. Without a `name`, the query is named after the time.
    """
    if not len(ids):
        return
    line = _line(name, ids, names, values, weights, tokens, units, passages)
    with _explained(path) as file_name, _appending, FileIO(file_name, "a+") as file:
        if sys.platform != "win32":
            import fcntl

            fcntl.flock(file, fcntl.LOCK_EX)
        _check_head(file, file_name, names)
        size = file.seek(0, os.SEEK_END)
        if size:
            file.seek(size - 1)
            line = line if file.read(1) == b"\n" else b"\n" + line
        rest = memoryview(line)
        while rest:
            rest = rest[file.write(rest) :]


def read_recorded(files: Sequence[TextFile], wanted: Wanted, names: Sequence[str]) -> list[Query]:
    queries, rows = [], 0
    for file in files:
        for where, record in _records(file):
            queries.append(_query(record, wanted, names, where))
            rows += len(queries[-1].ids)
            check_cells(file.name, rows, len(names))
    if not queries:
        raise FormatError(f"{files[0].name} is empty: it holds no complete query")
    return queries


def _records(file: TextFile) -> Iterator[tuple[str, Any]]:
    torn = []
    with file.open() as text:
        for number, raw in enumerate(text, 1):
            where = f"{file.name}, line {number}"
            if not (line := raw.strip(_PADDING)):
                continue
            try:
                yield where, json.loads(line)
            except (ValueError, RecursionError) as error:
                if not is_recorded([line]) or getattr(error, "msg", "") == "Extra data":
                    raise FormatError(f"{where} is not one recorded query: {error}") from None
                torn.append(number)
    if torn:
        _log.warning("%s: left out the half-written queries on lines %s", file.name, listing(torn))


def _line(
    query_name: str | None,
    ids: Sequence[Id],
    names: Sequence[str],
    values: ArrayLike,
    weights: Mapping[str, float] | None,
    tokens: Mapping[str, ArrayLike] | None,
    units: Mapping[str, float] | None,
    passages: Passages | None,
) -> bytes:
    try:
        matrix = _matrix(values, len(ids), len(names))
        rows = _encoded(matrix)
        counts = [
            f"{_compact(name)}:{_encoded(_matrix(counts, len(ids), 2))}"
            for name, counts in (tokens or {}).items()
        ]
        own = {key: _numbers(given) for key, given in (("weights", weights), ("units", units)) if given}
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"the query cannot be recorded: {error}") from None
    version = 1
    tail = ""
    if own or counts:
        version = 2
    if is_digest(matrix).any():
        version = 3
    if counts:
        tail += f',"tokens":{{{",".join(counts)}}}'
    if passages is not None:
        if len(passages) != len(ids):
            raise ArgumentError(
                f"the query cannot be recorded: it has {len(passages)} texts for {len(ids)} ids"
            )
        version = 3
        tail += f',"passages":{_compact(passages.to_json())}'
    head = {
        "format": FORMAT,
        "version": version,
        "query": query_name or f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%S}Z-{secrets.token_hex(4)}",
        "names": list(names),
        "ids": [id_ if isinstance(id_, str) else int(id_) for id_ in ids],
    }
    return f'{_compact(head | own)[:-1]},"values":{rows}{tail}}}\n'.encode()


def _encoded(matrix: Floats) -> str:
    # In blocks, since the encoder holds the interpreter lock and an event loop is waiting for it.
    blocks = (_encoded_rows(matrix[start : start + 512]) for start in range(0, len(matrix), 512))
    return f"[{','.join(blocks)}]"


def _encoded_rows(block: Floats) -> str:
    """A category is written as its text, and a missing value as null."""
    cells = np.array(values_of(block), object)
    cells[np.isnan(block)] = None
    return _compact(cells.tolist())[1:-1]


def _compact(value: object) -> str:
    return json.dumps(value, separators=(",", ":"))


def _matrix(values: ArrayLike, rows: int, width: int) -> Floats:
    matrix = np.asarray(values, dtype=np.float64)
    if matrix.shape != (rows, width) or np.isinf(matrix).any():
        raise ValueError(f"it needs {rows} rows of {width} finite or missing numbers")
    return matrix


def _numbers(given: Mapping[str, float]) -> dict[str, float]:
    numbers = {name: float(number) for name, number in given.items()}
    if not np.isfinite(list(numbers.values())).all():
        raise ValueError("its weights and units must be finite")
    return numbers


def _query(record: Any, wanted: Wanted, names: Sequence[str], where: str) -> Query:
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise FormatError(f"{where} is not a recorded query, though the lines above it are")
    _check_version(record.get("version"), where)
    try:
        name, ids = str(record["query"]), tuple(map(str, record["ids"]))
        stored = list(map(str, record["names"]))
        rows = record["values"]
        if record["version"] >= 3 and any(str in map(type, row) for row in rows):
            rows = [list(map(number_of, row)) for row in rows]
        values = _matrix(rows, len(ids), len(stored))
        own: dict[str, Any] = {key: _numbers(record.get(key, {})) for key in ("weights", "units")}
        own["tokens"] = {key: _matrix(rows, len(ids), 2) for key, rows in record.get("tokens", {}).items()}
        passages = None
        if "passages" in record:
            passages = Passages.from_json(record["passages"], len(ids))
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError) as error:
        raise FormatError(f"{where}: the recorded query is damaged ({error!r})") from None
    if tuple(stored) != wanted.columns:
        found = Header(stored, where).locate(Wanted(wanted.columns, chosen=wanted.chosen)).columns
        values, stored = np.ascontiguousarray(values[:, found]), [stored[at] for at in found]
    renamed = {
        key: {new: given[old] for new, old in zip(names, stored, strict=True) if old in given} or None
        for key, given in own.items()
    }
    return Query(
        name,
        ids,
        values,
        weights=renamed["weights"],
        tokens=renamed["tokens"],
        units=renamed["units"],
        passages=passages,
    )


def _check_version(version: object, where: str) -> None:
    if isinstance(version, int) and version > VERSION:
        raise FormatError(f"{where} has history version {version}, from a newer release; upgrade async-topk")
    if version not in range(1, VERSION + 1):
        raise FormatError(f"{where}: the recorded query is damaged (its version is {version!r})")


def _check_head(file: FileIO, file_name: str, names: Sequence[str]) -> None:
    file.seek(0)
    head = file.read(_HEAD_BYTES).decode(errors="replace")
    if not is_recorded(head.split("\n")):
        raise FormatError(f"cannot record to {file_name}: it holds something other than recorded queries")
    if version := re.search(r'"version":\s*(\d+),', head):
        _check_version(int(version[1]), file_name)
    stored = _first_names(head)
    if stored is not None and set(stored) != set(names):
        raise FormatError(
            f"cannot record to {file_name}: its queries have the attributes {listing(stored)}, "
            f"not {listing(names)}; record to a new file"
        )


def _first_names(head: str) -> list[str] | None:
    """The attributes' names in the first line that holds them whole."""
    for start in re.finditer(r'"names":\s*(?=\[)', head):
        try:
            return list(map(str, json.JSONDecoder().raw_decode(head, start.end())[0]))
        except ValueError:
            continue  # The line is torn.
    return None


@contextmanager
def _explained(path: FilePath) -> Iterator[str]:
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"record must be the path of a file, not {path!r}")
    file_name = os.path.expanduser(path)
    if not file_name or (os.path.exists(file_name) and not os.path.isfile(file_name)):
        raise ArgumentError(f"cannot record to {file_name!r}: it is not an ordinary file")
    try:
        yield file_name
    except OSError as error:
        raise ArgumentError(f"cannot record to {file_name}: {error.strerror or error}") from error
