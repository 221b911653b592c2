"""The step that every adapter shares: from a retriever's documents to a query, and back."""

import hashlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypedDict, Unpack

from async_topk._attribute import Attribute, checked_attributes
from async_topk._blocking import BlockingClient
from async_topk._checks import suggestion, whole_number
from async_topk._errors import ArgumentError
from async_topk._result import Result
from async_topk._search.strategy import Strategy, given_strategy
from async_topk._types import Context, Id

_RETRIEVER = "retriever"


class RerankOptions(TypedDict, total=False):
    """The keyword arguments that every adapter takes.

    Attributes:
        strategy: As in `Client.top_k`.
        context: Entries for every query's context, to which the question is added as `query`.
        weights: As in `Client.top_k`.
        budget: As in `Client.top_k`.
        timeout: As in `Client.top_k`.
        on_error: As in `Client.top_k`.
        on_result: A function that is called with each query's `Result`, which has its bill and warnings.
    """

    strategy: Strategy | None
    context: Context | None
    weights: Mapping[str, float] | None
    budget: float | None
    timeout: float | None
    on_error: str
    on_result: Callable[[Result], object] | None


class Document(NamedTuple):
    id: Id | None
    text: str
    score: float | None
    metadata: Mapping[str, Any]


Ranking = list[tuple[int, float]]


class Reranker:
    """A ranking holds the position and the score of each winner, best first."""

    def __init__(
        self,
        attributes: Iterable[Attribute] | BlockingClient,
        k: int | None,
        **options: Unpack[RerankOptions],
    ) -> None:
        for name in options.keys() - RerankOptions.__annotations__.keys():
            raise ArgumentError(
                f"there is no option {name!r}; {suggestion(name, RerankOptions.__annotations__)}"
            )
        strategy = None if (given := options.get("strategy")) is None else given_strategy(given)
        self.k = whole_number("the number of winners", getattr(strategy, "k", None) or 10 if k is None else k)
        self._on_result = options.pop("on_result", None)
        self._options: dict[str, Any] = dict(options)
        if not isinstance(attributes, BlockingClient):
            attributes = BlockingClient(_with_retriever(checked_attributes(attributes), strategy))
        self.client = attributes
        self._free = [each for each in self.client._attributes if each._comes_with_query]

    def rank(self, question: str, documents: Sequence[Document]) -> Ranking:
        return self.rank_many([(question, documents)])[0]

    def rank_many(self, queries: Sequence[tuple[str, Sequence[Document]]]) -> list[Ranking]:
        prepared = [self._query(*query) for query in queries]
        if len(prepared) == 1:
            results = [self.client.top_k(**prepared[0][0])]
        else:
            results = list(self.client.top_k_many(arguments for arguments, _ in prepared)) if prepared else []
        return [self._ranking(result, places) for result, (_, places) in zip(results, prepared, strict=True)]

    async def rank_async(self, question: str, documents: Sequence[Document]) -> Ranking:
        arguments, places = self._query(question, documents)
        return self._ranking(await self.client._top_k_async(**arguments), places)

    def _query(self, question: str, documents: Sequence[Document]) -> tuple[dict[str, Any], dict[Id, int]]:
        places: dict[Id, int] = {}
        for place, id_ in enumerate(_ids(documents)):
            places.setdefault(id_, place)
        distinct = [documents[place] for place in places.values()]
        own = {
            "ids": list(places),
            "k": self.k,
            "texts": [document.text for document in distinct],
            "known": {each.name: self._values(each, distinct) for each in self._free},
            "context": {**(self._options.get("context") or {}), "query": question},
        }
        return self._options | own, places

    def _values(self, attribute: Attribute, documents: Sequence[Document]) -> list[Any]:
        name = attribute.name
        if any(name in document.metadata for document in documents):
            values = [document.metadata.get(name) for document in documents]
        elif documents and name != _RETRIEVER and len(self._free) > 1:
            raise ArgumentError(
                f"attribute {name!r} has no source, and no document has metadata of that name"
            )
        else:
            values = [document.score for document in documents]
            if None in values and attribute.weight != 0:
                raise ArgumentError(
                    f"attribute {name!r} counts towards the score, but a document has no score"
                )
            if None in values:
                return [-math.log(rank) for rank in range(1, len(values) + 1)]
        return [math.nan if value is None else value for value in values]

    def _ranking(self, result: Result, places: Mapping[Id, int]) -> Ranking:
        if self._on_result is not None:
            self._on_result(result)
        return [(places[item.id], item.score) for item in result.items]


def _with_retriever(attributes: Sequence[Attribute], strategy: Strategy | None) -> Sequence[Attribute]:
    """Adds the retriever's score as a predictor, unless it is there or the strategy was fitted without it."""
    fitted = strategy and strategy._fitted_for()
    names = [each.name for each in attributes]
    if _RETRIEVER in names or any(each._comes_with_query for each in attributes):
        return attributes
    if fitted and fitted.names != (_RETRIEVER, *names):
        return attributes
    return [Attribute(_RETRIEVER, weight=0, cost=0), *attributes]


def _ids(documents: Sequence[Document]) -> list[Id]:
    """Their own if each names one text, and else digests of the texts. Positions would mislead a cache."""
    texts = {document.id: document.text for document in documents}
    own = [each.id for each in documents if each.id is not None and texts[each.id] == each.text]
    if len(own) == len(documents):
        return own
    return [hashlib.sha256(each.text.encode("utf-8", "surrogatepass")).hexdigest()[:24] for each in documents]
