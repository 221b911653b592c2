"""Buys one batch: holds its slot and its money, and splits it when the service refuses it."""

from __future__ import annotations

from typing import TYPE_CHECKING

from async_topk._errors import BadIdError, BatchTooLargeError, SourceError
from async_topk._paying.errand import Errand
from async_topk._paying.faults import GivenUp
from async_topk._paying.request import CalledOff, Purse, Request
from async_topk._types import Floats, Ints

if TYPE_CHECKING:
    from async_topk._paying.query import Query

# Halving finds one bad id in two requests a level; this is enough for two in a batch.
_NARROWING_REQUESTS_PER_LEVEL = 4


class Purchase(Errand):
    """Starts with a slot already taken and the price of one attempt already reserved."""

    def __init__(self, query: Query, column: int, rows: Ints) -> None:
        super().__init__(query, column, rows)
        self._purse = Purse(query.ledger, self.endpoint.price(len(rows)))
        self._request: Request | None = None

    @property
    def busy(self) -> bool:
        return self._request is not None and self._request.in_flight > 0

    async def _run(self) -> None:
        await self._buy(self.rows, just_chosen=True)

    async def _bought(self, rows: Ints, values: Floats) -> None:
        self.query.deliver(self.column, rows, values)

    def _clean_up(self) -> None:
        self._purse.empty()
        self.endpoint.gate.give_back()

    async def _buy(self, batch: Ints, *, just_chosen: bool) -> None:
        narrowing_left = _NARROWING_REQUESTS_PER_LEVEL * (len(batch) - 1).bit_length()
        parts = [batch]
        while parts:
            rows = parts.pop()
            if len(rows) > (size := self.endpoint.accepted_size):
                parts += [rows[size:], rows[:size]]
                continue
            request = self._request = Request(self.query, self.column, rows, self._purse, just_chosen)
            just_chosen = False
            try:
                values = await request.run()
            except CalledOff:
                self.query.withdraw(self.column, request.rows)
            except GivenUp:
                self.query.fail(self.column, request.rows, self.query.faults.first[self.endpoint])
            except SourceError as fault:
                rows = request.rows
                if split := isinstance(fault, BatchTooLargeError):
                    self.endpoint.refused_size(len(rows))
                elif split := isinstance(fault, BadIdError) and narrowing_left > 0:
                    narrowing_left -= 2
                if split and len(rows) > 1:
                    parts += [rows[len(rows) // 2 :], rows[: len(rows) // 2]]
                else:
                    self.query.fail(self.column, rows, fault)
            else:
                await self._bought(request.rows, values)
