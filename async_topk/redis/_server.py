"""Where Redis is, and connections to it that never show its password."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING
from urllib.parse import urlsplit

from async_topk._checks import real_number
from async_topk._errors import ArgumentError, TopKError

if TYPE_CHECKING:
    from redis.asyncio import Redis

# Every key starts with this. A release that changes what a key holds must change the version.
KEY_PREFIX = "async-topk:v1"
_CONNECTIONS = 8


class Unavailable(TopKError):
    """Redis did not answer, or refused the command."""


class Server:
    """Holds only text and numbers, so it pickles."""

    def __init__(self, url: str, timeout: float) -> None:
        try:
            from redis.asyncio.connection import parse_url
        except ImportError as error:
            raise TopKError("Redis needs its client library: pip install 'async-topk[redis]'") from error
        self.timeout = real_number("timeout", timeout, above=0)
        self._url = url
        try:
            parts = urlsplit(url)
            parse_url(url)
            # An @ beyond the host means that a character of the password ended the host early.
            usable = parts.scheme == "unix" or "@" not in parts.path + parts.query + parts.fragment
        except (AttributeError, TypeError, ValueError):
            usable = False
        # Raised out here, since the parser's own error can quote the password.
        if not usable:
            raise ArgumentError(
                "url must look like redis://[:password@]host:port/0, rediss://... or unix:///path, "
                "with any /, ?, # or @ in the password percent-encoded"
            )
        self._shown = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"

    def __repr__(self) -> str:
        return repr(self._shown)

    def connect(self) -> Redis:
        """A client for the running loop. It connects on first use, and never repeats a command."""
        from redis.asyncio import BlockingConnectionPool, Redis
        from redis.asyncio.retry import Retry
        from redis.backoff import NoBackoff

        pool = BlockingConnectionPool.from_url(
            self._url,
            max_connections=_CONNECTIONS,
            protocol=2,
            retry=Retry(NoBackoff(), 0),
            socket_timeout=None,
            socket_connect_timeout=self.timeout,
        )
        return Redis.from_pool(pool)

    @asynccontextmanager
    async def answering(self) -> AsyncIterator[None]:
        """Gives the commands inside one timeout, and turns their failures into `Unavailable`."""
        from redis.exceptions import RedisError

        try:
            async with asyncio.timeout(self.timeout):
                yield
        except TimeoutError:
            raise Unavailable(f"Redis at {self._shown} gave no answer in {self.timeout:g} s") from None
        except (OSError, RedisError) as error:
            raise Unavailable(f"Redis at {self._shown} cannot be used: {error}") from None
