"""Times out an endpoint's attempts with one timer.

They all have the same time limit, so they expire in the order in which they started. A timer for each,
as `asyncio.timeout` would set, takes a tenth of the client's CPU time.
"""

import asyncio
from typing import Any


class Watchdog:
    def __init__(self, seconds: float | None) -> None:
        self._seconds = seconds
        self._loop = asyncio.get_running_loop()
        self._deadlines: dict[asyncio.Task[Any], float] = {}
        self._timer: asyncio.TimerHandle | None = None

    def watch(self, task: asyncio.Task[Any]) -> None:
        if self._seconds is not None:
            self._deadlines[task] = self._loop.time() + self._seconds
            if self._timer is None:
                self._set_timer()

    def release(self, task: asyncio.Task[Any]) -> bool:
        """Ends the watch. If the time ran out, takes back that cancellation and returns True."""
        if self._seconds is None or self._deadlines.pop(task, None) is not None:
            return False
        task.uncancel()
        return True

    def close(self) -> None:
        if self._timer is not None:
            self._timer.cancel()

    def _set_timer(self) -> None:
        due = next(iter(self._deadlines.values()), None)
        self._timer = None if due is None else self._loop.call_at(due, self._expire, due)

    def _expire(self, due: float) -> None:
        for task in [task for task, deadline in self._deadlines.items() if deadline <= due]:
            del self._deadlines[task]
            task.cancel()
        self._set_timer()
