import numpy as np
import pytest

from async_topk._strategies.paper import queues
from async_topk._strategies.paper.queues import LAST_KEY, Leaders, RowQueue, keys_of, rows_of


@pytest.mark.parametrize("largest_bucket", [1 << 12, 1 << 21])
@pytest.mark.parametrize("drift", [-1, 0, 1])
def test_a_queue_gives_rows_by_priority_and_then_by_number(drift, largest_bucket, monkeypatch):
    monkeypatch.setattr(queues, "_LARGEST_BUCKET", largest_bucket)
    rng = np.random.default_rng(drift + 1)
    queue, expected = RowQueue(), []
    rows = rng.permutation(30_000).reshape(60, -1)
    for step, pushed in enumerate(rows):
        priorities = rng.integers(20, size=len(pushed)) + float(drift * step)
        queue.push(keys_of(priorities, pushed))
        expected = sorted([*expected, *zip((-priorities).tolist(), pushed.tolist(), strict=True)])
        count = int(rng.choice([1, 50, 3000], p=[0.5, 0.4, 0.1]))
        taken = rows_of(queue.peek(count)).tolist()
        assert taken == [row for _, row in expected[:count]]
        queue.drop(len(taken))
        del expected[:count]
        assert queue.size == len(expected)
    assert rows_of(queue.peek(queue.size)).tolist() == [row for _, row in expected]


@pytest.mark.parametrize("k", [1, 7, 5000])
def test_leaders_are_the_best_k(k):
    scores = np.random.default_rng(k).integers(500, size=12_000).astype(float)
    leaders = Leaders(k)
    for rows in np.arange(len(scores)).reshape(-1, 100):
        leaders.offer(keys_of(scores[rows], rows))
        assert (leaders.cutoff == LAST_KEY) == (rows[-1] + 1 < k)
    best = np.argsort(-scores, kind="stable")[:k]
    assert rows_of(leaders.in_order()).tolist() == best.tolist()
    assert leaders.cutoff == complex(-scores[best[-1]], best[-1])
