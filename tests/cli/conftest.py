import asyncio
import io
import signal
import sys
import threading
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import pytest

from async_topk._cli import main
from async_topk.mock_server import MockServer


class Outcome(NamedTuple):
    """An outcome is a command's exit code and what it printed."""

    code: int
    out: str
    err: str


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys, monkeypatch):
    def cli(command, stdin=""):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(stdin.encode())))
        try:
            code = main(command.split() if isinstance(command, str) else command)
        except SystemExit as stop:
            code = stop.code
        return Outcome(code, *capsys.readouterr())

    return cli


@pytest.fixture
def interruptible():
    # A shell's background job ignores SIGINT, and so would every process that it starts.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def serve():
    """Starts a mock server in a thread, since a command runs its own loop, and writes topk.toml for it."""
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever)
    thread.start()

    def wait_for(coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, loop).result()

    def serve(attributes, values, *, top="", **options):
        server = wait_for(MockServer(attributes, values, **options).__aenter__())
        stack.callback(lambda: wait_for(server.__aexit__()))
        tables = [
            f"[attributes.{each.name}]\nweight = {each.weight}\ncost = {each.cost}\n"
            + (f'source.url = "{server.url(each.name)}"\n' if each.cost else "")
            + (f"bounds = {list(each.bounds)}" if each.bounds else "")
            for each in attributes
        ]
        Path("topk.toml").write_text("\n".join([top, *tables]))
        return server

    with ExitStack() as stack:
        yield serve
    loop.call_soon_threadsafe(loop.stop)
    thread.join()
    loop.close()
