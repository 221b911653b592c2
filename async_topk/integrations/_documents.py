"""The step that every adapter shares: from a retriever's documents to a `Reranker`'s query, and back."""

import asyncio
import logging
import math
import os
from collections.abc import AsyncIterator, Callable, Iterator, Mapping, Sequence
from contextlib import aclosing
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple, TypedDict

from async_topk import _reranker
from async_topk._attribute import Attribute
from async_topk._caches.base import Cache
from async_topk._checks import suggestion
from async_topk._errors import ArgumentError
from async_topk._reranker import Hits
from async_topk._reranker.documents import Candidate, lasting_ids, number, own_id
from async_topk._reranker.free_values import RETRIEVER, counts
from async_topk._reranker.reranker import Question
from async_topk._reranker.scorers import gives_attributes
from async_topk._result import Result
from async_topk._scheduler.many import in_order
from async_topk._scheduler.tuner import Tuner
from async_topk._search.strategy import Strategy
from async_topk._types import Context

# This is the default of `top_k_many`.
_QUERIES_AT_ONCE = 16
# From this many rising scores on, a search sees for itself that the lowest is the best.
_PLAINLY_RISING = 8
_SETTINGS = ("folder", "recall", "max_rounds", "strategy", "cache", "version", "background_allowance")
QUERY_OPTIONS = ("strategy", "min_score", "context", "weights", "budget", "timeout", "on_error")


class RerankOptions(TypedDict, total=False):
    """These are the keyword arguments that every adapter takes.

    An adapter tunes itself as a `Reranker` does. One that is given attributes or a client is exact, unless it
    has a `strategy`, a `folder` or a `recall`.

    Attributes:
        folder: As in `Reranker`.
        recall: As in `Reranker`.
        max_rounds: As in `Reranker`.
        strategy: As in `Reranker`.
        cache: As in `Reranker`.
        version: As in `Reranker`.
        background_allowance: As in `Reranker`.
        min_score: As in `Client.top_k`.
        context: Entries for every query's context, to which the question is added as `query`.
        weights: As in `Client.top_k`.
        budget: As in `Client.top_k`.
        timeout: As in `Client.top_k`.
        on_error: As in `Client.top_k`.
        on_result: A function that is called with each query's `Result`, which has its bill and warnings.
    """

    folder: str | os.PathLike[str] | None
    recall: float
    max_rounds: int | None
    strategy: Strategy | Tuner | None
    cache: Cache | None
    version: str | None
    background_allowance: float | None
    min_score: float | None
    context: Context | None
    weights: Mapping[str, float] | None
    budget: float | None
    timeout: float | None
    on_error: str
    on_result: Callable[[Result], object] | None


class Retrieval(NamedTuple):
    """A retrieval is a question with the documents that a retriever found for it.

    Attributes:
        best_first: Whether their order can be trusted, while their scores may be distances.
    """

    query: str
    candidates: Sequence[Candidate]
    best_first: bool = True


