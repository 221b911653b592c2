"""Reads the rest of a query after its answer has gone out, for an audit or for the history.

Nobody waits for this work, so it gives way to every caller. One follow-up runs at a time, it holds few slots,
and its cost is on the client's bill alone.
"""

import asyncio
import math
from collections.abc import Awaitable, Callable, Coroutine
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from async_topk._errors import TopKError
from async_topk._scheduler.endpoint.slots import SlotPool
from async_topk._scheduler.launcher import Launcher
from async_topk._scheduler.query import Query
from async_topk._scheduler.runtime import Runtime
from async_topk._scheduler.state import Phase, QueryState
from async_topk._strategies.audit import audit_search
from async_topk._types import Ints

# Each follow-up that waits keeps its query's values and texts in memory.
_MOST_WAITING = 32
# So does each query that is still to be written down, and callers can be quicker than a disk.
_MOST_UNFINISHED = 128
# A follow-up looks for room this often, in seconds, since it takes no place in the callers' queues.
_POLL = 0.02
# A client that is never idle still lends its only slot this often, in seconds, so that it goes on learning.
_LONGEST_WAIT = 30.0
# A follow-up is lent up to this many times the full cost, and hands back what it does not spend.
_MOST_MONEY = 1.5
_CLOSING_WAIT = 1.0


class _ModestLauncher(Launcher):
    """This launcher takes at most a quarter of a pool's slots, and leaves half of them free for callers.

    A request cannot be taken back, so a pool's only slot is taken when the client has been idle for as long
    as a request lasts.
    """

    def __init__(self, state: QueryState) -> None:
        super().__init__(state)
        self._last_sent = self._runtime.loop.time()

    def _room(self) -> Ints:
        room = np.zeros(self._runtime.layout.width, np.intp)
        for pool in self._runtime.dispatcher.pools:
            room[pool.columns] = self._free_slots(pool)
        return room * self._runtime.layout.batch_sizes

    def _free_slots(self, pool: SlotPool) -> int:
        slots, now = pool.limits.concurrency, self._runtime.loop.time()
        own = self._claimed[pool] + sum(fetch.endpoint.slots is pool for fetch in self._state.fetches)
        if own:
            self._last_sent = now
        if pool.waiting or (slots == 1 and not self._is_idle(pool) and now - self._last_sent < _LONGEST_WAIT):
            return 0
        return max(min(max(slots // 4, 1) - own, pool.free - slots // 2), 0)

    def _is_idle(self, pool: SlotPool) -> bool:
        runtime = self._runtime
        endpoint = runtime.endpoint_of[int(pool.columns[0])]
        if not all(query.in_background for query in runtime.queries):
            return False
        return runtime.loop.time() - runtime.last_answered >= (endpoint.latency.typical(1) or 0.0)


class FollowUp(Query):
    """A follow-up takes over the cells of a query that has stopped, and its tuner, and reads the rest."""

    in_background = True
    earlier: Query

    def __init__(self, earlier: Query, money: float) -> None:
        state, runtime = earlier.state, earlier.state.runtime
        arguments = replace(state.arguments, budget=money, timeout=math.inf, on_error="degrade")
        started = runtime.loop.time()
        super().__init__(
            runtime, next(runtime.query_numbers), started, arguments, state.supply, earlier.choice
        )
        self.earlier = earlier
        self.tuner, earlier.tuner = earlier.tuner, None
        self.state.search = state.search
        self._audit_is_due = False
        self._launcher = _ModestLauncher(self.state)
        self._poll: asyncio.TimerHandle | None = None

    @property
    def in_full(self) -> bool:
        return True

    def _begin(self) -> None:
        # Only a strategy that was let finish has a recall to measure. Any other query just becomes history.
        finished = self.earlier.state.done and not self.earlier.in_full
        state = self.state
        rest = partial(audit_search, state.search, state.arguments.budget, replies_are_lost=True)
        self._enter(Phase.AUDITING if finished else Phase.SPENDING_LEFTOVER, rest)

    def _queue_for_slots(self) -> bool:
        if self._poll is not None:
            self._poll.cancel()
        self._poll = self._runtime.loop.call_later(_POLL, self._wake)
        return True

    def _stop(self, *, timed_out: bool = False) -> None:
        if self._poll is not None:
            self._poll.cancel()
        super()._stop(timed_out=timed_out)


class Background:
    """This runs one open client's follow-ups, within its allowance.

    Each query earns `share` of what reading it in full would cost, and follow-ups spend only what has been
    earned. `conclude` waits for a follow-up that has been started, and passes on what it shows.
    """

    def __init__(self, runtime: Runtime, share: float, conclude: Callable[[Query], Awaitable[None]]) -> None:
        self._runtime = runtime
        self._share = share
        self._conclude = conclude
        self._credit = 0.0
        self._follow_ups: dict[FollowUp, None] = {}
        self._tasks: set[asyncio.Task[object]] = set()
        self._turn = asyncio.Lock()
        self._closing = False

    @property
    def is_behind(self) -> bool:
        """Whether so much work has piled up that a caller should wait for its own."""
        return len(self._tasks) >= _MOST_UNFINISHED

    def keep(self, work: Coroutine[Any, Any, object]) -> None:
        """Runs some work that no caller waits for, but that `wait` does."""
        self._tasks.add(task := self._runtime.in_background(work))
        task.add_done_callback(self._tasks.discard)

    def follow_up(self, query: Query, *, is_wanted: bool) -> bool:
        """Takes note of a query that has been answered. Says whether the rest of it will be read."""
        state = query.state
        full_cost = state.supply.full_cost()
        self._credit += self._share * full_cost
        is_unfinished = state.stop_reason in ("budget", "timeout") if query.in_full else query.choice.audit
        if not (is_wanted and is_unfinished and state.arguments.ids):
            return False
        # The choice must not depend on what the strategy has read, or audits would be no fair sample.
        if self._closing or self._credit < full_cost or len(self._follow_ups) >= _MOST_WAITING:
            return False
        money = min(self._credit, _MOST_MONEY * full_cost)
        self._credit -= money
        follow_up = FollowUp(query, money)
        self._follow_ups[follow_up] = None
        self.keep(self._run(follow_up, money))
        return True

    async def wait(self) -> None:
        while self._tasks:
            await asyncio.wait(self._tasks)

    async def close(self) -> None:
        self._closing = True
        for follow_up in self._follow_ups:
            follow_up.end_soon()
        if self._tasks:
            await asyncio.wait(self._tasks, timeout=_CLOSING_WAIT)

    async def _run(self, follow_up: FollowUp, money: float) -> None:
        try:
            async with self._turn:
                follow_up.start()
                await self._conclude(follow_up)
        except TopKError:
            pass  # The client was closed, and there is nobody to tell.
        finally:
            del self._follow_ups[follow_up]
            self._credit += money - follow_up.state.ledger.bill().cost
