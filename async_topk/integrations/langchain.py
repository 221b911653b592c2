"""A document compressor for LangChain. Needs the `langchain` extra."""

from collections.abc import Sequence
from typing import Any, Unpack

from langchain_core.documents import BaseDocumentCompressor, Document

from async_topk._reranker import Hits
from async_topk._reranker.documents import Candidate
from async_topk.integrations._documents import Adapter, RerankOptions, Retrieval
from async_topk.integrations._fields import AdapterModel


class TopKCompressor(AdapterModel, BaseDocumentCompressor):
    """This compressor returns copies of the best documents, each with its `relevance_score` in its metadata.

    The retriever's score is the number under `score` in a document's metadata. Without one, the documents'
    order serves.

    Args:
        attributes: Any scorer that `Reranker` takes: a model, a function, a source, attributes or a client.
        top_n: How many to return. The default is the strategy's k, or 10.
        options: Those of `RerankOptions`.
    """

    def __init__(self, attributes: Any, top_n: int | None = None, **options: Unpack[RerankOptions]) -> None:
        adapter = Adapter(attributes, top_n, options)
        super().__init__(top_n=adapter.reranker.k, min_score=options.get("min_score"))
        self._reranker = adapter

    def compress_documents(
        self, documents: Sequence[Document], query: str, callbacks: Any = None
    ) -> list[Document]:
        documents = list(documents)
        return _best(documents, self._reranker.rank(_retrieval(query, documents), **self._changes()))

    async def acompress_documents(
        self, documents: Sequence[Document], query: str, callbacks: Any = None
    ) -> list[Document]:
        documents = list(documents)
        return _best(documents, await self._reranker.arank(_retrieval(query, documents), **self._changes()))


def _retrieval(query: str, documents: Sequence[Document]) -> Retrieval:
    candidates = [
        Candidate(each.id, each.page_content, each.metadata.get("score"), each.metadata) for each in documents
    ]
    return Retrieval(query, candidates)


def _best(documents: Sequence[Document], hits: Hits) -> list[Document]:
    return [_scored(documents[hit.document], hit.score) for hit in hits]


def _scored(document: Document, score: float) -> Document:
    return document.model_copy(update={"metadata": document.metadata | {"relevance_score": score}})
