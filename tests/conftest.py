import asyncio
import os
import random

import pytest

from async_topk._tuning import keeper

# Otherwise looptime opens a loop in each synchronous test and never closes it.
asyncio.set_event_loop(None)


@pytest.hookimpl(tryfirst=True)
def pytest_cmdline_main(config):
    """A run of the whole suite uses every core, unless it says otherwise."""
    options = config.option
    is_whole_suite = (
        not options.file_or_dir and not options.usepdb and "PYTEST_XDIST_WORKER" not in os.environ
    )
    # pytest-cov has chosen how to collect by now, so with it only an explicit `-n` works.
    if getattr(options, "cov_source", None):
        return
    if is_whole_suite and config.pluginmanager.hasplugin("xdist") and options.numprocesses is None:
        # A file's tests share their fitted strategies and their servers, so they stay in one process.
        options.numprocesses, options.maxprocesses, options.dist = "auto", 8, "loadfile"
        for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):
            os.environ.setdefault(variable, "1")


def pytest_make_parametrize_id(val, argname):
    """Bytes never name a test, since those of an archive hold the time and workers must agree on names."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(autouse=True)
def _repeatable_jitter():
    # tenacity draws its waits from the global generator.
    random.seed(0)


@pytest.fixture(autouse=True)
def _repeatable_audits(monkeypatch):
    monkeypatch.setattr(keeper, "Random", lambda: random.Random(0))
