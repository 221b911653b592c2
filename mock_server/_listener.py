"""A listening socket that closes at once, whatever its handlers are waiting for."""

import asyncio
import contextlib
from collections.abc import Awaitable, Callable

from aiohttp import web

from async_topk._errors import ArgumentError

# A connection that overflows the backlog waits for a real second, which in virtual time is a timeout.
_BACKLOG = 4096
# asyncio hands an accepted socket to its protocol over this many turns of the loop.
_TURNS_TO_ACCEPT = 4


class Listener:
    def __init__(self, http: web.Server, server: asyncio.Server) -> None:
        self._http = http
        self._server = server
        self.port: int = server.sockets[0].getsockname()[1]

    @classmethod
    async def open(
        cls, handler: Callable[[web.BaseRequest], Awaitable[web.StreamResponse]], host: str, port: int
    ) -> "Listener":
        http = web.Server(handler, handler_cancellation=True, access_log=None)
        try:
            server = await asyncio.get_running_loop().create_server(http, host, port, backlog=_BACKLOG)
        except OSError as error:
            raise ArgumentError(f"cannot listen on {host} port {port}: {error.strerror or error}") from error
        return cls(http, server)

    @property
    def connections(self) -> int:
        return len(self._http.connections)

    async def aclose(self) -> None:
        # Closing the server first would leak any socket that is part way through being accepted.
        with contextlib.suppress(NotImplementedError):
            for socket in self._server.sockets:
                asyncio.get_running_loop().remove_reader(socket.fileno())
        try:
            for _ in range(_TURNS_TO_ACCEPT):
                await asyncio.sleep(0)
        finally:
            self._server.close()
            for connection in self._http.connections:
                if connection.transport is not None:
                    connection.transport.abort()
        await asyncio.sleep(0)
        await self._http.shutdown(timeout=0.001)
