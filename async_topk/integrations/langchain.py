"""A document compressor for LangChain. Needs the `langchain` extra."""

from collections.abc import Iterable, Sequence
from typing import Any, Unpack

from langchain_core.documents import BaseDocumentCompressor, Document
from pydantic import PrivateAttr

from async_topk._attribute import Attribute
from async_topk._blocking import BlockingClient
from async_topk.integrations._documents import Document as Candidate
from async_topk.integrations._documents import Ranking, Reranker, RerankOptions


class TopKCompressor(BaseDocumentCompressor):
    """Returns copies of the best documents, each with its `relevance_score` in its metadata.

    The retriever's score is the `score` in a document's metadata. Without one, the documents' order serves.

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

    @property
    def client(self) -> BlockingClient:
        """The client, which has the bill and can be closed."""
        return self._reranker.client

    def compress_documents(
        self, documents: Sequence[Document], query: str, callbacks: Any = None
    ) -> list[Document]:
        return _best(documents, self._reranker.rank(query, _candidates(documents)))

    async def acompress_documents(
        self, documents: Sequence[Document], query: str, callbacks: Any = None
    ) -> list[Document]:
        return _best(documents, await self._reranker.rank_async(query, _candidates(documents)))


def _candidates(documents: Sequence[Document]) -> list[Candidate]:
    return [
        Candidate(each.id, each.page_content, each.metadata.get("score"), each.metadata) for each in documents
    ]


def _best(documents: Sequence[Document], ranking: Ranking) -> list[Document]:
    return [
        documents[place].model_copy(
            update={"metadata": documents[place].metadata | {"relevance_score": score}}
        )
        for place, score in ranking
    ]
