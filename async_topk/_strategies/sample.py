"""The random-sampling baseline."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np

from async_topk._checks import real_number, whole_number
from async_topk._search.problem import Problem
from async_topk._search.search import Search
from async_topk._search.strategy import Strategy
from async_topk._strategies.cascade.search import CascadeSearch, Ranker, Split


@dataclass(frozen=True)
class Sample(Strategy):
    """Sample scores a random `fraction` of the rows, and at least k. That is also its cost and recall.

    A `seed` picks the same positions in every query of one size. None picks anew each time.
    """

    fraction: float
    _: KW_ONLY
    seed: int | None = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "fraction", real_number("fraction", self.fraction, above=0, maximum=1))
        if self.seed is not None:
            object.__setattr__(self, "seed", whole_number("seed", self.seed, minimum=0))

    def _start(self, problem: Problem) -> Search:
        layout, rows, k, budget = problem.layout, problem.rows, problem.k, problem.budget
        split = Split.of(layout, [])
        wanted = max(k, round(self.fraction * rows))
        _, count = split.within(budget, wanted, wanted)
        # NumPy keeps a bit generator's stream the same across releases, but not `Generator.choice`'s.
        lots = np.random.PCG64(self.seed).random_raw(rows)
        return CascadeSearch(
            problem,
            split,
            ranker=Ranker([], np.empty(0)),
            screened=np.sort(np.argpartition(lots, -max(count, 1))[rows - count :]),
            completed=count,
            cut_short=count < wanted,
        )

    def _sweep(self) -> Sequence[Strategy]:
        return [replace(self, fraction=fraction) for fraction in (0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 1.0)]
