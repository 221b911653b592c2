"""Learns how long an endpoint takes for a batch of a given size."""

from collections import deque
from statistics import median

_WINDOW = 64
_FEWEST_SAMPLES = 4
# Below this, a piece of a split batch saves less time than its request costs the client.
_SHORTEST_PIECE = 0.002


class LatencyModel:
    """seconds = base + per_id * ids, fitted on medians so that stalls do not bend it."""

    def __init__(self) -> None:
        self._samples: deque[tuple[int, float]] = deque(maxlen=_WINDOW)
        self._seen = 0
        self._next_fit = 1
        self._base = 0.0
        self._per_id = 0.0
        self._slow_factor = 1.0

    def observe(self, ids: int, seconds: float) -> None:
        self._samples.append((ids, seconds))
        self._seen += 1
        if self._seen >= self._next_fit:
            self._next_fit += min(1 + self._seen // 4, _WINDOW)
            self._fit()

    def typical(self, ids: int) -> float | None:
        return self._base + self._per_id * ids if self._seen else None

    def overdue(self, ids: int) -> float | None:
        """The time after which a request is more likely stalled than slow."""
        if self._seen < _FEWEST_SAMPLES:
            return None
        return max((self._base + self._per_id * ids) * max(2.0, self._slow_factor), _SHORTEST_PIECE)

    def useful_pieces(self, ids: int) -> int:
        """Into how many requests these ids can be split while each split still saves real time."""
        return min(ids, int(self._per_id * ids / max(self._base / 2, _SHORTEST_PIECE)))

    def _fit(self) -> None:
        ordered = sorted(self._samples)
        middle = (ordered[0][0] + ordered[-1][0]) / 2
        small = [sample for sample in ordered if sample[0] <= middle]
        large = ordered[len(small) :]
        self._per_id = 0.0
        if large:
            (few, quick), (many, slow) = (map(median, zip(*half, strict=True)) for half in (small, large))
            # A gap that noise could explain is no slope.
            if slow > 1.5 * quick:
                self._per_id = min((slow - quick) / (many - few), slow / many)
        self._base = max(0.0, median(seconds - self._per_id * ids for ids, seconds in ordered))
        factors = sorted(seconds / max(self._base + self._per_id * ids, 1e-9) for ids, seconds in ordered)
        self._slow_factor = factors[int(0.9 * (len(factors) - 1))]
