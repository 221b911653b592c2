"""Puts the model's scores between 0 and 1, and keeps estimates under the winners."""

import logging
import math
from collections.abc import Sequence
from typing import NamedTuple

from async_topk._reranker import Hit

LOGITS = (-math.inf, math.inf)
# A probability that was summed in single precision may pass 1 by this much.
_ROUNDING = 1e-4
# Scores that differ by this share still differ for a caller that reads them in single precision.
_GAP = 1e-6

logger = logging.getLogger("async_topk")


class Ranked(NamedTuple):
    """A ranked document is one result of a reply."""

    position: int
    score: float
    estimated: bool


class Scale:
    """A scale maps the model's scores to the range from 0 to 1, alike for every request.

    Scores with finite `bounds` are stretched over that range, and others go through the logistic function.
    Without `bounds`, scores are taken to lie in the range already, until the first one that does not.
    """

    def __init__(self, bounds: tuple[float, float] | None = None) -> None:
        self.is_assumed = bounds is None
        self.low, self.high = bounds or (0.0, 1.0)

    def __str__(self) -> str:
        return f"{self.low:g}:{self.high:g}" if self._is_bounded else "logits"

    def notice(self, hits: Sequence[Hit]) -> None:
        if self.is_assumed and any(
            not hit.estimated and abs(hit.score - 0.5) > 0.5 + _ROUNDING for hit in hits
        ):
            self.is_assumed = False
            self.low, self.high = LOGITS
            logger.warning(
                "the reranker gave a score outside 0 to 1, so its scores are now taken for logits; "
                "state their scale with --scores"
            )

    def to_unit(self, score: float) -> float:
        if self._is_bounded:
            return min(max((score - self.low) / (self.high - self.low), 0.0), 1.0)
        # The exponent is never positive, so it cannot overflow.
        return math.exp(min(score, 0)) / (1 + math.exp(-abs(score)))

    @property
    def _is_bounded(self) -> bool:
        return 0 < self.high - self.low < math.inf


def ranking(
    winners: Sequence[Hit], others: Sequence[Hit], to_win: float, scale: Scale, *, raw: bool
) -> list[Ranked]:
    """The winners and then the others, best first. No estimate among the others reaches `to_win`."""
    shown = float if raw else scale.to_unit
    ranked = [Ranked(hit.index, shown(hit.score), hit.estimated) for hit in winners]
    ceiling = shown(to_win)
    floor = min(scale.low if raw else 0.0, ceiling)
    rest = []
    for hit in sorted(others, key=lambda hit: (-hit.score, hit.index)):
        score = shown(hit.score)
        if hit.estimated:
            # Each estimate is the ceiling of the next, so those that are pushed down keep their order.
            score = ceiling = max(min(score, ceiling - _GAP * (abs(ceiling) or 1)), floor)
        rest.append(Ranked(hit.index, score, hit.estimated))
    return ranked + sorted(rest, key=lambda result: (-result.score, result.estimated))
