"""The order in which attributes are read, and the points in it where a cut may be made."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from async_topk._search.layout import Layout
from async_topk._strategies.adaptive.training_set import TrainingSet
from async_topk._strategies.regression import NormalScale
from async_topk._types import Bools, Floats

_MOST_CHECKPOINTS, _MOST_CHECKPOINTS_UNDER_MODEL = 24, 16
# An attribute of zero weight is read, as a predictor, only if it explains this share of what is unknown.
_WORTH_READING = 0.02
# What tells the best rows apart matters more than what tells the rest apart.
_LOSER_EMPHASIS, _LOSER_EMPHASIS_UNDER_MODEL = 0.1, 0.02
# A short history has too few of those, so it emphasises more rows, up to a fifth of each query.
_FEWEST_EMPHASISED = 200
_JITTER = 1e-6
# A predictor must save this share of the cost, for the requests and the round trip that it takes.
_LEAST_SAVING = 0.005

Groups = Sequence[tuple[int, ...]]


class Schedule(NamedTuple):
    """A schedule is an order of columns. `depths` says how many have been read by each checkpoint."""

    columns: tuple[int, ...]
    depths: tuple[int, ...]


class Ordering:
    """An ordering ranks requests by a linear model of the training rows.

    A predictor is a request that the score does not need.
    The rows may hold further features of each column, in further blocks of the layout's width.
    """

    def __init__(self, queries: TrainingSet, layout: Layout, needed: Bools) -> None:
        emphasis = _LOSER_EMPHASIS if layout.scorer.linear else _LOSER_EMPHASIS_UNDER_MODEL
        self._covariance, self._effects, self._noise = _covariance(queries, emphasis)
        blocks = range(0, max(len(self._effects) - layout.width, 1), layout.width)
        self._features = {
            group: tuple(start + column for start in blocks for column in group) for group in layout.groups
        }
        self._prices = layout.prices.amortized()
        self._groups = layout.groups
        self._predictors = {group for group in layout.groups if not needed[list(group)].any()}
        self._winning_share = min(float(np.mean(queries.k / queries.sizes)), 0.99)

    def greedy(self) -> Groups:
        """Takes next the request that explains most of the score's unknown variance for its price."""
        covariance, prices = self._covariance.copy(), self._prices
        left, taken = list(self._groups), []
        while not self._predictors.issuperset(left):
            links = covariance @ self._effects
            unknown = max(float(self._effects @ links), 0.0)
            merits = []
            for group in left:
                gain = _explained(covariance, links, self._features[group])
                least = max(_WORTH_READING, 12 * self._noise * len(group))
                if group in self._predictors and gain <= unknown * least:
                    merits.append(-np.inf)
                else:
                    merits.append(gain / prices[group[0]] if prices[group[0]] else np.inf)
            taken.append(left.pop(int(np.argmax(merits))))
            for column in self._features[taken[-1]]:
                covariance -= np.outer(covariance[column], covariance[column] / covariance[column, column])
        return taken

    def pruned(self, groups: Groups, recall: float) -> Groups:
        """Gives up, one at a time, the predictors that cost more than the rows they rule out would."""
        while fewer := [[g for g in groups if g != gone] for gone in groups if gone in self._predictors]:
            best = min(fewer, key=lambda each: self._cost(each, recall))
            if self._cost(best, recall) > self._cost(groups, recall) * (1 + _LEAST_SAVING):
                break
            groups = best
        return groups

    def spreads(self, groups: Groups) -> Floats:
        """The standard deviation of the score that is unknown before each request."""
        features = [self._features[group] for group in groups]
        columns = [column for own in features for column in own]
        links = self._covariance @ self._effects
        factor = np.linalg.cholesky(self._covariance[np.ix_(columns, columns)])
        explained = np.append(0, np.cumsum(np.linalg.solve(factor, links[columns]) ** 2))
        starts = np.cumsum([0, *map(len, features)])[:-1]
        spreads: Floats = np.sqrt(np.maximum(self._effects @ links - explained[starts], 0))
        return spreads

    def _cost(self, groups: Groups, recall: float) -> float:
        """The mean price of a row, were scores normal and each cut just wide enough for `recall`."""
        spreads = self.spreads(groups)
        unknown = (spreads / (spreads[0] or 1)) ** 2
        # The mean and variance of a winner's score, and then of its standardised prediction.
        border = -ndtri(self._winning_share)
        mean = math.exp(-(border**2) / 2) / math.sqrt(math.tau) / self._winning_share
        variance = 1 + border * mean - mean**2
        means, variances = np.sqrt(1 - unknown) * mean, (1 - unknown) * variance + unknown
        shares = ndtr(ndtri(np.clip(recall, 0.8, 0.999)) * np.sqrt(variances) - means)
        return float(np.append(1, shares[1:]) @ self._prices[[group[0] for group in groups]])


