"""Turns history that a user brings into the records that a tuning keeps."""

from collections.abc import Iterable

from numpy.typing import ArrayLike

from async_topk._history import History
from async_topk._history.history import Query as Record
from async_topk._scheduler.tuner import Setup
from async_topk._search.layout import Layout
from async_topk._search.matrices import past_queries


def records_of(history: Iterable[ArrayLike], setup: Setup) -> list[Record]:
    if isinstance(history, History):
        history = history._with_gaps()
    queries, _ = past_queries(history, Layout(*setup))
    records = []
    for query in queries:
        rows = len(query.values)
        ids = query.record.ids if len(query.record.ids) == rows else tuple(map(str, range(rows)))
        records.append(
            query.record._replace(ids=ids, values=query.record.values.copy(), gaps=(), labels=None)
        )
    return records
