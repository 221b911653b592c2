"""A node postprocessor for LlamaIndex. Needs the `llama-index` extra."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, Unpack

from llama_index.core.callbacks import CallbackManager, CBEventType, EventPayload
from llama_index.core.instrumentation import get_dispatcher  # type: ignore[attr-defined]
from llama_index.core.instrumentation.events.rerank import ReRankEndEvent, ReRankStartEvent
from llama_index.core.postprocessor.types import BaseNodePostprocessor
from llama_index.core.schema import MetadataMode, NodeWithScore, QueryBundle

from async_topk._errors import ArgumentError
from async_topk._reranker import Hits
from async_topk._reranker.documents import Candidate
from async_topk.integrations._documents import Adapter, RerankOptions, Retrieval
from async_topk.integrations._fields import AdapterModel

_dispatcher = get_dispatcher(__name__)


class TopKPostprocessor(AdapterModel, BaseNodePostprocessor):
    """This postprocessor returns the best nodes with new scores. It reads the text that an embedding sees.

    Args:
        attributes: Any scorer that `Reranker` takes: a model, a function, a source, attributes or a client.
        top_n: How many to return. The default is the strategy's k, or 10.
        callback_manager: Where its `RERANKING` events go. A query engine sets its own.
        options: Those of `RerankOptions`.
    """

    def __init__(
        self,
        attributes: Any,
        top_n: int | None = None,
        *,
        callback_manager: CallbackManager | None = None,
        **options: Unpack[RerankOptions],
    ) -> None:
        adapter = Adapter(attributes, top_n, options)
        super().__init__(top_n=adapter.reranker.k, min_score=options.get("min_score"))
        self._reranker = adapter
        if callback_manager is not None:
            self.callback_manager = callback_manager

    @classmethod
    def class_name(cls) -> str:
        return "TopKPostprocessor"

    def _postprocess_nodes(
        self, nodes: list[NodeWithScore], query_bundle: QueryBundle | None = None
    ) -> list[NodeWithScore]:
        retrieval = _retrieval(nodes, query_bundle)
        with self._announced(retrieval.query, nodes) as best:
            best += _best(nodes, self._reranker.rank(retrieval, **self._changes()))
        return best

    async def _apostprocess_nodes(
        self, nodes: list[NodeWithScore], query_bundle: QueryBundle | None = None
    ) -> list[NodeWithScore]:
        retrieval = _retrieval(nodes, query_bundle)
        with self._announced(retrieval.query, nodes) as best:
            best += _best(nodes, await self._reranker.arank(retrieval, **self._changes()))
        return best

    @contextmanager
    def _announced(self, query: str, nodes: list[NodeWithScore]) -> Iterator[list[NodeWithScore]]:
        """Yields the list to put the winners in. Some tracers hear callbacks, and others the dispatcher."""
        name = self.class_name()
        payload: dict[str, Any] = {
            EventPayload.NODES: nodes,
            EventPayload.MODEL_NAME: name,
            EventPayload.QUERY_STR: query,
            EventPayload.TOP_K: self.top_n,
        }
        best: list[NodeWithScore] = []
        _dispatcher.event(ReRankStartEvent(query=query, nodes=nodes, top_n=self.top_n, model_name=name))
        with self.callback_manager.event(CBEventType.RERANKING, payload=payload) as event:
            yield best
            event.on_end(payload={EventPayload.NODES: best})
        _dispatcher.event(ReRankEndEvent(nodes=best))


def _retrieval(nodes: list[NodeWithScore], bundle: QueryBundle | None) -> Retrieval:
    if bundle is None:
        raise ArgumentError("reranking needs the query: give query_str or query_bundle")
    candidates = [
        Candidate(each.node_id, each.node.get_content(MetadataMode.EMBED), each.score, each.metadata)
        for each in nodes
    ]
    return Retrieval(bundle.query_str, candidates)


def _best(nodes: list[NodeWithScore], hits: Hits) -> list[NodeWithScore]:
    return [NodeWithScore(node=nodes[hit.document].node, score=hit.score) for hit in hits]
