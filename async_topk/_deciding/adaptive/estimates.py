"""Scores for rows that were read to different depths, on one scale."""

import numpy as np

from async_topk._deciding.adaptive.plan import Plan
from async_topk._deciding.adaptive.wave import ROWS_AT_ONCE
from async_topk._deciding.search import FAILED, Search
from async_topk._types import Floats


def estimate_scores(search: Search, plan: Plan, plain: Floats) -> Floats:
    """Improves on `plain`, which is right for finished rows, for every row that reached a checkpoint.

    A query may lie above or below history as a whole. Rows that were read further show by how much.
    """
    reached, rows = [], np.arange(search.rows)
    for checkpoint in range(plan.end):
        for column in plan.schedule.columns[plan.depth(checkpoint - 1) : plan.depth(checkpoint)]:
            rows = rows[search.state[:, column][rows] >= FAILED]
        reached.append(rows)

    settled = np.zeros(search.rows, np.bool_)
    settled[search.finished_rows()] = True
    for checkpoint, rows in reversed(list(enumerate(reached))):
        deeper = settled[rows]
        if deeper.all():
            continue
        parts = np.split(rows, range(ROWS_AT_ONCE, len(rows), ROWS_AT_ONCE))
        means = np.concatenate([plan.predictor.predict(checkpoint, search.values[part])[0] for part in parts])
        # A median, so that one wild row does not lift all the others.
        offset = np.median(plain[rows[deeper]] - means[deeper]) if deeper.sum() > 2 else 0.0
        plain[rows[~deeper]] = means[~deeper] + offset
        settled[rows] = True
    return plain