class Adapter:
    """An adapter calls a `Reranker` with its own options. A hit's `document` is a candidate's position.

    The `changes` of a call replace those options, since a framework may set an adapter's fields.
    """

    def __init__(self, scorer: Any, k: int | None, options: Mapping[str, Any]) -> None:
        if unknown := sorted(options.keys() - RerankOptions.__annotations__.keys()):
            hint = suggestion(unknown[0], RerankOptions.__annotations__)
            raise ArgumentError(f"there is no option {unknown[0]!r}; {hint}")
        settings = {name: options[name] for name in _SETTINGS if options.get(name) is not None}
        if gives_attributes(scorer) and settings.keys().isdisjoint(
            {"folder", "recall", "max_rounds", "strategy"}
        ):
            settings["recall"] = 1
        self.reranker = _reranker.Reranker(scorer, k=k, **settings)
        self.options = dict(options)
        self._found_in_metadata: set[str] = set()
        self._logged: set[str] = set()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "client" in state:  # Release 0.1 pickled the client and the options.
            options = state["_options"] | {"on_result": state["_on_result"]}
            state = vars(Adapter(state["client"], state["k"], options))
        vars(self).update(state)

    def rank(self, retrieval: Retrieval, **changes: Any) -> Hits:
        question = self._question(retrieval, changes)
        return self._hits(question, self.reranker._client.top_k(**question.arguments))

    async def arank(self, retrieval: Retrieval, **changes: Any) -> Hits:
        return await self._ask(self._question(retrieval, changes))

    def rank_many(self, retrievals: Sequence[Retrieval], **changes: Any) -> list[Hits]:
        """Checks every query before it spends, and lets each fit finish, which a batch would outrun."""
        if len(retrievals) <= 1:
            return [self.rank(retrieval, **changes) for retrieval in retrievals]
        questions = [self._question(retrieval, changes) for retrieval in retrievals]

        def paced() -> Iterator[dict[str, Any]]:
            for question in questions:
                self.reranker.wait()
                yield question.arguments

        with self.reranker._client.top_k_many(paced(), concurrency=self._concurrency()) as results:
            return [self._hits(question, result) for question, result in zip(questions, results, strict=True)]

    async def arank_many(self, retrievals: Sequence[Retrieval], **changes: Any) -> list[Hits]:
        if len(retrievals) <= 1:
            return [await self.arank(retrieval, **changes) for retrieval in retrievals]
        questions = [self._question(retrieval, changes) for retrieval in retrievals]

        async def paced() -> AsyncIterator[Question]:
            for question in questions:
                await asyncio.to_thread(self.reranker.wait)
                yield question

        async with aclosing(in_order(self._ask, paced(), self._concurrency())) as rankings:
            return [hits async for hits in rankings]

    def _concurrency(self) -> int:
        """A local model serves one query at a time, and the timeouts of the others would run meanwhile."""
        if any(attribute._traits.local for attribute in self.reranker._client._attributes):
            return 1
        return _QUERIES_AT_ONCE

    async def _ask(self, question: Question) -> Hits:
        return self._hits(question, await self.reranker._client._top_k_async(**question.arguments))

    def _hits(self, question: Question, result: Result) -> Hits:
        # Most callers of an adapter never see a result, so what is amiss with the documents is logged too.
        for warning in set(question.warnings) - self._logged:
            self._logged.add(warning)
            logging.getLogger("async_topk").warning("%s", warning)
        hits = question.hits(result)
        if (on_result := self.options.get("on_result")) is not None:
            on_result(hits.result)
        return hits

    def _question(self, retrieval: Retrieval, changes: Mapping[str, Any]) -> Question:
        options = {name: self.options.get(name) for name in QUERY_OPTIONS} | dict(changes)
        places = self._distinct_places(retrieval.candidates)
        candidates = [_with_stated_score(retrieval.candidates[place]) for place in places]
        warnings = []
        if (unnamed := self._unnamed_score(candidates, options["weights"])) is not None:
            candidates = [each._replace(metadata={unnamed.name: each.score}) for each in candidates]
            warnings.append(
                f"no document has had metadata {unnamed.name!r}, so that attribute is given the retriever's "
                f"score; if that is meant, name it {RETRIEVER!r}, and if not, state its missing="
            )
        elif retrieval.best_first and not self._score_counts(options["weights"]):
            candidates = _without_few_distances(candidates)
        question = self.reranker._question(
            retrieval.query, places, candidates, lasting_ids(candidates), **options
        )
        return replace(question, warnings=[*warnings, *question.warnings])

    def _distinct_places(self, candidates: Sequence[Candidate]) -> list[int]:
        """A document that two retrievers found counts once. Without an id, its text and values tell."""
        names = [attribute.name for attribute in self.reranker._free if attribute.name != RETRIEVER]
        places: dict[object, int] = {}
        for place, candidate in enumerate(candidates):
            identity: object = own_id(candidate)
            if identity is None:
                identity = tuple(repr(candidate.metadata.get(name)) for name in names)
            places.setdefault((identity, candidate.text), place)
        return list(places.values())

    def _unnamed_score(
        self, candidates: Sequence[Candidate], weights: Mapping[str, float] | None
    ) -> Attribute | None:
        """The only free attribute, if it seems to be the retriever's score under another name.

        Release 0.1 filled such an attribute with the score, and programs rely on that.
        """
        others = [attribute for attribute in self.reranker._free if attribute.name != RETRIEVER]
        if len(others) != 1 or self.reranker._declares_retriever:
            return None
        [attribute] = others
        if any(attribute.name in candidate.metadata for candidate in candidates):
            self._found_in_metadata.add(attribute.name)
        is_metadata = attribute._states_missing or attribute.name in self._found_in_metadata
        if is_metadata or not counts(attribute, weights):
            return None
        if not candidates or any(math.isnan(number(candidate.score)) for candidate in candidates):
            return None
        return attribute

    def _score_counts(self, weights: Mapping[str, float] | None) -> bool:
        return any(counts(each, weights) for each in self.reranker._free if each.name == RETRIEVER)


def _without_few_distances(candidates: list[Candidate]) -> list[Candidate]:
    """Scores that rise down a list with the best first are distances.

    A search would take a few of them for similarities. They are made equal, so that the order decides.
    """
    scores = [score for each in candidates if not math.isnan(score := number(each.score))]
    if 0 < len(scores) < _PLAINLY_RISING and all(earlier <= later for earlier, later in pairwise(scores)):
        return [candidate._replace(score=scores[0]) for candidate in candidates]
    return candidates


def _with_stated_score(candidate: Candidate) -> Candidate:
    """A number in the metadata under the attribute's own name goes before the framework's score."""
    stated = number(candidate.metadata.get(RETRIEVER))
    if math.isnan(stated):
        return candidate
    return candidate._replace(score=stated)


# Pickles of release 0.1 know the adapter by this name.
Reranker = Adapter
