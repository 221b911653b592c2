"""The public face of `Reranker`."""

import asyncio
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

from async_topk._blocking import BlockingClient
from async_topk._caches.base import Cache
from async_topk._checks import real_number, whole_number
from async_topk._errors import ArgumentError, TopKError
from async_topk._reranker.documents import Candidate, candidates_of, lasting_ids, listed, own_id
from async_topk._reranker.free_values import RETRIEVER, FreeValues, with_retriever
from async_topk._reranker.hits import Hits
from async_topk._reranker.scorers import attributes_of, gives_attributes, score_range
from async_topk._result import Bill, Result
from async_topk._scheduler.tuner import Tuner
from async_topk._search.strategy import Strategy, given_strategy
from async_topk._strategies.exhaustive import Exhaustive
from async_topk._tuning import SelfTuning, TuningStatus
from async_topk._types import Context, Id

# These are the defaults of `SelfTuning`.
_DEFAULT_K, _DEFAULT_RECALL = 10, 0.95


@dataclass(frozen=True)
class Question:
    """A question holds one call's arguments for the client, and turns its result into hits."""

    arguments: dict[str, Any]
    documents: Sequence[Any]
    warnings: Sequence[str]

    def hits(self, result: Result) -> Hits:
        if self.warnings:
            result = replace(result, warnings=(*self.warnings, *result.warnings))
        return Hits(result, self.arguments["ids"], self.documents)


