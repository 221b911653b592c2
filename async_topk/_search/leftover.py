"""Spends what is left of a budget where rows differ in price."""

from collections.abc import Callable

import numpy as np

from async_topk._search.search import UNREAD, Batch, Search
from async_topk._types import Floats, Ints

# More rounds for the last of a budget would cost more time than they are worth.
_SMALL_CHANGE = 0.05
# Each row is priced by itself, so only the most promising are looked at.
_LEFTOVER_ROWS = 2000


class LeftoverSearch(Search):
    """This search takes over from one that stopped at a row it could not afford, or planned too cautiously.

    It finishes the most promising rows that the money covers, a round at a time, since replies free what
    was reserved beyond their usage. The earlier search still estimates the scores. `prices_of` gives, for
    a column and some rows, the most that each may cost in a request of its own.
    """

    def __init__(self, earlier: Search, prices_of: Callable[[int, Ints], Floats]) -> None:
        super().__init__(earlier.problem)
        self._earlier = earlier
        self.values, self.state = earlier.values, earlier.state
        self._proven = earlier.proven()
        order = np.argsort(-earlier.estimates(), kind="stable")
        self._order = order[~np.isin(order, earlier.finished_rows())][:_LEFTOVER_ROWS]
        self._columns = [group[0] for group in self.layout.needed_groups()]
        self._prices = np.column_stack([prices_of(column, self._order) for column in self._columns])
        self._round: dict[int, Ints] = {}

    @property
    def done(self) -> bool:
        return False

    def affordable(self, room: Ints, money: float, free_rows: Ints | int = 0) -> Ints:
        return room  # It picks rows by their own prices, which may be far under the mean.

    def estimates(self) -> Floats:
        return self._earlier.estimates()

    def proven(self) -> Ints:
        return self._proven

    def _choose(self, room: Ints) -> Batch | None:
        if not self.pending:
            self._round = self._next_round()
        for column, rows in self._round.items():
            if len(rows) and room[column]:
                self._round[column] = rows[room[column] :]
                return Batch(column, rows[: room[column]])
        return None

    def _next_round(self) -> dict[int, Ints]:
        unread = self.state[self._order][:, self._columns] == UNREAD
        money = self.money if self.budget_left > _SMALL_CHANGE * self.budget else 0.0
        chosen = []
        for place, price in enumerate(np.where(unread, self._prices, 0).sum(axis=1).tolist()):
            if price <= money:
                money -= price
                chosen.append(place)
        rows, unread = self._order[chosen], unread[chosen]
        return {column: rows[unread[:, place]] for place, column in enumerate(self._columns)}
