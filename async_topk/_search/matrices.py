"""Checks history, and turns it into matrices with the weights and the prices that each query had."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from async_topk._errors import ArgumentError
from async_topk._history.history import History, Query
from async_topk._passages import Passages
from async_topk._search.categories import as_numbers, check_categories
from async_topk._search.layout import Layout
from async_topk._search.pricing import ASSUMED_TOKENS
from async_topk._types import Floats

# Each past query's question and the texts of its rows, or None for a query that had none.
GivenPassages = Iterable[tuple[str, Iterable[str]] | None]


class PastQuery(NamedTuple):
    """A past query is a checked matrix, with a layout that has the query's own weights and mean prices.

    `record` has its labels, tokens and passages, if any.
    """

    values: Floats
    layout: Layout
    record: Query


def past_queries(
    history: Iterable[ArrayLike],
    layout: Layout,
    weights: object = None,
    passages: GivenPassages | None = None,
) -> tuple[list[PastQuery], Layout]:
    """The queries that have rows, and the layout to plan with, which has their mean prices.

    `weights` is a sample of them, or one mapping, to deal to the queries in place of those recorded.
    """
    matrices = _every_matrix(history, layout)
    if isinstance(history, History):
        records = list(history._queries)
    else:
        records = [Query(str(number), (), matrix) for number, matrix in enumerate(matrices)]
    if passages is not None:
        records = _with_passages(records, passages)
    matrices = [matrix for matrix in matrices if len(matrix)]
    records = [record for record in records if len(record.values)]
    sample: Sequence[object]
    if weights is None:
        sample = [record.weights if layout.scorer.linear else None for record in records]
    elif isinstance(weights, Mapping | str) or not isinstance(weights, Iterable):
        sample = [weights]
    elif not (sample := list(weights)):
        raise ArgumentError("weights is empty: give at least one mapping from attribute names to numbers")
    choices = [layout.with_weights(each) for each in sample]
    # A long sample may be in order, so it is dealt from end to end.
    step = max(len(choices) / len(records), 1)
    layouts = [choices[int(number * step) % len(choices)] for number in range(len(records))]
    if layout.prices.by_token.any() or any(record.units for record in records):
        usage = _usage(records, layout)
        prices = [layout.prices.expecting(each[:, :2], each[:, 2]) for each in (*usage, usage.mean(axis=0))]
        *layouts, layout = (
            own.replacing(prices=p) for own, p in zip([*layouts, layout], prices, strict=True)
        )
    return [PastQuery(*parts) for parts in zip(matrices, layouts, records, strict=True)], layout


def _with_passages(records: Sequence[Query], given: GivenPassages) -> list[Query]:
    pairs = list(given) if isinstance(given, Iterable) else []
    if len(pairs) != len(records):
        raise ArgumentError(
            f"passages must hold a pair of a question and its texts for each of the {len(records)} queries"
        )
    completed = list(records)
    for number, (record, pair) in enumerate(zip(records, pairs, strict=True)):
        if pair is not None and (rows := len(record.values)):
            completed[number] = record._replace(passages=_checked_passages(pair, number, rows))
    return completed


def _checked_passages(pair: object, number: int, rows: int) -> Passages:
    match pair:
        case (str(question), Iterable() as given) if not isinstance(given, str | Mapping):
            texts = list(given)
        case _:
            raise ArgumentError(f"passages[{number}] must be a pair of a question and a list of texts")
    if len(texts) != rows or not all(isinstance(text, str) for text in texts):
        raise ArgumentError(f"passages[{number}] must have one string for each of the query's {rows} rows")
    return Passages.of(question, texts)


def _usage(records: Sequence[Query], layout: Layout) -> Floats:
    """For each query and column: a row's mean input and output tokens, and a request's mean units."""
    usage = np.full((len(records), layout.width, 3), np.nan)
    for record, own in zip(records, usage, strict=True):
        for column, name in enumerate(layout.names):
            at = list(layout.group_of[column])
            if record.tokens and name in record.tokens:
                own[at, :2] = record.tokens[name].mean(axis=0)
            if record.units and name in record.units:
                own[at, 2] = record.units[name]
    counts = np.count_nonzero(~np.isnan(usage), axis=0)
    for column in np.flatnonzero(layout.prices.by_token & (counts[:, 0] == 0)).tolist():
        logging.getLogger("async_topk").warning(
            "history has no token counts for attribute %r, so %g tokens a candidate are assumed",
            layout.names[column],
            ASSUMED_TOKENS[0],
        )
    typical = np.where(counts, np.nansum(usage, axis=0) / np.maximum(counts, 1), (*ASSUMED_TOKENS, 1.0))
    return np.where(np.isnan(usage), typical, usage)


def checked_matrices(history: Iterable[ArrayLike], layout: Layout) -> list[Floats]:
    """One matrix per query that has rows, with each missing cell at its attribute's `missing` value."""
    return [matrix for matrix in _every_matrix(history, layout) if len(matrix)]


def _every_matrix(history: Iterable[ArrayLike], layout: Layout) -> list[Floats]:
    if isinstance(history, str | bytes) or not isinstance(history, Iterable) or hasattr(history, "columns"):
        raise ArgumentError(
            "history must be a sequence of 2-D arrays, one per query; read_history opens files and frames"
        )
    if isinstance(history, np.ndarray) and history.ndim == 2:
        history = [history]
    names = getattr(history, "names", layout.names)
    if tuple(names) != layout.names:
        raise ArgumentError(f"history was read for attributes {list(names)}, not {list(layout.names)}")
    if isinstance(history, History) and np.isnan(layout.missing).any():
        history = history._with_gaps()
    matrices = [_checked_matrix(matrix, number, layout) for number, matrix in enumerate(history)]
    if not any(map(len, matrices)):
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
        matrix = as_numbers(given, layout)
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"history[{number}] is not a rectangular array of numbers: {error}") from None
    if matrix.ndim != 2 or matrix.shape[1] != layout.width:
        raise ArgumentError(
            f"history[{number}] has shape {matrix.shape}, but must be 2-D and of width {layout.width}, "
            "one column per attribute"
        )
    if set(labels) == set(layout.names):
        matrix = matrix[:, [labels.index(name) for name in layout.names]]
    check_categories(matrix, layout, f"history[{number}]")
    if np.isfinite(matrix).all():
        return np.ascontiguousarray(matrix)
    if np.isinf(matrix).any():
        row, column = np.argwhere(np.isinf(matrix))[0]
        raise ArgumentError(f"history[{number}] is infinite in row {row} of {layout.names[column]!r}")
    return np.ascontiguousarray(np.where(np.isnan(matrix), layout.missing, matrix))
