"""What the row-by-row algorithms do on a known matrix, worked out without making the probes."""

import heapq
import math

import numpy as np

from async_topk._deciding.paper.queues import LAST_KEY
from async_topk._types import Floats, Ints


def scan_order(first_terms: Floats, *, reorder: bool) -> Ints:
    return np.argsort(-first_terms, kind="stable") if reorder else np.arange(len(first_terms))


def scan(ceilings: Floats, scores: Floats, rows: Ints, k: int) -> tuple[Ints, Ints]:
    """The winners, and how many rows read each stage.

    All is in the order of the scan: `rows` names the rows, and `ceilings[h]` holds their ceilings after
    stage h, for every stage but the last.
    """
    ceilings = np.minimum.accumulate(ceilings, axis=0)
    # A row joins the best k only if its score and all its ceilings beat the k-th.
    hurdles = np.minimum(ceilings[-1], scores) if len(ceilings) else scores
    best = sorted(zip(scores[:k].tolist(), (-rows[:k]).tolist(), strict=True))
    changes, cutoffs = [0, k], [LAST_KEY, complex(-best[0][0], -best[0][1])]
    start = k
    while start < len(rows):
        places = start + np.flatnonzero(hurdles[start : 4 * start] >= best[0][0])
        contenders = (places, hurdles[places], scores[places], -rows[places])
        for place, hurdle, score, rank in zip(*(part.tolist() for part in contenders), strict=True):
            if (hurdle, rank) > best[0]:
                heapq.heapreplace(best, (score, rank))
                changes.append(place + 1)
                cutoffs.append(complex(-best[0][0], -best[0][1]))
        start *= 4
    faced = np.repeat(cutoffs, np.diff([*changes, len(rows)]))
    thresholds = np.where(rows < faced.imag, np.nextafter(-faced.real, -math.inf), -faced.real)
    counts = np.concatenate([[len(rows)], (ceilings > thresholds).sum(axis=1)])
    return np.array([-rank for _, rank in sorted(best, reverse=True)]), counts
