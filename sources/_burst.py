"""Spreads a burst of requests over a few turns of the event loop.

Before Python 3.12, aiohttp writes a request only in the turn after the one that built it. The services would
then stand idle until the client had built the whole burst.
"""

import asyncio
import sys

# In the benchmark of overhead, waves of 8 and of 12 requests did equally well, and waves of 4 worse.
_REQUESTS_A_WAVE = 8
# In a busy loop a turn is long, so no request waits for more than this many.
_MOST_TURNS = 0 if sys.version_info >= (3, 12) else 4


class Burst:
    """A burst is the requests that one client begins in one turn of the loop."""

    def __init__(self) -> None:
        self._size = 0

    def join(self) -> int:
        """Counts one more request, and returns how many turns it should let pass."""
        if not self._size:
            asyncio.get_running_loop().call_soon(self._end)
        self._size += 1
        return min((self._size - 1) // _REQUESTS_A_WAVE, _MOST_TURNS)

    def _end(self) -> None:
        self._size = 0
