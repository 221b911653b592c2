"""What `read_history` returns."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, overload

import numpy as np

from async_topk._attribute import Attribute
from async_topk._categories import number_of, remember, texts_in
from async_topk._errors import FormatError
from async_topk._passages import Passages
from async_topk._types import Floats, Ints


class Query(NamedTuple):
    """This is the record of one past query. Released pickles know the class by this name.

    gaps: where `values` holds an attribute's `missing` value, as `np.nonzero` gives it.
    labels: each row's relevance, NaN where it was not judged.
    weights: those that the query gave for itself, by name.
    tokens: by attribute, each row's input and output tokens.
    units: by attribute, the mean units that a request was charged.
    passages: what its question and texts said, if it had texts.
    """

    name: str
    ids: tuple[str, ...]
    values: Floats
    gaps: tuple[Ints, ...] = ()
    labels: Floats | None = None
    weights: Mapping[str, float] | None = None
    tokens: Mapping[str, Floats] | None = None
    units: Mapping[str, float] | None = None
    passages: Passages | None = None


class History(Sequence[Floats]):
    """A history holds one matrix per query, with a row per candidate and a column per attribute.

    Queries come in the order of their first rows, and a slice is a `History` too. A missing value is its
    attribute's `missing`, or NaN for an attribute that states neither that nor a weight. A category that is
    text appears as a large number, which stands for that text alone.

    Attributes:
        names: The attributes' names, in the order of the columns.
    """

    def __init__(self, names: Iterable[str], queries: Iterable[Query], undecoded: str | None = None) -> None:
        self.names = tuple(names)
        self._queries = tuple(queries)
        # The numbers of a file in an unknown code page are certain, so only its names and ids are refused.
        self._undecoded = undecoded

    @property
    def queries(self) -> tuple[str, ...]:
        """Each query's name, as written."""
        return tuple(query.name for query in self._decoded())

    @property
    def ids(self) -> tuple[tuple[str, ...], ...]:
        """Each query's ids, as written."""
        return tuple(query.ids for query in self._decoded())

    @property
    def labels(self) -> tuple[Floats, ...] | None:
        """Each query's relevance labels, with NaN where there is none. None if the history has no labels."""
        if all(query.labels is None for query in self._queries):
            return None
        return tuple(
            np.full(len(query.values), np.nan) if query.labels is None else query.labels
            for query in self._queries
        )

    @overload
    def __getitem__(self, index: int) -> Floats: ...
    @overload
    def __getitem__(self, index: slice) -> "History": ...
    def __getitem__(self, index: int | slice) -> "Floats | History":
        if isinstance(index, slice):
            return History(self.names, self._queries[index], self._undecoded)
        return self._queries[index].values

    def __iter__(self) -> Iterator[Floats]:
        return (query.values for query in self._queries)

    def __len__(self) -> int:
        return len(self._queries)

    def __repr__(self) -> str:
        return f"<History: {len(self)} queries, {sum(map(len, self))} rows, {len(self.names)} attributes>"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"categories": {text for matrix in self for text in texts_in(matrix)}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        remember(state.pop("categories", ()))
        vars(self).update(state)

    def _filled(self, attributes: Sequence[Attribute]) -> "History":
        """Puts each attribute's `missing` value in place of NaN."""
        # An attribute with no weight is for a model, which takes NaN itself.
        missing = [
            number_of(a.missing) if a._states_missing or a.weight is not None else np.nan for a in attributes
        ]
        self._queries = tuple(
            query._replace(gaps=np.nonzero(np.isnan(query.values))) for query in self._queries
        )
        for query in self._queries:
            np.copyto(query.values, missing, where=np.isnan(query.values))
        return self

    def _with_gaps(self) -> "History":
        """A copy with NaN wherever the file had no value."""
        queries = [query._replace(values=query.values.copy()) for query in self._queries]
        for query in queries:
            query.values[query.gaps or slice(0)] = np.nan
        return History(self.names, queries, self._undecoded)

    def _decoded(self) -> tuple[Query, ...]:
        if self._undecoded:
            raise FormatError(self._undecoded)
        return self._queries
