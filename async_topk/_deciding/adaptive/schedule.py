"""The order in which attributes are read, and the points in it where a cut may be made."""

from typing import NamedTuple

import numpy as np

from async_topk._deciding.adaptive.queries import Queries
from async_topk._deciding.layout import Layout
from async_topk._types import Floats

_MOST_CHECKPOINTS = 16
# An attribute of zero weight is read only as a hint, if it explains this share of what is unknown.
_WORTH_A_HINT = 0.02
# What tells the best rows apart matters more than what tells the rest apart.
_LOSER_EMPHASIS = 0.1
_NOISE = 1e-6


class Schedule(NamedTuple):
    """`depths` holds, for each checkpoint, how many of `columns` have been read by then."""

    columns: tuple[int, ...]
    depths: tuple[int, ...]


def row_prices(layout: Layout) -> Floats:
    """Each column's price for one row of a full request. The first column of a group pays for all."""
    prices = np.zeros(layout.width)
    first = [group[0] for group in layout.groups]
    prices[first] = (layout.probe_costs + layout.request_costs / layout.batch_sizes)[first]
    return prices


def learn_schedule(queries: Queries, layout: Layout) -> Schedule:
    """Takes next the request that explains most of the score's unknown variance for its price."""
    values = queries.centred(queries.tamed)
    scales = np.abs(values).max(axis=0)
    scales[scales <= 1e-12 * np.abs(queries.tamed).max(axis=0)] = np.inf
    values /= scales
    weights = layout.weights * np.where(np.isfinite(scales), scales, 0)
    weights /= np.abs(weights).max() or 1
    emphasis = _LOSER_EMPHASIS + (queries.ranks(queries.scores) < 3 * queries.k)
    covariance = (values.T * emphasis) @ values / emphasis.sum()
    covariance += np.diag(_NOISE * np.diag(covariance) + 1e-18)
    prices = row_prices(layout)
    chance_gain = 12 * float(emphasis @ emphasis / emphasis.sum() ** 2)

    left = list(layout.groups)
    taken: list[tuple[int, ...]] = []
    spreads = []
    while any(layout.weights[column] for group in left for column in group):
        links = covariance @ weights
        unknown = max(float(weights @ links), 0.0)
        spreads.append(unknown**0.5)
        merits = []
        for group in left:
            gain = _explained(covariance, links, group)
            is_hint = not any(layout.weights[column] for column in group)
            if is_hint and gain <= unknown * max(_WORTH_A_HINT, chance_gain * len(group)):
                merits.append(-np.inf)
            else:
                merits.append(gain / prices[group[0]] if prices[group[0]] else np.inf)
        taken.append(left.pop(int(np.argmax(merits))))
        for column in taken[-1]:
            covariance -= np.outer(covariance[column], covariance[column] / covariance[column, column])

    depths = np.cumsum([len(group) for group in taken])
    spent = np.cumsum([prices[group[0]] for group in taken])
    kept = _best_checkpoints(spent, np.array(spreads))
    return Schedule(tuple(column for group in taken for column in group), tuple(depths[kept].tolist()))


def _explained(covariance: Floats, links: Floats, group: tuple[int, ...]) -> float:
    if len(group) == 1:
        return float(links[group[0]] ** 2 / covariance[group[0], group[0]])
    own = links[list(group)]
    return float(own @ np.linalg.solve(covariance[np.ix_(group, group)], own))


def _best_checkpoints(spent: Floats, spreads_before: Floats) -> list[int]:
    """After which requests a cut saves most: where much was just learned and much is about to be paid."""
    kept = [step for step in range(len(spent) - 1) if spent[step + 1] > spent[step]]
    while len(kept) > _MOST_CHECKPOINTS:
        learned = -np.diff(spreads_before[[0] + [step + 1 for step in kept]])
        del kept[int(np.argmin(learned * np.diff(spent[[*kept, -1]])))]
    return kept