class Reranker:
    """A reranker finds the best k documents for a question, and learns to score only those that could win.

        reranker = Reranker("cross-encoder/ms-marco-MiniLM-L6-v2", k=5)
        hits = reranker.rank(query, documents)

    Make one and keep it. Any thread or event loop may call it, also in a forked process. It closes with
    `close()`, as a `with` block ends, or at exit.

    Args:
        scorer: A cross-encoder's name or folder, which needs the `local` extra; an object with
            `predict(pairs)`; a plain or async function `(query, texts) -> scores`; a `RerankSource` or
            `JudgeSource`; attributes, which state prices, limits and smaller models; or a `BlockingClient`.
            With no stated price, a passage costs its length.
        folder: Where it keeps what it learns. Without one, it learns in memory.
        k: How many documents to return. The default is 10, or the k of `strategy`.
        recall: The mean share of the scorer's true top k to find. With 1, every answer is exact.
        max_rounds: As in `Adaptive.fit`.
        strategy: A strategy of your own, in place of `folder`, `recall` and `max_rounds`.
        cache: As in `Client`.
        version: Tells this scorer from others in a folder or a cache. Change it when a function's scores
            change. Attributes have versions of their own.
        background_allowance: As in `Client`.
    """

    def __init__(
        self,
        scorer: Any,
        folder: str | os.PathLike[str] | None = None,
        k: int | None = None,
        recall: float = _DEFAULT_RECALL,
        *,
        max_rounds: int | None = None,
        strategy: Strategy | Tuner | None = None,
        cache: Cache | None = None,
        version: str | None = None,
        background_allowance: float | None = None,
    ) -> None:
        if k is None:
            k = getattr(strategy, "k", None) or _DEFAULT_K
        self._k = whole_number("k", k)
        self._strategy: Strategy | Tuner | None = None
        if strategy is not None:
            if folder is not None or max_rounds is not None or recall != _DEFAULT_RECALL:
                raise ArgumentError(
                    "give either a strategy, or the folder, recall and max_rounds to tune one"
                )
            self._strategy = given_strategy(strategy)
        elif real_number("recall", recall, above=0, maximum=1) < 1:
            self._strategy = SelfTuning(folder, self._k, recall, max_rounds=max_rounds)

        self._has_own_attributes = gives_attributes(scorer)
        if self._has_own_attributes and version is not None:
            raise ArgumentError("the scorer has attributes, so give the version to those")
        settings: dict[str, Any] = {"cache": cache, "background_allowance": background_allowance}
        stated = {name: value for name, value in settings.items() if value is not None}
        if not isinstance(scorer, BlockingClient):
            declared = attributes_of(scorer, version)
            self._client = BlockingClient(with_retriever(declared, self._strategy), **stated)
        elif stated:
            raise ArgumentError(f"the scorer is a client, so give {' and '.join(stated)} to that client")
        else:
            declared, self._client = scorer._attributes, scorer
        self._declares_retriever = any(attribute.name == RETRIEVER for attribute in declared)
        self._free = [attribute for attribute in self._client._attributes if attribute._comes_with_query]

    @property
    def k(self) -> int:
        """How many documents a call returns, unless it asks for another number."""
        return self._k

    @property
    def bill(self) -> Bill:
        """The bill of every call so far in this process."""
        return self._client.bill

    def rank(
        self,
        query: str,
        documents: Iterable[Any],
        k: int | None = None,
        *,
        scores: Iterable[float | None] | None = None,
        min_score: float | None = None,
        budget: float | None = None,
        timeout: float | None = None,
        on_error: Literal["raise", "degrade"] = "raise",
        exact: bool = False,
        context: Context | None = None,
    ) -> Hits:
        """Returns the best documents, best first.

        Args:
            query: The question.
            documents: Strings, or dicts or objects with a `text`, `page_content`, `content` or `contents`.
                Give them in the retriever's order.
            k: How many to return, if not the reranker's own k.
            scores: The retriever's score for each document. Without them, the order serves.
            min_score: No document that scores less is returned.
            budget: As in `Client.top_k`.
            timeout: As in `Client.top_k`.
            on_error: As in `Client.top_k`.
            exact: Whether to score every document. Nothing is learned from such a call.
            context: Further entries for the sources' context, which holds the question as `query`.

        Raises:
            ArgumentError: An argument is not usable. Nothing was spent.
            QueryError: The scorer failed. Its `result` holds the bill.
        """
        limits = {"min_score": min_score, "budget": budget, "timeout": timeout, "on_error": on_error}
        question = self._read(query, documents, scores, exact, k=k, context=context, **limits)
        return question.hits(self._client.top_k(**question.arguments))

    async def arank(
        self,
        query: str,
        documents: Iterable[Any],
        k: int | None = None,
        *,
        scores: Iterable[float | None] | None = None,
        min_score: float | None = None,
        budget: float | None = None,
        timeout: float | None = None,
        on_error: Literal["raise", "degrade"] = "raise",
        exact: bool = False,
        context: Context | None = None,
    ) -> Hits:
        """Does what `rank` does, for a caller that awaits. Cancelling it stops the spending."""
        limits = {"min_score": min_score, "budget": budget, "timeout": timeout, "on_error": on_error}
        question = self._read(query, documents, scores, exact, k=k, context=context, **limits)
        return question.hits(await self._client._top_k_async(**question.arguments))

    def wait(self) -> None:
        """Blocks until background reads have ended, and the fit that is under way, if any, is in use.

        A batch job calls it between queries, which would otherwise outrun the fit. A web service need not.
        """
        self._client.wait()
        if isinstance(self._strategy, SelfTuning):
            self._strategy.wait()

    def status(self) -> TuningStatus:
        """What it has learned and saved. See `SelfTuning.status`."""
        if not isinstance(self._strategy, SelfTuning):
            raise TopKError("this reranker does not tune itself, so it has no status; see its bill")
        return self._strategy.status()

    def close(self) -> None:
        """Closes the connections. Calls that still run raise `TopKError`."""
        self._client.close()

    def __enter__(self) -> Self:
        self._client.__enter__()
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    async def __aenter__(self) -> Self:
        return await asyncio.to_thread(self.__enter__)

    async def __aexit__(self, *exception: object) -> None:
        await asyncio.to_thread(self.close)

    def __repr__(self) -> str:
        return f"Reranker(k={self._k}, strategy={self._strategy!r})"

    @property
    def _score_range(self) -> tuple[float, float] | None:
        """The lowest and the highest score that a document can have, if that is known."""
        if self._client._options["score"] is not None:
            return None
        return score_range(self._client._attributes)

    def _read(self, query: str, documents: Any, scores: Any, exact: bool, **options: Any) -> Question:
        documents = listed("documents", documents)
        candidates = candidates_of(documents, scores, [attribute.name for attribute in self._free])
        if exact:
            options["strategy"] = Exhaustive()
        return self._question(query, documents, candidates, self._ids(candidates), **options)

    def _ids(self, candidates: Sequence[Candidate]) -> Sequence[Id]:
        """Positions, unless a source may read the documents' own ids, or a cache may key its values by id."""
        cached = self._client._options["cache"] is not None
        if self._has_own_attributes and (cached or any(own_id(each) is not None for each in candidates)):
            return lasting_ids(candidates)
        return range(len(candidates))

    def _question(
        self,
        query: str,
        documents: Sequence[Any],
        candidates: Sequence[Candidate],
        ids: Sequence[Id],
        **options: Any,
    ) -> Question:
        """`options` are arguments of `Client.top_k`. Those that are None keep their defaults."""
        if not isinstance(query, str):
            raise ArgumentError(f"the query must be a string, not {type(query).__name__}")
        stated = {name: value for name, value in options.items() if value is not None}
        for name in ("context", "weights"):
            if not isinstance(stated.setdefault(name, {}), Mapping):
                raise ArgumentError(f"{name} must be a dict, not {type(stated[name]).__name__}")
        free = FreeValues(self._free, candidates, stated["weights"])
        arguments = {
            "k": self._k,
            "strategy": self._strategy,
            **stated,
            "ids": ids,
            "texts": [candidate.text for candidate in candidates],
            "known": free.known,
            "context": {**stated["context"], "query": query},
        }
        return Question(arguments, documents, free.warnings)
