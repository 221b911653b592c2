"""Turns statuses and aiohttp's exceptions into our errors. This decides retries and the bill."""

import json
import os
import re
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC
from email.utils import parsedate_to_datetime
from http.client import responses
from typing import Any, NamedTuple

import aiohttp

from async_topk._checks import suggestion
from async_topk._errors import (
    ArgumentError,
    BadIdError,
    BatchTooLargeError,
    ReplyError,
    SourceError,
    ThrottledError,
    TransientError,
)
from async_topk._types import Id

# The bodies of these replies are about credentials or hold signed links, so they are never quoted.
UNQUOTED_STATUSES = frozenset((*range(300, 400), 401, 403, 407, 498))

_ADVICE = {
    401: "the credentials are missing, wrong or expired",
    402: "the account has no balance",
    403: "the credentials do not allow this request",
    404: "check the URL",
    405: "check the method and the URL",
    407: "the proxy wants other credentials",
    498: "the token is not valid",
}
_NUMBER = re.compile(r"\d+(\.\d+)?", re.ASCII)
_LONGEST_WAIT = 1e9
_LONGEST_WORDS = 600
_CODE_KEYS = ("code", "status", "statusCode", "status_code", "type", "__type", "error_type", "param")
_MEANINGS: dict[str, type[SourceError]] = {
    "throttled": ThrottledError,
    "transient": TransientError,
    "too_large": BatchTooLargeError,
    "bad_id": BadIdError,
    "fatal": SourceError,
}
_MAY_BE_ONE_ID = frozenset((404, 410, 424, 451, 500, 502, 504))

_NO_CREDIT, _OVERLOADED, _TOO_MANY_IDS, _BAD_REQUEST, _BAD_TEXT, _CUT_SHORT = (
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"insufficient[_ ](quota|credit|balance|funds)|credit balance|\b(no|out of) credit|billing_hard_limit"
        r"|calls / month|monthly (quota|limit)|spend(ing)? (limit|cap)",
        r"throttl|rate.?limit|RequestLimitExceeded|too.?many.?requests|slow.?down|overloaded|ModelNotReady"
        r"|(still|currently|is) (loading|warming|starting)|loading (the )?model",
        r"maximum allowed batch size|tokens per submitted batch|batch size limit|too many documents"
        r"|should have at most \d+ items|batch-size must be <=|too many SQL variables",
        r"model_not_found|\bmodel\b.{0,80}(not found|does not exist|not supported)|unrecognized request"
        r"|(unknown|invalid|unsupported)[_ ](model|parameter|argument)|body\.\w+: field required"
        r"|\bquery\b\W.{0,20}(empty|required|too long)",
        r"(input|text|document|prompt|sequence).{0,30}too (long|large)|context (length|size|window)",
        # A gateway that gave up on the service does not know how far that got.
        r"upstream (request )?time|reset reason: (connection termination|remote reset)|first byte timeout",
    )
)


def describe_status(status: int) -> str:
    advice = "redirects are not followed, so give the final URL" if 300 <= status < 400 else None
    advice = _ADVICE.get(status, advice)
    return f"HTTP {status} {responses.get(status, '')}".rstrip() + (f" ({advice})" if advice else "")


class Refusal(NamedTuple):
    """An error reply. `words` holds what it says, with any codes, and `message` is safe to show."""

    status: int
    headers: Mapping[str, str]
    words: str
    message: str