def for_ordering(rows: TrainingSet, layout: Layout, scales: Sequence[NormalScale]) -> TrainingSet:
    """Rows in which a linear model sees what each column does to the score."""
    if layout.scorer.linear:
        terms = [query.layout.scorer.terms(query.values) for query in rows.queries]
        return rows.recast(np.vstack(terms), rows.scores, terms_add_up=True)
    known = [
        query.part(np.arange(len(query.influences))) for query in rows.queries if len(query.influences) > 1
    ]
    if not known:
        return rows.recast(rows.numbers[:, : layout.width], rows.scores)
    rows = TrainingSet(known, layout, rows.k)
    influences, scores = np.vstack([query.influences for query in rows.queries]), rows.scores[:, None]
    if scales:
        influences, scores = (
            scales[-1].forward(scores) - scales[-1].forward(scores - influences),
            scales[-1].forward(scores),
        )
    # The influences miss what columns do together, and the score alone hides the weak ones.
    ordered = rows.recast(np.hstack([rows.numbers, influences]), (scores[:, 0] + influences.sum(axis=1)) / 2)
    ordered.scores = rows.scores
    return ordered


def with_checkpoints(groups: Groups, spreads_before: Floats, layout: Layout) -> tuple[Schedule, list[float]]:
    """The schedule, and the share of a row's whole price that is paid by each of its checkpoints."""
    depths = np.cumsum([len(group) for group in groups])
    spent = np.cumsum(layout.prices.amortized()[[group[0] for group in groups]])
    most = _MOST_CHECKPOINTS if layout.scorer.linear else _MOST_CHECKPOINTS_UNDER_MODEL
    kept = _best_checkpoints(spent, spreads_before, most)
    schedule = Schedule(tuple(column for group in groups for column in group), tuple(depths[kept].tolist()))
    return schedule, [spent[step] / spent[-1] for step in kept]


def _covariance(queries: TrainingSet, loser_emphasis: float) -> tuple[Floats, Floats, float]:
    """The covariance within queries, the weights to match its scale, and a chance correlation's variance."""
    values = queries.centred(queries.winsorized)
    scales = np.abs(values).max(axis=0)
    varies = scales > 1e-12 * np.abs(queries.winsorized).max(axis=0)
    values /= np.where(varies, scales, np.inf)
    weights = queries.effects * scales * varies
    best = np.minimum(_FEWEST_EMPHASISED / len(queries.sizes), queries.sizes / 5).clip(3 * queries.k)
    emphasis = loser_emphasis + (queries.ranks(queries.scores) < np.repeat(best, queries.sizes))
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


def _best_checkpoints(spent: Floats, spreads_before: Floats, most: int) -> list[int]:
    """After which requests a cut saves most: where much was just learned and much is about to be paid."""
    kept = [step for step in range(len(spent) - 1) if spent[step + 1] > spent[step]]
    while len(kept) > most:
        learned = -np.diff(spreads_before[[0] + [step + 1 for step in kept]])
        del kept[int(np.argmin(learned * np.diff(spent[[*kept, -1]])))]
    return kept
