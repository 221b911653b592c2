"""Shares each quota's slots among concurrent queries, in turn."""

import asyncio
from collections import deque
from typing import Protocol

import numpy as np

from async_topk._limits import Limits
from async_topk._scheduler.endpoint.rate_limiter import rate_limiter_for
from async_topk._search.layout import Layout
from async_topk._types import Ints


class SlotUser(Protocol):
    """This is all that the dispatcher knows of a query."""

    def use_free_slots(self) -> None: ...

    def use_offer(self, room: Ints) -> bool:
        """Whether any of the room was taken."""


class SlotPool:
    """A pool holds one client's slots for one `Limits`. Default limits need no rate limiter."""

    def __init__(self, dispatcher: "Dispatcher", stated: Limits | None, columns: Ints) -> None:
        self.limits = stated or Limits()
        self.free = self.limits.concurrency
        self.rate_limiter = None if stated is None else rate_limiter_for(stated)
        self.columns = columns
        self.waiting: dict[SlotUser, None] = {}
        self._urgent: deque[asyncio.Future[None]] = deque()
        self._dispatcher = dispatcher

    def take(self, slots: int) -> None:
        self.free -= slots
        self._dispatcher.recount(self)

    def give_back(self) -> None:
        while self._urgent:
            if not (turn := self._urgent.popleft()).cancelled():
                turn.set_result(None)
                return
        self.free += 1
        self._dispatcher.recount(self)

    async def take_next(self) -> None:
        """Takes one slot ahead of every waiting query."""
        if self.free:
            self.take(1)
            return
        turn = asyncio.get_running_loop().create_future()
        self._urgent.append(turn)
        try:
            await turn
        except asyncio.CancelledError:
            if not turn.cancelled():
                self.give_back()
            raise


class Dispatcher:
    """The dispatcher decides once per turn of the loop, so replies that come together share that."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._loop = asyncio.get_running_loop()
        self._free_slots = layout.concurrency.copy()
        self._pools: dict[int, SlotPool] = {}
        self._full: dict[SlotPool, None] = {}
        self._opened: dict[SlotPool, None] = {}
        self._changed: dict[SlotUser, None] = {}
        self._stale: set[SlotPool] = set()
        self._scheduled = False

    @property
    def pools(self) -> list[SlotPool]:
        return list(self._pools.values())

    def pool_for(self, stated: Limits | None, column: int) -> SlotPool:
        if (quota := int(self._layout.quotas[column])) not in self._pools:
            self._pools[quota] = SlotPool(self, stated, np.flatnonzero(self._layout.quotas == quota))
        return self._pools[quota]

    def room(self) -> Ints:
        for pool in self._stale:
            self._free_slots[pool.columns] = pool.free
        self._stale.clear()
        return self._free_slots * self._layout.batch_sizes

    def recount(self, pool: SlotPool) -> None:
        self._stale.add(pool)
        if not pool.free:
            self._full[pool] = None
            return
        self._full.pop(pool, None)
        if pool.waiting:
            self._opened[pool] = None
            self._schedule()

    def wake(self, user: SlotUser) -> None:
        self._changed[user] = None
        self._schedule()

    def queue(self, user: SlotUser) -> bool:
        """Lines the user up at every full pool, and says whether there is one."""
        for pool in self._full:
            pool.waiting.setdefault(user)
        return bool(self._full)

    def dismiss(self, user: SlotUser) -> None:
        self._changed.pop(user, None)
        for pool in self._pools.values():
            pool.waiting.pop(user, None)

    def _schedule(self) -> None:
        if not self._scheduled:
            self._scheduled = True
            self._loop.call_soon(self._dispatch)

    def _dispatch(self) -> None:
        self._scheduled = False
        first: dict[SlotUser, None] = {}
        for pool in list(self._opened):
            self._offer_in_turn(pool)
            if pool.free:
                # At most one user is left, who may have all the room, at this pool and the others.
                first |= pool.waiting
                pool.waiting.clear()
        self._opened.clear()
        users, self._changed = first | self._changed, {}
        for user in users:
            user.use_free_slots()

    def _offer_in_turn(self, pool: SlotPool) -> None:
        while pool.free and len(pool.waiting) > 1:
            user = next(iter(pool.waiting))
            slots = max(1, pool.free // len(pool.waiting))
            del pool.waiting[user]
            room = np.zeros_like(self._free_slots)
            room[pool.columns] = slots * self._layout.batch_sizes[pool.columns]
            if user.use_offer(room):
                pool.waiting[user] = None
