"""Shares each quota's slots among concurrent queries, in turn.

Queries queue for slots, not for rows: a query picks its rows when a slot is its own, so nothing
waits in line long enough to go stale.
"""

import asyncio
from collections import deque
from typing import Protocol

import numpy as np

from async_topk._deciding.layout import Layout
from async_topk._limits import Limits
from async_topk._paying.meter import meter_for
from async_topk._types import Ints


class Customer(Protocol):
    def use_free_slots(self) -> None: ...

    def use_offer(self, room: Ints) -> bool:
        """Whether any of the room was taken."""


class Gate:
    """The slots of one `Limits`."""

    def __init__(self, dispatcher: "Dispatcher", limits: Limits, columns: Ints) -> None:
        self.free = limits.concurrency
        self.meter = meter_for(limits)
        self.columns = columns
        self.waiting: dict[Customer, None] = {}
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
    """Decides once per turn of the loop, so replies that arrive together cost one decision."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._loop = asyncio.get_running_loop()
        self._free_slots = layout.concurrency.copy()
        self._gates: dict[Limits, Gate] = {}
        # Dicts serve as ordered sets, which keeps runs repeatable.
        self._full: dict[Gate, None] = {}
        self._opened: dict[Gate, None] = {}
        self._changed: dict[Customer, None] = {}
        self._scheduled = False

    @property
    def gates(self) -> list[Gate]:
        return list(self._gates.values())

    def gate_for(self, limits: Limits, column: int) -> Gate:
        if limits not in self._gates:
            columns = np.flatnonzero(self._layout.quotas == self._layout.quotas[column])
            self._gates[limits] = Gate(self, limits, columns)
        return self._gates[limits]

    def room(self) -> Ints:
        return self._free_slots * self._layout.batch_sizes

    def recount(self, gate: Gate) -> None:
        self._free_slots[gate.columns] = gate.free
        if not gate.free:
            self._full[gate] = None
            return
        self._full.pop(gate, None)
        if gate.waiting:
            self._opened[gate] = None
            self._schedule()

    def wake(self, customer: Customer) -> None:
        self._changed[customer] = None
        self._schedule()

    def queue(self, customer: Customer) -> bool:
        """Lines the customer up at every full gate, and says whether there is one."""
        for gate in self._full:
            gate.waiting.setdefault(customer)
        return bool(self._full)

    def dismiss(self, customer: Customer) -> None:
        self._changed.pop(customer, None)
        for gate in self._gates.values():
            gate.waiting.pop(customer, None)

    def _schedule(self) -> None:
        if not self._scheduled:
            self._scheduled = True
            self._loop.call_soon(self._dispatch)

    def _dispatch(self) -> None:
        self._scheduled = False
        first: dict[Customer, None] = {}
        for gate in list(self._opened):
            self._offer_in_turn(gate)
            if gate.free:
                # At most one customer is left, who may have all the room, at this gate and the others.
                first |= gate.waiting
                gate.waiting.clear()
        self._opened.clear()
        customers, self._changed = first | self._changed, {}
        for customer in customers:
            customer.use_free_slots()

    def _offer_in_turn(self, gate: Gate) -> None:
        while gate.free and len(gate.waiting) > 1:
            customer = next(iter(gate.waiting))
            slots = max(1, gate.free // len(gate.waiting))
            del gate.waiting[customer]
            room = np.zeros_like(self._free_slots)
            room[gate.columns] = slots * self._layout.batch_sizes[gate.columns]
            if customer.use_offer(room):
                gate.waiting[customer] = None
