"""Checks history and turns it into complete float matrices."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from async_topk._errors import ArgumentError
from async_topk._search.layout import Layout
from async_topk._types import Floats


def checked_matrices(history: Iterable[ArrayLike], layout: Layout) -> list[Floats]:
    """One matrix per query that has rows, with each missing cell at its attribute's `missing` value."""
    if isinstance(history, str | bytes) or not isinstance(history, Iterable) or hasattr(history, "columns"):
        raise ArgumentError(
            "history must be a sequence of 2-D arrays, one per query; read_history opens files and frames"
        )
    if isinstance(history, np.ndarray) and history.ndim == 2:
        history = [history]
    names = getattr(history, "names", layout.names)
    if tuple(names) != layout.names:
        raise ArgumentError(f"history was read for attributes {list(names)}, not {list(layout.names)}")
    matrices = [_checked_matrix(matrix, number, layout) for number, matrix in enumerate(history)]
    matrices = [matrix for matrix in matrices if len(matrix)]
    if not matrices:
        raise ArgumentError("history is empty: it needs at least one query with at least one row")
    return matrices


def contested(matrices: Sequence[Floats], k: int) -> list[Floats]:
    """The queries with more than k rows, if there are any.

    The others are answered perfectly by every setting, and would hide a low recall on the rest.
    """
    return [matrix for matrix in matrices if len(matrix) > k] or list(matrices)


def _checked_matrix(given: ArrayLike, number: int, layout: Layout) -> Floats:
    labels = list(getattr(given, "columns", ()))
    try:
        if np.iscomplexobj(given):
            raise TypeError("it is complex")
        matrix = np.asarray(given, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"history[{number}] is not a rectangular array of numbers: {error}") from None
    if matrix.ndim != 2 or matrix.shape[1] != layout.width:
        raise ArgumentError(
            f"history[{number}] has shape {matrix.shape}, but must be 2-D and of width {layout.width}, "
            "one column per attribute"
        )
    if set(labels) == set(layout.names):
        matrix = matrix[:, [labels.index(name) for name in layout.names]]
    if np.isfinite(matrix).all():
        return np.ascontiguousarray(matrix)
    for row, column in np.argwhere(np.isinf(matrix))[:1]:
        raise ArgumentError(f"history[{number}] is infinite in row {row} of {layout.names[column]!r}")
    return np.ascontiguousarray(np.where(np.isnan(matrix), layout.missing, matrix))
