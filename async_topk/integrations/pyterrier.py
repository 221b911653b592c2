"""A transformer for PyTerrier. Needs the `pyterrier` extra."""

import asyncio
from collections.abc import Iterable, Sequence
from typing import Unpack

import pandas as pd
import pyterrier as pt

from async_topk._attribute import Attribute
from async_topk._blocking import BlockingClient
from async_topk.integrations._documents import Document as Candidate
from async_topk.integrations._documents import Ranking, Reranker, RerankOptions


class TopKReranker(pt.Transformer):  # type: ignore[misc]
    """Keeps each query's best rows, with their new `score` and `rank`. It reads the `text` column.

    Args:
        attributes: The attributes, or a `BlockingClient` for a cache, a model or other settings.
        k: How many to return. The default is the strategy's k, or 10.
        options: Those of `RerankOptions`.
    """

    def __init__(
        self,
        attributes: Iterable[Attribute] | BlockingClient,
        k: int | None = None,
        **options: Unpack[RerankOptions],
    ) -> None:
        self._reranker = Reranker(attributes, k, **options)

    def __repr__(self) -> str:
        return f"TopKReranker(k={self._reranker.k})"

    @property
    def client(self) -> BlockingClient:
        """The client, which has the bill and can be closed."""
        return self._reranker.client

    def transform(self, inp: pd.DataFrame) -> pd.DataFrame:
        groups = _groups(inp)
        return _best(inp, groups, self._reranker.rank_many([_query(group) for group in groups]))

    async def atransform(self, inp: pd.DataFrame) -> pd.DataFrame:
        """`transform` for a caller that awaits."""
        groups = _groups(inp)
        tasks = [asyncio.ensure_future(self._reranker.rank_async(*_query(group))) for group in groups]
        try:
            return _best(inp, groups, await asyncio.gather(*tasks))
        finally:
            # After an error, the other queries would go on spending.
            for task in tasks:
                task.cancel()


def _groups(frame: pd.DataFrame) -> list[pd.DataFrame]:
    pt.validate.result_frame(frame, extra_columns=["query", "text"])
    return [group for _, group in frame.groupby("qid", sort=False)]


def _query(group: pd.DataFrame) -> tuple[str, list[Candidate]]:
    rows = [{str(name): cell for name, cell in row.items()} for row in group.to_dict("records")]
    return rows[0]["query"], [Candidate(row["docno"], row["text"], row.get("score"), row) for row in rows]


def _best(frame: pd.DataFrame, groups: Sequence[pd.DataFrame], rankings: Sequence[Ranking]) -> pd.DataFrame:
    parts = [
        group.iloc[[place for place, _ in ranking]].assign(
            score=[score for _, score in ranking], rank=range(len(ranking))
        )
        for group, ranking in zip(groups, rankings, strict=True)
    ]
    return pd.concat(parts, ignore_index=True) if parts else frame.assign(score=0.0, rank=0)
