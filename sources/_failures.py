"""Turns statuses and aiohttp's exceptions into our errors. This decides retries and the bill."""

import json
import os
import re
import time
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC
from email.utils import parsedate_to_datetime
from http.client import responses
from typing import Any

import aiohttp

from async_topk._errors import BadIdError, BatchTooLargeError, SourceError, ThrottledError, TransientError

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


def describe_status(status: int) -> str:
    advice = "redirects are not followed, so give the final URL" if 300 <= status < 400 else None
    advice = _ADVICE.get(status, advice)
    return f"HTTP {status} {responses.get(status, '')}".rstrip() + (f" ({advice})" if advice else "")


def error_for_status(status: int, headers: Mapping[str, str], message: str) -> SourceError:
    if status == 429:
        return ThrottledError(message, retry_after=retry_after(headers))
    if status in (413, 414, 431):
        return BatchTooLargeError(message)
    if status in (400, 422):
        return BadIdError(message, may_be_charged=False)
    if status in (408, 409, 425, 503):
        return TransientError(message, may_be_charged=False, retry_after=retry_after(headers))
    # 499 is a request that was cancelled while it ran.
    if status >= 499:
        return TransientError(message, retry_after=retry_after(headers))
    return SourceError(message, may_be_charged=status < 400)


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
        return TransientError(f"cannot connect{peer} ({_connect_reason(error)})", may_be_charged=False)
    if isinstance(error, TimeoutError):
        return TransientError("the request timed out")
    if isinstance(error, aiohttp.ClientPayloadError):
        return TransientError("the reply was cut off or damaged")
    if isinstance(error, aiohttp.ClientConnectionError | OSError):
        return TransientError("the connection was dropped before the reply was complete")
    if isinstance(error, aiohttp.ClientResponseError | aiohttp.http.HttpProcessingError):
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
