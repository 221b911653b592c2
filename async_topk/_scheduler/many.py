"""Streams of answers: one that can be left cleanly, and jobs run a few at a time in bounded memory."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, AsyncIterable, AsyncIterator, Callable, Coroutine, Iterable
from typing import Any, Self, TypeVar

Job = TypeVar("Job")
Answer = TypeVar("Answer")

# Answers may wait behind a slow job, so that it does not idle the other workers at once.
_READ_AHEAD = 4


class Stream(AsyncGenerator[Answer, None]):
    """What `Client.stream` and `Client.top_k_many` return. Read it with `async for`.

    Use it inside `async with`, so that leaving the block cancels whatever is still running. Without that,
    a stream that has a name goes on spending until it is closed with `aclose`.
    """

    def __init__(self, generator: AsyncGenerator[Answer, None]) -> None:
        self._generator = generator

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        await self.aclose()

    def asend(self, value: None) -> Coroutine[Any, Any, Answer]:
        return self._generator.asend(value)

    def athrow(self, *exception: Any) -> Coroutine[Any, Any, Answer]:
        return self._generator.athrow(*exception)

    def aclose(self) -> Coroutine[Any, Any, None]:
        """Cancels whatever is still running."""
        return self._generator.aclose()


async def in_order(
    run: Callable[[Job], Coroutine[Any, Any, Answer]],
    jobs: Iterable[Job] | AsyncIterable[Job],
    concurrency: int,
) -> AsyncGenerator[Answer, None]:
    """An error, in a job or in `jobs`, is raised in its turn, and no job is started after it."""
    workers = asyncio.Semaphore(concurrency)
    window = asyncio.Semaphore(concurrency * _READ_AHEAD)
    started: deque[asyncio.Task[Answer]] = deque()
    changed = asyncio.Event()

    def ended(task: asyncio.Task[Answer]) -> None:
        if task.cancelled() or task.exception():
            feeder.cancel()
        workers.release()

    async def feed() -> None:
        async for job in _each(jobs):
            started.append(asyncio.create_task(run(job)))  # `run` copies the job before the next is drawn.
            started[-1].add_done_callback(ended)
            changed.set()
            await window.acquire()
            await workers.acquire()

    # The first job's places are taken here, so each later job is drawn only when it can start.
    await window.acquire()
    await workers.acquire()
    feeder = asyncio.create_task(feed())
    feeder.add_done_callback(lambda _: changed.set())
    try:
        while started or not feeder.done():
            if started:
                answer = await started[0]
                started.popleft()
                window.release()
                yield answer
            else:
                changed.clear()
                await changed.wait()
        feeder.result()
    finally:
        tasks = [feeder, *started]
        for task in tasks:
            task.cancel()
        await asyncio.gather(*tasks, return_exceptions=True)


async def _each(jobs: Iterable[Job] | AsyncIterable[Job]) -> AsyncIterator[Job]:
    if isinstance(jobs, AsyncIterable):
        async for job in jobs:
            yield job
    else:
        for job in jobs:
            yield job
