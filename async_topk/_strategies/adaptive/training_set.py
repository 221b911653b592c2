"""Past queries in one matrix, for learning."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from async_topk._strategies.adaptive.cut import threshold, z_scores
from async_topk._types import Floats, Ints

_MOST_ROWS = 40_000
_MOST_CELLS = 3_000_000
_FEWEST_QUERIES = 12
_WILD_SHARE = 0.002


class TrainingSet:
    """A sample of bounded size from `matrices`, which are in random order and have over k rows each."""

    def __init__(self, matrices: Sequence[Floats], effects: Floats, k: int) -> None:
        room = min(_MOST_ROWS, _MOST_CELLS // len(effects))
        longest = max(room // min(len(matrices), _FEWEST_QUERIES), 4 * k)
        rng = np.random.default_rng(0)
        taken = []
        for matrix in matrices:
            if room <= 0:
                break
            taken.append(matrix if len(matrix) <= longest else rng.choice(matrix, longest, replace=False))
            room -= len(taken[-1])
        self.k = k
        self.effects = effects
        self.values: Floats = np.concatenate(taken)
        self.scores: Floats = self.values @ effects
        self.sizes = np.array([len(matrix) for matrix in taken])
        self._edges = np.concatenate([[0], np.cumsum(self.sizes)])
        self._parts = [slice(start, stop) for start, stop in pairwise(self._edges.tolist())]
        self.winsorized = _winsorized(self.values)

    def centred(self, columns: Floats) -> Floats:
        """`columns` less each query's own mean."""
        means = (np.add.reduceat(columns, self._edges[:-1]).T / self.sizes).T
        centred: Floats = columns - np.repeat(means, self.sizes, axis=0)
        return centred

    def z_scores(self, means: Floats, spreads: Floats) -> Floats:
        return np.concatenate([z_scores(means[part], spreads[part], self.k) for part in self._parts])

    def gaps(self) -> Floats:
        """How far each row's true score lies above its query's true threshold."""
        return np.concatenate(
            [self.scores[part] - threshold(self.scores[part], self.k) for part in self._parts]
        )

    def ranks(self, merits: Floats) -> Ints:
        """Each row's place within its query, from 0 for the highest merit."""
        ranks = np.empty(len(merits), np.intp)
        for part in self._parts:
            ranks[part.start + np.argsort(-merits[part], kind="stable")] = np.arange(part.stop - part.start)
        return ranks


def _winsorized(values: Floats) -> Floats:
    """Pulls in each column's wildest values, which would otherwise decide a least-squares fit alone."""
    low, high = np.quantile(values, [_WILD_SHARE, 1 - _WILD_SHARE], axis=0, method="nearest")
    # A column that is nearly always the same has nothing to go by but its rare values.
    reach = np.where(high > low, (high - low) / 2, np.inf)
    winsorized: Floats = np.clip(values, low - reach, high + reach)
    return winsorized
