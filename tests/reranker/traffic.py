"""Questions whose passages carry their own true scores."""

import numpy as np


def score_of(text):
    return float(text.split()[0])


def read_scores(query, texts):
    return [score_of(text) for text in texts]


def found(seed, count=60):
    """Passages in a retriever's order, and its scores, which follow the true ones roughly."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=count)
    scores = truth + 0.3 * rng.normal(size=count)
    order = np.argsort(-scores)
    return [f"{truth[row]:.6f} {'word ' * rng.integers(5, 20)}" for row in order], scores[order]


def best_of(texts, k):
    return sorted(range(len(texts)), key=lambda index: -score_of(texts[index]))[:k]


def indexes(hits):
    return [hit.index for hit in hits]
