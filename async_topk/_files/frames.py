"""Data frames (pandas, Polars, Arrow, a dict of columns) and Parquet files."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from async_topk._errors import FormatError
from async_topk._files.columns import Header, Wanted
from async_topk._files.rows import Chunk, Chunks, Table, check_cells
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

    used = [at for at in (*found.columns, found.query, found.id) if at is not None]
    if not all(hasattr(column(at), "__len__") for at in used) or len({len(column(at)) for at in used}) > 1:
        raise FormatError(f"the columns of {name} must be sequences of one length")
    rows = len(column(used[0]))
    check_cells(name, rows, len(found.columns))
    queries, ids = (None if at is None else _texts(column(at)) for at in (found.query, found.id))
    chunk = Chunk(range(rows), queries, ids, [_values(column(at)) for at in found.columns])

    def chunks(decimal: str | None) -> Chunks:
        yield chunk

    return Table(name, wanted, chunks, "row")


def parquet_table(file: TextFile, wanted: Wanted) -> Table:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise FormatError(f"{file.name} is Parquet, which needs: pip install 'async-topk[parquet]'") from None
    try:
        with file.binary() as stream, pyarrow.parquet.ParquetFile(stream) as parquet:
            check_cells(file.name, parquet.metadata.num_rows, len(wanted.columns))
            names = parquet.schema_arrow.names
            found = Header(names, file.name).locate(wanted)
            used = {names[at] for at in (*found.columns, found.query, found.id) if at is not None}
            frame = parquet.read(columns=sorted(used), use_threads=False)
    except pyarrow.ArrowException as error:
        raise FormatError(f"{file.name} is a damaged Parquet file: {error}") from None
    return frame_table(frame, wanted, file.name)


def _values(column: Any) -> Sequence[str] | Floats:
    if not isinstance(column, list | tuple):
        array = np.asarray(column)
        if array.ndim == 1 and array.dtype.kind in "biuf" and not np.ma.is_masked(column):
            return array.astype(np.float64, copy=False)
    return _texts(column)


def _texts(column: Any) -> list[str]:
    convert = next((name for name in ("to_pylist", "to_list", "tolist") if hasattr(column, name)), None)
    cells = getattr(column, convert)() if convert else column
    return [cell if isinstance(cell, str) else _text(cell) for cell in cells]


def _text(cell: object) -> str:
    text = cell.decode(errors="surrogateescape") if isinstance(cell, bytes) else str(cell)
    return "" if text in ("None", "nan", "<NA>", "NaT") else text
