"""A transformer for PyTerrier. Needs the `pyterrier` extra."""

from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import pandas as pd
import pyterrier as pt

from async_topk._blocking import BlockingClient
from async_topk._checks import excerpt
from async_topk._errors import ArgumentError
from async_topk._reranker import Hits, Reranker
from async_topk._reranker.documents import Candidate
from async_topk.integrations._documents import QUERY_OPTIONS, Adapter, RerankOptions, Retrieval


class TopKReranker(pt.Transformer):  # type: ignore[misc]
    """This transformer keeps each query's best rows by their `text`, with a new `score` and `rank`.

    `k` and the options of a query, such as `min_score` and `budget`, are attributes that can be set.

    Args:
        attributes: Any scorer that `Reranker` takes: a model, a function, a source, attributes or a client.
        k: How many to return. The default is the strategy's k, or 10.
        options: Those of `RerankOptions`.
    """

    def __init__(self, attributes: Any, k: int | None = None, **options: Unpack[RerankOptions]) -> None:
        self._adopt(Adapter(attributes, k, options))
        # `pt.inspect` looks for each argument under its name with an underscore.
        self._attributes = attributes

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1 pickled the adapter alone.
        self._adopt(state["_reranker"])
        self._attributes = self.client
        self.__dict__.update(state)

    def __repr__(self) -> str:
        return f"TopKReranker(k={self.k})"

    @property
    def reranker(self) -> Reranker:
        """The `Reranker`, which has the status and the bill."""
        return self._reranker.reranker

    @property
    def client(self) -> BlockingClient:
        """The client, which has the bill and can be closed."""
        return self.reranker._client

    def transform(self, inp: pd.DataFrame) -> pd.DataFrame:
        groups = _groups(inp)
        retrievals = [_retrieval(group) for group in groups]
        return _best(inp, groups, self._reranker.rank_many(retrievals, k=self.k, **self._changes()))

    async def atransform(self, inp: pd.DataFrame) -> pd.DataFrame:
        """`transform` for a caller that awaits."""
        groups = _groups(inp)
        retrievals = [_retrieval(group) for group in groups]
        return _best(inp, groups, await self._reranker.arank_many(retrievals, k=self.k, **self._changes()))

    @property
    def _options(self) -> dict[str, Any]:
        return self._reranker.options | self._changes()

    def _adopt(self, adapter: Adapter) -> None:
        self._reranker = adapter
        self.k = adapter.reranker.k
        for name in QUERY_OPTIONS:
            setattr(self, name, adapter.options.get(name))

    def _changes(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in QUERY_OPTIONS}


def _groups(frame: pd.DataFrame) -> list[pd.DataFrame]:
    pt.validate.result_frame(frame, extra_columns=["query", "text"])
    if frame["qid"].isna().any():
        raise ArgumentError("a row has no qid, so its query is not known")
    return [group for _, group in frame.groupby("qid", sort=False, observed=True)]


def _retrieval(group: pd.DataFrame) -> Retrieval:
    """PyTerrier's scores rank the highest first, and its rows need not be in order."""
    rows = [{str(name): cell for name, cell in row.items()} for row in group.to_dict("records")]
    return Retrieval(rows[0]["query"], [_candidate(row) for row in rows], best_first=False)


def _candidate(row: Mapping[str, Any]) -> Candidate:
    if not isinstance(row["text"], str):
        raise ArgumentError(
            f"the text of docno {row['docno']!r} must be a string, not {excerpt(row['text'])}"
        )
    return Candidate(row["docno"], row["text"], row.get("score"), row)


def _best(frame: pd.DataFrame, groups: Sequence[pd.DataFrame], rankings: Sequence[Hits]) -> pd.DataFrame:
    parts = [
        group.iloc[[hit.document for hit in hits]].assign(
            score=[hit.score for hit in hits], rank=range(len(hits))
        )
        for group, hits in zip(groups, rankings, strict=True)
        if hits
    ]
    if not parts:
        return frame.iloc[:0].assign(score=0.0, rank=0)
    return pd.concat(parts, ignore_index=True)
