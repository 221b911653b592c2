"""The command's threads share one malloc arena, by glibc's own count."""

import os
import platform
import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = """
import ctypes, threading
from async_topk._cli import main

main(["serve", "--port", "-1"])
together = threading.Barrier(6)

def allocate():
    block = bytearray(10_000)
    together.wait()

threads = [threading.Thread(target=allocate) for _ in range(6)]
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
ctypes.CDLL(None).malloc_stats()
"""


@pytest.mark.slow
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc has these arenas")
@pytest.mark.parametrize(
    ("setting", "arenas"),
    [({}, 1), ({"MALLOC_ARENA_MAX": "3"}, 3), ({"GLIBC_TUNABLES": "glibc.malloc.arena_max=2"}, 2)],
)
def test_threads_share_one_arena_unless_the_owner_set_a_limit(setting, arenas):
    ambient = ("MALLOC_ARENA_MAX", "GLIBC_TUNABLES")
    environment = {name: value for name, value in os.environ.items() if name not in ambient}
    finished = subprocess.run(
        [sys.executable, "-c", PROGRAM],
        cwd=Path(__file__).parents[2],
        env=environment | setting,
        capture_output=True,
        text=True,
        check=True,
    )
    assert "--port must not be negative" in finished.stderr
    assert finished.stderr.count("Arena ") == arenas
