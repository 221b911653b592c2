"""Weights that vary by query: the range that was calibrated, and noticing a query outside it."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from async_topk._search.layout import Layout
from async_topk._search.saving import numbers
from async_topk._search.scoring import WeightedSum


class WeightRange(NamedTuple):
    """A weight range holds the lowest and the highest weight of each attribute in history."""

    lowest: tuple[float, ...]
    highest: tuple[float, ...]

    @classmethod
    def of(cls, layouts: Sequence[Layout]) -> Self:
        weights = np.array([layout.scorer.weights for layout in layouts])
        return cls(tuple(weights.min(axis=0).tolist()), tuple(weights.max(axis=0).tolist()))

    @classmethod
    def from_json(cls, saved: Any, width: int) -> Self:
        return cls(*map(tuple, numbers(saved, "weight_range", (2, width)).tolist()))

    def widest(self, layout: Layout) -> Layout:
        """A layout that needs every attribute which any query did."""
        widest = [max(pair, key=abs) for pair in zip(*self, strict=True)]
        return layout.replacing(scorer=WeightedSum(np.array(widest)))

    def caveats(self, layout: Layout) -> list[str]:
        """A new draw often lies a little outside a sample, so the range is widened, but not across zero."""
        weights, (low, high) = layout.scorer.weights, np.array(self)
        slack = high - low + 1e-9 * np.abs(high)
        outside = (weights < low - slack) | (weights > high + slack)
        outside |= ((low >= 0) & (weights < 0)) | ((high <= 0) & (weights > 0))
        return [
            f"recall was calibrated for a weight of {low[at]:.3g} to {high[at]:.3g} on attribute "
            f"{layout.names[at]!r}, not {weights[at]:.3g}"
            for at in np.flatnonzero(outside)[:3].tolist()
        ]
