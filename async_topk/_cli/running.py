"""Runs a command's coroutine so that being told to stop still shows the bill."""

import asyncio
import signal
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")


def run_until_stopped(work: Coroutine[Any, Any, T]) -> T:
    """SIGTERM acts as Ctrl-C does: `work` is cancelled, and then `KeyboardInterrupt` is raised."""

    async def guarded() -> T:
        task = asyncio.current_task()
        assert task is not None
        # Windows and threads other than the main one have no such handlers.
        with suppress(NotImplementedError, RuntimeError, ValueError):
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
        return await work

    try:
        return asyncio.run(guarded())
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None
