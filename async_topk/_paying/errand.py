"""A task that gets some cells of one column for a query."""

from __future__ import annotations

import asyncio
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from async_topk._types import Ints

if TYPE_CHECKING:
    from async_topk._paying.query import Query


class Errand(ABC):
    """While its query runs, it hands every row back: delivered, failed or withdrawn."""

    def __init__(self, query: Query, column: int, rows: Ints) -> None:
        self.query = query
        self.column = column
        self.rows = rows
        self.endpoint = query.runtime.endpoint_of[column]
        self.task = query.runtime.loop.create_task(self._run(), context=query.variables.copy())
        # A task cancelled before its first step never runs a `finally`.
        self.task.add_done_callback(self._ended)
        query.errands[self] = query.runtime.errands[self] = None

    @property
    def busy(self) -> bool:
        """Whether stopping now would lose something that is being paid for."""
        return False

    def call_off(self) -> None:
        """The query has stopped."""
        self.task.cancel()

    @abstractmethod
    async def _run(self) -> None: ...

    @abstractmethod
    def _clean_up(self) -> None: ...

    def _ended(self, task: asyncio.Task[None]) -> None:
        del self.query.errands[self], self.query.runtime.errands[self]
        self._clean_up()
        if task.cancelled():
            self.query.abort(asyncio.CancelledError())
        elif error := task.exception():
            self.query.abort(error)
        self.query.wake()
