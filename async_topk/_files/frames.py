"""Data frames (pandas, Polars, Arrow, a dict of columns) and Parquet files."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from async_topk._categories import category_number
from async_topk._errors import FormatError
from async_topk._files.columns import Header, Positions, Wanted
from async_topk._files.rows import Chunk, Chunks, Table, absent, check_cells
from async_topk._files.text import TextFile
from async_topk._types import Floats


def is_frame(source: object) -> bool:
    return isinstance(source, Mapping) or hasattr(source, "columns")


def frame_table(frame: Any, wanted: Wanted, name: str = "the data frame") -> Table:
    levels = [level for level in getattr(getattr(frame, "index", None), "names", ()) if level is not None]
    labels = list(frame if isinstance(frame, Mapping) else getattr(frame, "column_names", frame.columns))
    levels = [level for level in levels if level not in labels]
    found = Header(map(str, labels + levels), name).locate(wanted)

    def column(at: int) -> Any:
        return (
            frame[labels[at]] if at < len(labels) else frame.index.get_level_values(levels[at - len(labels)])
        )

    used = _used(found)
    if not all(hasattr(column(at), "__len__") for at in used) or len({len(column(at)) for at in used}) > 1:
        raise FormatError(f"the columns of {name} must be sequences of one length")
    rows = len(column(used[0]))
    check_cells(name, rows, len(wanted.columns))
    queries, ids = (None if at is None else texts_of(column(at)) for at in (found.query, found.id))
    columns = [_cells(column(at)) if at >= 0 else absent(rows) for at in found.columns]

    # A column of pandas' categories holds them even if they look like numbers.
    declared = {place for place in wanted.undecided if _is_categorical(column(found.columns[place]))}
    wanted = replace(wanted, categorical=wanted.categorical | declared)

    def chunks(decimal: str | None, as_written: frozenset[int]) -> Chunks:
        read: list[Sequence[str] | Floats] = []
        for place, cells in enumerate(columns):
            if isinstance(cells, np.ndarray):
                read.append(cells)
            elif place in as_written:
                read.append(np.array([category_number(cell) for cell in cells]))
            else:
                read.append(_written(cells, decimal))
        yield Chunk(range(rows), queries, ids, read)

    has_text = any(
        isinstance(cell, str | bytes) for each in columns if isinstance(each, list) for cell in each
    )
    ignores = frozenset({"encoding"} if has_text else {"encoding", "decimal"})
    return Table(name, wanted, chunks, rows, "row", ignores=ignores, typed=True)


def parquet_frame(file: TextFile, wanted: Wanted) -> Any:
    """Reads only the wanted columns."""
    with _parquet(file) as parquet:
        check_cells(file.name, parquet.metadata.num_rows, len(wanted.columns))
        names = parquet.schema_arrow.names
        used = {names[at] for at in _used(Header(names, file.name).locate(wanted))}
        return parquet.read(columns=sorted(used), use_threads=False)


def parquet_rows(file: TextFile, wanted: Wanted) -> Iterator[tuple[str, ...]]:
    """Yields the wanted cells of each row as text. It holds only a batch of rows at a time."""
    with _parquet(file) as parquet:
        header = parquet.schema_arrow.names
        names = [header[at] for at in Header(header, file.name).locate(wanted).columns]
        for batch in parquet.iter_batches(columns=sorted(set(names)), use_threads=False):
            yield from zip(*(texts_of(batch[name]) for name in names), strict=True)


def parquet_header(file: TextFile) -> Header:
    with _parquet(file) as parquet:
        return Header(parquet.schema_arrow.names, file.name)


@contextmanager
def _parquet(file: TextFile) -> Iterator[Any]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise FormatError(f"{file.name} is Parquet, which needs: pip install 'async-topk[parquet]'") from None
    try:
        with file.binary() as stream, pyarrow.parquet.ParquetFile(stream) as parquet:
            yield parquet
    except pyarrow.ArrowException as error:
        raise FormatError(f"{file.name} is a damaged Parquet file: {error}") from None


def _used(found: Positions) -> list[int]:
    return [at for at in (*found.columns, found.query, found.id) if at is not None and at >= 0]


def _is_categorical(column: Any) -> bool:
    return str(getattr(column, "dtype", "")) == "category"


def _cells(column: Any) -> list[Any] | Floats:
    if not isinstance(column, list | tuple):
        array = np.asarray(column)
        if array.ndim == 1 and array.dtype.kind in "biuf" and not np.ma.is_masked(column):
            return array.astype(np.float64, copy=False)
    return _listed(column)


def _written(cells: list[Any], decimal: str | None) -> list[str]:
    """Numbers among text are written with the decimal mark that the text is read with."""
    mark = decimal or "."
    return [
        _text(cell) if isinstance(cell, str | bytes) else _text(cell).replace(".", mark) for cell in cells
    ]


def _listed(column: Any) -> list[Any]:
    convert = next((name for name in ("to_pylist", "to_list", "tolist") if hasattr(column, name)), None)
    return list(getattr(column, convert)() if convert else column)


def texts_of(column: Any) -> list[str]:
    return [cell if isinstance(cell, str) else _text(cell) for cell in _listed(column)]


def _text(cell: object) -> str:
    text = cell.decode(errors="surrogateescape") if isinstance(cell, bytes) else str(cell)
    return "" if text in ("None", "nan", "<NA>", "NaT") else text
