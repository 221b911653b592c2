"""Buys only the cells that are neither in the cache nor already on their way for another query."""

from __future__ import annotations

from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from async_topk._paying.errand import Errand
from async_topk._paying.purchase import Purchase
from async_topk._paying.replies import describe
from async_topk._paying.sharing import CellStore, Flight, Namespaces
from async_topk._types import Bools, Floats, Id, Ints

if TYPE_CHECKING:
    from async_topk._paying.query import Query


class CachedPurchase(Purchase):
    def __init__(
        self, query: Query, column: int, rows: Ints, store: CellStore, namespaces: Namespaces
    ) -> None:
        super().__init__(query, column, rows)
        self._store = store
        self._namespaces = namespaces
        self._flight = Flight(self._deserted)
        self._storing = False
        self._claimed: list[Id] = []

    @property
    def busy(self) -> bool:
        return self._storing or super().busy

    def call_off(self) -> None:
        if not self._storing and not (self.busy and self._flight.followers):
            self.task.cancel()

    def _deserted(self) -> None:
        if self.query.stopped.is_set():
            self.call_off()

    async def _run(self) -> None:
        # Claiming comes before the look-up and ends after the write, so no cell slips between them.
        rows = self._claim()
        if not len(rows):
            return
        try:
            self._flight.values |= await self._store.get(self._namespaces, self._claimed)
        except Exception as error:
            self._report(error)
        rest = deliver_free(self.query, self.column, rows, self._flight)
        if len(rest):
            await self._buy(rest, just_chosen=False)

    async def _bought(self, rows: Ints, values: Floats) -> None:
        ids = self.query.ids_of(rows)
        self._flight.values.update(zip(ids, values, strict=True))
        await super()._bought(rows, values)
        self._storing = True
        try:
            await self._store.put(self._namespaces, ids, values)
        except Exception as error:
            self._report(error)
        finally:
            self._storing = False

    def _claim(self) -> Ints:
        by_flight: defaultdict[Flight, list[int]] = defaultdict(list)
        for row, id in zip(self.rows.tolist(), self.query.ids_of(self.rows), strict=True):
            by_flight[self._store.flights.setdefault((self._namespaces, id), self._flight)].append(row)
        own = np.array(by_flight.pop(self._flight, []), np.intp)
        self._claimed = self.query.ids_of(own)
        for flight, rows in by_flight.items():
            Follower(self.query, self.column, np.array(rows, np.intp), flight)
        return own

    def _clean_up(self) -> None:
        for id in self._claimed:
            del self._store.flights[self._namespaces, id]
        self._flight.landed.set()
        super()._clean_up()

    def _report(self, error: Exception) -> None:
        self.query.warn("cache", f"the cache failed, so cells may be bought again: {describe(error)}")


class Follower(Errand):
    """Waits, without a slot, for another query's request. What that does not bring is bought anew."""

    def __init__(self, query: Query, column: int, rows: Ints, flight: Flight) -> None:
        super().__init__(query, column, rows)
        self._flight = flight
        flight.followers += 1

    async def _run(self) -> None:
        await self._flight.landed.wait()
        self.query.withdraw(self.column, deliver_free(self.query, self.column, self.rows, self._flight))

    def _clean_up(self) -> None:
        self._flight.leave()


def deliver_free(query: Query, column: int, rows: Ints, flight: Flight) -> Ints:
    """Hands over the rows whose values the flight has, and returns the others."""
    ids = query.ids_of(rows)
    have: Bools = np.array([id in flight.values for id in ids])
    if have.any():
        values = np.array([flight.values[id] for id in ids if id in flight.values])
        query.ledger.came_free(query.runtime.endpoint_of[column].column, len(values))
        query.deliver(column, rows[have], values)
    return rows[~have]
