"""Draws cost-recall curves."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING

from async_topk._errors import ArgumentError, TopKError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from async_topk._evaluation_report import Evaluation

_MARKERS = "osD^vPX"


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
