"""All that the passage search learned from history."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from async_topk._checks import real_number, whole_number
from async_topk._search.layout import Layout
from async_topk._search.saving import numbers, require
from async_topk._strategies.adaptive.calibration import Calibration, Coverage
from async_topk._strategies.adaptive.passages.inputs import FirstStage
from async_topk._strategies.adaptive.passages.model import Model


class RoundLimit(NamedTuple):
    """A round limit keeps the recall with a knob that is `extra_care` settings further, and costs `cost`."""

    rounds: int
    extra_care: int
    cost: float


@dataclass(frozen=True, eq=False)
class PassagePlan:
    """A passage plan is a model of the scores, and the calibrated rule for buying them.

    Attributes:
        least_chances: For each knob, the least chance of winning that is worth an average row's price.
        rounds: The most round trips, with that of the first stage if it takes one.
        limits: Some limits on round trips, fewest first. A deadline may impose one.
        care_for_min_score: How many settings further the knob is for a query with a minimum score.
    """

    first: FirstStage
    model: Model
    least_chances: tuple[float, ...]
    rounds: int
    calibration: Calibration
    coverage: Coverage
    limits: tuple[RoundLimit, ...]
    care_for_min_score: int

    def least_chance(self, rounds: int, min_score: float) -> float:
        """The knob's value for a query that takes this many round trips in all."""
        within = [limit for limit in self.limits if limit.rounds <= rounds] or self.limits[:1]
        knob = self.calibration.knob + within[-1].extra_care
        if min_score > -math.inf:
            knob += self.care_for_min_score
        return self.least_chances[min(knob, len(self.least_chances) - 1)]

    def knobs_to_sweep(self) -> list[int]:
        """The other knobs that a curve is drawn through, which lie closest where targets usually do."""
        recalls, last = self.calibration.recalls, len(self.least_chances) - 1
        usual = [knob for knob in range(0, last, 2) if 0.88 < recalls[knob] < 0.985]
        return sorted({*range(0, last, 6), *usual, last} - {self.calibration.knob})

    def to_json(self) -> dict[str, Any]:
        return {
            "first": self.first.to_json(),
            "model": self.model.to_json(),
            "least_chances": list(self.least_chances),
            "rounds": self.rounds,
            "calibration": self.calibration.to_json(),
            "coverage": self.coverage.to_json(),
            "limits": [limit._asdict() for limit in self.limits],
            "care_for_min_score": self.care_for_min_score,
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any], width: int) -> Self:
        first = FirstStage.from_json(saved["first"], width)
        chances = numbers(saved["least_chances"], "least_chances")
        require(chances.ndim == 1 and (chances >= 0).all(), "least_chances")
        require(saved["limits"], "limits")
        return cls(
            first,
            Model.from_json(saved["model"], first.width),
            tuple(chances.tolist()),
            whole_number("rounds", saved["rounds"]),
            Calibration.from_json(saved["calibration"], len(chances)),
            Coverage.from_json(saved["coverage"]),
            tuple(_saved_limit(**limit) for limit in saved["limits"]),
            whole_number("care_for_min_score", saved["care_for_min_score"], minimum=0),
        )


def _saved_limit(rounds: object, extra_care: object, cost: object) -> RoundLimit:
    care = whole_number("extra_care", extra_care, minimum=0)
    return RoundLimit(whole_number("rounds", rounds), care, real_number("cost", cost))


def stages(first: FirstStage, layout: Layout) -> tuple[list[int], list[int]]:
    """One column of each group that is read for every row, and of each that is bought row by row."""
    early = [group[0] for group in layout.groups if set(group) & set(first.columns)]
    return early, [group[0] for group in layout.needed_groups() if group[0] not in early]


def buying_rounds(rounds: int, first: FirstStage, layout: Layout) -> int:
    """The round trips that the first stage leaves. Values that come with the query take none."""
    return rounds if layout.known[list(first.columns)].all() else rounds - 1
