"""What a strategy was fitted for: the score, and the values that history held."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from async_topk._categories import remember
from async_topk._errors import ArgumentError
from async_topk._search.categories import commonest_texts
from async_topk._search.drift import Profile
from async_topk._search.layout import Layout
from async_topk._search.search import Search
from async_topk._types import Floats

_WITNESSES = 64


@dataclass(frozen=True)
class Signature:
    """A signature identifies the attributes and the score that a strategy was fitted for.

    Prices may change without making a strategy wrong, so they are no part of it.

    missing: None where a missing value stays NaN.
    witnesses: for a model, rows of values, each followed by the model's score. They tell one model from
        another without holding any code.
    categories: the texts that the witnesses' numbers stand for, and those that a strategy may guess.
    """

    names: tuple[str, ...]
    weights: tuple[float, ...]
    missing: tuple[float | None, ...]
    witnesses: tuple[tuple[float | None, ...], ...] = ()
    profile: Profile | None = None
    categories: tuple[str, ...] = ()

    @classmethod
    def of(cls, layout: Layout, matrices: Sequence[Floats] = (), k: int = 10) -> Self:
        """Without `matrices`, it can serve only a weighted sum, and does not notice drift."""
        witnesses = () if layout.scorer.linear else _witnesses(layout, matrices)
        profile = Profile.of(matrices, layout, k) if len(matrices) else None
        weights = tuple(layout.scorer.linear_part.tolist())
        categories = commonest_texts(matrices, witnesses) if layout.scorer.categories else ()
        return cls(layout.names, weights, _plain(layout.missing), witnesses, profile, categories)

    @property
    def format_version(self) -> int:
        if self.categories:
            return 3
        return 2 if self.witnesses or self.profile else 1

    def check(self, layout: Layout, *, any_weights: bool = False) -> None:
        if layout.names != self.names:
            how = "in another order" if sorted(layout.names) == sorted(self.names) else "other attributes"
            raise ArgumentError(
                f"the strategy was fitted for attributes {list(self.names)}, "
                f"but was given {list(layout.names)} ({how}); fit it again"
            )
        if layout.scorer.linear == bool(self.witnesses):
            kind = "a model, so give the same score=" if self.witnesses else "a weighted sum, not for score="
            raise ArgumentError(f"the strategy was fitted for {kind}, or fit it again")
        weights = self.weights if any_weights else layout.scorer.linear_part.tolist()
        pairs = (("weight", self.weights, weights), ("missing value", self.missing, _plain(layout.missing)))
        for what, fitted, current in pairs:
            for name, old, new in zip(self.names, fitted, current, strict=True):
                if old != new:
                    remedy = ", or give Adaptive.fit a sample of weights=" if what == "weight" else ""
                    raise ArgumentError(
                        f"the strategy was fitted with {what} {old!r} for attribute {name!r}, "
                        f"which now has {new!r}; fit it again{remedy}"
                    )
        if self.witnesses:
            remember(self.categories)
            if not (self._scored_by(layout.scorer) or self._scored_by(layout.scorer.with_all_trees)):
                raise ArgumentError("the strategy was fitted for another model; fit it again")

    def caveats(self, search: Search) -> list[str]:
        """A sentence for each way in which a query's values or scores are unlike those of the fit."""
        caveats = self.profile.caveats(search) if self.profile else []
        scorer = search.layout.scorer
        if self.witnesses and self._scored_by(scorer.with_all_trees) and not self._scored_by(scorer):
            caveats.append(
                "the strategy was fitted with the trees after the model's best round; fit it again"
            )
        return caveats

    def _scored_by(self, score: Callable[[Floats], Floats | None]) -> bool:
        rows = np.array(self.witnesses, np.float64)
        scores = score(rows[:, :-1])
        # Another machine or release of the model's library may round differently.
        tolerance = 1e-5 * float(np.ptp(rows[:, -1]))
        return scores is not None and np.allclose(scores, rows[:, -1], rtol=1e-6, atol=tolerance)

    def to_json(self) -> dict[str, Any]:
        saved = {"names": list(self.names), "weights": list(self.weights), "missing": list(self.missing)}
        later = {
            "witnesses": [*map(list, self.witnesses)],
            "profile": self.profile and self.profile.to_json(),
            "categories": list(self.categories),
        }
        return saved | {key: value for key, value in later.items() if value}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        terms = list(zip(saved["names"], saved["weights"], saved["missing"], strict=True))
        witnesses = np.array(saved.get("witnesses", ()), np.float64).reshape(-1, len(terms) + 1)
        return cls(
            tuple(str(name) for name, _, _ in terms),
            tuple(float(weight) for _, weight, _ in terms),
            _plain(np.array([missing for _, _, missing in terms], np.float64)),
            tuple(map(_plain, witnesses)),
            Profile.from_json(saved["profile"], len(terms)) if "profile" in saved else None,
            tuple(map(str, saved.get("categories", ()))),
        )


def _plain(values: Floats) -> tuple[float | None, ...]:
    return tuple(None if value != value else value for value in values.tolist())


def _witnesses(layout: Layout, matrices: Sequence[Floats]) -> tuple[tuple[float | None, ...], ...]:
    """Rows from all over the range of scores, since two models may differ only in a part of it."""
    rows = np.concatenate([matrix[:: len(matrix) // 256 + 1] for matrix in matrices[:16]])
    scores = layout.scores(rows)
    chosen = np.argsort(scores)[np.unique(np.linspace(0, len(rows) - 1, _WITNESSES).astype(np.intp))]
    return tuple(map(_plain, np.column_stack([rows, scores])[chosen]))
