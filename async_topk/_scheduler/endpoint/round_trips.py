"""Forecasts how long a query must wait for one request to an endpoint."""

import math
from collections import deque
from statistics import median
from typing import NamedTuple

from async_topk._scheduler.endpoint.timing import fitted_line

_WINDOW = 64
_SAMPLES_PER_FIT = 4
# The spread is read off this quantile, which lies so many standard deviations out in a normal distribution.
_TAIL, _TAIL_SCORE = 0.9, 1.28
# One sample says nothing of the spread, so this much is added and then divided by the number of samples.
_FIRST_SPREAD = 0.5
# Six samples in a row that are all a fifth slower, or all that much faster, are rarely chance.
_SHIFT_SAMPLES, _SHIFT = 6, 1.2
# A request that the deadline cut off would have taken longer still.
_CUT_OFF = 1.5
_INSTANT = 1e-6


class Forecast(NamedTuple):
    """A request takes (base + per_id * ids) seconds, times a lognormal factor with this spread."""

    base: float
    per_id: float
    spread: float

    def usual(self, ids: float) -> float:
        return max(self.base + self.per_id * ids, _INSTANT)


class RoundTrips:
    """This keeps the times of an endpoint's latest requests, with their retries and rate limits included.

    It is fitted only when a query with a deadline asks, so other queries pay for one append.
    """

    def __init__(self) -> None:
        self._samples: deque[tuple[float, float]] = deque(maxlen=_WINDOW)
        self._new_samples = 0
        self._fitted: Forecast | None = None

    def observe(self, ids: int, seconds: float) -> None:
        self._samples.append((ids, seconds))
        self._new_samples += 1

    def observe_cut_off(self, ids: int, seconds: float, timeout: float) -> None:
        """A request that its query's deadline ended shows something only if it had been given time."""
        usual = timeout / 2 if self._fitted is None else min(self._fitted.usual(ids), timeout / 2)
        if seconds > usual:
            self.observe(ids, seconds * _CUT_OFF)

    def forecast(self) -> Forecast | None:
        """None until a request has been timed."""
        if not self._samples:
            return None
        if self._fitted is None or self._new_samples >= min(_SAMPLES_PER_FIT, len(self._samples) / 4):
            self._fitted = self._fit()
        base, per_id, spread = self._fitted
        # A service that has just slowed shows in its last few requests, long before it moves the median.
        lately = median(self._latest_factors(self._fitted, 3))
        if lately > math.exp(2 * spread):
            return Forecast(base * lately, per_id * lately, spread)
        return self._fitted

    def _fit(self) -> Forecast:
        self._new_samples = 0
        line = self._line(self._fitted or Forecast(0.0, 0.0, 0.0))
        if self._follow_a_shift(line):
            line = self._line(line)
        factors = sorted(self._latest_factors(line, _WINDOW))
        tail = max(factors[round(_TAIL * (len(factors) - 1))], 1.0)
        return line._replace(spread=math.log(tail) / _TAIL_SCORE + _FIRST_SPREAD / len(factors))

    def _line(self, earlier: Forecast) -> Forecast:
        return Forecast(*fitted_line(self._samples, (earlier.base, earlier.per_id)), spread=0.0)

    def _follow_a_shift(self, line: Forecast) -> bool:
        """Moves older samples to the level of the latest, if that has changed. They still show the slope."""
        factors = self._latest_factors(line, _WINDOW)
        latest = factors[-_SHIFT_SAMPLES:]
        if min(latest) < _SHIFT and max(latest) > 1 / _SHIFT:
            return False
        level = median(latest)
        for place, factor in enumerate(factors[:-_SHIFT_SAMPLES]):
            # A sample that is nearer the new level than the old one came after the shift.
            if abs(math.log(factor)) < abs(math.log(factor / level)):
                ids, seconds = self._samples[place]
                self._samples[place] = ids, seconds * level
        return True

    def _latest_factors(self, line: Forecast, count: int) -> list[float]:
        return [max(seconds, _INSTANT) / line.usual(ids) for ids, seconds in list(self._samples)[-count:]]