class StatusMap:
    """What a user says that a service's statuses mean."""

    def __init__(self, given: object = None) -> None:
        if not isinstance(given, Mapping | None):
            raise ArgumentError('statuses must map statuses to meanings, as in {400: "throttled"}')
        self._rules: list[tuple[int, str, type[SourceError]]] = []
        for key, meaning in (given or {}).items():
            status, _, text = str(key).partition(" ")
            if not re.fullmatch("[3-5][0-9][0-9]", status):
                raise ArgumentError(f'statuses has {key!r}, which is not like 400 or "400 some words"')
            kind = meaning if meaning in _MEANINGS.values() else _MEANINGS.get(str(meaning))
            if kind is None:
                raise ArgumentError(
                    f"statuses.{key} cannot be {meaning!r}; {suggestion(str(meaning), _MEANINGS)}"
                )
            self._rules.append((int(status), text.strip().casefold(), kind))
        self._rules.sort(key=lambda rule: not rule[1])

    def error_for(self, refusal: Refusal) -> SourceError | None:
        for status, text, kind in self._rules:
            if status == refusal.status and text in refusal.words.casefold():
                error = kind(refusal.message)
                if isinstance(error, TransientError):
                    error.retry_after = retry_after(refusal.headers)
                return error
        return None


def error_for_refusal(refusal: Refusal, ids: Sequence[Id]) -> SourceError:
    """Services stray from HTTP's meanings, so clear words count for more than the status."""
    status, headers, words, message = refusal
    wait = retry_after(headers)
    charged = (
        status < 400 or status == 424 or (status >= 499 and status != 503) or bool(_CUT_SHORT.search(words))
    )
    if status >= 400 and status not in (401, 407):
        if wait is None and _NO_CREDIT.search(words):
            return SourceError(message, may_be_charged=charged)
        if _TOO_MANY_IDS.search(words):
            return BatchTooLargeError(message, may_be_charged=charged)
        if status == 429 or _OVERLOADED.search(words):
            return ThrottledError(message, may_be_charged=charged, retry_after=wait)
        if status in (400, 404, 422, 500) and _BAD_REQUEST.search(words):
            return SourceError(message, may_be_charged=charged)
    if status in (413, 414, 431):
        return BatchTooLargeError(message)
    if status in (400, 422) or (status in (424, 500) and _BAD_TEXT.search(words)):
        return BadIdError(message, may_be_charged=charged)
    error = SourceError(message, may_be_charged=charged)
    # 499 is a request that was cancelled while it ran, and 424 a model that ran and failed.
    if status in (408, 409, 424, 425) or status >= 499:
        error = TransientError(message, may_be_charged=charged, retry_after=wait)
    names_an_id = status == 403 and not set(map(str, ids)).isdisjoint(re.findall(r"[\w-]+", words))
    error._may_be_one_id = wait is None and (status in _MAY_BE_ONE_ID or names_an_id)
    return error


def error_within(reply: Any) -> int | None:
    """If a reply or an item says that it failed, the status that it gives, or else 0."""
    if not isinstance(reply, dict):
        return None
    error = reply.get("error") or reply.get("errors")
    parts = [error[0] if isinstance(error, list) else error, reply]
    codes = [str(part.get(key)) for part in parts if isinstance(part, dict) for key in _CODE_KEYS]
    status = next((int(code) for code in codes if re.fullmatch("[45][0-9][0-9]", code)), 0)
    denies = reply.get("success") is False or reply.get("ok") is False
    failed = denies or error is True or str(reply.get("status")).lower() in ("error", "fail", "failed")
    return status if status or failed or isinstance(error, str | list | dict) else None


def words_of(said: str, parsed: Any, headers: Mapping[str, str]) -> str:
    """Leaves out the rest of the body, where a service may echo a passage that says anything."""
    parts = [parsed.get("error"), parsed] if isinstance(parsed, dict) else []
    codes = [part.get(key) for part in parts if isinstance(part, dict) for key in _CODE_KEYS]
    codes.append(headers.get("X-Amzn-ErrorType"))
    return " ".join([said[:_LONGEST_WORDS], *(code for code in codes if isinstance(code, str))])


