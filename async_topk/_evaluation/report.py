"""What `evaluate` returns, as numbers, a table and a plot."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from async_topk._checks import real_number
from async_topk._errors import ArgumentError, TopKError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MARKERS = "osD^vPX"
MEASURES = ("recall", "cost_fraction", "cost", "requests", "rounds")
# A mean of tenths can round to just under the recall that it equals.
_ROUNDING = 1e-9
_MOST_ATTRIBUTES_SHOWN = 12
_COST_AXIS = "cost, as a fraction of reading everything"


@dataclass(frozen=True)
class Measure:
    """A measure is a mean over queries, with its Student's t interval.

    The interval is too narrow when only a few queries differ from the rest.

    Attributes:
        mean: The mean over the queries.
        low: The lower end of the interval, or None if there is only one query.
        high: The upper end, or None likewise.
        per_query: Each query's own figure, in the order of the history.
    """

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
    """This is a point on a strategy's curve of mean recall against mean cost."""

    cost_fraction: float
    recall: float


class Means(NamedTuple):
    """These are the results of one way of answering, as means over the queries.

    Attributes:
        cost_fraction: The cost, as a fraction of reading everything.
        recall: The share of the true top k that was returned.
        rounds: The round trips that a query takes in sequence.
        ndcg: nDCG at k, or None if the history has no labels.
    """

    cost_fraction: float
    recall: float
    rounds: float
    ndcg: float | None


