"""One query for code that does not await."""

import asyncio
import os
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Literal

from async_topk._attribute import Attribute
from async_topk._caches.base import Cache
from async_topk._client import Client
from async_topk._events import Event
from async_topk._result import Result
from async_topk._search.strategy import Strategy
from async_topk._types import Context, Id


def top_k_blocking(
    attributes: Iterable[Attribute],
    ids: Iterable[Id],
    k: int = 10,
    *,
    strategy: Strategy | None = None,
    context: Context | None = None,
    budget: float | None = None,
    timeout: float | None = None,
    on_error: Literal["raise", "degrade"] = "raise",
    cache: Cache | None = None,
    record: str | os.PathLike[str] | None = None,
    audit: float = 0.0,
    on_event: Callable[[Event], object] | None = None,
) -> Result:
    """Runs `Client.top_k` on a client of its own. It also works in a notebook, where a loop is running."""
    client = Client(attributes, cache=cache, record=record, audit=audit, on_event=on_event)

    async def query() -> Result:
        async with client:
            return await client.top_k(
                ids, k, strategy=strategy, context=context, budget=budget, timeout=timeout, on_error=on_error
            )

    loop = asyncio.new_event_loop()
    task = loop.create_task(query())

    def run() -> None:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            runner.run(asyncio.wait([task]))

    with ThreadPoolExecutor(1) as thread:
        try:
            thread.submit(run).result()
        except BaseException:
            # An interrupt reaches only this thread, and the query would go on spending.
            if not loop.is_closed():
                loop.call_soon_threadsafe(task.cancel)
            raise
    return task.result()
