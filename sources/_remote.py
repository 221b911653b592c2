"""What all HTTP sources share: one attempt from ids to values, and errors that are safe to show."""

import asyncio
import json
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any, TypedDict

import aiohttp

from async_topk._checks import whole_number
from async_topk._errors import ArgumentError, ReplyError, SourceError, TransientError
from async_topk._secrets import fingerprint, is_credential_name, redact, secrets_among, secrets_within
from async_topk._source import Attempt, PartialReply
from async_topk._types import Id
from async_topk.sources import _failures, _json
from async_topk.sources._address import HeadersTemplate, UrlTemplate
from async_topk.sources._base import BaseSource
from async_topk.sources._bearer import Bearer, Token
from async_topk.sources._burst import Burst
from async_topk.sources._error_bodies import error_within, explanation, words_of
from async_topk.sources._failures import Refusal
from async_topk.sources._json import Unreadable
from async_topk.sources._templates import OF_ONE, Inputs
from async_topk.sources._usage import UsagePaths
from async_topk.sources._wire import MAX_REPLY_BYTES, Reply, Wire

NO_BODY: Any = ...

_LONGEST_QUOTE = 300
_LONGEST_REDACTED = 1000


class HttpOptions(TypedDict, total=False):
    """The keyword arguments that every HTTP source takes.

    Redirects are not followed, cookies are not kept, and a reply may nest 64 levels deep. Errors and reprs
    show no user, query string, header or key-like path segment. Where an error quotes the server, anything
    that repeats six characters of a credential is masked, in plain, JSON, URL, HTML or Base64 spelling.
    The bodies of 401, 403 and redirect replies are never quoted.

    Attributes:
        headers: Templates for further headers, such as `X-Api-Key`.
        token: A bearer token, or a blocking or async function that returns one. The function is called
            before each request, and after a 401 the batch is tried once more. A pickle holds a literal token.
        token_env: The environment variable that holds the bearer token. It is read for each request.
        session: Your own `aiohttp.ClientSession`, for client certificates or request signing. It is never
            closed, and its connection cap, timeouts, cookies and TLS settings apply.
        proxy: A proxy's URL. `HTTP_PROXY` and its relatives are ignored.
        ca_file: A PEM file of authorities to trust in place of the system's. TLS is always verified.
        max_batch: The most ids that the service takes in one request.
        max_reply_bytes: The largest reply, after decompression. The default is 16 MiB.
        statuses: What the service means by a status: `"throttled"`, `"too_large"`, `"transient"`, `"bad_id"`
            or `"fatal"`. Only the first two are free. A key may add words that the reply must hold, as in
            `{"400 quota": "throttled"}`.
        usage: JMESPaths to the `tokens`, `cached_tokens`, `output_tokens` or `units` in a reply. OpenAI's,
            Cohere's and TEI's ways of reporting them are read without it.
    """

    headers: Mapping[str, str] | None
    token: Token | None
    token_env: str | None
    session: aiohttp.ClientSession | None
    proxy: str | None
    ca_file: str | os.PathLike[str] | None
    max_batch: int | None
    max_reply_bytes: int
    statuses: Mapping[Any, Any] | None
    usage: Mapping[str, str] | None


