"""Reads columns of text, such as ids, with the readers that history uses."""

from collections.abc import Iterator, Sequence
from typing import cast

from async_topk._errors import FormatError
from async_topk._files.columns import Wanted
from async_topk._files.delimited import data_rows, find_dialect
from async_topk._files.keyed import first_line, is_json, json_table
from async_topk._files.text import TextFile, undecoded


def read_labels(file: TextFile, wanted: Wanted, *, hint: str) -> Iterator[tuple[int, Sequence[str]]]:
    """Each row's line number and wanted cells. `hint` says what to do about an unknown code page."""
    for line, cells in _rows(file, wanted):
        if cause := undecoded("".join(cells)):
            raise FormatError(f"{file.name}, line {line}: {cause}; {hint}")
        yield line, cells


def _rows(file: TextFile, wanted: Wanted) -> Iterator[tuple[int, Sequence[str]]]:
    if is_json(first := first_line(file)):
        for chunk in json_table(file, wanted, array=first.startswith("[")).chunks(None):
            columns = cast(Sequence[Sequence[str]], chunk.columns)
            yield from zip(map(int, chunk.places), zip(*columns, strict=True), strict=True)
    else:
        dialect = find_dialect(file, wanted.columns)
        positions = dialect.header.locate(wanted).columns
        yield from ((line, [row[at] for at in positions]) for line, row in data_rows(file, dialect))
