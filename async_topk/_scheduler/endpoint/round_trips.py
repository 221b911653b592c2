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
# A sample is an outlier if it is off by two spreads and by a fifth. One in twenty is by chance, so two slow
# ones in a row are a reason for caution, and six on one side show that the service has changed.
_OUTLIER_SPREADS, _OUTLIER_FACTOR = 2, 1.2
_OUTLIERS_FOR_CAUTION, _OUTLIERS_FOR_A_CHANGE = 2, 6
# A request that the deadline cut off would have taken longer still.
_CUT_OFF = 1.5
_INSTANT = 1e-6


class Duration(NamedTuple):
    """A duration is (base + per_id * ids) seconds, times a lognormal factor with this spread."""

    base: float
    per_id: float
    spread: float

    def usual(self, ids: float) -> float:
        return max(self.base + self.per_id * ids, _INSTANT)

    def factor(self, sample: "_Timing") -> float:
        return max(sample.seconds, _INSTANT) / self.usual(sample.ids)


class _Timing(NamedTuple):
    """A timing is the time of one request. For one that was cut off, that is a guess."""

    ids: int
    seconds: float
    cut_off: bool = False


class RoundTrips:
    """This keeps the times of an endpoint's latest requests, with their retries and rate limits included.

    A run of outliers is kept out of the fit until it is known to be a tail or a change, since mixing two
    levels would look like a slope. The work is done when a query with a deadline asks, so that other queries
    pay for one append.
    """

    def __init__(self) -> None:
        self._incoming: deque[tuple[int, float, bool]] = deque(maxlen=_WINDOW)
        self._samples: deque[_Timing] = deque(maxlen=_WINDOW)
        self._outliers: deque[_Timing] = deque(maxlen=_OUTLIERS_FOR_A_CHANGE)
        self._unfitted = 0
        self._fitted: Duration | None = None

    def observe(self, ids: int, seconds: float) -> None:
        self._incoming.append((ids, seconds, False))

    def observe_cut_off(self, ids: int, seconds: float, timeout: float) -> None:
        """A request that its query's deadline ended shows something only if it was overdue by then."""
        due = timeout / 2 if self._fitted is None else self._fitted.usual(ids) * _OUTLIER_FACTOR
        if seconds > due:
            self._incoming.append((ids, seconds * _CUT_OFF, True))

    def forecast(self) -> Duration | None:
        """None until a request has been timed."""
        while self._incoming:
            self._take_in(_Timing(*self._incoming.popleft()))
        fitted, latest = self._fitted, list(self._outliers)[-3:]
        if fitted is None:
            return Duration(median(each.seconds for each in latest), 0.0, 0.0) if latest else None
        if len(latest) < _OUTLIERS_FOR_CAUTION:
            return fitted
        if all(each.cut_off for each in latest):
            # These guesses only rise, so their median would lag behind the last.
            latest = latest[-1:]
        level = max(median(map(fitted.factor, latest)), 1.0)
        return Duration(fitted.base * level, fitted.per_id * level, fitted.spread)

    def _take_in(self, sample: _Timing) -> None:
        side = self._side_of(sample)
        if self._outliers and side != self._side_of(self._outliers[-1]):
            self._keep([each for each in self._outliers if not each.cut_off])
        if not side:
            self._keep([sample])
            return
        if sample.cut_off:
            # A request that was given less time is no sign that the service has become quicker.
            sample = sample._replace(
                seconds=max([sample.seconds, *(o.seconds for o in self._outliers if o.cut_off)])
            )
        self._outliers.append(sample)
        if sum(not each.cut_off for each in self._outliers) == _OUTLIERS_FOR_A_CHANGE:
            self._samples.clear()
            self._fitted = None
            self._keep(list(self._outliers))

    def _side_of(self, sample: _Timing) -> int:
        """1 for a slow outlier, -1 for a quick one, and 0 for any other sample."""
        if sample.cut_off or self._fitted is None:
            return int(sample.cut_off)
        error = math.log(self._fitted.factor(sample))
        if abs(error) < max(_OUTLIER_SPREADS * self._fitted.spread, math.log(_OUTLIER_FACTOR)):
            return 0
        # The slope may explain a request that is larger and slower than all before, or smaller and quicker.
        sizes = [each.ids for each in self._samples]
        if error > 0:
            return int(sample.ids < 2 * max(sizes))
        return -int(2 * sample.ids > min(sizes))

    def _keep(self, samples: list[_Timing]) -> None:
        """Ends any run of outliers, and adds these samples to the fit."""
        self._outliers.clear()
        self._samples += samples
        self._unfitted += len(samples)
        if samples and (
            self._fitted is None or self._unfitted >= min(_SAMPLES_PER_FIT, len(self._samples) / 4)
        ):
            self._fit()

    def _fit(self) -> None:
        self._unfitted = 0
        earlier = (0.0, 0.0) if self._fitted is None else (self._fitted.base, self._fitted.per_id)
        line = Duration(*fitted_line([(ids, seconds) for ids, seconds, _ in self._samples], earlier), 0.0)
        factors = sorted(map(line.factor, self._samples))
        tail = max(factors[round(_TAIL * (len(factors) - 1))], 1.0)
        self._fitted = line._replace(spread=math.log(tail) / _TAIL_SCORE + _FIRST_SPREAD / len(factors))
