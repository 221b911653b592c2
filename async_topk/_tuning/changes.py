"""Statistical tests for a change in a series of query summaries, which have a row for each query."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr

from async_topk._types import Floats, Ints

# Every number is taken to vary by this much, so that a trifling change in a constant one is no evidence.
_LEAST_NOISE = 0.04
# One odd query is ordinary traffic. An episode has at least two, and is over after three of the usual kind.
_SHORTEST_EPISODE, _QUERIES_AFTER_EPISODE = 2, 3
SHORTEST_STRETCH = 4

# The watch is a self-starting CUSUM. In standard deviations: what a query may differ by for free, the most
# that it counts for, and the sum that rings. Three wild queries in a row ring it. On normal noise it
# rings falsely about once in several thousand queries, and that costs only a few audits.
_ALLOWANCE, _WILDEST, _LIMIT = 1.0, 3.5, 6.5
_WARM_UP, _MEMORY = 6, 200


class Stretch(NamedTuple):
    """The queries from `start` to `stop`, and the p-value of their differing from the rest by chance."""

    start: int
    stop: int
    chance: float


def latest_change(summaries: Floats) -> Stretch:
    """The run of latest queries that differs most from those before it."""
    starts = np.arange(_SHORTEST_EPISODE, len(summaries) - SHORTEST_STRETCH + 1)
    return _oddest(summaries, starts, np.full(len(starts), len(summaries)))


def past_episode(summaries: Floats) -> Stretch:
    """The run of queries that differs most from those on both sides of it."""
    starts, stops = np.triu_indices(max(len(summaries) - _QUERIES_AFTER_EPISODE + 1, 0), _SHORTEST_EPISODE)
    return _oddest(summaries, starts[starts > 0], stops[starts > 0])


def oddest_query(summaries: Floats) -> Stretch:
    starts = np.arange(len(summaries))
    return _oddest(summaries, starts, starts + 1)


def chance_of_difference(some: Floats, others: Floats) -> float:
    """The p-value of two sets of queries differing as they do by chance. It is 1 if either is empty."""
    if not len(some) or not len(others):
        return 1.0
    return _oddest(np.vstack([some, others]), np.array([0]), np.array([len(some)])).chance


def _oddest(summaries: Floats, starts: Ints, stops: Ints) -> Stretch:
    """Student's test of each stretch against the rest, with Bonferroni's correction for trying them all."""
    count = len(summaries)
    if count < 4 or not len(starts):
        return Stretch(0, count, 1.0)
    # A comparison with NaN is false, so this also drops the signals that some queries lack.
    varying = summaries[:, np.ptp(summaries, axis=0) > 0]
    if not varying.size:
        return Stretch(0, count, 1.0)
    centred = varying - varying.mean(axis=0)
    sums = np.vstack([np.zeros(centred.shape[1]), centred.cumsum(axis=0)])
    lengths = (stops - starts)[:, None]
    between = (sums[stops] - sums[starts]) ** 2 * count / (lengths * (count - lengths))
    variances = np.maximum(((centred**2).sum(axis=0) - between) / (count - 2), _LEAST_NOISE**2)
    scores = np.sqrt(between / variances)
    best = int(scores.max(axis=1).argmax())
    chance = 2 * float(stdtr(count - 2, -scores[best].max())) * scores.size
    return Stretch(int(starts[best]), int(stops[best]), min(chance, 1.0))


@dataclass
class Watch:
    """Notices a sudden change in the rows that one plan reads, which costs nothing since they are paid for.

    Those rows are no fair sample, so it proves nothing. It only asks for audits.

    moments: for each number in a summary, its mean, its variance, and its upward and downward CUSUM.
    has_rung: no audit has answered it yet. Meanwhile it keeps its idea of the usual, and so rings again for
        as long as the change lasts.
    """

    queries: int = 0
    moments: list[float] = field(default_factory=list)
    has_rung: bool = False

    def rings_for(self, summary: Floats) -> bool:
        numbers = np.nan_to_num(summary.ravel())
        if len(self.moments) != 4 * len(numbers):
            self.queries, self.moments = 0, [0.0] * (4 * len(numbers))
        mean, variance, up, down = moments = np.reshape(self.moments, (4, -1))
        gaps = numbers - mean
        if self.queries >= _WARM_UP:
            # A spread from a few queries is often too small.
            spread = np.maximum(np.sqrt(variance), _LEAST_NOISE) * (1 + 3 / self.queries)
            surprise = (gaps / spread).clip(-_WILDEST, _WILDEST)
            up[:] = np.maximum(up + surprise - _ALLOWANCE, 0)
            down[:] = np.maximum(down - surprise - _ALLOWANCE, 0)
            # The first queries of a change must not widen the spread that the next are judged by.
            gaps = surprise.clip(-2.5, 2.5) * spread
        rings = bool(max(up.max(), down.max()) > _LIMIT)
        if rings:
            up[:], down[:], self.has_rung = 0, 0, True
        if not self.has_rung:
            self.queries += 1
            weight = 1 / min(self.queries, _MEMORY)
            mean += weight * gaps
            variance[:] = (1 - weight) * (variance + weight * gaps**2)
        self.moments = moments.round(5).ravel().tolist()
        return rings
