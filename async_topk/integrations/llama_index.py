"""A node postprocessor for LlamaIndex. Needs the `llama-index` extra."""

from collections.abc import Iterable
from typing import Unpack

from llama_index.core.postprocessor.types import BaseNodePostprocessor
from llama_index.core.schema import MetadataMode, NodeWithScore, QueryBundle
from pydantic import PrivateAttr

from async_topk._attribute import Attribute
from async_topk._blocking import BlockingClient
from async_topk._errors import ArgumentError
from async_topk.integrations._documents import Document as Candidate
from async_topk.integrations._documents import Ranking, Reranker, RerankOptions


class TopKPostprocessor(BaseNodePostprocessor):
    """Returns the best nodes with their new scores. A node's text is the one that an embedding would see.

    Args:
        attributes: The attributes, or a `BlockingClient` for a cache, a model or other settings.
        top_n: How many to return. The default is the strategy's k, or 10.
        options: Those of `RerankOptions`.
    """

    _reranker: Reranker = PrivateAttr()

    def __init__(
        self,
        attributes: Iterable[Attribute] | BlockingClient,
        top_n: int | None = None,
        **options: Unpack[RerankOptions],
    ) -> None:
        super().__init__()
        self._reranker = Reranker(attributes, top_n, **options)

    @classmethod
    def class_name(cls) -> str:
        return "TopKPostprocessor"

    @property
    def client(self) -> BlockingClient:
        """The client, which has the bill and can be closed."""
        return self._reranker.client

    def _postprocess_nodes(
        self, nodes: list[NodeWithScore], query_bundle: QueryBundle | None = None
    ) -> list[NodeWithScore]:
        return _best(nodes, self._reranker.rank(*_query(nodes, query_bundle)))

    async def _apostprocess_nodes(
        self, nodes: list[NodeWithScore], query_bundle: QueryBundle | None = None
    ) -> list[NodeWithScore]:
        return _best(nodes, await self._reranker.rank_async(*_query(nodes, query_bundle)))


def _query(nodes: list[NodeWithScore], bundle: QueryBundle | None) -> tuple[str, list[Candidate]]:
    if bundle is None:
        raise ArgumentError("reranking needs the query: give query_str or query_bundle")
    return bundle.query_str, [
        Candidate(each.node_id, each.node.get_content(MetadataMode.EMBED), each.score, each.metadata)
        for each in nodes
    ]


def _best(nodes: list[NodeWithScore], ranking: Ranking) -> list[NodeWithScore]:
    return [NodeWithScore(node=nodes[place].node, score=score) for place, score in ranking]
