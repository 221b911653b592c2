"""What a reranker returns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from async_topk._result import Result
from async_topk._search.evidence import Evidence
from async_topk._types import Id


@dataclass(frozen=True)
class Hit:
    """A hit is one document with its score.

    Attributes:
        index: Its position in the list that was given, from 0.
        score: Its score.
        document: The document itself, as it was given.
        estimated: False when `score` is the scorer's own, and True when it is an estimate.
    """

    index: int
    score: float
    document: Any
    estimated: bool


class Hits(Sequence[Hit]):
    """This is a sequence of `Hit`, which holds the best documents for one question, best first.

    Attributes:
        result: The query's `Result`, which has its bill and its warnings.
    """

    def __init__(self, result: Result, ids: Sequence[Id], documents: Sequence[Any]) -> None:
        self.result = result
        self._documents = documents
        index_of = {id_: index for index, id_ in enumerate(ids)}
        self._hits = [self._hit(index_of[item.id], item.score, item.estimated) for item in result.items]

    def others(self) -> list[Hit]:
        """Every document that is not among the hits, best first. It buys nothing.

        A document that was not read has an estimated score, which may lie above that of a hit.
        """
        won = {hit.index for hit in self}
        left = [index for index in range(len(self._documents)) if index not in won]
        evidence = self.result._evidence
        if not left or not isinstance(evidence, Evidence):
            return [self._hit(index, 0.0, estimated=True) for index in left]
        items = evidence.items(np.array(left))
        hits = [self._hit(index, item.score, item.estimated) for index, item in zip(left, items, strict=True)]
        return sorted(hits, key=lambda hit: -hit.score)

    @overload
    def __getitem__(self, position: int) -> Hit: ...

    @overload
    def __getitem__(self, position: slice) -> list[Hit]: ...

    def __getitem__(self, position: int | slice) -> Hit | list[Hit]:
        return self._hits[position]

    def __len__(self) -> int:
        return len(self._hits)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Hits | list):
            return self._hits == list(other)
        return NotImplemented

    def __repr__(self) -> str:
        return f"Hits({self._hits!r})"

    def _hit(self, index: int, score: float, estimated: bool) -> Hit:
        return Hit(index, score, self._documents[index], estimated)
