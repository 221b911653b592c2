"""Tells a search how long its round trips will take, from each source's latency, its tail and its queue."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from statistics import NormalDist
from typing import NamedTuple

from async_topk._scheduler.endpoint.endpoint import Endpoint
from async_topk._scheduler.endpoint.round_trips import Duration
from async_topk._scheduler.endpoint.slots import SlotPool
from async_topk._scheduler.runtime import Runtime
from async_topk._search.deadline import Deadline, Quantile

# A source that has never been timed is given this share of the timeout, within these numbers of seconds. So
# a new client takes at most three round trips unless it has very long, and one if it has under a second.
_UNTIMED_SHARE, _UNTIMED_LEAST, _UNTIMED_MOST = 0.3, 0.5, 5.0
# Deciding and sending take about a millisecond a round trip, and timers are no more exact than that.
_OWN_SECONDS = 0.001
_NORMAL = NormalDist()


class _Load(NamedTuple):
    """One endpoint is sent this many requests, each of which usually takes this long."""

    requests: int
    seconds: float
    spread: float


class Pace(Deadline):
    """This is the deadline of a live query, which ends at loop time `end`.

    `at_hand` holds the endpoints whose values all came with the query or are cached, and so take no time.
    """

    def __init__(self, runtime: Runtime, end: float, timeout: float, at_hand: Collection[Endpoint]) -> None:
        self._runtime = runtime
        self._end = end
        self._untimed = min(max(_UNTIMED_SHARE * timeout, _UNTIMED_LEAST), _UNTIMED_MOST)
        # The forecasts are taken here, on the loop, since a search may ask from a thread.
        self._forecasts: dict[Endpoint, Duration | None] = {
            endpoint: endpoint.round_trips.forecast()
            for endpoint in runtime.endpoints
            if endpoint not in at_hand
        }
        self._deciding = _OWN_SECONDS + (runtime.model_seconds if runtime.layout.scorer.slow else 0.0)

    @property
    def is_measured(self) -> bool:
        return any(self._forecasts.values())

    def refresh(self, endpoint: Endpoint) -> None:
        """Takes in the times of the replies that have come since the query began."""
        if endpoint in self._forecasts:
            self._forecasts[endpoint] = endpoint.round_trips.forecast()

    def seconds_left(self) -> float:
        return self._end - self._runtime.loop.time()

    def seconds_for(self, columns: Sequence[int], rows: int, quantile: Quantile = Quantile.TAIL) -> float:
        by_pool: defaultdict[SlotPool, list[_Load]] = defaultdict(list)
        for endpoint in dict.fromkeys(map(self._runtime.endpoint_of.__getitem__, columns)):
            if rows and endpoint in self._forecasts:
                by_pool[endpoint.slots].append(self._load(endpoint, rows, quantile))
        if not by_pool:
            return 0.0
        loads = [load for pool_loads in by_pool.values() for load in pool_loads]
        # The round trip ends with its slowest request. Those that are much quicker are seldom that one.
        slowest = max(load.seconds for load in loads)
        rivals = sum(load.requests * (load.seconds / slowest) ** 2 for load in loads) if slowest else 1
        score = _NORMAL.inv_cdf(quantile.value ** (1 / rivals))
        if quantile is Quantile.LOW:
            score = min(
                score, 0.0
            )  # A spread that errs on the wide side must not make a query look hopeless.
        return self._deciding + max(
            _queueing(pool, loads) + max(load.seconds * math.exp(score * load.spread) for load in loads)
            for pool, loads in by_pool.items()
        )

    def _load(self, endpoint: Endpoint, rows: int, quantile: Quantile) -> _Load:
        requests = -(-rows // endpoint.accepted_size)
        if (forecast := self._forecasts[endpoint]) is not None:
            if forecast.per_id:
                requests = endpoint.pieces(rows, requests, max(endpoint.slots.free - requests, 0))
            return _Load(requests, forecast.usual(rows / requests), forecast.spread)
        if quantile is Quantile.LOW:
            return _Load(requests, 0.0, 0.0)
        # Nothing says that one round trip cannot be made, so it is taken to fit.
        return _Load(requests, max(min(self._untimed, 0.8 * self.seconds_left()), 0.0), 0.0)


def _queueing(pool: SlotPool, loads: Sequence[_Load]) -> float:
    """How long the last of these requests waits for a slot. Queries that wait take turns."""
    requests = sum(load.requests for load in loads)
    if requests <= pool.free:
        return 0.0
    turns = requests * (1 + len(pool.waiting)) - max(pool.free, 0)
    mean = sum(load.requests * load.seconds for load in loads) / requests
    return math.ceil(turns / pool.limits.concurrency) * mean
