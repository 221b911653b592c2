"""Opens a collection's file, and finds the columns that it has under any of their usual names."""

import csv
import os
from collections.abc import Iterator, Sequence
from itertools import islice

from async_topk._files.columns import Header
from async_topk._files.frames import parquet_header
from async_topk._files.text import FilePath, TextFile

# A file is streamed, so it may be of any size. A pipe has to be held in memory, to be read twice.
_MAX_FILE_BYTES = 1 << 60
_MAX_PIPE_BYTES = 1 << 30
# This is as far as the reader of tables looks for a header.
_LINES_ABOVE_HEADER = 200


def open_collection(path: FilePath, encoding: str | None) -> TextFile:
    if os.path.isfile(os.path.expanduser(path)):
        return TextFile(path, max_bytes=_MAX_FILE_BYTES, encoding=encoding)
    return TextFile(path, max_bytes=_MAX_PIPE_BYTES, encoding=encoding)


def first_present(header: Header, names: Sequence[str]) -> str | None:
    """Returns the header's own spelling of the first of `names` that it has."""
    for name in names:
        if (position := header.find(name)) is not None:
            return header.cells[position]
    return None


def find_header(file: TextFile, *columns: Sequence[str]) -> Header | None:
    """Returns the table's header, if it has one of the usual names of each of the `columns`."""
    for header in _possible_headers(file):
        if all(header.count(names) for names in columns):
            return header
    return None


def _possible_headers(file: TextFile) -> Iterator[Header]:
    if file.is_parquet:
        yield parquet_header(file)
        return
    with file.open() as text:
        lines = list(islice(text, _LINES_ABOVE_HEADER))
    for number, line in enumerate(lines, 1):
        # A passage in a file of tabs may well hold the words "id" and "text", between spaces or commas.
        for separator in "\t" if "\t" in line else ",;| ":
            try:
                cells = next(
                    csv.reader([line.removeprefix("# ")], delimiter=separator, skipinitialspace=True)
                )
            except csv.Error:
                continue
            yield Header(cells, f"{file.name}, line {number}")
