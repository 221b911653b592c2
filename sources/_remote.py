"""What all HTTP sources share: one attempt from ids to values, and errors that are safe to show."""

import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, TypedDict

import aiohttp

from async_topk._checks import whole_number
from async_topk._errors import ArgumentError, ReplyError, SourceError, TransientError
from async_topk._secrets import fingerprint, is_credential_name, redact, secrets_among, secrets_within
from async_topk._source import Attempt
from async_topk._types import Context, Id
from async_topk.sources import _failures, _json
from async_topk.sources._address import HeadersTemplate, UrlTemplate
from async_topk.sources._base import BaseSource
from async_topk.sources._tokens import Bearer, Token
from async_topk.sources._wire import MAX_REPLY_BYTES, Reply, Wire

NO_BODY: Any = ...

_LONGEST_QUOTE = 300
_LONGEST_REDACTED = 1000


class HttpOptions(TypedDict, total=False):
    """The keyword arguments that every HTTP source takes."""

    headers: Mapping[str, str] | None
    token: Token | None
    token_env: str | None
    session: aiohttp.ClientSession | None
    proxy: str | None
    ca_file: str | os.PathLike[str] | None
    max_batch: int | None
    max_reply_bytes: int


class RemoteSource(BaseSource, ABC):
    cache_key: str | None
    _method = "POST"

    def __init__(self, url: UrlTemplate, options: HttpOptions) -> None:
        self._refuse_unknown(options, HttpOptions.__annotations__)
        self._url = url
        self._headers = HeadersTemplate(options.get("headers"))
        self._wire = Wire(
            options.get("session"),
            options.get("proxy"),
            options.get("ca_file"),
            options.get("max_reply_bytes", MAX_REPLY_BYTES),
        )
        token, variable = options.get("token"), options.get("token_env")
        self._bearer = None if token is None and variable is None else Bearer(token, variable)
        if sum(map(bool, (self._bearer, url.credentials, "authorization" in self._headers.identity))) > 1:
            raise ArgumentError("give only one of a token, an Authorization header and a user in the url")
        if (max_batch := options.get("max_batch")) is not None:
            self.max_batch = whole_number("max_batch", max_batch)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._url.shown!r})"

    @abstractmethod
    async def _body(self, attempt: Attempt, ids: list[Id], context: Context) -> Any:
        """The JSON data to send, or NO_BODY."""

    @abstractmethod
    def _values(self, reply: Any, ids: list[Id]) -> Any:
        """The values in a parsed reply, in the order of `ids`."""

    def _is_no_value(self, status: int, ids: list[Id]) -> bool:
        return False

    def _known_failure(self, status: int, said: str, message: str) -> SourceError | None:
        """The error for a reply to which this kind of service gives a meaning of its own."""
        return None

    def _settle(self, body_names: set[str], *identity: Any) -> None:
        """Sets what follows from the templates. `identity` is whatever else decides the values."""
        if "id" in body_names | self._url.names | self._headers.names:
            self.max_batch = 1
            self._one_id_only = True
        self.cache_key = fingerprint(
            type(self).__name__, self._method, self._url.identity, self._headers.identity, *identity
        )

    async def _fetch(self, attempt: Attempt, ids: list[Id], context: Context) -> Any:
        url = self._url.fill(ids, context)
        headers = self._headers.fill(ids, context)
        data = await self._body(attempt, ids, context)
        body = None
        if data is not NO_BODY:
            body = _json.encode(data)
            headers.setdefault("content-type", "application/json")
        if attempt.idempotency_key and self._method != "GET":
            headers.setdefault("idempotency-key", f'"{attempt.idempotency_key}"')
        if self._bearer is not None:
            headers["authorization"] = await self._bearer.header(attempt)
        elif self._url.credentials is not None:
            headers["authorization"] = self._url.credentials
        try:
            reply = await self._wire.send(attempt, self._method, url, headers, body)
            return self._interpret(attempt, reply, ids, data)
        except SourceError as error:
            error.args = (f"{self._url.shown}: {error}",)
            raise

    def _interpret(self, attempt: Attempt, reply: Reply, ids: list[Id], sent: Any) -> Any:
        if self._is_no_value(reply.status, ids):
            return self._without_values(len(ids))
        if not 200 <= reply.status < 300:
            raise self._refusal(attempt, reply, sent)
        parsed = NO_BODY
        with suppress(ValueError):
            parsed = _json.decode(reply.body)
        if parsed is NO_BODY:
            raise self._unreadable(reply, sent)
        try:
            return self._values(parsed, ids)
        except ReplyError as error:
            # The message may quote keys or ids from the reply.
            problem = self._quoted(str(error), reply, sent)
        raise ReplyError(problem)

    def _refusal(self, attempt: Attempt, reply: Reply, sent: Any) -> SourceError:
        said = _failures.explanation(reply.body)
        message = _failures.describe_status(reply.status)
        if said.strip() and reply.status not in _failures.UNQUOTED_STATUSES:
            message += f": {self._quoted(said, reply, sent)}"
        if reply.status == 401 and self._bearer is not None and self._bearer.earns_retry(attempt):
            return TransientError(message, may_be_charged=False)
        known = self._known_failure(reply.status, said, message)
        return known or _failures.error_for_status(reply.status, reply.headers, message)

    def _unreadable(self, reply: Reply, sent: Any) -> SourceError:
        if not reply.body.strip():
            return ReplyError(f"the reply ({_failures.describe_status(reply.status)}) is empty")
        # Without either header, only the end of the connection marks the end of the body.
        framed = "Content-Length" in reply.headers or "Transfer-Encoding" in reply.headers
        if not framed and reply.body.lstrip().startswith((b"{", b"[")):
            return TransientError("the reply was cut off")
        start = reply.body[:_LONGEST_REDACTED].decode(errors="replace")
        return ReplyError(f"the reply is not JSON: {self._quoted(start, reply, sent)}")

    def _quoted(self, text: str, reply: Reply, sent: Any) -> str:
        """The server's words as one short line, with no credential and no terminal escape in it."""
        text = redact(text[:_LONGEST_REDACTED], self._secrets_of(reply, sent))
        line = " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())
        return line if len(line) <= _LONGEST_QUOTE else line[:_LONGEST_QUOTE] + "..."

    def _secrets_of(self, reply: Reply, sent: Any) -> Iterable[str]:
        # Taken from the request as it went out, which includes what the caller's session added.
        request = reply.response.request_info
        query = request.url.query.items()
        return (
            *self._url.secrets,
            *self._wire.secrets,
            *secrets_among(request.headers.items()),
            *secrets_among(pair for pair in query if is_credential_name(pair[0])),
            *secrets_within(sent),
        )
