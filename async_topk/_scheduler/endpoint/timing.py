"""How long an endpoint's attempts usually take, and how long they may."""

import asyncio
from collections import deque
from collections.abc import Iterable
from statistics import median
from typing import Any

_WINDOW = 64
_FEWEST_SAMPLES = 4
# Below this, a piece of a split batch saves less time than its request costs the client.
_SHORTEST_PIECE = 0.002


def fitted_line(samples: Iterable[tuple[float, float]], earlier: tuple[float, float]) -> tuple[float, float]:
    """Fits seconds = base + per_id * ids on medians, so that stalls do not bend the line.

    The `earlier` line keeps its slope where the samples' sizes are too much alike to refute it.
    """
    ordered = sorted(samples)
    middle = (ordered[0][0] + ordered[-1][0]) / 2
    small = [sample for sample in ordered if sample[0] <= middle]
    large = ordered[len(small) :]
    base, per_id = earlier
    if large:
        (few, quick), (many, slow) = (map(median, zip(*half, strict=True)) for half in (small, large))
        # A gap that noise could explain is no slope.
        if slow > 1.5 * quick:
            per_id = min((slow - quick) / (many - few), slow / many)
        elif base + per_id * many > 2 * (base + per_id * few):
            per_id = 0.0
    per_id = min(per_id, median(seconds / ids for ids, seconds in ordered))
    return max(0.0, median(seconds - per_id * ids for ids, seconds in ordered)), per_id


class LatencyModel:
    """This models the time of one answered attempt, for hedging and for splitting batches.

    `varied` says whether it has seen sizes far enough apart to show a slope, if there is one.
    """

    def __init__(self) -> None:
        self._samples: deque[tuple[float, float]] = deque(maxlen=_WINDOW)
        self.varied = False
        self._seen = 0
        self._next_fit = 1
        self._base = 0.0
        self._per_id = 0.0
        self._slow_factor = 1.0

    def observe(self, ids: float, seconds: float) -> None:
        self._samples.append((ids, seconds))
        self._seen += 1
        if self._seen >= self._next_fit:
            self._next_fit += min(1 + self._seen // 4, 4 * _WINDOW)
            self._fit()

    @property
    def grows_with_ids(self) -> bool:
        return self._per_id > 0

    def typical(self, ids: float) -> float | None:
        return self._base + self._per_id * ids if self._seen else None

    def overdue(self, ids: int) -> float | None:
        """The time after which a request is more likely stalled than slow."""
        if self._seen < _FEWEST_SAMPLES:
            return None
        return max((self._base + self._per_id * ids) * max(2.0, self._slow_factor), _SHORTEST_PIECE)

    def useful_pieces(self, ids: float) -> int:
        """Into how many requests these ids can be split while each split still saves real time."""
        return int(self._per_id * ids / max(self._base / 2, _SHORTEST_PIECE))

    def _fit(self) -> None:
        ordered = sorted(self._samples)
        self.varied |= ordered[-1][0] >= 2 * ordered[0][0]
        self._base, self._per_id = fitted_line(ordered, (self._base, self._per_id))
        factors = sorted(seconds / max(self._base + self._per_id * ids, 1e-9) for ids, seconds in ordered)
        self._slow_factor = factors[int(0.9 * (len(factors) - 1))]


class Timeouts:
    """This times out an endpoint's attempts with one timer.

    They all have the same time limit, so they expire in the order in which they started. A timer for each,
    as `asyncio.timeout` would set, takes a tenth of the client's CPU time.
    """

    def __init__(self, seconds: float | None) -> None:
        self._seconds = seconds
        self._loop = asyncio.get_running_loop()
        self._deadlines: dict[asyncio.Task[Any], float] = {}
        self._timer: asyncio.TimerHandle | None = None

    def watch(self, task: asyncio.Task[Any]) -> None:
        if self._seconds is not None:
            self._deadlines[task] = self._loop.time() + self._seconds
            if self._timer is None:
                self._set_timer()

    def release(self, task: asyncio.Task[Any]) -> bool:
        """Ends the watch. If the time ran out, takes back that cancellation and returns True."""
        if self._seconds is None or self._deadlines.pop(task, None) is not None:
            return False
        task.uncancel()
        return True

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def _set_timer(self) -> None:
        due = next(iter(self._deadlines.values()), None)
        self._timer = None if due is None else self._loop.call_at(due, self._expire, due)

    def _expire(self, due: float) -> None:
        for task in [task for task, deadline in self._deadlines.items() if deadline <= due]:
            del self._deadlines[task]
            task.cancel()
        self._set_timer()
