"""Runs work in a real thread that a program finishes before it ends, also under gevent."""

import atexit
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future

from async_topk._loop_thread import _gevent, _wait

_unfinished: set[Future[None]] = set()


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