class TextTable(NamedTuple):
    """A text table is rows of text under a title, which print in aligned columns."""

    title: str
    header: list[str]
    rows: list[list[str]]

    def __str__(self) -> str:
        lines = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        return "\n".join([self.title, *("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)])


def frontier(points: Iterable[Point]) -> tuple[Point, ...]:
    """The points that no other beats in both cost and recall, cheapest first."""
    kept: list[Point] = []
    for point in sorted(points, key=lambda point: (point.cost_fraction, -point.recall)):
        if not kept or point.recall > kept[-1].recall + _ROUNDING:
            kept.append(point)
    return tuple(kept)


@dataclass(frozen=True)
class Report:
    """A report holds one strategy's results.

    Attributes:
        recall: The share of the true top k that was returned. Candidates that tie the k-th score fill only
            the places that better ones leave.
        cost_fraction: The bill, as a fraction of reading everything.
        cost: The bill, in the units of the attributes' prices.
        requests: The requests that were sent.
        rounds: The round trips in sequence. Values that come with the query take none.
        curve: The strategy's settings, cheapest first, without those that another beats in both cost and
            recall. It is empty if `evaluate` was given `curves=False`.
        warnings: The ways in which a typical query lies outside what the strategy was fitted for.
        ndcg: nDCG at k of the winners in the order returned, over the queries that have any label, or None
            if none has. Gains are the labels themselves, a candidate with no label or a negative one gains
            nothing, and the ideal ranking is made of the query's own candidates.
        ndcg_curve: The settings of `curve` with their nDCG, if the history has labels.
        round_trips: The same fit at other numbers of round trips, fewest first, if the strategy offers it.
        max_rounds: The setting that each of `round_trips` was replayed at.
    """

    recall: Measure
    cost_fraction: Measure
    cost: Measure
    requests: Measure
    rounds: Measure
    curve: tuple[Point, ...] = field(repr=False)
    warnings: tuple[str, ...]
    ndcg: Measure | None = None
    ndcg_curve: tuple[Means, ...] = field(default=(), repr=False)
    round_trips: tuple[Means, ...] = field(default=(), repr=False)
    max_rounds: tuple[int | None, ...] = field(default=(), repr=False)

    def cost_at(self, recall: float) -> float | None:
        """The cost fraction at which the curve reaches `recall`, or None if it never does."""
        recall = real_number("recall", recall, minimum=0, maximum=1)
        if not self.curve:
            raise ArgumentError("there is no curve to look at, since evaluate was given curves=False")
        costs, recalls = zip(*self.curve, strict=True)
        return float(np.interp(recall, recalls, costs)) if recall <= recalls[-1] + _ROUNDING else None

    def to_dict(self) -> dict[str, Any]:
        """Gives the report as plain JSON values."""
        plain: dict[str, Any] = {"warnings": list(self.warnings), "max_rounds": list(self.max_rounds)}
        for name in (*MEASURES, "ndcg"):
            measure = getattr(self, name)
            plain[name] = measure and vars(measure) | {"per_query": list(measure.per_query)}
        for name in ("curve", "ndcg_curve", "round_trips"):
            plain[name] = [point._asdict() for point in getattr(self, name)]
        return plain


@dataclass(frozen=True, repr=False)
class Evaluation(Mapping[str, Report]):
    """An evaluation maps each strategy's name to its `Report`. Printing it gives tables.

    Attributes:
        k: How many winners each query asked for.
        queries: How many queries were replayed.
        budget: The most that each query could spend, if there was a limit.
        confidence: The level of the intervals.
        everything: What reading everything gives, or None if the history has no labels.
    """

    _reports: dict[str, Report]
    k: int
    queries: int
    budget: float | None
    confidence: float
    everything: Means | None = None
    _alone: tuple[tuple[str, Means], ...] = ()

    @property
    def alone(self) -> dict[str, Means]:
        """What ranking by each attribute alone gives, by name. It is empty if the history has no labels.

        An attribute ranks lowest first if the true winners tend to have low values of it.
        """
        return dict(self._alone)

    def __getitem__(self, name: str) -> Report:
        return self._reports[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._reports)

    def __len__(self) -> int:
        return len(self._reports)

    def to_dict(self) -> dict[str, Any]:
        """Gives the evaluation as plain JSON values."""
        return {name: getattr(self, name) for name in ("k", "queries", "budget", "confidence")} | {
            "strategies": {name: report.to_dict() for name, report in self.items()},
            "everything": self.everything and self.everything._asdict(),
            "alone": {name: means._asdict() for name, means in self._alone},
        }

    def plot(self, path: str | os.PathLike[str], *, title: str | None = None) -> None:
        """Draws recall against cost, in the format of the file's extension. This needs the `plot` extra.

        Further panels show nDCG against cost if the history has labels, and cost against round trips if a
        strategy was replayed at several numbers of them.
        """
        panels = [_draw_recall, *([_draw_ndcg] if self.everything else [])]
        if any(report.round_trips for report in self.values()):
            panels.append(_draw_round_trips)
        figure = _figure(1.2 + 4.8 * len(panels))
        row = figure.subplots(1, len(panels), squeeze=False)[0]
        for axes, draw in zip(row, panels, strict=True):
            draw(axes, self)
        row[0].legend(loc="lower right")
        figure.suptitle(_plain(title or f"Top {self.k}, mean of {self._counted()}"))
        _save(figure, path)

    def __repr__(self) -> str:
        heading = f"Top {self.k} over {self._counted()}"
        heading += "" if self.budget is None else f", each with a budget of {self.budget:g}"
        heading += f"; means with {self.confidence * 100:g}% intervals" if self.queries > 1 else ""
        header = ["strategy", "recall", "cost fraction", "cost", "requests", "round trips"]
        rows = []
        for name, report in self.items():
            at_recall = report.cost_at(0.95) if report.curve else None
            cost = np.format_float_positional(report.cost.mean, 4, fractional=False, trim="-")
            rows.append([name, str(report.recall), str(report.cost_fraction), cost])
            rows[-1] += [f"{report.requests.mean:.1f}", f"{report.rounds.mean:.1f}"]
            if report.curve:
                rows[-1].append("-" if at_recall is None else f"{at_recall:.3f}")
        table = TextTable(heading, [*header, "cost at recall 0.95"][: len(rows[0])], rows)
        notes = [f"{name}: {warning}" for name, report in self.items() for warning in report.warnings]
        return "\n\n".join(["\n".join([str(table), *notes]), *map(str, self._further_tables())])

    def _further_tables(self) -> list[TextTable]:
        """Relevance if there are labels, and cost against round trips for each strategy that has it."""
        ndcg, tables = f"nDCG@{self.k}", []
        if self.everything:
            rows = [
                [name, str(report.ndcg), f"{report.cost_fraction.mean:.3f}", f"{report.recall.mean:.3f}"]
                for name, report in self.items()
            ]
            shown = [(f"{name} alone", means) for name, means in self._best_alone()]
            for name, means in [("reading everything", self.everything), *shown]:
                rows.append([name, *(f"{x:.3f}" for x in (means.ndcg, means.cost_fraction, means.recall))])
            title = "Relevance, by the history's labels"
            if len(shown) < len(self._alone):
                title += f", with the best {len(shown)} of {len(self._alone)} attributes"
            tables.append(TextTable(title, ["ranked by", ndcg, "cost fraction", "recall"], rows))
        for name, report in self.items():
            rows = []
            for means, limit in zip_longest(report.round_trips, report.max_rounds):
                figures = [
                    f"{x:.3f}" for x in (means.cost_fraction, means.recall, means.ndcg) if x is not None
                ]
                rows.append([str(limit or "-"), f"{means.rounds:.1f}", *figures])
            if rows:
                header = ["max_rounds", "round trips", "cost fraction", "recall", ndcg][: len(rows[0])]
                tables.append(TextTable(f"{name}: cost against round trips", header, rows))
        return tables

    def _best_alone(self) -> list[tuple[str, Means]]:
        return sorted(self._alone, key=lambda pair: -(pair[1].ndcg or 0))[:_MOST_ATTRIBUTES_SHOWN]

    def _counted(self) -> str:
        return "1 query" if self.queries == 1 else f"{self.queries:,} queries"


def save_plot(panels: Mapping[str, Evaluation], path: str | os.PathLike[str]) -> None:
    """Recall against cost for each title, side by side."""
    figure = _figure(2.5 + 3.5 * len(panels))
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, evaluation) in zip(row, panels.items(), strict=True):
        _draw_recall(axes, evaluation)
        axes.set_title(_plain(title))
    limits = min(axes.get_ylim() for axes in row)
    for axes in row:
        axes.set_ylim(limits)
        axes.label_outer()
    row[-1].legend(loc="lower right")
    _save(figure, path)


def _figure(width: float) -> Figure:
    try:
        # A bare Figure needs no display and leaves pyplot's global state alone.
        from matplotlib.figure import Figure
    except ImportError as error:
        raise TopKError("plotting needs matplotlib: pip install 'async-topk[plot]'") from error
    return Figure(figsize=(width, 4), dpi=150, layout="constrained")


def _save(figure: Figure, path: str | os.PathLike[str]) -> None:
    for axes in figure.axes:
        axes.grid(alpha=0.3)
    try:
        figure.savefig(os.path.expanduser(path))
    except (OSError, ValueError) as error:
        raise ArgumentError(f"cannot write {os.fsdecode(path)}: {error}") from error


def _draw_recall(axes: Axes, evaluation: Evaluation) -> None:
    for number, (name, report) in enumerate(evaluation.items()):
        _draw_strategy(axes, number, name, report.curve, report.cost_fraction, report.recall)
    lowest = min(report.recall.mean for report in evaluation.values())
    axes.set(xlabel=_COST_AXIS, ylabel="recall", ylim=(min(0.7, lowest - 0.05), 1.01))
    axes.set_xlim(left=0)


def _draw_ndcg(axes: Axes, evaluation: Evaluation) -> None:
    for number, (name, report) in enumerate(evaluation.items()):
        if report.ndcg:
            line = [(each.cost_fraction, each.ndcg or 0) for each in report.ndcg_curve]
            _draw_strategy(axes, number, name, line, report.cost_fraction, report.ndcg)
    keys = []
    if everything := evaluation.everything:
        keys.append(
            axes.axhline(everything.ndcg or 0, color="k", ls="--", lw=0.8, label="reading everything")
        )
    # Attributes often lie close together, so they are numbered and named beside the plot.
    for number, (name, means) in enumerate(evaluation._best_alone(), 1):
        style: dict[str, Any] = {
            "marker": f"${number}$",
            "ms": 5 + 2 * len(str(number)),
            "mew": 0.3,
            "color": "0.25",
        }
        keys += axes.plot(means.cost_fraction, means.ndcg or 0, ls="", label=_plain(f"{name} alone"), **style)
    axes.legend(handles=keys, loc="center left", bbox_to_anchor=(1, 0.5), fontsize="x-small", frameon=False)
    # Cheap attributes cost a hundredth of the whole or less, and some nothing.
    axes.set_xscale("symlog", linthresh=0.01, linscale=0.5)
    axes.set_xticks([0, 0.01, 0.03, 0.1, 0.3, 1], ["0", "0.01", "0.03", "0.1", "0.3", "1"])
    axes.set(xlabel=_COST_AXIS, ylabel=f"nDCG@{evaluation.k}", xlim=(-0.002, max(1.3, axes.dataLim.x1 * 1.3)))


def _draw_round_trips(axes: Axes, evaluation: Evaluation) -> None:
    for number, (name, report) in enumerate(evaluation.items()):
        line = [(each.rounds, each.cost_fraction) for each in report.round_trips]
        _draw_strategy(axes, number, name, line, report.rounds, report.cost_fraction, ".-")
    axes.set(xlabel="round trips", ylabel=_COST_AXIS, xlim=(0, None), ylim=(0, None))
    axes.locator_params("x", integer=True)


def _draw_strategy(
    axes: Axes,
    number: int,
    name: str,
    line: Sequence[tuple[float, float]],
    x: Measure,
    y: Measure,
    style: str = "-",
) -> None:
    """A line through its other settings, and a mark with intervals for the strategy as it was given."""
    colour = f"C{number}"
    if line:
        axes.plot(*zip(*line, strict=True), style, color=colour)
    for measure, draw, place in ((x, axes.hlines, y.mean), (y, axes.vlines, x.mean)):
        if measure.low is not None and measure.high is not None:
            draw(place, measure.low, measure.high, colors=colour, linewidth=0.8)
    axes.plot(x.mean, y.mean, _MARKERS[number % len(_MARKERS)], color=colour, label=_plain(name))


def _plain(text: str) -> str:
    # Matplotlib reads text between dollar signs as a formula.
    return text.replace("$", r"\$")
