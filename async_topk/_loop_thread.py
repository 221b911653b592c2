"""An event loop in a thread of its own, and the ways in which other threads wait for it."""

import asyncio
import atexit
import concurrent.futures.thread
import os
import sys
import threading
from collections import deque
from collections.abc import Awaitable, Callable, Generator, Iterator
from concurrent.futures import Future, InvalidStateError
from contextlib import AbstractAsyncContextManager, suppress
from functools import partial
from typing import Any, Self, TypeVar, cast

from async_topk._errors import TopKError

T = TypeVar("T")

_END = object()
# A caller waits this many seconds for a task that is slow to honour its cancellation.
_STRAGGLER_WAIT = 0.25
# A program that exits waits this many seconds for each client, whose own waits in closing add up to less.
_EXIT_WAIT = 5.0


class Closed(TopKError):
    """The loop ended before it could finish a call."""

    def __init__(self, message: str = "the client was closed while the query ran; see client.bill") -> None:
        super().__init__(message)


class CallersItems:
    """An async iterator over a plain one, whose items are drawn by the thread that waits for the loop."""

    def __init__(self, items: Iterator[Any]) -> None:
        self._items = items
        self._wanted: deque[Future[Any]] = deque()
        self._news: Future[None] = Future()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Any:
        wanted: Future[Any] = Future()
        self._wanted.append(wanted)
        self._tell()
        if (item := await asyncio.wrap_future(wanted)) is _END:
            raise StopAsyncIteration
        return item

    def draw_until(self, call: Future[Any]) -> None:
        call.add_done_callback(self._tell)
        while True:
            self._news = Future()
            if call.done():
                return
            if not self._wanted:
                _wait(self._news)
            elif (wanted := self._wanted.popleft()).set_running_or_notify_cancel():
                try:
                    wanted.set_result(next(self._items, _END))
                except Exception as error:
                    wanted.set_exception(error)

    def _tell(self, *_: object) -> None:
        _settle(self._news.set_result, None)


class LoopThread:
    """Holds `client` open on a new loop until `stop`. Every call that it accepts gets an answer or an error.

    A forked child inherits the thread's frames but never runs or frees them. That keeps the child from
    closing connections that the parent still uses.
    """

    def __init__(self, client: AbstractAsyncContextManager[Any]) -> None:
        self.stopping = False
        self._pid = os.getpid()
        self._native_id: int | None = None
        self._loop: asyncio.AbstractEventLoop | None = None
        self._stop = asyncio.Event()
        self._opened: Future[None] = Future()
        self._closed: Future[None] = Future()
        self._calls: dict[Future[Any], asyncio.Task[None] | None] = {}
        self._started: Future[None] = Future()
        _running.add(self)
        self._thread = _start_thread(partial(self._main, client, threading.get_native_id()))

    @property
    def is_current(self) -> bool:
        return threading.get_native_id() == self._native_id

    def wait_until_open(self, seconds: float | None) -> None:
        if not self._opened.done():
            self._refuse_own_thread()
            if not _wait(self._opened, seconds):
                raise TopKError("the timeout passed while the client was opening its cache or quota")
        self._opened.result()

    def submit(self, work: Callable[[], Awaitable[T]]) -> Future[T]:
        """Runs `work` once the client is open, in the caller's context. Cancelling the future cancels it."""
        call: Future[T] = Future()
        _wait(self._started)
        # Listed before the check, a call is either refused here or seen by the loop as it ends.
        self._calls[call] = None
        if self.stopping or not self._soon(self._start, call, work):
            self._calls.pop(call, None)
            if self._opened.done():
                self._opened.result()  # This raises the fault that kept the client from opening.
            raise Closed()
        call.add_done_callback(self._pass_on_cancellation)
        return call

    def run(self, work: Callable[[], Awaitable[T]], items: CallersItems | None = None) -> T:
        self._refuse_own_thread()
        call = self.submit(work)
        try:
            if items is not None:
                items.draw_until(call)
            _wait(call)
            return call.result()
        finally:
            # An interrupt reaches only this thread, and the query would go on spending.
            call.cancel()

    def iterate(
        self, make: Callable[[], Any], items: CallersItems | None = None
    ) -> Generator[Any, None, None]:
        """Steps through the async generator that `make` returns, and closes it on leaving."""
        steps: Any = None
        # After an interrupt, closing has to wait for the cancelled step to end.
        turn = asyncio.Lock()

        async def step() -> Any:
            nonlocal steps
            async with turn:
                if steps is None:
                    steps = make()
                return await anext(steps, _END)

        async def close() -> None:
            async with turn:
                if steps is not None:
                    await steps.aclose()

        try:
            while (item := self.run(step, items)) is not _END:
                yield item
        finally:
            with suppress(Closed):
                closing = self.submit(close)
                # The garbage collector may bring the loop's own thread here.
                if not self.is_current:
                    _wait(closing, _STRAGGLER_WAIT)

    def stop(self) -> None:
        if not self.stopping:
            self.stopping = True
            self._soon(self._stop.set)

    def close(self, seconds: float | None) -> None:
        """Stops, and waits at most `seconds` for the client to close. The rest goes on in the background."""
        self.stop()
        if not self.is_current and self._pid == os.getpid() and _wait(self._closed, seconds):
            if self._thread is not None:
                self._thread.join(_STRAGGLER_WAIT)
            self._closed.result()

    def _refuse_own_thread(self) -> None:
        if self.is_current:
            raise TopKError("a source or on_event cannot wait for the BlockingClient that is running it")

    def _soon(self, callback: Callable[..., object], *arguments: object) -> bool:
        if self._loop is not None and self._pid == os.getpid():
            with suppress(RuntimeError):
                self._loop.call_soon_threadsafe(callback, *arguments)
                return True
        return False

    def _start(self, call: Future[T], work: Callable[[], Awaitable[T]]) -> None:
        async def answer() -> None:
            if not self._opened.done():
                await asyncio.shield(asyncio.wrap_future(self._opened))
            self._opened.result()
            if not call.done():
                _settle(call.set_result, await work())

        def ended(task: asyncio.Task[None]) -> None:
            self._calls.pop(call, None)
            if task.cancelled():
                _settle(call.set_exception, Closed())
            elif error := task.exception():
                _settle(call.set_exception, error)

        self._calls[call] = task = asyncio.create_task(answer())
        task.add_done_callback(ended)

    def _pass_on_cancellation(self, call: Future[Any]) -> None:
        if call.cancelled():
            self._soon(self._cancel, call)

    def _cancel(self, call: Future[Any]) -> None:
        if task := self._calls.get(call):
            task.cancel()

    def _main(self, client: AbstractAsyncContextManager[Any], starter: int) -> None:
        loop = None
        try:
            if threading.get_native_id() == starter:
                raise TopKError(
                    "BlockingClient needs a real thread for its event loop, and a library such as eventlet "
                    "has replaced them; leave threads unpatched, or use gevent"
                )
            self._native_id = threading.get_native_id()
            loop = self._loop = asyncio.new_event_loop()
            _settle(self._started.set_result, None)
            loop.run_until_complete(self._serve(client))
        except BaseException as error:
            self.stopping = True
            (self._closed if self._opened.done() else self._opened).set_exception(error)
        finally:
            _settle(self._started.set_result, None)
            _settle(self._closed.set_result, None)
            if loop is not None:
                try:
                    loop.run_until_complete(self._wind_up())
                finally:
                    loop.close()
            for call in list(self._calls):
                _settle(call.set_exception, self._opened.exception() or Closed())
            _running.discard(self)

    async def _serve(self, client: AbstractAsyncContextManager[Any]) -> None:
        async with client:
            self._opened.set_result(None)
            if not self.stopping:
                await self._stop.wait()

    async def _wind_up(self) -> None:
        # Queries that had stopped before the client closed may still be building their results.
        if answering := [task for task in list(self._calls.values()) if task]:
            await asyncio.wait(answering, timeout=_EXIT_WAIT)
        if others := asyncio.all_tasks() - {asyncio.current_task()}:
            for task in others:
                task.cancel()
            await asyncio.wait(others, timeout=_EXIT_WAIT)
        await asyncio.get_running_loop().shutdown_asyncgens()


