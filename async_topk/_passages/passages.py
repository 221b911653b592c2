"""The free values of one query's passages, and the form in which history keeps them."""

import base64
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from async_topk._passages.words import split
from async_topk._types import Floats


@dataclass(frozen=True, eq=False)
class Passages:
    """What the texts of a query's candidates say, with a row for each candidate in the caller's order."""

    features: Floats
    has_question: bool

    @classmethod
    def of(cls, question: str | None, texts: Sequence[str]) -> Self:
        """Takes time in proportion to the texts, so an event loop calls it in a thread."""
        words = split([question or "", *texts])
        return cls(np.log1p(words.counts[1:, None]), bool(words.counts[0]))

    def __len__(self) -> int:
        return len(self.features)

    def to_json(self) -> dict[str, Any]:
        packed = base64.b64encode(self.features.astype("<f2").tobytes()).decode()
        return {"has_question": self.has_question, "features": packed}

    @classmethod
    def from_json(cls, saved: dict[str, Any], rows: int) -> Self:
        """The inverse of `to_json`. Wrong shapes raise KeyError, TypeError or ValueError."""
        features = np.frombuffer(base64.b64decode(saved["features"]), "<f2").reshape(rows, -1)
        return cls(features.astype(np.float64), bool(saved["has_question"]))