def error_for_exception(error: BaseException) -> SourceError:
    """Never uses the exception's own text, which can hold the URL, headers or the server's bytes."""
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        reason = getattr(error.certificate_error, "verify_message", "no reason given")
        message = f"its TLS certificate is not trusted ({reason}); for a private authority, set ca_file"
        return SourceError(message, may_be_charged=False)
    if isinstance(error, aiohttp.ClientSSLError | aiohttp.ServerFingerprintMismatch):
        return SourceError("the TLS handshake failed; does it speak https?", may_be_charged=False)
    if isinstance(error, aiohttp.ClientHttpProxyError):
        kind = TransientError if error.status >= 500 or error.status == 429 else SourceError
        return kind(f"the proxy answered {describe_status(error.status)}", may_be_charged=False)
    if isinstance(error, aiohttp.ClientConnectorError | aiohttp.ConnectionTimeoutError):
        peer = " to the proxy" if isinstance(error, aiohttp.ClientProxyConnectionError) else ""
        message = f"cannot connect{peer} ({_connect_reason(error)})"
        if not peer and any(name.lower() in ("http_proxy", "https_proxy") for name in os.environ):
            message += "; the environment names a proxy, which is used only if you give it as proxy="
        return TransientError(message, may_be_charged=False)
    if isinstance(error, TimeoutError):
        return TransientError("the request timed out")
    if isinstance(error, aiohttp.ClientPayloadError):
        return TransientError("the reply was cut off or damaged")
    if isinstance(error, aiohttp.ClientConnectionError | OSError):
        return TransientError("the connection was dropped before the reply was complete")
    if isinstance(error, aiohttp.ClientResponseError | aiohttp.http.HttpProcessingError):
        if re.search("Got more than [0-9]+ bytes|Too many headers", error.message):
            return ReplyError("the reply's headers are too large")
        return TransientError("the reply is not valid HTTP")
    return SourceError(f"the request failed with {type(error).__name__}")


def _connect_reason(error: OSError) -> str:
    if isinstance(error, aiohttp.ClientConnectorDNSError):
        return "the host name was not found"
    if isinstance(error, TimeoutError):
        return "timed out"
    return os.strerror(error.errno).lower() if error.errno else "no address answered"


def retry_after(headers: Mapping[str, str]) -> float | None:
    """The wait that the reply asks for, in seconds. Malformed headers are ignored."""
    stated = headers.get("Retry-After", "").strip()
    if _NUMBER.fullmatch(milliseconds := headers.get("Retry-After-Ms", "").strip()):
        wait = float(milliseconds) / 1000
    elif _NUMBER.fullmatch(stated):
        wait = float(stated)
    elif (until := _timestamp(stated)) is not None:
        # Both ends come from the server's clock, so a skewed clock here does no harm.
        wait = until - (_timestamp(headers.get("Date", "")) or time.time())
    elif resets := _exhausted_quota_resets(headers.get("RateLimit", "")):
        wait = max(resets)
    else:
        return None
    return min(max(wait, 0.0), _LONGEST_WAIT)


def _exhausted_quota_resets(header: str) -> list[float]:
    quotas = (dict(re.findall(r";\s*([rt])=([0-9]+)\s*(?=;|$)", quota)) for quota in header.split(","))
    return [float(quota["t"]) for quota in quotas if quota.get("r") == "0" and "t" in quota]


def _timestamp(http_date: str) -> float | None:
    try:
        moment = parsedate_to_datetime(http_date)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    except (ValueError, OverflowError):
        return None


def explanation(body: bytes) -> str:
    """What an error reply says. Services wrap it in objects, lists and JSON within JSON."""
    text = body.decode(errors="replace")
    with suppress(RecursionError):
        text = _unwrapped(text)
    return text


def _unwrapped(node: Any) -> str:
    if isinstance(node, str):
        try:
            parsed = json.loads(node)
        except ValueError:
            return node
        return _unwrapped(parsed) if isinstance(parsed, str | list | dict) else node
    if isinstance(node, list):
        return "; ".join(map(_unwrapped, node))
    if isinstance(node, dict):
        if isinstance(node.get("loc"), list) and "msg" in node:
            return f"{'.'.join(map(str, node['loc']))}: {node['msg']}"
        for key in ("message", "detail", "error", "errors"):
            if node.get(key) and isinstance(node[key], str | list | dict):
                return _unwrapped(node[key])
    return json.dumps(node, ensure_ascii=False)