def in_new_thread(function: Callable[[], T]) -> T:
    """Calls a function in a real thread that ends with it, and so leaves nothing behind in this one."""
    outcome: Future[T] = Future()

    def main() -> None:
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)

    _start_thread(main)
    _wait(outcome)
    return outcome.result()


def _settle(setter: Callable[[Any], None], outcome: object) -> None:
    # Another thread may have cancelled the future.
    with suppress(InvalidStateError):
        setter(outcome)


def _gevent() -> Any:
    """The gevent package, if it has turned threads into greenlets."""
    monkey = sys.modules.get("gevent.monkey")
    return sys.modules["gevent"] if monkey and monkey.is_module_patched("threading") else None


def _wait(future: Future[Any], seconds: float | None = None) -> bool:
    """Waits for another thread to settle the future, and says whether it did."""
    if future.done():
        return True
    if gevent := _gevent():
        # Only this kind of watcher wakes gevent's hub from another thread, and tells it that work is pending.
        settled, watcher = gevent.event.Event(), gevent.get_hub().loop.async_()
        watcher.start(settled.set)
        try:
            future.add_done_callback(lambda _: watcher.send())
            settled.wait(seconds)
        finally:
            watcher.stop()
    else:
        with suppress(TimeoutError):
            future.exception(seconds)
    return future.done()


def _start_thread(main: Callable[[], None]) -> threading.Thread | None:
    if gevent := _gevent():
        # The first hub imports gevent's loop, and two threads that do so at once can deadlock.
        gevent.get_hub()
        # A loop in a greenlet would count as running in every other greenlet, which Django refuses.
        gevent.monkey.get_original("_thread", "start_new_thread")(_main_under_gevent, (main,))
        return None
    # Exit waits for other threads before it runs the hook that would end this one.
    thread = threading.Thread(target=main, name="async-topk", daemon=True)
    thread.start()
    return thread


def _main_under_gevent(main: Callable[[], None]) -> None:
    _gevent_threads.add(threading.get_native_id())
    main()


def _disown_greenlet_workers() -> None:
    """Keeps Python from waiting at exit for the executors' workers that gevent runs in our threads.

    They are greenlets, which no other thread can wake, so the wait would never end.
    """
    workers = cast(dict[threading.Thread, object], concurrent.futures.thread._threads_queues)
    for worker in list(workers):
        if worker.native_id in _gevent_threads:
            del workers[worker]


_running: set[LoopThread] = set()
_gevent_threads: set[int] = set()
# These hooks run before those of `atexit`, the latest first, and so this one before the executors' own.
with suppress(RuntimeError):  # The program is exiting already.
    threading._register_atexit(_disown_greenlet_workers)  # type: ignore[attr-defined]


@atexit.register
def _close_all() -> None:
    threads = list(_running)
    for thread in threads:
        thread.stop()
    for thread in threads:
        thread.close(_EXIT_WAIT)
