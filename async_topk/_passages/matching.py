"""How well each passage matches the question. A hit is one of the question's words in a passage."""

import numpy as np

from async_topk._passages.corpus import Corpus
from async_topk._passages.words import Hashes, Words
from async_topk._types import Floats, Ints

# Only this many of a long question's words are looked for, which are those of most weight.
MOST_TERMS = 64
# BM25's usual constants.
_SATURATION, _LENGTH_EFFECT = 1.2, 0.75


class Matching:
    """A matching finds the hits of one question. Its tables have a row a passage and a column a term.

    A term is a stem of the question that some passage has. The windows and rates of decay below are a spread
    of scales, and a fit learns what each is worth.
    """

    def __init__(self, question: Words, corpus: Corpus) -> None:
        self._question, self._corpus = question, corpus
        asked = corpus.terms_of(question)
        terms, first_uses = np.unique(asked, return_index=True)
        terms, first_uses = terms[terms >= 0], first_uses[terms >= 0]
        # The topic's own words are as common among the candidates as "the" is, but in most languages longer.
        sizes = np.clip(question.lengths[first_uses].astype(np.float64) - 2, 0.3, 5)
        merits = np.sqrt(corpus.rarities[terms]) * sizes
        best = np.argsort(-merits, kind="stable")[:MOST_TERMS]
        self.terms = len(best)
        self._by_size = _shares(sizes[best])
        self._by_rarity = _shares(corpus.rarities[terms[best]])
        self._by_merit = _shares(merits[best])

        # The last entry serves the question's words that no passage has.
        column_of = np.full(len(corpus.frequencies) + 1, -1, np.int8)
        column_of[terms[best]] = np.arange(self.terms)
        self._asked = column_of[asked]
        columns = column_of[corpus.terms]
        self._hits = np.flatnonzero(columns >= 0)
        self._rows, self._places = corpus.rows[self._hits], corpus.places[self._hits]
        self._columns = columns[self._hits]
        cells = self._rows * self.terms + self._columns

        shape = (corpus.size, self.terms)
        self._counts = np.bincount(cells, minlength=corpus.size * self.terms).reshape(shape)
        lengths = corpus.words.counts[:, None] / max(corpus.words.counts.mean(), 1)
        damping = _SATURATION * (1 - _LENGTH_EFFECT + _LENGTH_EFFECT * lengths)
        self._saturated = self._counts / (self._counts + damping)
        self._first_places = np.full(shape, np.inf)
        np.minimum.at(self._first_places.reshape(-1), cells, self._places.astype(np.float64))
        self._early = 1 / (1 + self._first_places / 10)
        self._exact = np.zeros(shape)
        self._exact.reshape(-1)[cells[_among(corpus.words.forms[self._hits], question.forms) >= 0]] = 1

    def profiles(self) -> Floats:
        """For each passage and term: how often it comes, how early, and whether in the question's form."""
        weights = np.sqrt([self._by_size, self._by_merit, self._by_merit])
        profiles: Floats = np.stack([self._saturated, self._early, self._exact], axis=1) * weights
        return profiles

    def features(self) -> list[Floats]:
        """Ways to score the match. The first is BM25."""
        first = self._first_places
        tables = [self._saturated, self._counts > 0, self._exact, self._early]
        tables += [first < 12, np.exp(-first / 60), first < 250]
        weightings = [self._by_rarity, self._by_merit, _shares(np.ones(self.terms))]
        shares = np.einsum("trc,wc->twr", np.array(tables), np.array(weightings))
        counts = self._corpus.words.counts
        # Terms are in order of merit, so this is where the first of the better half comes.
        opening = first[:, : (self.terms + 1) // 2].min(axis=1, initial=np.inf)
        density = np.einsum("rc,c->r", self._counts, self._by_merit) / (counts + 10)
        return [
            *shares.reshape(-1, len(counts)),
            np.log1p(np.minimum(opening, counts)),
            np.sqrt(density),
            *self._windows(),
            *self._pairs(),
            self._roots(),
        ]

    def _windows(self) -> list[Floats]:
        """The most weight of different terms that a few neighbouring words of each passage hold."""
        # Passages are set far apart, so that no window spans two.
        spots = self._hits + self._rows * 1000
        order = np.argsort(self._columns, kind="stable")
        repeats = self._columns[order[1:]] == self._columns[order[:-1]]
        next_of_term = np.full(len(spots), len(spots))
        next_of_term[order[:-1][repeats]] = order[1:][repeats]

        def covered(width: int, weights: Floats) -> Floats:
            # A hit counts from itself on, until the window has passed it or its term comes again.
            ends = np.minimum(np.searchsorted(spots, spots + width), next_of_term)
            gains = weights[self._columns]
            return np.cumsum(gains - np.bincount(ends, gains, len(spots) + 1)[:-1])

        phrases = covered(8, self._by_merit)
        windows = [covered(4, self._by_merit), phrases, phrases / (1 + self._places / 30)]
        windows += [covered(25, self._by_merit), covered(25, self._by_rarity)]
        best = np.zeros((len(windows), self._corpus.size))
        starts = np.flatnonzero(np.diff(self._rows, prepend=-1))
        best[:, self._rows[starts]] = np.maximum.reduceat(np.array(windows), starts, axis=1)
        return list(best)

    def _pairs(self) -> list[Floats]:
        """The plain and the weighted share of the question's pairs of neighbouring words in each passage."""
        left, right = self._asked[:-1], self._asked[1:]
        known = (left >= 0) & (right >= 0)
        asked = np.zeros((self.terms, self.terms), np.bool_)
        asked[left[known], right[known]] = True
        left, right = self._columns[:-1], self._columns[1:]
        found = (np.diff(self._hits) == 1) & (np.diff(self._rows) == 0) & asked[left, right]
        shape = (self._corpus.size, MOST_TERMS, MOST_TERMS)
        distinct = np.unique(np.ravel_multi_index((self._rows[1:][found], left[found], right[found]), shape))
        rows, lefts, rights = np.unravel_index(distinct, shape)
        weights = np.minimum(self._by_merit[lefts], self._by_merit[rights])
        plain = np.bincount(rows, minlength=self._corpus.size) / max(int(np.count_nonzero(asked)), 1)
        return [plain, np.bincount(rows, weights, self._corpus.size).astype(np.float64)]

    def _roots(self) -> Floats:
        """The weighted share of the question's roots in each passage, which forgives more than stems do."""
        corpus, roots = self._corpus, np.unique(self._question.roots[:MOST_TERMS])
        columns = _among(corpus.words.roots, roots)
        found = np.flatnonzero(columns >= 0)
        table = np.zeros((corpus.size, len(roots)), np.bool_)
        table[corpus.rows[found], columns[found]] = True
        shares: Floats = np.einsum("rc,c->r", table, _shares(corpus.rarity(table.sum(axis=0))))
        return shares


def _shares(weights: Floats) -> Floats:
    return weights / (weights.sum() or 1)


def _among(hashes: Hashes, wanted: Hashes) -> Ints:
    """The place of each hash among the distinct wanted ones, in rising order, or else -1."""
    wanted = np.unique(wanted)
    # A hash's first bits rule out nearly all the others, at a fraction of the cost of a search.
    shift = np.uint64(52)
    possible = np.zeros(1 << 12, np.bool_)
    possible[wanted >> shift] = True
    suspects = np.flatnonzero(possible[(hashes >> shift).astype(np.intp)])
    places = np.searchsorted(wanted[:-1], hashes[suspects])
    found = np.full(len(hashes), -1)
    found[suspects] = np.where(wanted[places] == hashes[suspects], places, -1)
    return found
