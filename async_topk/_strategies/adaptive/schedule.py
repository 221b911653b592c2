"""The order in which attributes are read, and the points in it where a cut may be made."""

import math
from typing import NamedTuple

import numpy as np

from async_topk._search.layout import Layout
from async_topk._strategies.adaptive.training_set import TrainingSet
from async_topk._types import Floats

_MOST_CHECKPOINTS = 16
# An attribute of zero weight is read only as a hint, if it explains this share of what is unknown.
_WORTH_A_HINT = 0.02
# What tells the best rows apart matters more than what tells the rest apart.
_LOSER_EMPHASIS = 0.1
# A short history has too few of those, so it emphasises more rows, up to a fifth of each query.
_FEWEST_EMPHASISED = 200
_JITTER = 1e-6


class Schedule(NamedTuple):
    """`depths` holds, for each checkpoint, how many of `columns` have been read by then."""

    columns: tuple[int, ...]
    depths: tuple[int, ...]


def learn_schedule(queries: TrainingSet, layout: Layout) -> tuple[Schedule, list[float]]:
    """Takes next the request that explains most of the score's unknown variance for its price.

    Also gives the share of a row's whole price that is paid by each checkpoint.
    """
    covariance, weights, noise = _covariance(queries)
    prices = layout.prices.amortized()
    left = list(layout.groups)
    taken: list[tuple[int, ...]] = []
    spreads = []
    while any(layout.needed[column] for group in left for column in group):
        links = covariance @ weights
        unknown = max(float(weights @ links), 0.0)
        merits = []
        for group in left:
            gain = _explained(covariance, links, group)
            is_hint = not any(layout.needed[column] for column in group)
            if is_hint and gain <= unknown * max(_WORTH_A_HINT, 12 * noise * len(group)):
                merits.append(-np.inf)
            else:
                merits.append(gain / prices[group[0]] if prices[group[0]] else np.inf)
        taken.append(left.pop(int(np.argmax(merits))))
        spreads.append(unknown**0.5)
        for column in taken[-1]:
            covariance -= np.outer(covariance[column], covariance[column] / covariance[column, column])

    depths = np.cumsum([len(group) for group in taken])
    spent = np.cumsum([prices[group[0]] for group in taken])
    kept = _best_checkpoints(spent, np.array(spreads))
    schedule = Schedule(tuple(column for group in taken for column in group), tuple(depths[kept].tolist()))
    return schedule, [spent[step] / spent[-1] for step in kept]


def _covariance(queries: TrainingSet) -> tuple[Floats, Floats, float]:
    """The covariance within queries, the weights to match its scale, and a chance correlation's variance."""
    values = queries.centred(queries.winsorized)
    scales = np.abs(values).max(axis=0)
    varies = scales > 1e-12 * np.abs(queries.winsorized).max(axis=0)
    values /= np.where(varies, scales, np.inf)
    weights = queries.effects * scales * varies
    best = np.minimum(_FEWEST_EMPHASISED / len(queries.sizes), queries.sizes / 5).clip(3 * queries.k)
    emphasis = _LOSER_EMPHASIS + (queries.ranks(queries.scores) < np.repeat(best, queries.sizes))
    covariance = (values.T * emphasis) @ values / emphasis.sum()
    noise = float(emphasis @ emphasis / emphasis.sum() ** 2)

    # Correlations are believed only as far as they exceed what chance gives.
    variances = np.diag(covariance) + 1e-18
    squares = (covariance**2 / np.outer(variances, variances))[np.ix_(varies, varies)]
    strength = np.triu(squares, 1).sum() / max(math.comb(len(squares), 2), 1)
    belief = max(0.0, 1 - 1.5 * noise / strength) * (1 - _JITTER) if strength else 0.0
    return (
        belief * covariance + (1 - belief) * np.diag(variances),
        weights / (np.abs(weights).max() or 1),
        noise,
    )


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
