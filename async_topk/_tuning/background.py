"""Runs work in a real thread that a program finishes before it ends, also under gevent."""

import atexit
import os
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future

from async_topk._loop_thread import _gevent, _wait

_unfinished: set[Future[None]] = set()


class Mutex:
    """A lock that threads and greenlets may share.

    The one that gevent puts in place of `threading.Lock` may never wake a waiter when the thread that
    releases it then ends, as a fit's does. A real one would stop every greenlet of the waiter's thread.
    """

    def __init__(self) -> None:
        gevent = _gevent()
        self._polls = bool(gevent)
        self._lock = gevent.monkey.get_original("_thread", "allocate_lock")() if gevent else threading.Lock()

    def try_acquire(self) -> bool:
        return bool(self._lock.acquire(False))

    def release(self) -> None:
        self._lock.release()

    def __enter__(self) -> None:
        while not self._lock.acquire(not self._polls):
            time.sleep(0.001)

    def __exit__(self, *exception: object) -> None:
        self.release()


def in_background(work: Callable[[], None]) -> Future[None]:
    """The future says when the work has ended, however it did. Raises RuntimeError if no thread starts."""
    ended: Future[None] = Future()
    ended.set_running_or_notify_cancel()

    def run() -> None:
        try:
            work()
        finally:
            _unfinished.discard(ended)
            ended.set_result(None)

    if gevent := _gevent():
        # A patched thread is a greenlet, which would hold up every query until the work is done.
        _unfinished.add(ended)
        gevent.monkey.get_original("_thread", "start_new_thread")(run, ())
    else:
        threading.Thread(target=run, name="async-topk-fit", daemon=False).start()
    return ended


def wait_for(ended: Future[None]) -> None:
    _wait(ended)


@atexit.register
def _finish() -> None:
    for ended in list(_unfinished):
        wait_for(ended)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_unfinished.clear)
