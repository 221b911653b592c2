"""What the adapters that are pydantic models share."""

from typing import Any

from pydantic import BaseModel, PrivateAttr

from async_topk._blocking import BlockingClient
from async_topk._reranker import Reranker
from async_topk.integrations._documents import Adapter


class AdapterModel(BaseModel):
    """This base gives an adapter fields that can be read, set and changed in a copy, as in a stock reranker.

    Attributes:
        top_n: How many documents to return.
        min_score: No document that scores less is returned.
    """

    top_n: int
    min_score: float | None = None
    _reranker: Adapter = PrivateAttr()

    @property
    def reranker(self) -> Reranker:
        """The `Reranker`, which has the status and the bill."""
        return self._reranker.reranker

    @property
    def client(self) -> BlockingClient:
        """The client, which has the bill and can be closed."""
        return self.reranker._client

    def __setstate__(self, state: dict[Any, Any]) -> None:
        # Release 0.1 had no fields.
        fields = {"top_n": state["__pydantic_private__"]["_reranker"].reranker.k, "min_score": None}
        BaseModel.__setstate__(self, state | {"__dict__": fields | state["__dict__"]})

    def _changes(self) -> dict[str, Any]:
        return {"k": self.top_n, "min_score": self.min_score}
