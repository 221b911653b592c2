"""A bare HTTP client, so that these tests do not depend on ours."""

import asyncio
import json
from contextlib import asynccontextmanager
from typing import NamedTuple

import aiohttp

from async_topk.mock_server import MockServer


class Reply(NamedTuple):
    """What the server answered."""

    status: int
    headers: dict
    text: str
    seconds: float

    @property
    def values(self):
        return json.loads(self.text)["values"]

    @property
    def error(self):
        return json.loads(self.text)["error"]


class Caller:
    """A plain HTTP client that shares no code with ours."""

    def __init__(self, server, session):
        self.server = server
        self.session = session

    async def __call__(self, endpoint, ids, *, query=None, key=None):
        body = {"ids": list(ids), "context": {} if query is None else {"query": query}}
        return await self.send("POST", endpoint, json=body, headers={"Idempotency-Key": key} if key else {})

    async def send(self, method, endpoint, **options):
        loop = asyncio.get_running_loop()
        started = loop.time()
        async with self.session.request(method, self.server.url(endpoint), **options) as response:
            text = await response.text()
        return Reply(response.status, response.headers, text, loop.time() - started)


@asynccontextmanager
async def serving(*arguments, **options):
    async with (
        MockServer(*arguments, **options) as server,
        aiohttp.ClientSession(connector=aiohttp.TCPConnector(limit=0)) as session,
    ):
        yield server, Caller(server, session)
