import logging
import random
import signal

import pytest

_CPU_SECONDS = 60


@pytest.fixture(autouse=True)
def _repeatable_backoff():
    """tenacity draws its jitter from the global generator."""
    state = random.getstate()
    random.seed(0)
    yield
    random.setstate(state)


@pytest.fixture(autouse=True)
def _no_logged_errors(caplog):
    """asyncio only logs an error in a callback or in a task that nobody awaited."""
    yield
    assert [record for record in caplog.get_records("call") if record.levelno >= logging.ERROR] == []


@pytest.fixture(autouse=True)
def _no_spinning():
    """A loop that never waits stops the virtual clock, so no timeout would catch it."""
    if not hasattr(signal, "setitimer"):
        yield
        return
    previous = signal.signal(signal.SIGVTALRM, lambda *_: pytest.fail("the event loop is spinning"))
    signal.setitimer(signal.ITIMER_VIRTUAL, _CPU_SECONDS, 1)
    yield
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    signal.signal(signal.SIGVTALRM, previous)
