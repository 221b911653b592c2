"""What `evaluate` returns, as numbers, a table and a plot."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from async_topk._checks import real_number
from async_topk._errors import ArgumentError, TopKError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "osD^vPX"
MEASURES = ("recall", "cost_fraction", "cost", "requests", "rounds")
# A mean of tenths can round to just under the recall that it equals.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Measure:
    """A mean over queries with its Student's t interval. One query gives no interval: both ends are None."""

    mean: float
    low: float | None
    high: float | None
    per_query: tuple[float, ...] = field(repr=False)

    @classmethod
    def _of(cls, values: Sequence[float], confidence: float, most: float) -> Self:
        from scipy.special import stdtrit  # Slow to import.

        mean = math.fsum(values) / len(values)
        if len(values) == 1:
            return cls(mean, None, None, tuple(values))
        error = float(np.std(values, ddof=1)) / math.sqrt(len(values))
        reach = float(stdtrit(len(values) - 1, (1 + confidence) / 2)) * error
        return cls(mean, max(mean - reach, 0.0), min(mean + reach, max(most, mean)), tuple(values))

    def __str__(self) -> str:
        return f"{self.mean:.3f}" + ("" if self.low is None else f" ({self.low:.3f}-{self.high:.3f})")


class Point(NamedTuple):
    cost_fraction: float
    recall: float


def frontier(points: Iterable[Point]) -> tuple[Point, ...]:
    """The points that no other beats in both cost and recall, cheapest first."""
    kept: list[Point] = []
    for point in sorted(points, key=lambda point: (point.cost_fraction, -point.recall)):
        if not kept or point.recall > kept[-1].recall + _ROUNDING:
            kept.append(point)
    return tuple(kept)


@dataclass(frozen=True)
class Report:
    """One strategy's results. `curve` is the best it does over its settings, or empty if not asked for."""

    recall: Measure
    cost_fraction: Measure
    cost: Measure
    requests: Measure
    rounds: Measure
    curve: tuple[Point, ...] = field(repr=False)
    warnings: tuple[str, ...]

    def cost_at(self, recall: float) -> float | None:
        """The cost fraction at which the curve reaches `recall`, or None if it never does."""
        recall = real_number("recall", recall, minimum=0, maximum=1)
        if not self.curve:
            raise ArgumentError("there is no curve to look at, since evaluate was given curves=False")
        costs, recalls = zip(*self.curve, strict=True)
        return float(np.interp(recall, recalls, costs)) if recall <= recalls[-1] + _ROUNDING else None

    def to_dict(self) -> dict[str, Any]:
        measures = {name: getattr(self, name) for name in MEASURES}
        return {name: vars(each) | {"per_query": list(each.per_query)} for name, each in measures.items()} | {
            "curve": [point._asdict() for point in self.curve],
            "warnings": list(self.warnings),
        }


@dataclass(frozen=True, repr=False)
class Evaluation(Mapping[str, Report]):
    """A `Report` for each strategy's name. Printing it gives a table."""

    _reports: dict[str, Report]
    k: int
    queries: int
    budget: float | None
    confidence: float

    def __getitem__(self, name: str) -> Report:
        return self._reports[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._reports)

    def __len__(self) -> int:
        return len(self._reports)

    def to_dict(self) -> dict[str, Any]:
        """Plain JSON values."""
        settings = {name: getattr(self, name) for name in ("k", "queries", "budget", "confidence")}
        return settings | {"strategies": {name: report.to_dict() for name, report in self.items()}}

    def plot(self, path: str | os.PathLike[str], *, title: str | None = None) -> None:
        """Draws recall against cost, in the format of the file's extension. Needs the `plot` extra."""

        save_plot({title or f"Top {self.k}, mean of {self._counted()}": self}, path)

    def __repr__(self) -> str:
        rows = [["strategy", "recall", "cost fraction", "requests", "rounds", "cost at recall 0.95"]]
        for name, report in self.items():
            at_recall = report.cost_at(0.95) if report.curve else None
            rows.append([name, str(report.recall), str(report.cost_fraction)])
            rows[-1] += [f"{report.requests.mean:.1f}", f"{report.rounds.mean:.1f}"]
            rows[-1].append("-" if at_recall is None else f"{at_recall:.3f}")
        if not any(report.curve for report in self.values()):
            rows = [row[:-1] for row in rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        heading = f"Top {self.k} over {self._counted()}"
        heading += "" if self.budget is None else f", each with a budget of {self.budget:g}"
        heading += f"; means with {self.confidence * 100:g}% intervals" if self.queries > 1 else ""
        table = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        notes = [f"{name}: {warning}" for name, report in self.items() for warning in report.warnings]
        return "\n".join([heading, *table, *notes])

    def _counted(self) -> str:
        return "1 query" if self.queries == 1 else f"{self.queries:,} queries"


def save_plot(panels: Mapping[str, Evaluation], path: str | os.PathLike[str]) -> None:
    """One panel for each title, side by side."""
    try:
        # A bare Figure needs no display and leaves pyplot's global state alone.
        from matplotlib.figure import Figure
    except ImportError as error:
        raise TopKError("plotting needs matplotlib: pip install 'async-topk[plot]'") from error

    figure = Figure(figsize=(2.5 + 3.5 * len(panels), 4), dpi=150, layout="constrained")
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (title, evaluation) in zip(row, panels.items(), strict=True):
        _draw(axes, title, evaluation)
    lowest = min(report.recall.mean for evaluation in panels.values() for report in evaluation.values())
    row[0].set(ylabel="recall", ylim=(min(0.7, lowest - 0.05), 1.01))
    row[-1].legend(loc="lower right")
    try:
        figure.savefig(os.path.expanduser(path))
    except (OSError, ValueError) as error:
        raise ArgumentError(f"cannot write {os.fsdecode(path)}: {error}") from error


def _draw(axes: Axes, title: str, evaluation: Evaluation) -> None:
    """A line for each curve, and a mark with intervals for each strategy as it was given."""
    for number, (name, report) in enumerate(evaluation.items()):
        colour, cost, recall = f"C{number}", report.cost_fraction, report.recall
        if report.curve:
            axes.plot(*zip(*report.curve, strict=True), color=colour)
        for measure, draw, place in ((cost, axes.hlines, recall.mean), (recall, axes.vlines, cost.mean)):
            if measure.low is not None and measure.high is not None:
                draw(place, measure.low, measure.high, colors=colour, linewidth=0.8)
        axes.plot(cost.mean, recall.mean, _MARKERS[number % len(_MARKERS)], color=colour, label=_plain(name))
    axes.set(title=_plain(title), xlabel="cost, as a fraction of reading everything")
    axes.set_xlim(left=0)
    axes.grid(alpha=0.3)


def _plain(text: str) -> str:
    # Matplotlib reads text between dollar signs as a formula.
    return text.replace("$", r"\$")
