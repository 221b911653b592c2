"""The free values of one query's passages, and the form in which history keeps them."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from async_topk._passages.corpus import Corpus
from async_topk._passages.matching import Matching
from async_topk._passages.words import split
from async_topk._types import Floats, Ints

# History keeps features and not texts, so a change to them needs a new version of its format.
FEATURES = 39
PROFILES = 3
# Passages are compared with this many of the most promising, so no matrix holds all pairs of a long list.
_ANCHORS = 128
# To bound time and memory, only the start of a long text is read, and less of it in a long list. The least is
# about the 512 tokens that many rerankers read.
_LEAST_CHARACTERS, _MOST_CHARACTERS, _CHARACTERS_OF_A_LIST = 2000, 20_000, 2_000_000

# Values are rounded to the half precision that history keeps, so that a replay decides as the client did.
Halves = NDArray[np.float16]


@dataclass(frozen=True, eq=False)
class Passages:
    """This is what the texts of a query's candidates say. Each array has a row for each candidate.

    Attributes:
        features: How well the passage matches the question, and what kind of text it is.
        profiles: For each of `PROFILES` ways to match, how the passage matches each of the question's words.
        vectors: The product of two is how alike the passages are.
        has_question: Whether the question had any word.
    """

    features: Halves
    profiles: Halves
    vectors: Halves
    has_question: bool

    @classmethod
    def of(cls, question: str | None, texts: Sequence[str]) -> Self:
        """Takes time in proportion to the texts, so an event loop calls it in a thread."""
        longest = min(max(_CHARACTERS_OF_A_LIST // len(texts), _LEAST_CHARACTERS), _MOST_CHARACTERS)
        texts = [text[:longest] for text in texts]
        asked, corpus = split([(question or "")[:_MOST_CHARACTERS]]), Corpus(split(texts))
        matching = Matching(asked, corpus)
        characters = np.array([len(text) for text in texts])
        features = np.column_stack([*matching.features(), *corpus.style(characters)])
        parts = (features, matching.profiles(), corpus.vectors(_anchors(features[:, 0])))
        features, profiles, vectors = (np.ascontiguousarray(part, np.float16) for part in parts)
        return cls(features, profiles, vectors, bool(len(asked.stems)))

    def __len__(self) -> int:
        return len(self.features)

    @property
    def matches(self) -> Floats:
        """Each passage's BM25 score."""
        return self.features[:, 0].astype(np.float64)

    @property
    def has_hits(self) -> bool:
        """Whether any passage has any word of the question."""
        return self.profiles.size > 0

    def take(self, rows: Ints) -> Self:
        return replace(
            self, features=self.features[rows], profiles=self.profiles[rows], vectors=self.vectors[rows]
        )

    def to_json(self) -> dict[str, Any]:
        packed = {
            name: base64.b64encode(getattr(self, name).astype("<f2").tobytes()).decode()
            for name in ("features", "profiles", "vectors")
        }
        return {"has_question": self.has_question} | packed

    @classmethod
    def from_json(cls, saved: dict[str, Any], rows: int) -> Self:
        """The inverse of `to_json`. Wrong shapes raise KeyError, TypeError or ValueError."""

        def unpacked(name: str, *shape: int) -> Halves:
            numbers = np.frombuffer(base64.b64decode(saved[name], validate=True), "<f2")
            if not np.isfinite(numbers).all():
                raise ValueError(f"its passages' {name} are not all numbers")
            return numbers.reshape(rows, *shape).astype(np.float16)

        arrays = unpacked("features", FEATURES), unpacked("profiles", PROFILES, -1), unpacked("vectors", -1)
        return cls(*arrays, bool(saved["has_question"]))


def _anchors(matches: Floats) -> Ints:
    """The passages that come early in the caller's order, or in that of their match."""
    places = np.arange(len(matches))
    ranks = np.argsort(np.argsort(-matches, kind="stable"))
    return np.argsort(np.minimum(places, ranks), kind="stable")[:_ANCHORS]
