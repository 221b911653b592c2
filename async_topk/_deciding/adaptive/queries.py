"""Past queries in one matrix, for learning."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from async_topk._deciding.adaptive.cut import standings
from async_topk._types import Floats

_MOST_ROWS = 60_000
_MOST_CELLS = 3_000_000
_FEWEST_QUERIES = 12


class Queries:
    """A sample of bounded size from `matrices`, which are in random order and have over k rows each."""

    def __init__(self, matrices: Sequence[Floats], weights: Floats, k: int) -> None:
        room = min(_MOST_ROWS, _MOST_CELLS // len(weights))
        longest = max(room // min(len(matrices), _FEWEST_QUERIES), 4 * k)
        rng = np.random.default_rng(0)
        taken = []
        for matrix in matrices:
            if room <= 0:
                break
            taken.append(matrix if len(matrix) <= longest else rng.choice(matrix, longest, replace=False))
            room -= len(taken[-1])
        self.k = k
        self.weights = weights
        self.values: Floats = np.concatenate(taken)
        self.scores: Floats = self.values @ weights
        self.sizes = np.array([len(matrix) for matrix in taken])
        self._edges = np.concatenate([[0], np.cumsum(self.sizes)])
        self.parts = [slice(start, stop) for start, stop in pairwise(self._edges.tolist())]

    def centred(self, columns: Floats) -> Floats:
        """`columns` less each query's own mean."""
        means = (np.add.reduceat(columns, self._edges[:-1]).T / self.sizes).T
        centred: Floats = columns - np.repeat(means, self.sizes, axis=0)
        return centred

    def standings(self, means: Floats, spreads: Floats) -> Floats:
        return np.concatenate([standings(means[part], spreads[part], self.k) for part in self.parts])
