"""Past queries: a sample of bounded size, and its rows in one matrix for learning."""

import copy
from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from async_topk._search.layout import Layout
from async_topk._search.matrices import PastQuery
from async_topk._strategies.adaptive.cut import threshold, z_scores
from async_topk._types import Bools, Floats, Ints

_MOST_QUERIES = 2000
_MOST_ROWS, _MOST_CELLS = 5_000_000, 50_000_000
_MOST_LEARNED_ROWS, _MOST_LEARNED_CELLS = 40_000, 3_000_000
_FEWEST_QUERIES = 12
_WILD_SHARE = 0.002


class ScoredQuery(NamedTuple):
    """`layout` has the query's own weights and prices."""

    values: Floats
    scores: Floats
    layout: Layout

    def part(self, rows: Ints) -> "ScoredQuery":
        return ScoredQuery(self.values[rows], self.scores[rows], self.layout)


def bounded_sample(history: Sequence[PastQuery], k: int) -> list[ScoredQuery]:
    """Whole queries in a fixed random order, as many as can be fitted on in bounded time.

    Those with at most k rows are answered perfectly by every plan, and would hide a low recall on the rest.
    """
    history = [query for query in history if len(query.values) > k] or history
    rng = np.random.default_rng(0)
    shuffled = [history[number] for number in rng.permutation(len(history))[:_MOST_QUERIES]]
    room = min(_MOST_ROWS, _MOST_CELLS // history[0].layout.width)
    # Stopping by the mean size, not by a running total, does not favour small queries.
    count = int(room / np.mean([len(query.values) for query in shuffled]))
    sample = []
    for values, layout, _ in shuffled[: max(count, 1)]:
        # Earlier rows win ties, so a history that was exported in ranked order would flatter every plan.
        rows = values[rng.permutation(len(values))[:room]]
        sample.append(ScoredQuery(rows, layout.scores(rows), layout))
    return sample


class TrainingSet:
    """The rows of as many of `queries`, which are in random order, as there is room for.

    What is to be predicted is `values @ effects`.
    """

    def __init__(self, queries: Sequence[ScoredQuery], layout: Layout, k: int) -> None:
        room = min(_MOST_LEARNED_ROWS, _MOST_LEARNED_CELLS // layout.width)
        longest = max(room // min(len(queries), _FEWEST_QUERIES), 4 * k)
        self.queries: list[ScoredQuery] = []
        for query in queries:
            if room <= 0:
                break
            self.queries.append(query.part(np.arange(min(len(query.values), longest))))
            room -= len(self.queries[-1].values)
        self.k = k
        self.effects = layout.scorer.linear_part
        self.values: Floats = np.concatenate([query.values for query in self.queries])
        self.scores: Floats = np.concatenate([query.scores for query in self.queries])
        self.sizes = np.array([len(query.values) for query in self.queries])
        self._edges = np.concatenate([[0], np.cumsum(self.sizes)])
        self.parts = [slice(start, stop) for start, stop in pairwise(self._edges.tolist())]

    def recast(self, values: Floats, scores: Floats) -> Self:
        """The same rows with other values, of which none has a known effect on `scores`."""
        other = copy.copy(self)
        vars(other).pop("winsorized", None)
        other.values, other.scores = np.column_stack([values, scores]), scores
        other.effects = np.append(np.zeros(values.shape[1]), 1)
        return other

    @cached_property
    def winsorized(self) -> Floats:
        """Pulls in each column's wildest values, which would otherwise decide a least-squares fit alone."""
        low, high = np.quantile(self.values, [_WILD_SHARE, 1 - _WILD_SHARE], axis=0, method="nearest")
        # A column that is nearly always the same has nothing to go by but its rare values.
        reach = np.where(high > low, (high - low) / 2, np.inf)
        winsorized: Floats = np.clip(self.values, low - reach, high + reach)
        return winsorized

    def centred(self, columns: Floats) -> Floats:
        """`columns` less each query's own mean."""
        means = (np.add.reduceat(columns, self._edges[:-1]).T / self.sizes).T
        centred: Floats = columns - np.repeat(means, self.sizes, axis=0)
        return centred

    def z_scores(self, means: Floats, spreads: Floats) -> Floats:
        return np.concatenate([z_scores(means[part], spreads[part], self.k) for part in self.parts])

    def gaps(self) -> Floats:
        """How far each row's true score lies above its query's true threshold."""
        return np.concatenate(
            [self.scores[part] - threshold(self.scores[part], self.k) for part in self.parts]
        )

    def wins(self, merits: Floats) -> Bools:
        """Each query's k winners. Any tied row may fill a place, so those of highest merit are taken."""
        return self.ranks(self.scores, merits) < self.k

    def ranks(self, *merits: Floats) -> Ints:
        """Each row's place within its query, from 0 for the highest merit. Later merits break ties."""
        ranks = np.empty(len(self.values), np.intp)
        for part in self.parts:
            order = np.lexsort([-each[part] for each in reversed(merits)])
            ranks[part.start + order] = np.arange(part.stop - part.start)
        return ranks
