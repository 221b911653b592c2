"""Which requests go wrong, and how."""

import math
from bisect import bisect
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import accumulate
from random import Random

from async_topk._checks import real_number, whole_number
from async_topk._errors import ArgumentError
from async_topk._types import Id

BEFORE_CHARGE = (
    "throttle",
    "throttle_with_seconds",
    "throttle_with_date",
    "unavailable",
    "error_before_charge",
    "drop_before_charge",
)
_AFTER_CHARGE = ("error_after_charge", "drop_after_charge", "stall", "cut_off", "not_json", "wrong_length")
_KINDS = BEFORE_CHARGE + _AFTER_CHARGE
_IN_BURSTS = ("unavailable", "error_before_charge", "error_after_charge")


@dataclass(frozen=True, kw_only=True)
class Faults:
    """The share of requests that meets each fault. A request meets at most one.

    Not charged:
        throttle: 429 with no Retry-After.
        throttle_with_seconds, throttle_with_date: 429 that asks for a pause of `retry_after` seconds.
        unavailable: 503.
        error_before_charge: 500, 502 or 504.
        drop_before_charge: the connection closes with no reply.
    Charged:
        error_after_charge, drop_after_charge: as above, after the latency.
        stall: the right reply, `stall_seconds` late.
        cut_off: the connection closes half way through the body.
        not_json: status 200 with an HTML page.
        wrong_length: one value too few or too many.

    burst: each 5xx repeats for this many requests in a row.
    outages: `(start, end)` seconds since the faults took effect, in which every request gets 503.
    bad_ids: a batch that holds one of these gets 422.
    """

    throttle: float = 0.0
    throttle_with_seconds: float = 0.0
    throttle_with_date: float = 0.0
    unavailable: float = 0.0
    error_before_charge: float = 0.0
    drop_before_charge: float = 0.0
    error_after_charge: float = 0.0
    drop_after_charge: float = 0.0
    stall: float = 0.0
    cut_off: float = 0.0
    not_json: float = 0.0
    wrong_length: float = 0.0
    retry_after: int = 1
    stall_seconds: float = 3600.0
    burst: int = 1
    outages: Sequence[tuple[float, float]] = ()
    bad_ids: Collection[Id] = ()

    def __post_init__(self) -> None:
        total = math.fsum(real_number(kind, getattr(self, kind), minimum=0, maximum=1) for kind in _KINDS)
        if total > 1 + 1e-9:
            raise ArgumentError(f"the shares of the faults add up to {total:g}, which is more than 1")
        whole_number("retry_after", self.retry_after, minimum=0)
        real_number("stall_seconds", self.stall_seconds, minimum=0)
        whole_number("burst", self.burst)
        object.__setattr__(self, "outages", _checked_outages(self.outages))
        if isinstance(self.bad_ids, str) or not isinstance(self.bad_ids, Collection):
            raise ArgumentError(f"bad_ids must be a list of ids, not {self.bad_ids!r}")
        object.__setattr__(self, "bad_ids", frozenset(self.bad_ids))


def _checked_outages(outages: Sequence[tuple[float, float]]) -> tuple[tuple[float, float], ...]:
    try:
        spans = tuple((float(start), float(end)) for start, end in outages)
    except (TypeError, ValueError):
        raise ArgumentError(f"outages must be a list of (start, end) seconds, not {outages!r}") from None
    if wrong := [(start, end) for start, end in spans if not 0 <= start <= end]:
        start, end = wrong[0]
        raise ArgumentError(f"an outage must have 0 <= start <= end, not ({start:g}, {end:g})")
    return spans


class FaultSchedule:
    """One endpoint's faults, drawn in the order that its requests arrive."""

    def __init__(self, faults: Faults, random: Random, started: float) -> None:
        self.faults = faults
        self._random = random
        self._started = started
        self._thresholds = list(accumulate(getattr(faults, kind) for kind in _KINDS))
        self._rest_of_burst = 0
        self._last: str | None = None

    def is_down(self, now: float) -> bool:
        return any(start <= now - self._started < end for start, end in self.faults.outages)

    def draw(self) -> str | None:
        if self._rest_of_burst:
            self._rest_of_burst -= 1
        elif self._thresholds[-1]:
            position = bisect(self._thresholds, self._random.random())
            self._last = _KINDS[position] if position < len(_KINDS) else None
            if self._last in _IN_BURSTS:
                self._rest_of_burst = self.faults.burst - 1
        return self._last
