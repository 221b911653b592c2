"""Reads the categories in history, and checks them against those that the score takes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from async_topk._categories import CategoryError, category_number, is_digest, is_missing, texts_in, value_of
from async_topk._checks import excerpt
from async_topk._errors import ArgumentError
from async_topk._search.layout import Layout
from async_topk._types import Floats

# A strategy guesses a column's median, which is seldom rarer than this many other categories.
_COMMONEST = 256


def as_numbers(table: Any, layout: Layout) -> Floats:
    """An array or a data frame as floats, with NaN for pandas' missing values and digests for categories."""
    if isinstance(table, np.ndarray) and table.dtype.kind in "biuf":
        return np.asarray(table, np.float64)
    if layout.scorer.categories:
        cells = np.frompyfunc(category_number, 1, 1)(np.asarray(table, object))
        return np.asarray(cells, np.float64)
    try:
        return np.asarray(table, np.float64)
    except TypeError:
        cells = np.asarray(table, object)
        return np.where(np.vectorize(is_missing, [bool])(cells), np.nan, cells).astype(np.float64)


def commonest_texts(matrices: Sequence[Floats], rows: Sequence[Sequence[float | None]]) -> tuple[str, ...]:
    """The commonest categories in history that are text, and all those in `rows`."""
    digests = np.concatenate([matrix[is_digest(matrix)] for matrix in matrices])
    distinct, counts = np.unique(digests, return_counts=True)
    commonest = distinct[np.argsort(-counts, kind="stable")[:_COMMONEST]]
    return tuple(texts_in(np.append(commonest, np.array(rows, np.float64))))


def check_categories(matrix: Floats, layout: Layout, where: str) -> None:
    """Refuses text where the score takes a number, and a code where it takes a name."""
    categories = layout.scorer.categories
    for column, own in categories.items():
        values = [value_of(number) for number in np.unique(matrix[:, column]).tolist()]
        try:
            own.encode(values)
        except CategoryError as error:
            if isinstance(value := values[error.row], float) and is_digest(np.array(value)):
                cause = "were read by another process; pass on the History itself, and not its matrices"
                raise ArgumentError(f"{where}: the categories of {layout.names[column]!r} {cause}") from None
            raise ArgumentError(f"{where}: a value of {layout.names[column]!r} {error}") from None
    misplaced = is_digest(matrix) & ~layout.categorical
    if misplaced.any():
        row, column = np.argwhere(misplaced)[0].tolist()
        raise ArgumentError(
            f"{where} has {excerpt(value_of(matrix[row, column]))} in row {row} of {layout.names[column]!r}, "
            "which the score takes as a number and not as a category"
        )
