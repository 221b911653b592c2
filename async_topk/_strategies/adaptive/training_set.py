"""Past queries: a sample of bounded size, and its rows in one matrix for learning."""

import copy
import hashlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from async_topk._passages import Passages
from async_topk._search.layout import Layout
from async_topk._search.matrices import PastQuery
from async_topk._search.search import NO_ROWS
from async_topk._strategies.adaptive.cut import threshold, z_scores
from async_topk._strategies.regression import medians, without_nan
from async_topk._types import Bools, Floats, Ints

_MOST_QUERIES = 2000
_MOST_ROWS, _MOST_CELLS = 5_000_000, 50_000_000
_MOST_LEARNED_ROWS, _MOST_LEARNED_CELLS = 40_000, 3_000_000
_FEWEST_QUERIES = 12
_WILD_SHARE = 0.002
# A model scores each training row a hundred times or so, and once more for each column's influence.
_MOST_MODEL_ROWS, _MOST_INFLUENCES = 20_000, 800_000
_NO_INFLUENCES: Floats = np.empty((0, 0))


class ScoredQuery(NamedTuple):
    """A scored query is a past query with its true scores. `layout` has its own weights and prices.

    influences: under a model, for some first rows, how far each value moves the score from where its
        column's median would put it.
    places: each row's place in the caller's list. Only a query with `passages` has these and `row_prices`.
    """

    values: Floats
    scores: Floats
    layout: Layout
    influences: Floats = _NO_INFLUENCES
    passages: Passages | None = None
    places: Ints = NO_ROWS
    row_prices: Floats | None = None

    def part(self, rows: Ints) -> "ScoredQuery":
        known = self.influences[rows[rows < len(self.influences)]]
        return ScoredQuery(self.values[rows], self.scores[rows], self.layout, known)


def bounded_sample(history: Sequence[PastQuery], k: int) -> list[ScoredQuery]:
    """Whole queries in a fixed random order, as many as can be fitted on in bounded time.

    Those with at most k rows are answered perfectly by every plan, and would hide a low recall on the rest.
    """
    history = [query for query in history if len(query.values) > k] or history
    # A copy of a query would be held out from a plan that has seen it, and so must not count as evidence.
    history = list({_identity(query): query for query in history}.values())
    rng = np.random.default_rng(0)
    shuffled = [history[number] for number in rng.permutation(len(history))[:_MOST_QUERIES]]
    room = min(_MOST_ROWS, _MOST_CELLS // history[0].layout.width)
    # Stopping by the mean size, not by a running total, does not favour small queries.
    count = int(room / np.mean([len(query.values) for query in shuffled]))
    sample = []
    for values, layout, record in shuffled[: max(count, 1)]:
        # Earlier rows win ties, so a history that was exported in ranked order would flatter every plan.
        places = rng.permutation(len(values))[:room]
        rows = values[places]
        query = ScoredQuery(rows, layout.scores(rows), layout)
        if record.passages is not None:
            prices = _row_prices(layout, record.tokens or {}, places)
            query = query._replace(passages=record.passages.take(places), places=places, row_prices=prices)
        sample.append(query)
    return sample


def _row_prices(layout: Layout, tokens: Mapping[str, Floats], rows: Ints) -> Floats:
    prices = np.tile(layout.prices.per_row, (len(rows), 1))
    for column, name in enumerate(layout.names):
        if name in tokens:
            prices[:, layout.group_of[column]] = layout.prices.of_rows(column, tokens[name][rows])[:, None]
    return prices


def _identity(query: PastQuery) -> bytes:
    """A digest that the copies of a query share, whatever the order of their rows.

    A judge may grade the same passages differently each time, so a query with passages goes by those.
    """
    passages, scorer = query.record.passages, query.layout.scorer
    cells = query.values
    if passages is not None and passages.has_hits:
        cells = passages.features.astype(np.float64)
    # Each row is summed up in one number, in a way that tells rows apart.
    rows = (np.nan_to_num(cells, nan=np.pi) * np.sqrt(np.arange(2, cells.shape[1] + 2))).sum(axis=1)
    return hashlib.sha256(np.sort(rows).tobytes() + scorer.linear_part.tobytes()).digest()


def with_influences(queries: Sequence[ScoredQuery], layout: Layout, k: int) -> list[ScoredQuery]:
    """Adds them to as many of the queries as there is time for."""
    needed = np.flatnonzero(layout.needed).tolist()
    rows = TrainingSet(queries, layout, k, min(_MOST_MODEL_ROWS, _MOST_INFLUENCES // max(len(needed), 1)))
    influences, varied = np.zeros(rows.values.shape), rows.values.copy()
    for column in needed:
        varied[:, column] = rows.medians[column]
        influences[:, column] = rows.scores - layout.scorer.estimate(varied)
        varied[:, column] = rows.values[:, column]
    known = [
        query._replace(influences=influences[part]) for query, part in zip(queries, rows.parts, strict=False)
    ]
    return [*known, *queries[len(known) :]]


class TrainingSet:
    """A training set holds the rows of as many of `queries`, which are in random order, as fit.

    What is to be predicted is `values @ effects`.
    """

    def __init__(
        self, queries: Sequence[ScoredQuery], layout: Layout, k: int, room: int | None = None
    ) -> None:
        most = _MOST_LEARNED_ROWS if layout.scorer.linear else _MOST_MODEL_ROWS
        room = room or min(most, _MOST_LEARNED_CELLS // layout.width)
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

    def recast(self, values: Floats, scores: Floats, *, terms_add_up: bool = False) -> Self:
        """The same rows with other values. Unless they add up to `scores`, none has a known effect."""
        other = copy.copy(self)
        for derived in ("medians", "numbers", "winsorized"):
            vars(other).pop(derived, None)
        other.values, other.scores, other.effects = values, scores, np.ones(values.shape[1])
        if not terms_add_up:
            other.values = np.column_stack([values, scores])
            other.effects = np.append(np.zeros(values.shape[1]), 1)
        return other

    @cached_property
    def medians(self) -> Floats:
        return medians(self.values)

    @cached_property
    def numbers(self) -> Floats:
        """The values, with the column's median where one is NaN."""
        return without_nan(self.values, self.medians) if np.isnan(self.values).any() else self.values

    @cached_property
    def winsorized(self) -> Floats:
        """Pulls in each column's wildest values, which would otherwise decide a least-squares fit alone."""
        low, high = np.quantile(self.numbers, [_WILD_SHARE, 1 - _WILD_SHARE], axis=0, method="nearest")
        # A column that is nearly always the same has nothing to go by but its rare values.
        reach = np.where(high > low, (high - low) / 2, np.inf)
        winsorized: Floats = np.clip(self.numbers, low - reach, high + reach)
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
