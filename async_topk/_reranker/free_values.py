"""Fills the attributes that have no source, from the retriever's scores and the documents' metadata."""

import math
from collections.abc import Mapping, Sequence

from async_topk._attribute import Attribute
from async_topk._errors import ArgumentError
from async_topk._reranker.documents import Candidate, number, retriever_scores
from async_topk._scheduler.tuner import Tuner
from async_topk._search.strategy import Strategy
from async_topk._tuning import SelfTuning

RETRIEVER = "retriever"


def with_retriever(attributes: Sequence[Attribute], strategy: Strategy | Tuner | None) -> Sequence[Attribute]:
    """Adds the retriever's score as a predictor, unless it is there or the strategy learned without it."""
    if any(attribute.name == RETRIEVER for attribute in attributes):
        return attributes
    extended = [Attribute(RETRIEVER, weight=0, cost=0), *attributes]
    if isinstance(strategy, SelfTuning):
        # Release 0.1 added it only where no other attribute was free, and its folders stay in use.
        others_are_free = any(attribute._comes_with_query for attribute in attributes)
        if others_are_free and strategy._has_learned(attributes) and not strategy._has_learned(extended):
            return attributes
    elif strategy is not None and not isinstance(strategy, Tuner):
        fitted = strategy._fitted_for()
        if fitted and fitted.names != tuple(attribute.name for attribute in extended):
            return attributes
    return extended


def counts(attribute: Attribute, weights: Mapping[str, float] | None) -> bool:
    """Whether the attribute is a part of the score, and not only a predictor, under a query's weights."""
    return (weights or {}).get(attribute.name, attribute.weight) != 0


class FreeValues:
    """This holds the `known=` of one query, and warnings about what its documents lack.

    The retriever's score goes to the attribute of that name. Where a client or a strategy has none, it goes
    to a sole predictor that no document has a value for.
    """

    def __init__(
        self, attributes: Sequence[Attribute], candidates: Sequence[Candidate], weights: Mapping[str, float]
    ) -> None:
        self._candidates = candidates
        self.warnings: list[str] = []
        self.known: dict[str, Sequence[object]] = {}
        for attribute in attributes:
            name, weighted = attribute.name, counts(attribute, weights)
            sole_predictor = len(attributes) == 1 and not weighted and not self._any_has(name)
            if name == RETRIEVER or sole_predictor:
                self.known[name] = self._scores(attribute, weighted)
            else:
                self.known[name] = self._metadata(attribute, weighted)

    def _scores(self, attribute: Attribute, weighted: bool) -> Sequence[float]:
        if not weighted:
            return retriever_scores(self._candidates)
        scores = [number(candidate.score) for candidate in self._candidates]
        if any(map(math.isnan, scores)) and not attribute._states_missing:
            raise ArgumentError(
                f"attribute {attribute.name!r} counts towards the score, but a document has no score"
            )
        return scores

    def _metadata(self, attribute: Attribute, weighted: bool) -> Sequence[object]:
        values = [candidate.metadata.get(attribute.name) for candidate in self._candidates]
        if not weighted:
            return [number(value) for value in values]
        if values and not self._any_has(attribute.name) and not attribute._states_missing:
            self.warnings.append(
                f"no document has a value for attribute {attribute.name!r}, so it is missing for all; "
                f"if it stands for the retriever's score, name it {RETRIEVER!r}"
            )
        # The client refuses a value that is no number, and names its document.
        return [math.nan if value is None else value for value in values]

    def _any_has(self, name: str) -> bool:
        return any(name in candidate.metadata for candidate in self._candidates)
