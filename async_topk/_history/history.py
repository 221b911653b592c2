"""What `read_history` returns."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, overload

import numpy as np

from async_topk._errors import FormatError
from async_topk._types import Floats

MAX_CELLS = 100_000_000
MAX_BYTES = 4 << 30


class Query(NamedTuple):
    name: str
    ids: tuple[str, ...]
    values: Floats


class History(Sequence[Floats]):
    """One matrix per query, with a row per id and a column per attribute. A slice is a `History` too."""

    def __init__(self, names: Iterable[str], queries: Iterable[Query], undecoded: str | None = None) -> None:
        self.names = tuple(names)
        self._queries = tuple(queries)
        # The numbers of a file in an unknown code page are certain, so only its labels are refused.
        self._undecoded = undecoded

    @property
    def queries(self) -> tuple[str, ...]:
        """Each query's name, as written."""
        return tuple(query.name for query in self._labelled())

    @property
    def ids(self) -> tuple[tuple[str, ...], ...]:
        """Each query's ids, as written."""
        return tuple(query.ids for query in self._labelled())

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

    def _filled(self, missing: Sequence[float]) -> "History":
        """Puts each attribute's `missing` value in place of NaN."""
        for matrix in self:
            np.copyto(matrix, missing, where=np.isnan(matrix))
        return self

    def _labelled(self) -> tuple[Query, ...]:
        if self._undecoded:
            raise FormatError(self._undecoded)
        return self._queries


def check_cells(name: str, rows: int, width: int) -> None:
    if rows * width > MAX_CELLS:
        raise FormatError(
            f"{name} is too large: the limit is {MAX_CELLS:,} cells (rows times attributes); "
            "a sample of whole queries fits as well"
        )
