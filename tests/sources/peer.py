"""A scripted HTTP server that controls every byte it sends and records every request it gets."""

import asyncio
import inspect
import json
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple
from urllib.parse import parse_qsl

from async_topk._source import Attempt, Resources, current_attempt

HANG_UP = b""


class Request(NamedTuple):
    """A request as it arrived."""

    method: str
    target: str
    headers: dict
    body: bytes
    head: bytes

    @property
    def json(self):
        return json.loads(self.body)

    @property
    def query(self):
        return parse_qsl(self.target.partition("?")[2], keep_blank_values=True)


def reply(body=b"", status=200, headers=()):
    """A whole reply. Anything but bytes is sent as JSON."""
    content = body if isinstance(body, bytes) else json.dumps(body).encode()
    fields = {"Content-Length": len(content), **dict(headers)}
    head = "".join(f"{name}: {value}\r\n" for name, value in fields.items() if value is not None)
    return f"HTTP/1.1 {status} X\r\n{head}\r\n".encode() + content


class ThenHangUp(bytes):
    """A reply after which the peer closes the connection."""


class Peer:
    """`answer` is bytes to send, JSON data to reply with, or a function of the request that gives either."""

    def __init__(self):
        self.answer = {"values": [1.0]}
        self.requests = []
        self.connections = 0
        self._handlers = set()

    @asynccontextmanager
    async def serving(self, ssl=None):
        server = await asyncio.start_server(self._serve, "127.0.0.1", 0, ssl=ssl, backlog=512)
        self.url = f"{'https' if ssl else 'http'}://127.0.0.1:{server.sockets[0].getsockname()[1]}"
        try:
            yield self
        finally:
            server.close()
            for handler in self._handlers:
                handler.cancel()
            await asyncio.gather(*self._handlers)

    async def all_hung_up(self):
        await asyncio.wait_for(asyncio.gather(*map(asyncio.shield, self._handlers)), 30)
        return not self._handlers

    async def _serve(self, reader, writer):
        self.connections += 1
        self._handlers.add(asyncio.current_task())
        with suppress(OSError, asyncio.IncompleteReadError, asyncio.CancelledError):
            while await self._exchange(reader, writer):
                pass
        writer.transport.abort()
        self._handlers.discard(asyncio.current_task())

    async def _exchange(self, reader, writer):
        head = await reader.readuntil(b"\r\n\r\n")
        first, *lines = head.decode().removesuffix("\r\n\r\n").split("\r\n")
        headers = {name.lower(): value for name, _, value in (line.partition(": ") for line in lines)}
        body = await reader.readexactly(int(headers.get("content-length", 0)))
        request = Request(*first.split()[:2], headers, body, head)
        self.requests.append(request)
        answer = self.answer(request) if callable(self.answer) else self.answer
        if inspect.isawaitable(answer):
            answer = await answer
        writer.transport.set_write_buffer_limits(0)
        writer.write(answer if isinstance(answer, bytes) else reply(answer))
        await writer.drain()
        return answer != HANG_UP and not isinstance(answer, ThenHangUp)


@asynccontextmanager
async def attempts(key="key-1"):
    """Calls inside share pools and an idempotency key, as a client's attempts at one batch do."""
    resources = Resources()
    token = current_attempt.set(Attempt(key, resources))
    try:
        yield resources
    finally:
        current_attempt.reset(token)
        await resources.aclose()
