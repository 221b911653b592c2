"""Puts exactly one request on the wire and reads a reply of bounded size."""

import os
import ssl
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import aiohttp
from aiohttp.connector import Connection
from yarl import URL

from async_topk._checks import whole_number
from async_topk._errors import ArgumentError, ReplyError, SourceError
from async_topk._secrets import secrets_among
from async_topk._source import Attempt
from async_topk.sources._address import basic_credentials, split_url
from async_topk.sources._failures import error_for_exception

MAX_REPLY_BYTES = 16 * 2**20
_MAX_ERROR_BYTES = 2**16
_MAX_HEADER_BYTES = 2**18
_FAULTS = (aiohttp.ClientError, aiohttp.http.HttpProcessingError, OSError, ValueError, RuntimeError)


class Reply(NamedTuple):
    """An HTTP reply, with its body read."""

    status: int
    headers: Mapping[str, str]
    body: bytes
    response: aiohttp.ClientResponse


class Wire:
    """A source's settings for its connections, and the way that it sends a request over them."""

    def __init__(
        self,
        session: aiohttp.ClientSession | None,
        proxy: str | None,
        ca_file: str | os.PathLike[str] | None,
        max_reply_bytes: int,
    ) -> None:
        if not isinstance(session, aiohttp.ClientSession | None):
            raise ArgumentError(f"session must be an aiohttp.ClientSession, not {type(session).__name__}")
        if session is not None and ca_file is not None:
            raise ArgumentError("give session or ca_file, not both: a session has its own TLS settings")
        if not isinstance(ca_file, str | os.PathLike | None):
            raise ArgumentError(f"ca_file must be a path, not {type(ca_file).__name__}")
        self._session = session
        self._proxy = None if proxy is None else split_url(proxy, "proxy")[0]
        self._ca_file = None if ca_file is None else os.path.abspath(ca_file)
        self._max_reply_bytes = whole_number("max_reply_bytes", max_reply_bytes)
        if self._ca_file is not None:
            _trusting(self._ca_file, ArgumentError)

    @property
    def secrets(self) -> list[str]:
        credentials = self._proxy and basic_credentials(self._proxy)
        return list(secrets_among([("authorization", credentials)])) if credentials else []

    async def send(
        self, attempt: Attempt, method: str, url: URL, headers: dict[str, str], body: bytes | None
    ) -> Reply:
        session = self._session or attempt.resources.get(
            (Wire, self._ca_file), self._open_session, aiohttp.ClientSession.close
        )
        if session.closed:
            raise SourceError("its aiohttp session is closed", may_be_charged=False)
        try:
            response = await session.request(
                method,
                url,
                data=body,
                headers=headers,
                proxy=self._proxy,
                allow_redirects=False,
                raise_for_status=False,
                auto_decompress=True,
                middlewares=None if method == "POST" else _without_resending(session),
            )
            try:
                content = self._already_read(response) or await self._read(response)
            except BaseException:
                response.close()
                raise
            response.release()
            return Reply(response.status, response.headers, content, response)
        except _Dropped as dropped:
            failure = dropped.failure
        except _FAULTS as error:
            failure = error_for_exception(error)
        # Raised out here because aiohttp's exceptions hold the request's headers, and even
        # `from None` would keep them in `__context__`.
        raise failure

    def _open_session(self) -> aiohttp.ClientSession:
        trust = self._ca_file is None or _trusting(self._ca_file, partial(SourceError, may_be_charged=False))
        # Limits and RetryPolicy own concurrency and time. A cap here would make requests queue unseen.
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0, ssl=trust),
            timeout=aiohttp.ClientTimeout(total=None),
            cookie_jar=aiohttp.DummyCookieJar(),
            response_class=_Response,
            max_line_size=_MAX_HEADER_BYTES,
            max_field_size=_MAX_HEADER_BYTES,
        )

    def _already_read(self, response: aiohttp.ClientResponse) -> bytes | None:
        """The body, if all of it came with the headers, as a small one does."""
        stream = response.content
        if response.status == 200 and stream.is_eof() and stream.total_bytes <= self._max_reply_bytes:
            return stream.read_nowait()
        return None

    async def _read(self, response: aiohttp.ClientResponse) -> bytes:
        if 200 <= response.status < 300:
            limit = self._max_reply_bytes
            if (response.content_length or 0) <= limit and len(
                body := await _up_to(response, limit)
            ) <= limit:
                return body
            raise ReplyError(f"the reply is larger than max_reply_bytes ({limit:,}); ask for fewer ids")
        try:
            return (await _up_to(response, _MAX_ERROR_BYTES))[:_MAX_ERROR_BYTES]
        except _FAULTS:
            # The status alone says what happened and whether it was charged.
            return b""


async def _up_to(response: aiohttp.ClientResponse, limit: int) -> bytes:
    """The decompressed body, or its start once that is longer than `limit`."""
    chunks = []
    size = 0
    while size <= limit and (chunk := await response.content.readany()):
        chunks.append(chunk)
        size += len(chunk)
        if response.content.at_eof():
            break
    return b"".join(chunks)


def _trusting(ca_file: str, make_error: Callable[[str], Exception]) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        reason = "it holds no PEM certificate" if isinstance(error, ssl.SSLError) else error.strerror
        raise make_error(f"ca_file {ca_file} cannot be used: {reason}") from None


class _Response(aiohttp.ClientResponse):
    """A response that does not reuse the connection of a 500.

    Uvicorn (Feast, MLServer, KServe) drops it without notice, which would fail the next request.
    """

    async def start(self, connection: Connection) -> aiohttp.ClientResponse:
        protocol = connection.protocol
        await super().start(connection)
        if self.status == 500 and protocol is not None:
            if self.connection is not None:
                protocol.force_close()
            elif protocol.transport is not None:
                protocol.transport.close()
        return self


class _Dropped(Exception):
    """A dropped connection, in a form that aiohttp does not answer by sending the request again."""

    def __init__(self, failure: SourceError) -> None:
        self.failure = failure


def _without_resending(session: aiohttp.ClientSession) -> tuple[aiohttp.ClientMiddlewareType, ...]:
    # A request's middlewares replace the session's, and aiohttp has no public way to read those.
    return (_disguise_drops, *(getattr(session, "_middlewares", None) or ()))


async def _disguise_drops(
    request: aiohttp.ClientRequest, send: aiohttp.ClientHandlerType
) -> aiohttp.ClientResponse:
    """aiohttp sends a GET or PUT again when it sees one of these errors, and nobody would count it."""
    try:
        return await send(request)
    except (aiohttp.ClientOSError, aiohttp.ServerDisconnectedError) as error:
        raise _Dropped(error_for_exception(error)) from None
