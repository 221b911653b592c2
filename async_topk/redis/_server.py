"""Where Redis is, and connections to it that never show its password."""

from __future__ import annotations

import asyncio
import math
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import TYPE_CHECKING, Any
from urllib.parse import urlsplit

from async_topk._checks import real_number
from async_topk._errors import ArgumentError, TopKError

if TYPE_CHECKING:
    from redis.asyncio import Redis

# Every key starts with this. A release that writes what an older one would misread must change the version.
KEY_PREFIX = "async-topk:v1"
# The longest wait, in seconds, for what a client can open or close without.
BRIEF_WAIT = 0.5
_CONNECTIONS = 8
_ADVICE = {
    r"cluster|slot|moved|askerror": " (Redis Cluster is not supported; use a single primary)",
    r"read ?only": " (the URL must name the primary, not a replica)",
    r"unknown command": " (it must be a primary with its commands enabled, not a Sentinel)",
    r"noperm|permission|can't (run|access)": f" (its user needs scripts and the keys {KEY_PREFIX}:*)",
}


class Unavailable(TopKError):
    """Redis did not answer, or refused the command."""


class Silent(Unavailable):
    """Redis did not answer in time."""


class Refused(Unavailable):
    """Redis refused in a way that waiting will not mend."""


class Server:
    """A server is the address of a Redis and its timeout. It holds no connection, so it pickles."""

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


class Connection:
    """One event loop's pool of connections. It connects on first use, and never repeats a command."""

    def __init__(self, server: Server) -> None:
        from redis.asyncio import BlockingConnectionPool, Redis
        from redis.asyncio.connection import parse_url
        from redis.asyncio.retry import Retry
        from redis.backoff import NoBackoff
        from redis.exceptions import RedisError

        self._server = server
        self._suspect = False
        defaults = {
            "max_connections": _CONNECTIONS,
            "socket_timeout": None,
            "socket_connect_timeout": server.timeout,
        }
        # The URL may be an application's own, and its way of reading replies is not ours.
        ours = {"decode_responses": False, "encoding": "utf-8", "protocol": 2, "retry": Retry(NoBackoff(), 0)}
        options: dict[str, Any] = {**defaults, **parse_url(server._url), **ours}
        try:
            self._pool = BlockingConnectionPool(**options)
            self._pool.make_connection()  # type: ignore[no-untyped-call]
        except (RedisError, TypeError, ValueError) as error:
            raise ArgumentError(
                f"the URL of Redis at {server._shown} has an unusable option: {error}"
            ) from None
        self.redis = Redis.from_pool(self._pool)

    @asynccontextmanager
    async def answering(self, seconds: float = math.inf) -> AsyncIterator[Redis]:
        """Gives the commands inside one timeout, and turns their failures into `Unavailable`."""
        from redis.exceptions import RedisError

        where, seconds = self._server._shown, min(seconds, self._server.timeout)
        try:
            async with asyncio.timeout(seconds):
                if self._suspect:
                    # After a failover, only a new connection reaches the server that the address now names.
                    self._suspect = False
                    with suppress(OSError, RedisError):
                        await self._pool.disconnect(inuse_connections=False)
                yield self.redis
        except TimeoutError:
            self._suspect = True
            raise Silent(f"Redis at {where} gave no answer in {seconds:g} s") from None
        except (OSError, RedisError) as error:
            self._suspect = True
            raise _fault(where, error) from None

    async def aclose(self) -> None:
        from redis.exceptions import RedisError

        with suppress(OSError, RedisError):
            async with asyncio.timeout(BRIEF_WAIT):
                await self.redis.aclose()


def _fault(where: str, error: Exception) -> Unavailable:
    from redis.exceptions import AuthenticationError, InvalidResponse, ResponseError

    # Releases of the client library differ in whether the error's code is in its text or in its class.
    words = f"{type(error).__name__} {error}".lower()
    advice = next((advice for pattern, advice in _ADVICE.items() if re.search(pattern, words)), "")
    refused = isinstance(error, AuthenticationError | InvalidResponse | ResponseError)
    lasting = refused and not re.search(r"\b(busy|loading|masterdown|tryagain)", words)
    return (Refused if lasting else Unavailable)(f"Redis at {where} cannot be used: {error}{advice}")