class RemoteSource(BaseSource, ABC):
    """A source that sends JSON over HTTP. A subclass writes the body and reads the reply's values."""

    cache_key: str | None
    uses_ids = True
    _method = "POST"
    _own_headers: tuple[tuple[str, str], ...] = ()
    _statuses = _failures.StatusMap()
    _usage = UsagePaths()

    def __init__(self, url: UrlTemplate, options: HttpOptions) -> None:
        self._refuse_unknown(options, HttpOptions.__annotations__)
        self._url = url
        self._statuses = _failures.StatusMap(options.get("statuses"))
        self._usage = UsagePaths(options.get("usage"))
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
    async def _body(self, attempt: Attempt, inputs: Inputs) -> Any:
        """The JSON data to send, or NO_BODY."""

    @abstractmethod
    def _values(self, reply: Any, ids: list[Id], sent: Any) -> Any:
        """The values in a parsed reply, in the order of `ids`."""

    def _is_no_value(self, status: int, ids: list[Id]) -> bool:
        return False

    def _known_failure(self, refusal: Refusal, ids: list[Id], sent: Any) -> SourceError | None:
        """The error for a reply to which this kind of service gives a meaning of its own."""
        return None

    def _error_part(self, reply: Any) -> Any:
        """The part of a parsed reply that would say so if the request failed despite its status."""
        return reply

    def _settle(self, body_names: set[str], *identity: Any) -> None:
        """Sets what follows from the templates. `identity` is whatever else decides the values."""
        names = body_names | self._url.names | self._headers.names
        self.uses_texts, self.uses_ids = bool(names & {"text", "texts"}), bool(names & {"id", "ids"})
        if names & OF_ONE.keys():
            self.max_batch = 1
            self._one_id_only = True
        self._values_key = fingerprint(type(self).__name__, self._url.identity[1:], *identity)
        self.cache_key = fingerprint(
            type(self).__name__, self._method, self._url.identity, self._headers.identity, *identity
        )

    async def _fetch(self, attempt: Attempt, inputs: Inputs) -> Any:
        for _ in range(attempt.resources.get(Burst, Burst).join()):
            await asyncio.sleep(0)
        url = self._url.fill(inputs)
        headers = self._headers.fill(inputs)
        for name, value in self._own_headers:
            headers.setdefault(name, value)
        data = await self._body(attempt, inputs)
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
            return self._interpret(attempt, reply, inputs.ids, data)
        except SourceError as error:
            error.args = (f"{self._url.shown}: {error}",)
            raise

    def _interpret(self, attempt: Attempt, reply: Reply, ids: list[Id], sent: Any) -> Any:
        parsed, succeeded = NO_BODY, 200 <= reply.status < 300
        try:
            parsed = _json.decode(reply.body)
        except ValueError:
            pass
        except ReplyError:
            if succeeded:
                raise
        self._usage.report(parsed, reply.headers)
        if self._is_no_value(reply.status, ids):
            return self._without_values(len(ids))
        if not succeeded:
            raise self._refusal(attempt, reply, reply.status, parsed, ids, sent)
        if parsed is NO_BODY:
            raise self._unreadable(reply, sent)
        error_part = self._error_part(parsed)
        inner_status = error_within(error_part)
        try:
            values = self._values(parsed, ids, sent)
            problems = self._take_out_problems(values, ids, None if inner_status is None else reply)
        except ReplyError as error:
            values, problems = None, dict.fromkeys(range(len(ids)), str(error))
        if not problems:
            return values
        if inner_status is not None and len(problems) == len(ids):
            if self._is_no_value(inner_status, ids):
                return self._without_values(len(ids))
            if error_part is not parsed:
                reply = reply._replace(body=json.dumps(error_part).encode())
            fault = self._refusal(attempt, reply, inner_status or 400, error_part, ids, sent)
            fault.may_be_charged = True
            raise fault
        # The message may quote keys or ids from the reply.
        message = self._quoted(next(iter(problems.values())), reply, sent)
        if len(problems) == len(ids):
            unreadable = ReplyError(message)
            # The reply has the right shape, so the fault may well be this candidate's alone.
            unreadable._may_be_one_id = values is not None and len(ids) == 1
            raise unreadable
        partial = PartialReply(message)
        partial.reply, partial.unreadable = values, sorted(problems)
        raise partial

    def _take_out_problems(self, values: Any, ids: list[Id], failed: Reply | None) -> dict[int, str]:
        """What is wrong with each row that has no usable value. `failed` is a reply that holds an error."""
        problems = {}
        columns = values.values() if self._fields else [values]
        for column in columns:
            if failed is None and _json.are_all_finite(column):
                continue
            for row, value in enumerate(column):
                if isinstance(value, Unreadable):
                    problems[row], column[row] = str(value), None
                elif value is None and failed is not None:
                    # Beside an error, a null says that the service failed, and not that it has no value.
                    problems[row] = f"id {ids[row]!r} has an error: {explanation(failed.body)}"
        return problems

    def _refusal(
        self, attempt: Attempt, reply: Reply, status: int, parsed: Any, ids: list[Id], sent: Any
    ) -> SourceError:
        """`status` is the reply's own, or that of an error inside it."""
        said = explanation(reply.body)
        message = _failures.describe_status(reply.status)
        if status != reply.status:
            message += " with an error inside"
        if said.strip() and status not in _failures.UNQUOTED_STATUSES:
            message += f": {self._quoted(said, reply, sent)}"
        if status == 401 and self._bearer is not None and self._bearer.earns_retry(attempt):
            return TransientError(message, may_be_charged=False)
        refusal = Refusal(status, reply.headers, words_of(said, parsed, reply.headers), message)
        known = self._statuses.error_for(refusal) or self._known_failure(refusal, ids, sent)
        return known or _failures.error_for_refusal(refusal, ids)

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
