"""Sums a query up in a few numbers, by which kinds of traffic and copies of one query are told apart.

A recall rests on k winners, and so is a noisy sign of a change. How well the cheap values predict the
score rests on every row. It needs no plan, and it shows traffic that got easier as well as harder.
"""

import hashlib
from collections.abc import Sequence

import numpy as np

from async_topk._scheduler.tuner import ScoredRows
from async_topk._search.layout import Layout
from async_topk._tuning.state import Entry
from async_topk._types import Floats

# A plan reads the cheapest attributes first, so a change in those matters most.
_MOST_COLUMNS = 6
# Fisher's transformation of a correlation of 1 is infinite.
_HIGHEST_CORRELATION = 0.995
# This stands for the logarithm of a spread of zero.
_NO_SPREAD = -20.0
# Two queries are copies if their scores differ by less than this share of their spread, which allows for
# a model that is not quite deterministic, and their summaries by less than the second number.
_COPY_NOISE, _COPY_SUMMARY_GAP = 0.04, 0.1


def summary_of(sample: ScoredRows, layout: Layout) -> Floats:
    """Three rows: each signal's rank correlation with the score, its level, and its spread.

    The signals are the cheapest attributes, the candidates' order, their texts' match with the question,
    and the score itself. Each number is on a scale where noise is about normal. NaN marks an absent signal.
    """
    cheapest = np.sort(np.argsort(layout.prices.amortized(), kind="stable")[:_MOST_COLUMNS])
    signals = np.vstack([sample.values[:, cheapest].T, sample.rows, sample.matches, sample.scores])
    signals = np.where(np.isnan(signals), 0.0, signals)
    ranks = np.array([_centred_ranks(signal) for signal in signals])
    lengths = np.maximum(np.sqrt((ranks**2).sum(axis=1)), 1e-9)
    correlations = ranks @ ranks[-1] / (lengths * lengths[-1])
    varies = signals.max(axis=1) > signals.min(axis=1)
    spreads = np.where(varies, np.maximum(signals.std(axis=1), 1e-300), np.inf)
    summary = np.array(
        [
            np.arctanh(correlations.clip(-_HIGHEST_CORRELATION, _HIGHEST_CORRELATION)),
            np.arcsinh(signals.mean(axis=1) / spreads),
            np.where(varies, np.log(spreads), _NO_SPREAD),
        ]
    )
    if np.isnan(sample.matches).all():
        summary[:, -2] = np.nan
    return summary


def correlations_in(summaries: Floats) -> Floats:
    """The part of each flattened summary that says how well the score can be predicted."""
    return summaries[:, : summaries.shape[1] // 3]


def sketch_of(ids: Sequence[str], scores: Floats) -> Floats:
    """Sixteen random projections of the standardized scores, whatever the order of the candidates."""
    digests = b"".join(
        hashlib.blake2b(id_.encode("utf-8", "surrogatepass"), digest_size=2).digest() for id_ in ids
    )
    signs = np.unpackbits(np.frombuffer(digests, np.uint8)).reshape(len(ids), -1) * 2.0 - 1
    centred = scores - scores.mean()
    if not (length := np.linalg.norm(centred)):
        return np.asarray(signs.sum(axis=0) / np.sqrt(len(ids)))
    return np.asarray(centred @ signs / length)


def is_copy(entry: Entry, others: Sequence[Entry]) -> bool:
    """A query that comes again during an outage has the same scores, but another summary, and is no copy."""
    alike = [
        other
        for other in others
        if (len(other.sketch), len(other.summary)) == (len(entry.sketch), len(entry.summary))
        and (other.has_passages or not entry.has_passages)
    ]
    if not alike or not entry.sketch:
        return False
    sketches = unpacked("".join(other.sketch for other in alike)).reshape(len(alike), -1)
    noise = np.sqrt(((sketches - unpacked(entry.sketch)) ** 2).mean(axis=1))
    return any(
        not (np.abs(unpacked(alike[at].summary) - unpacked(entry.summary)) > _COPY_SUMMARY_GAP).any()
        for at in np.flatnonzero(noise < _COPY_NOISE)
    )


def packed(numbers: Floats) -> str:
    """A short string, since the state that holds it is written after every query."""
    return numbers.astype("<f2").tobytes().hex()


def unpacked(text: str) -> Floats:
    return np.frombuffer(bytes.fromhex(text), "<f2").astype(np.float64)


def _centred_ranks(values: Floats) -> Floats:
    ordered = np.sort(values)
    ranks: Floats = (ordered.searchsorted(values) + ordered.searchsorted(values, "right") - len(values)) / 2
    return ranks
