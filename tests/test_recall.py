from itertools import combinations, permutations

import numpy as np

from async_topk._search.replay import recall_of


def test_ties_do_not_make_up_for_a_better_candidate():
    scores = np.array([2.0] + [1.0] * 12)
    assert recall_of(np.arange(1, 11), scores, 10) == 0.9
    assert recall_of(np.array([0, *range(4, 13)]), scores, 10) == 1


def test_recall_is_the_best_overlap_with_any_true_top_k():
    rng = np.random.default_rng(0)
    for _ in range(12):
        scores, k = rng.integers(0, 3, 5).astype(float), int(rng.integers(1, 7))
        orders = [order for order in permutations(range(5)) if (np.diff(scores[list(order)]) <= 0).all()]
        tops = {frozenset(order[:k]) for order in orders}
        for size in range(min(k, 5) + 1):
            for winners in combinations(range(5), size):
                overlap = max(len(top.intersection(winners)) for top in tops)
                assert recall_of(np.array(winners, np.intp), scores, k) == overlap / min(k, 5)
