"""Keeps a long-running server's memory from growing with its count of threads."""

import ctypes
import os
import platform

# This is the option's number in glibc's malloc.h.
_M_ARENA_MAX = -8


def use_one_malloc_arena() -> None:
    """Makes the threads that start from now on share their freed memory, unless the owner has set a limit.

    glibc gives threads up to eight arenas for each core, and each keeps what was freed in it. Fits and
    searches run in many threads, so the process would grow until every arena had held a fit. The setting
    affects the whole process, so only a command may make it.
    """
    is_set = "MALLOC_ARENA_MAX" in os.environ or "arena_max" in os.environ.get("GLIBC_TUNABLES", "")
    if platform.libc_ver()[0] == "glibc" and not is_set:
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)
