"""Reads the text, the id, the retriever's score and the metadata of documents.

Each document stands for itself: a field that one of them lacks never changes what another's means.
"""

import hashlib
import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Set
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from async_topk._checks import LARGEST_MAGNITUDE, excerpt, listing
from async_topk._errors import ArgumentError
from async_topk._types import Id

# These are the names that Cohere and LlamaIndex, LangChain, Haystack, and Pyserini give a document's text.
_TEXT_FIELDS = ("text", "page_content", "content", "contents")


class Candidate(NamedTuple):
    """A candidate is what a query needs of one document. Its id and score may be absent or of any type."""

    id: object
    text: str
    score: object
    metadata: Mapping[str, Any]


def listed(name: str, values: Any) -> list[Any]:
    """Refuses what can be iterated but is no list of documents or scores, such as one string or a table."""
    unordered = isinstance(values, str | bytes | Mapping | Set)
    if unordered or not isinstance(values, Iterable) or getattr(values, "ndim", 1) != 1:
        raise ArgumentError(f"{name} must be a list, not {type(values).__name__}")
    if hasattr(values, "tolist"):
        return list(values.tolist())
    return list(values)


def candidates_of(documents: Sequence[Any], scores: Any, fields: Sequence[str]) -> list[Candidate]:
    """`fields` names the values to look for in each document, or else in its `metadata`."""
    given = _checked_scores(scores, len(documents))
    return [
        Candidate(_field(document, "id"), _text(document, index), given[index], _metadata(document, fields))
        for index, document in enumerate(documents)
    ]


def number(value: object) -> float:
    """The value as a float, or NaN if it is no number that a score could be made of."""
    if isinstance(value, Real | Decimal | np.bool_) and abs(float(value)) <= LARGEST_MAGNITUDE:
        return float(value)
    return math.nan


def retriever_scores(candidates: Sequence[Candidate]) -> list[float]:
    """A predictor for each document. One with no score lies between its neighbours in the list.

    Where no document has a score, the order serves.
    """
    scores = np.array([number(candidate.score) for candidate in candidates])
    rows, scored = np.arange(len(scores)), ~np.isnan(scores)
    if not scored.any():
        return [-math.log(rank) for rank in range(1, len(scores) + 1)]
    return list(np.interp(rows, rows[scored], scores[scored]).tolist())


def own_id(candidate: Candidate) -> Id | None:
    """The document's id, if it has one that a source could be given."""
    if isinstance(candidate.id, str):
        return str(candidate.id)
    if isinstance(candidate.id, Integral) and not isinstance(candidate.id, bool):
        return int(candidate.id)
    return None


def lasting_ids(candidates: Sequence[Candidate]) -> list[Id]:
    """Distinct ids that mean the same in every query, as a cache needs.

    A document keeps its own id unless that also names another text. Otherwise it is known by its text.
    """
    texts_by_id = Counter(id_ for id_, _ in {(own_id(each), each.text) for each in candidates})
    seen: Counter[Id] = Counter()
    ids: list[Id] = []
    for candidate in candidates:
        id_ = own_id(candidate)
        if id_ is None or texts_by_id[id_] > 1 or id_ in seen:
            id_ = hashlib.sha256(candidate.text.encode("utf-8", "surrogatepass")).hexdigest()[:24]
        seen[id_] += 1
        if seen[id_] > 1:
            id_ = f"{id_}-{seen[id_]}"
        ids.append(id_)
    return ids


def _checked_scores(scores: Any, count: int) -> list[Any]:
    if scores is None:
        return [None] * count
    given = listed("scores", scores)
    if len(given) != count:
        raise ArgumentError(f"scores has the wrong length: {len(given)} scores for {count} documents")
    for index, score in enumerate(given):
        if not isinstance(score, Real | Decimal | None):
            raise ArgumentError(f"the score of document {index} must be a number, not {excerpt(score)}")
    return given


def _field(document: Any, name: str) -> Any:
    if isinstance(document, Mapping):
        return document.get(name)
    if isinstance(document, str):
        return None
    return getattr(document, name, None)


def _text(document: Any, index: int) -> str:
    if isinstance(document, str):
        return str(document)
    for name in _TEXT_FIELDS:
        if isinstance(text := _field(document, name), str):
            return text
    raise ArgumentError(
        f"document {index} is a {type(document).__name__} with no text; "
        f"give a string, or a dict or an object with a string under one of {listing(_TEXT_FIELDS)}"
    )


def _metadata(document: Any, fields: Sequence[str]) -> Mapping[str, Any]:
    own = {name: value for name in fields if (value := _field(document, name)) is not None}
    if isinstance(metadata := _field(document, "metadata"), Mapping):
        return {**metadata, **own}
    return own
