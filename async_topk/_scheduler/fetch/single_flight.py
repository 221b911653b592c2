"""Buys only the cells that are neither in the cache nor already on their way for another query."""

import asyncio
import contextlib
import math
from collections import defaultdict
from collections.abc import Awaitable, Callable

import numpy as np

from async_topk._caches.base import cached_numbers
from async_topk._categories import values_of
from async_topk._scheduler.fetch.batch import BatchFetch, FetchTask
from async_topk._scheduler.state import QueryState
from async_topk._source import Attempt, describe
from async_topk._types import Bools, Floats, Id, Ints

# A cache that never answers must not hold the endpoint's slots.
_CACHE_WAIT = 10.0
# The loop's timers are no finer than this many seconds.
_INSTANT = 0.001


class SharedFetch:
    """The cells that one fetch is getting, which other queries may wait for."""

    def __init__(self, on_deserted: Callable[[], None], on_overdue: Callable[[], None]) -> None:
        self.sent_at = math.inf
        self.on_overdue = on_overdue
        self.values: dict[Id, Floats] = {}
        self.ended = asyncio.Event()
        self.followers = 0
        self._on_deserted = on_deserted

    def leave(self) -> None:
        self.followers -= 1
        if not self.followers:
            self._on_deserted()

    def deliver(self, query: QueryState, column: int, rows: Ints) -> Ints:
        """Hands over, for free, the rows whose values are here, and returns the others."""
        ids = query.supply.cache_ids(query.runtime.endpoint_of[column], rows)
        have: Bools = np.array([id in self.values for id in ids])
        if have.any():
            values = np.array([self.values[id] for id in ids if id in self.values])
            query.ledger.came_free(query.runtime.endpoint_of[column].column, len(values))
            query.deliver(column, rows[have], values)
        return rows[~have]


class CachedFetch(BatchFetch):
    """Gets a batch from the cache and from other queries' requests, buys the rest, and stores that."""

    def __init__(self, query: QueryState, column: int, rows: Ints) -> None:
        super().__init__(query, column, rows)
        assert query.runtime.cache is not None
        self._cache = query.runtime.cache
        self._namespaces = query.supply.namespaces[self.endpoint]
        self._shared = SharedFetch(self._deserted, self._overdue)
        self._storing = False
        self._claimed: list[Id] = []

    @property
    def busy(self) -> bool:
        return self._storing or super().busy

    def cancel(self) -> None:
        if not self._storing and not (self.busy and self._shared.followers):
            self.task.cancel()

    def call(self, rows: Ints, attempt: Attempt) -> Awaitable[Floats]:
        self._shared.sent_at = min(self._shared.sent_at, self.endpoint.clock())
        return super().call(rows, attempt)

    def _deserted(self) -> None:
        if self.query.stopped.is_set():
            self.cancel()

    async def _run(self) -> None:
        # Claiming comes before the look-up and ends after the write, so no cell slips between them.
        rows = self._claim()
        if not len(rows):
            return
        categories = self.query.runtime.layout.scorer.categories
        try:
            async with asyncio.timeout(_CACHE_WAIT):
                columns = [
                    cached_numbers(
                        await self._cache.get(namespace, self._claimed), categorical=at in categories
                    )
                    for at, namespace in zip(self.endpoint.group, self._namespaces, strict=True)
                ]
            found = zip(self._claimed, zip(*columns, strict=True), strict=True)
            self._shared.values |= {id: np.array(row) for id, row in found if None not in row}
        except Exception as error:
            self._report(error)
        rest = self._shared.deliver(self.query, self.column, rows)
        if len(rest):
            await self.buy(rest)

    async def _bought(self, rows: Ints, values: Floats) -> None:
        ids = self.query.supply.cache_ids(self.endpoint, rows)
        self._shared.values.update(zip(ids, values, strict=True))
        await super()._bought(rows, values)
        self._storing = True
        try:
            async with asyncio.timeout(_CACHE_WAIT):
                for namespace, column in zip(self._namespaces, values_of(values.T), strict=True):
                    await self._cache.put(namespace, ids, column)
        except Exception as error:
            self._report(error)
        finally:
            self._storing = False

    def _claim(self) -> Ints:
        owners = self.query.runtime.shared_fetches
        by_owner: defaultdict[SharedFetch, list[int]] = defaultdict(list)
        for row, id in zip(
            self.rows.tolist(), self.query.supply.cache_ids(self.endpoint, self.rows), strict=True
        ):
            by_owner[owners.setdefault((self._namespaces, id), self._shared)].append(row)
        own = np.array(by_owner.pop(self._shared, []), np.intp)
        self._claimed = self.query.supply.cache_ids(self.endpoint, own)
        for shared, rows in by_owner.items():
            Follower(self.query, self.column, np.array(rows, np.intp), shared).start()
        return own

    def _overdue(self) -> None:
        """Until an answer shows what is usual, a slow request is stalled only once its query has left."""
        if self.query.stopped.is_set() or self.endpoint.latency.typical(1) is not None:
            self._release_claims()

    def _release_claims(self) -> None:
        if self._shared.ended.is_set():
            return
        for id in self._claimed:
            # Two candidates with one text have one key.
            self.query.runtime.shared_fetches.pop((self._namespaces, id), None)
        self._shared.ended.set()

    def _clean_up(self) -> None:
        self._release_claims()
        super()._clean_up()

    def _report(self, error: Exception) -> None:
        self.query.warn("cache", f"the cache failed, so values may be bought again: {describe(error)}")


class Follower(FetchTask):
    """Waits, without a slot, for another query's request. What that does not bring is bought anew."""

    def __init__(self, query: QueryState, column: int, rows: Ints, shared: SharedFetch) -> None:
        super().__init__(query, column, rows)
        self._shared = shared

    def start(self) -> None:
        self._shared.followers += 1
        super().start()

    async def _run(self) -> None:
        shared, longest_wait = self._shared, self._longest_wait()
        while not shared.ended.is_set():
            left = min(shared.sent_at - self.endpoint.clock(), 0) + longest_wait
            if left <= _INSTANT:
                shared.on_overdue()
                left = max(longest_wait / 4, _INSTANT)
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(None if left == math.inf else left):
                    await shared.ended.wait()
        self.query.withdraw(self.column, shared.deliver(self.query, self.column, self.rows))

    def _longest_wait(self) -> float:
        """The seconds after which the request counts as stalled, and its cells are bought again."""
        endpoint = self.endpoint
        if (hedge_delay := endpoint.hedge_delay(endpoint.batch_size)) is not None:
            return max(2 * hedge_delay, 2 * _INSTANT)
        half_the_time = (self.query.deadline - endpoint.clock()) / 2
        return max(half_the_time, 2 * (endpoint.latency.typical(endpoint.batch_size) or 0), 2 * _INSTANT)

    def _clean_up(self) -> None:
        self._shared.leave()
