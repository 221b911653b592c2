"""Reads the rest of a query after its answer has gone out, for an audit or for the history.

Nobody waits for this work, so it gives way to every caller. One follow-up runs at a time, it holds few slots,
and its cost is on the client's bill alone. A promise rests on recent audits, so a client that is always busy
now and then lets its latest follow-up take turns with the callers.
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
from async_topk._scheduler.state import Phase
from async_topk._strategies.audit import audit_search
from async_topk._types import Ints

# Each follow-up that waits keeps its query's values and texts in memory.
_MOST_WAITING = 32
# So does each query that is still to be written down, and callers can be quicker than a disk.
_MOST_UNFINISHED = 128
# A follow-up looks for room this often, in seconds, since it takes no place in the callers' queues.
_POLL = 0.02
# A follow-up is overdue after so many later answers, which delays fewer than one caller in a hundred. While
# the plan is in doubt or missing, each of those answers may be poor, so far fewer are let pass.
_LONGEST_LAG, _LONGEST_LAG_IN_DOUBT = 128, 8
# Where queries are slow, it is overdue after this many seconds, so that the client goes on learning.
_LONGEST_WAIT = 30.0
# A follow-up is lent up to this many times the full cost, and hands back what it does not spend.
_MOST_MONEY = 1.5
_CLOSING_WAIT = 1.0


class _ModestLauncher(Launcher):
    """This launcher takes at most a quarter of a pool's slots, and leaves half of them free for callers.

    A request cannot be taken back, so a pool's only slot is taken when the client has been idle for as long
    as a request lasts. An `urgent` launcher keeps to the quarter, but takes any slot that is free.
    """

    urgent = False

    def _room(self) -> Ints:
        room = np.zeros(self._runtime.layout.width, np.intp)
        for pool in self._runtime.dispatcher.pools:
            room[pool.columns] = self._free_slots(pool)
        return room * self._runtime.layout.batch_sizes

    def _free_slots(self, pool: SlotPool) -> int:
        slots = pool.limits.concurrency
        own = self._claimed[pool] + sum(fetch.endpoint.slots is pool for fetch in self._state.fetches)
        if self.urgent:
            spare = pool.free
        elif pool.waiting or (slots == 1 and not self._is_idle(pool)):
            spare = 0
        else:
            spare = pool.free - slots // 2
        return max(min(max(slots // 4, 1) - own, spare), 0)

    def _is_idle(self, pool: SlotPool) -> bool:
        runtime = self._runtime
        endpoint = runtime.endpoint_of[int(pool.columns[0])]
        if not all(query.in_background for query in runtime.queries):
            return False
        return runtime.loop.time() - runtime.last_answered >= (endpoint.latency.typical(1) or 0.0)


class FollowUp(Query):
    """A follow-up takes over the cells of a query that has stopped, and its tuner, and reads the rest.

    `answers` is how many queries the client had answered when it was made.
    """

    in_background = True
    is_dropped = False
    earlier: Query
    _launcher: _ModestLauncher

    def __init__(self, earlier: Query, money: float, answers: int) -> None:
        state, runtime = earlier.state, earlier.state.runtime
        arguments = replace(state.arguments, budget=money, timeout=math.inf, on_error="degrade")
        started = runtime.loop.time()
        super().__init__(
            runtime, next(runtime.query_numbers), started, arguments, state.supply, earlier.choice
        )
        self.earlier = earlier
        self.answers = answers
        self.tuner, earlier.tuner = earlier.tuner, None
        self.state.search = state.search
        self._audit_is_due = False
        self._launcher = _ModestLauncher(self.state)
        self._poll: asyncio.TimerHandle | None = None

    @property
    def in_full(self) -> bool:
        return True

    @property
    def is_urgent(self) -> bool:
        return self._launcher.urgent

    @property
    def seconds_waited(self) -> float:
        return self._runtime.loop.time() - self._started

    @property
    def has_begun_reading(self) -> bool:
        return bool(self.state.fetches or self.state.ledger.bill().requests)

    def hurry(self) -> None:
        """From now on it takes turns with the callers."""
        self._launcher.urgent = True

    def drop(self) -> None:
        """Gives the tuner back to the caller's query, as if there had been no follow-up."""
        self.is_dropped = True
        self.earlier.tuner, self.tuner = self.tuner, None
        self.abort(asyncio.CancelledError())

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
        if self.is_urgent:
            super()._queue_for_slots()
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
        self._answers = 0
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

    def follow_up(
        self, query: Query, *, is_wanted: bool, if_dropped: Callable[[], Awaitable[object]]
    ) -> bool:
        """Takes note of a query that has been answered. Says whether the rest of it is to be read."""
        state = query.state
        full_cost = state.supply.full_cost()
        self._credit += self._share * full_cost
        is_unfinished = state.stop_reason in ("budget", "timeout") if query.in_full else query.choice.audit
        lacks_a_plan = query.tuner is not None and is_unfinished and not query.choice.audit
        self._answers += 1
        self._catch_up(_LONGEST_LAG_IN_DOUBT if query.choice.doubt or lacks_a_plan else _LONGEST_LAG)
        if not (is_wanted and is_unfinished and state.arguments.ids):
            return False
        # The choice must not depend on what the strategy has read, or audits would be no fair sample.
        if self._closing or self._credit < full_cost or len(self._follow_ups) >= _MOST_WAITING:
            return False
        money = min(self._credit, _MOST_MONEY * full_cost)
        self._credit -= money
        follow_up = FollowUp(query, money, self._answers)
        self._follow_ups[follow_up] = None
        self.keep(self._run(follow_up, money, if_dropped))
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

    def _catch_up(self, longest_lag: int) -> None:
        """If the oldest follow-up is overdue, the latest is hurried, and the stale ones make way for it."""
        waiting = [follow_up for follow_up in self._follow_ups if not follow_up.state.stopped.is_set()]
        if not waiting or (oldest := waiting[0]).is_urgent:
            return
        if self._answers - oldest.answers < longest_lag and oldest.seconds_waited < _LONGEST_WAIT:
            return
        *earlier, latest = waiting
        for follow_up in earlier:
            if follow_up.has_begun_reading:
                follow_up.hurry()
            else:
                follow_up.drop()
        latest.hurry()

    async def _run(
        self, follow_up: FollowUp, money: float, if_dropped: Callable[[], Awaitable[object]]
    ) -> None:
        try:
            async with self._turn:
                has_started = not follow_up.is_dropped
                if has_started:
                    follow_up.start()
                    await follow_up.state.stopped.wait()
            if has_started:
                await self._conclude(follow_up)
            if follow_up.is_dropped:
                await if_dropped()
        except TopKError:
            pass  # The client was closed, and there is nobody to tell.
        finally:
            del self._follow_ups[follow_up]
            self._credit += money - follow_up.state.ledger.bill().cost
