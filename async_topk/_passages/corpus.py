"""One query's passages as a small corpus: which words each has, and how alike any two passages are.

Every weight of a word comes from these passages alone, so no index is needed.
"""

import numpy as np
from numpy.typing import ArrayLike

from async_topk._passages.words import CAPITAL, DIGIT, Hashes, Words
from async_topk._types import Floats, Ints

# A passage's first word counts this many times over again, and the bonus halves by the word at this place.
# The opening says most about the subject. Both were chosen on the training queries of the benchmarks.
_OPENING_BONUS, _OPENING_WORDS = 3.0, 15.0
# An anchor that earlier anchors explain up to this share is a copy, and adds no direction of its own.
_LEAST_NOVELTY = 1e-3


class Corpus:
    """A corpus holds the words of the passages, and a posting for each stem in each passage that has it.

    Attributes:
        rows, places: For each word, its passage and its place there.
        terms: For each word, the number of its stem.
        frequencies: For each stem, how many passages have it.
        rarities: For each stem, its inverse document frequency.
    """

    def __init__(self, words: Words) -> None:
        self.words = words
        self.size = len(words.counts)
        numbers = np.arange(len(words.stems))
        self.rows: Ints = np.repeat(np.arange(self.size), words.counts)
        self.places: Ints = numbers - (np.cumsum(words.counts) - words.counts)[self.rows]

        # A plain sort is several times as fast as argsort, so a hash's low bits carry its word's number.
        self._bits = np.uint64(len(numbers).bit_length())
        keys = np.sort(words.stems >> self._bits << self._bits | numbers.astype(np.uint64))
        hashes = keys >> self._bits
        order: Ints = (keys - (hashes << self._bits)).astype(np.intp)
        new_term = np.ones(len(keys), np.bool_)
        new_term[1:] = hashes[1:] != hashes[:-1]
        self._vocabulary: Hashes = hashes[new_term]
        sorted_terms, sorted_rows = np.cumsum(new_term) - 1, self.rows[order]
        self.terms: Ints = np.empty(len(keys), np.intp)
        self.terms[order] = sorted_terms

        new_posting = new_term | (np.diff(sorted_rows, prepend=-1) != 0)
        starts = np.flatnonzero(new_posting)
        self._posting_terms: Ints = sorted_terms[starts]
        self._posting_rows: Ints = sorted_rows[starts]
        emphases = 1 + _OPENING_BONUS / (1 + self.places[order] / _OPENING_WORDS)
        self._posting_counts: Floats = np.bincount(np.cumsum(new_posting) - 1, emphases).astype(np.float64)
        self.frequencies: Ints = np.bincount(self._posting_terms)
        self.rarities: Floats = self.rarity(self.frequencies)

    def rarity(self, frequencies: Ints) -> Floats:
        rarities: Floats = np.log((self.size + 1) / (frequencies + 0.5))
        return rarities

    def terms_of(self, words: Words) -> Ints:
        """The number of each of these words' stems, or -1 where no passage has it."""
        if not len(self._vocabulary):
            return np.full(len(words.stems), -1)
        hashes = words.stems >> self._bits
        terms = np.searchsorted(self._vocabulary[:-1], hashes)
        return np.where(self._vocabulary[terms] == hashes, terms, -1)

    def style(self, characters: Ints) -> list[Floats]:
        """What kind of text each passage is, whatever the question: prose, a table or a list of names."""
        words, counts = self.words, self.words.counts + 1.0
        ends = np.cumsum(words.counts)
        starts = (ends - words.counts)[words.counts > 0]

        def mean(values: ArrayLike) -> Floats:
            totals = np.zeros(self.size)
            totals[words.counts > 0] = np.add.reduceat(values, starts, dtype=np.float64)
            return totals / counts

        word_length = mean(words.lengths)
        return [
            np.log(counts),
            np.bincount(self._posting_rows, minlength=self.size) / counts,
            np.sqrt(mean(words.kinds == DIGIT)),
            np.sqrt(mean(words.kinds == CAPITAL)),
            np.log1p(word_length),
            np.arcsinh(characters / counts - word_length),
            mean(self.rarities[self.terms]),
            mean((self.frequencies > self.size / 2)[self.terms]),
        ]

    def vectors(self, anchors: Ints) -> Floats:
        """A vector for each passage, whose products are the tf-idf cosines of the passages.

        They are exact for any pair that includes an anchor, and are a Nystrom approximation for the others.
        The vectors are the Cholesky factor of the cosines, so their coordinates stand for no word.
        """
        cosines = self._cosines(anchors)
        factor = np.zeros_like(cosines)
        # LAPACK would wake a pool of threads, which then spin for longer than the whole query takes.
        for place, anchor in enumerate(anchors.tolist()):
            novel = cosines[place] - np.einsum("i,ij->j", factor[:place, anchor], factor[:place])
            if novel[anchor] > _LEAST_NOVELTY:
                factor[place] = novel / novel[anchor] ** 0.5
        return factor.T

    def _cosines(self, anchors: Ints) -> Floats:
        """A row for each anchor, and a column for each passage."""
        from scipy.sparse import csr_array  # Slow to import.

        # A stem that only one passage has makes it like no other.
        shared = np.flatnonzero(self.frequencies[self._posting_terms] > 1)
        rows, terms = self._posting_rows[shared], self._posting_terms[shared]
        weights = np.sqrt(self._posting_counts[shared] * self.rarities[terms])
        weights /= np.sqrt(np.bincount(rows, weights**2))[rows]

        anchor_places = np.full(self.size, -1)
        anchor_places[anchors] = np.arange(len(anchors))
        of_anchors = anchor_places[rows] >= 0
        used = np.zeros(len(self.frequencies), np.bool_)
        used[terms[of_anchors]] = True
        kept = used[terms]
        columns = (np.cumsum(used) - 1)[terms]
        dense = np.zeros((np.count_nonzero(used), len(anchors)), np.float32)
        dense[columns[of_anchors], anchor_places[rows[of_anchors]]] = weights[of_anchors]
        edges = np.searchsorted(columns[kept], np.arange(len(dense) + 1))
        by_term = csr_array((weights[kept].astype(np.float32), rows[kept], edges), (len(dense), self.size))
        return np.ascontiguousarray((by_term.T @ dense).T, np.float64)
