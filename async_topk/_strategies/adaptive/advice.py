"""Says why little can be saved, and what would help."""

from collections.abc import Sequence

import numpy as np

from async_topk._search.layout import Layout
from async_topk._strategies.adaptive.calibration import Calibration, queries_needed
from async_topk._strategies.adaptive.plan import Goal
from async_topk._strategies.adaptive.training_set import ScoredQuery

# From this share of the full cost on, a fit gives advice.
_LITTLE_SAVED = 0.5


def advise(
    first_column: int | None,
    calibration: Calibration,
    queries: Sequence[ScoredQuery],
    layout: Layout,
    goal: Goal,
) -> tuple[str, ...]:
    """Nothing if much is saved, or if the caller asked for everything to be read.

    `first_column` is read for every row, if any is.
    """
    cost = calibration.costs[calibration.knob]
    if cost < _LITTLE_SAVED or goal.recall == 1:
        return ()
    if goal.max_rounds == 1:
        if not layout.known.any():
            return ()
        # A plan may be fitted without its sources, so it cannot count on a free attribute being at hand.
        return (f"max_rounds=1 reads {_share(cost)}. A second round trip, with max_rounds=2, would help.",)

    advice = [f"Little can be saved: recall {goal.recall:g} takes {cost:.0%} of the full cost."]
    if sentence := _price_of_requests(queries, layout, goal.k):
        return (*advice, sentence)
    advice += _cause(first_column, cost, queries, layout, goal)

    def cost_at(recall: float) -> float:
        return float(np.interp(recall, np.maximum.accumulate(calibration.recalls), calibration.costs))

    if len(queries) < queries_needed(goal) or cost_at(goal.recall) < 0.95 * cost:
        counted = "1 past query" if len(queries) == 1 else f"{len(queries)} past queries"
        advice.append(f"More history would help: with only {counted}, part of the cost is a safety margin.")
    lower = round(1 - 2 * (1 - goal.recall), 6)
    if lower >= 0.5 and cost_at(lower) < 0.9 * cost:
        advice.append(f"A recall of {lower:g} would take about {cost_at(lower):.0%}.")
    return tuple(advice)


def _share(cost: float) -> str:
    return "everything" if cost > 0.995 else f"{cost:.0%} of everything"


def _price_of_requests(queries: Sequence[ScoredQuery], layout: Layout, k: int) -> str | None:
    """A sentence, if the fewest requests that any answer needs already take much of the full cost."""
    prices, columns = layout.prices, [group[0] for group in layout.needed_groups()]
    least = [prices.cost(column, 0, prices.requests(column, k)) for column in columns]
    full_cost = float(np.mean([prices.full_cost(len(query.values)) for query in queries]))
    if not columns or sum(least) < _LITTLE_SAVED * full_cost:
        return None
    column = columns[int(np.argmax(least))]
    return (
        f"Attribute {layout.names[column]!r} is priced by the request, and one request holds up to "
        f"{prices.batch_sizes[column]} candidates, so reading fewer than that saves little. Only a price "
        "for each candidate or token, or lists that fill several requests, would help."
    )


def _cause(
    first_column: int | None, cost: float, queries: Sequence[ScoredQuery], layout: Layout, goal: Goal
) -> list[str]:
    prices, rows = layout.prices, len(queries[0].values)
    winning_share = float(np.mean([min(goal.k / len(query.values), 1) for query in queries]))
    if winning_share > cost / 2:
        remedy = "a smaller k or ranked=False" if goal.ranked else "a smaller k"
        return [f"The winners alone are {winning_share:.0%} of the candidates, so {remedy} would help."]
    if first_column is not None:
        first_share = prices.cost(first_column, rows) / prices.full_cost(rows)
        if first_share > cost / 2:
            return [
                f"Reading {layout.names[first_column]!r} for every candidate takes {first_share:.0%} alone, "
                "so a cheap attribute of weight zero that predicts the score would help."
            ]
    if len(queries) == 1:
        return []
    most_expensive = layout.names[int(np.argmax(prices.amortized() * layout.needed))]
    return [
        f"The cheap attributes say little about {most_expensive!r}, so a better cheap predictor, "
        "such as a small model of weight zero, would help most."
    ]
