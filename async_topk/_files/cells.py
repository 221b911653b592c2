"""Reads columns of text, such as ids, with the readers that history uses."""

from collections.abc import Iterator, Sequence
from typing import cast

from async_topk._errors import FormatError
from async_topk._files.columns import Wanted
from async_topk._files.delimited import data_rows, find_dialect
from async_topk._files.frames import parquet_rows
from async_topk._files.keyed import first_line, is_json, json_table
from async_topk._files.text import TextFile, undecoded


def read_cells(file: TextFile, names: tuple[str, ...], *, hint: str) -> Iterator[tuple[str, Sequence[str]]]:
    """Each row's place, such as `line 3`, and cells. `hint` says what to do about an unknown code page."""
    for place, cells in _rows(file, Wanted(names, chosen=frozenset(names))):
        if cause := undecoded("".join(cells)):
            raise FormatError(f"{file.name}, {place}: {cause}; {hint}")
        yield place, cells


def _rows(file: TextFile, wanted: Wanted) -> Iterator[tuple[str, Sequence[str]]]:
    if file.is_parquet:
        yield from ((f"row {number}", row) for number, row in enumerate(parquet_rows(file, wanted)))
    elif is_json(first_line(file)):
        table = json_table(file, wanted)
        for chunk in table.chunks(None):
            rows = zip(*cast(Sequence[Sequence[str]], chunk.columns), strict=True)
            yield from ((f"{table.unit} {place}", row) for place, row in zip(chunk.places, rows, strict=True))
    else:
        dialect = find_dialect(file, wanted.columns)
        positions = dialect.header.locate(wanted).columns
        yield from ((f"line {line}", [row[at] for at in positions]) for line, row in data_rows(file, dialect))
