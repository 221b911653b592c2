"""The values that the server sells."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from async_topk._attribute import Attribute
from async_topk._errors import ArgumentError
from async_topk._types import Floats, Id, Ints

UNKNOWN_ROW = -1


class QueryValues:
    """This holds one query's matrix, and the id of each row."""

    def __init__(self, about: str, values: Any, ids: Iterable[Id] | None, names: Sequence[str]) -> None:
        if hasattr(values, "columns"):
            if absent := [name for name in names if name not in values.columns]:
                raise ArgumentError(f"{about} has no column named {absent[0]!r}")
            ids = getattr(values, "index", None) if ids is None else ids
            values = values[list(names)]
        self.values = _checked_matrix(about, values, len(names))
        self.ids: Sequence[Id] = range(len(self.values))
        self._rows: dict[Id, int] | None = None
        if ids is not None:
            self.ids = _checked_ids(about, ids, len(self.values))
            self._rows = {id_: row for row, id_ in enumerate(self.ids)}

    def rows(self, ids: Sequence[Id]) -> Ints:
        if self._rows is None:
            size = len(self.values)
            found = [id_ if type(id_) is int and 0 <= id_ < size else self._by_text(id_) for id_ in ids]
        else:
            known = self._rows
            found = [known[id_] if id_ in known else self._by_text(id_) for id_ in ids]
        return np.array(found, np.intp)

    def column(self, rows: Ints, column: int) -> Floats:
        if not len(self.values):
            return np.full(len(rows), np.nan)
        return np.where(rows == UNKNOWN_ROW, np.nan, self.values[rows, column])

    def _by_text(self, id_: Id) -> int:
        # Ids read from a file are text, so "7" finds the row of 7. "007" does not.
        other: Id = str(id_)
        if isinstance(id_, str):
            try:
                other = int(id_)
            except ValueError:
                return UNKNOWN_ROW
            if str(other) != id_:
                return UNKNOWN_ROW
        if self._rows is not None:
            return self._rows.get(other, UNKNOWN_ROW)
        return other if isinstance(other, int) and 0 <= other < len(self.values) else UNKNOWN_ROW


class Tables:
    """One table for every context, or one for each value of `context["query"]`."""

    def __init__(self, values: Any, ids: Any, names: Sequence[str]) -> None:
        self._only: QueryValues | None = None
        self._by_query: dict[str, QueryValues] = {}
        self.queries: list[Any] = []
        matrices = _matrices_by_query(values)
        if matrices is None:
            self._only = QueryValues("values", values, ids, names)
            return
        if not matrices:
            raise ArgumentError("values holds no query")
        self.queries = list(matrices)
        for (query, matrix), own_ids in zip(matrices.items(), _ids_by_query(ids, self.queries), strict=True):
            if str(query) in self._by_query:
                raise ArgumentError(f"query {str(query)!r} is repeated in values")
            self._by_query[str(query)] = QueryValues(f"values[{query!r}]", matrix, own_ids, names)

    def find(self, query: object) -> QueryValues:
        if self._only is not None:
            return self._only
        if query is None and len(self._by_query) == 1:
            query = self.queries[0]
        if str(query) not in self._by_query:
            raise ArgumentError(
                f'context["query"] must name one of the server\'s {len(self.queries)} queries, '
                f"such as {self.queries[0]!r}, not {query!r}"
            )
        return self._by_query[str(query)]


def generated_matrix(attributes: Sequence[Attribute], rows: int, seed: int) -> Floats:
    low, high = np.array([attribute.bounds or (0.0, 1.0) for attribute in attributes]).T
    return np.random.default_rng(seed).uniform(low, high, (rows, len(attributes)))


def _matrices_by_query(values: Any) -> Mapping[Any, Any] | None:
    if isinstance(values, Mapping):
        return values
    if isinstance(values, np.ndarray):
        return dict(enumerate(values)) if values.ndim == 3 else None
    if isinstance(values, Sequence) and len(values) and _is_matrix(values[0]):
        return dict(enumerate(values))
    return None


def _is_matrix(value: Any) -> bool:
    if hasattr(value, "ndim"):
        return bool(value.ndim == 2)
    return _is_list_of_lists(value)


def _is_list_of_lists(value: Any) -> bool:
    if not isinstance(value, Sequence | np.ndarray) or not len(value):
        return False
    return isinstance(value[0], Iterable) and not isinstance(value[0], str)


def _ids_by_query(ids: Any, queries: Sequence[Any]) -> Sequence[Any]:
    if isinstance(ids, Mapping):
        if absent := [query for query in queries if query not in ids]:
            raise ArgumentError(f"ids has no entry for query {absent[0]!r}")
        return [ids[query] for query in queries]
    if not _is_list_of_lists(ids):
        return [ids] * len(queries)
    if len(ids) != len(queries):
        raise ArgumentError(f"ids has {len(ids)} lists for {len(queries)} queries")
    return list(ids)


def _checked_matrix(about: str, values: Any, width: int) -> Floats:
    try:
        matrix = np.asarray(values, np.float64)
    except (TypeError, ValueError) as error:
        raise ArgumentError(f"{about} is not a rectangular array of numbers: {error}") from None
    if matrix.ndim != 2 or matrix.shape[1] != width:
        raise ArgumentError(f"{about} has shape {matrix.shape}, but needs {width} columns, one per attribute")
    if np.isinf(matrix).any():
        raise ArgumentError(f"{about} holds an infinity, which JSON cannot carry")
    return matrix


def _checked_ids(about: str, ids: Any, rows: int) -> list[Id]:
    if isinstance(ids, str | Mapping) or not isinstance(ids, Iterable):
        raise ArgumentError(f"the ids of {about} must be a list, not {type(ids).__name__}")
    listed: list[Id] = []
    for id_ in ids:
        if isinstance(id_, bool) or not isinstance(id_, str | Integral):
            raise ArgumentError(f"the ids of {about} must be strings or integers, not {id_!r}")
        listed.append(str(id_) if isinstance(id_, str) else int(id_))
    if len(listed) != rows:
        raise ArgumentError(f"{about} has {rows} rows but {len(listed)} ids")
    if len(set(listed)) < rows:
        raise ArgumentError(f"id {Counter(listed).most_common(1)[0][0]!r} is repeated in {about}")
    return listed
