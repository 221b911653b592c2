"""All that the passage search learned from history."""

from dataclasses import dataclass
from typing import Any, Self

from async_topk._checks import real_number, whole_number
from async_topk._search.layout import Layout
from async_topk._search.saving import numbers, require
from async_topk._strategies.adaptive.calibration import Calibration, Coverage
from async_topk._strategies.adaptive.passages.inputs import FirstStage
from async_topk._strategies.adaptive.passages.model import Model


@dataclass(frozen=True, eq=False)
class PassagePlan:
    """A passage plan is a model of the scores, and the calibrated rule for buying them.

    Attributes:
        least_chances: For each knob, the least chance of winning that is worth an average row's price.
        rounds: The most round trips, with that of the first stage if it takes one.
        round_trips: Other limits on round trips, each with the cost to expect at the same knob.
    """

    first: FirstStage
    model: Model
    least_chances: tuple[float, ...]
    rounds: int
    calibration: Calibration
    coverage: Coverage
    round_trips: tuple[tuple[int, float], ...] = ()

    @property
    def least_chance(self) -> float:
        return self.least_chances[self.calibration.knob]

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
            "round_trips": [*map(list, self.round_trips)],
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any], width: int) -> Self:
        first = FirstStage.from_json(saved["first"], width)
        chances = numbers(saved["least_chances"], "least_chances")
        require(chances.ndim == 1 and (chances >= 0).all(), "least_chances")
        return cls(
            first,
            Model.from_json(saved["model"], first.width),
            tuple(chances.tolist()),
            whole_number("rounds", saved["rounds"]),
            Calibration.from_json(saved["calibration"], len(chances)),
            Coverage.from_json(saved["coverage"]),
            tuple((whole_number("rounds", n), real_number("cost", cost)) for n, cost in saved["round_trips"]),
        )


def stages(first: FirstStage, layout: Layout) -> tuple[list[int], list[int]]:
    """One column of each group that is read for every row, and of each that is bought row by row."""
    early = [group[0] for group in layout.groups if set(group) & set(first.columns)]
    return early, [group[0] for group in layout.needed_groups() if group[0] not in early]


def buying_rounds(rounds: int, first: FirstStage, layout: Layout) -> int:
    """The round trips that the first stage leaves. Values that come with the query take none."""
    return rounds if layout.known[list(first.columns)].all() else rounds - 1
