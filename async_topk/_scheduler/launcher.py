"""Turns the batches that a search wants into fetches, each with its slot and its money."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from async_topk._scheduler.endpoint.endpoint import Endpoint
from async_topk._scheduler.endpoint.slots import SlotPool
from async_topk._scheduler.fetch.batch import BatchFetch
from async_topk._scheduler.fetch.single_flight import CachedFetch
from async_topk._scheduler.state import QueryState
from async_topk._search.search import Batch
from async_topk._types import Ints

_FREE_ROWS_AT_ONCE = 1 << 14


class _Claim(NamedTuple):
    """A claim is some requests that hold a slot each, and together the money `price`."""

    endpoint: Endpoint
    column: int
    requests: list[Ints]
    price: float


class Launcher:
    """The launcher asks one query's search for batches, and starts a fetch for each that it can pay for.

    A search plans with mean prices. Here each row has its own, which may be 0 or a bound on tokens.
    """

    def __init__(self, state: QueryState) -> None:
        self._state = state
        self._runtime = state.runtime
        self._budgeted = state.arguments.budget < math.inf
        self._free_rows = np.zeros(state.supply.layout.width, np.intp)
        for column, free in state.supply.free.items():
            self._free_rows[list(state.supply.layout.group_of[column])] = np.count_nonzero(free.have)
        # The columns that can take no more until a request ends.
        self._blocked: list[int] = []
        self._claimed: defaultdict[SlotPool, int] = defaultdict(int)

    def fill_free_slots(self) -> bool:
        """False if it gave way to other tasks before it was through. The query is then woken again."""
        state, told = self._state, self._state.cells_told
        self._blocked.clear()
        claims: list[_Claim] = []
        while batch := self._next_batch(self._room()):
            if claim := self._claim(batch):
                claims.append(claim)
            if state.cells_told - told >= _FREE_ROWS_AT_ONCE:
                break
        # Spare slots are handed out only now, so that spreading one batch cannot crowd out the next.
        for number, claim in enumerate(claims):
            slots = claim.endpoint.slots
            rivals = len(claims) - number if len(slots.columns) > len(claim.endpoint.group) else 1
            self._launch(claim, self._free_slots(slots) // rivals)
        return batch is None

    def fill_offer(self, room: Ints) -> bool:
        self._blocked.clear()
        batch = self._next_batch(room)
        if claim := batch and self._claim(batch):
            self._launch(claim, spare_slots=0)
        return bool(claim)

    def lacks_only_a_slot(self) -> bool:
        """Tells waiting from being out of money. Under load, the pools may never all be open at once."""
        if not self._budgeted:
            return True
        self._blocked.clear()
        layout = self._state.supply.layout
        batch = self._next_batch(layout.batch_sizes * layout.concurrency)
        if batch is None:
            return False
        state = self._state
        state.search.withdraw(*batch)
        return bool(state.supply.most_prices(batch.column, batch.rows[:1])[0] <= state.ledger.spendable)

    def _room(self) -> Ints:
        return self._runtime.dispatcher.room()

    def _next_batch(self, room: Ints) -> Batch | None:
        state, search = self._state, self._state.search
        if self._budgeted:
            search.budget_left = state.ledger.left
            room = search.affordable(room, state.ledger.spendable, self._free_rows)
        if state.supply.free and search.rows > _FREE_ROWS_AT_ONCE:
            room = np.where(self._free_rows, np.minimum(room, _FREE_ROWS_AT_ONCE), room)
        for pool in {fetch.endpoint.slots for fetch in state.lending}:
            most = self._free_slots(pool) * search.layout.batch_sizes[pool.columns]
            room = room.copy()
            room[pool.columns] = np.minimum(room[pool.columns], most)
        if self._blocked:
            room = room.copy()
            room[self._blocked] = 0
        return None if state.search_is_busy else search.next_batch(room)

    def _free_slots(self, pool: SlotPool) -> int:
        """A slot that this query's own fetch has lent is for other queries alone."""
        lending = self._state.lending
        if not lending or not any(fetch.endpoint.slots is pool for fetch in lending):
            return max(pool.free, 0)
        own = sum(
            isinstance(fetch, BatchFetch) and fetch.endpoint.slots is pool for fetch in self._state.fetches
        )
        return max(min(pool.free, pool.limits.concurrency - own - self._claimed[pool]), 0)

    def _claim(self, batch: Batch) -> _Claim | None:
        state, (column, rows) = self._state, batch
        endpoint = self._runtime.endpoint_of[column]
        if free := state.supply.free.get(endpoint.column):
            have = rows[free.have[rows]]
            if len(have):
                self._free_rows[list(endpoint.group)] -= len(have)
                state.ledger.came_free(endpoint.column, len(have) if free.cached else 0)
                state.deliver(column, have, free.values[have])
                state.tell_search()
            if not len(rows := rows[~free.have[rows]]):
                return None
        quote = state.supply.quotes[endpoint]
        requests, price = quote.requests(rows)[: self._free_slots(endpoint.slots)], 0.0
        for number, part in enumerate(requests if self._budgeted else ()):
            if (count := quote.affordable(part, state.ledger.spendable - price)) < len(part):
                requests[number:] = [part[:count]] if count else []
            price += quote.price(part[:count]) if count else 0.0
            if count < len(part):
                break
        if len(rest := rows[sum(map(len, requests)) :]):
            self._blocked += endpoint.group
            state.search.withdraw(column, rest)
        if not requests:
            return None
        endpoint.slots.take(len(requests))
        self._claimed[endpoint.slots] += len(requests)
        state.ledger.reserve(price)
        return _Claim(endpoint, column, requests, price)

    def _share_for_now(self, endpoint: Endpoint, rows: int, slots: int) -> int | None:
        """How many of the rows to send in these slots, if the others do better to wait for more.

        Where time grows with ids, one long request would end well after this query's short ones.
        """
        if not endpoint.latency.grows_with_ids or endpoint.slots.waiting:
            return None
        own = [len(fetch.rows) for fetch in self._state.fetches if fetch.endpoint is endpoint]
        count = slots * math.ceil((rows + sum(own)) / (slots + len(own)))
        is_worth_a_request = count < rows and endpoint.pieces((rows - count) // slots, 1, len(own)) > 1
        return count if is_worth_a_request else None

    def _launch(self, claim: _Claim, spare_slots: int) -> None:
        state, (endpoint, column, requests, price) = self._state, claim
        self._claimed[endpoint.slots] -= len(requests)
        if len(requests) == 1 and (count := self._share_for_now(endpoint, len(requests[0]), 1 + spare_slots)):
            state.withdraw(column, requests[0][count:])
            requests = [requests[0][:count]]
        pieces = endpoint.spread(requests, spare_slots)
        if extra := len(pieces) - len(requests):
            endpoint.slots.take(extra)
        # Each fetch reserves its own part.
        state.ledger.reserve(-price)
        kind = CachedFetch if endpoint in state.supply.namespaces else BatchFetch
        for rows in pieces:
            # A listwise model is sensitive to the order, so it gets the caller's and not the strategy's.
            kind(state, column, np.sort(rows) if endpoint.traits.listwise else rows).start()
