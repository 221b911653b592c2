"""Turns statuses and aiohttp's exceptions into our errors. This decides retries and the bill."""

import os
import re
from collections.abc import Mapping, Sequence
from http.client import responses
from typing import NamedTuple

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
from async_topk.sources._retry_after import retry_after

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
_MEANINGS: dict[str, type[SourceError]] = {
    "throttled": ThrottledError,
    "transient": TransientError,
    "too_large": BatchTooLargeError,
    "bad_id": BadIdError,
    "fatal": SourceError,
}
_MAY_BE_ONE_ID = frozenset((404, 410, 424, 451, 500, 502, 504))
# A service or its gateway may explain a lasting fault under any of these statuses.
_MAY_BE_LASTING = frozenset((400, 404, 422, 424, 500, 502))
_NEVER_SUPPORTED = frozenset((501, 505))


def _any_of(*patterns: str) -> re.Pattern[str]:
    return re.compile("|".join(patterns), re.IGNORECASE)


_NO_CREDIT = _any_of(
    r"insufficient[_ ](quota|credit|balance|funds)|credit balance|\b(no|out of) credit|billing_hard_limit",
    r"calls / month|monthly (quota|limit)|spend(ing)? (limit|cap)",
)
_OVERLOADED = _any_of(
    r"throttl|rate.?limit|RequestLimitExceeded|too.?many.?requests|slow.?down|overloaded|ModelNotReady",
    r"(still|currently|is) (loading|warming|starting)|loading (the )?model|RESOURCE_EXHAUSTED",
)
_TOO_MANY_IDS = _any_of(
    r"maximum allowed batch size|tokens per submitted batch|batch size limit|too many documents",
    r"should have at most \d+ items|batch-size must be <=|too many SQL variables|request (is )?too large",
)
_QUOTA_AND_DEMAND = re.compile(r"\blimit:? (\d[\d,]*).{0,40}\brequested:? ~?(\d[\d,]*)", re.IGNORECASE)
_BAD_QUERY = _any_of(r"\bquery\b\W.{0,20}(empty|required|too long)")
_BAD_REQUEST = _any_of(
    r"model_not_found|\bmodel\b.{0,80}(not found|does not exist|not supported)|unrecognized request",
    r"(unknown|invalid|unsupported)[_ ](model|parameter|argument)|body\.\w+: field required",
    r"\b(model|server)\b.{0,80}(is not an? |does not support|doesn't support)|chat template",
    r"(invalid|incorrect)[_ ]api[_ ]key|api[_ ]key (is )?(not valid|invalid)",
)
_LONG_TEXT = _any_of(
    r"(input|text|document|passage|prompt|sequence|message|string).{0,30}too[_ ](long|large)",
    r"context[_ ](length|size|window)|must have less than \d+ (tokens|characters)|range of input length",
    r"(input|text|document|passage|prompt|sequence).{0,60}(exceeds?|longer than).{0,30}(max|limit)",
)
_FILTERED_TEXT = _any_of(
    r"content[_ ]?(filter|policy|management policy)|ResponsibleAI|was (filtered|flagged)|usage policy",
    r"data_?inspection_?failed|inappropriate content|content exists risk|prohibited_content",
)
_ODD_TEXT = _any_of(
    r"score is NaN|empty (string|text|document)|(input|text|document|string)s?\b.{0,30}(be|is) empty",
    r"surrogate|(invalid|not valid) (utf-?8|unicode)",
)
# A gateway that gave up on the service does not know how far that got.
_CUT_SHORT = _any_of(
    r"upstream (request )?time|reset reason: (connection termination|remote reset)|first byte timeout"
)
_TIMED_OUT = _any_of(r"timed? ?out")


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
        # Rules with words are more specific, so they are tried first.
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
    error = _error_by_words(refusal) or _error_by_status(refusal, ids)
    error.may_be_charged = _may_be_charged(refusal)
    return error


def blames_text(words: str) -> bool:
    """Whether an error's words say that a passage is too long, filtered, empty or broken."""
    about_a_text = any(pattern.search(words) for pattern in (_LONG_TEXT, _FILTERED_TEXT, _ODD_TEXT))
    return about_a_text and not _BAD_QUERY.search(words)


def _error_by_words(refusal: Refusal) -> SourceError | None:
    status, headers, words, message = refusal
    if status < 400 or status in (401, 407):
        return None
    wait = retry_after(headers)
    if _TOO_MANY_IDS.search(words) or _exceeds_whole_quota(words):
        return BatchTooLargeError(message)
    if wait is None and _NO_CREDIT.search(words):
        return SourceError(message)
    if status == 429 or (status != 413 and _OVERLOADED.search(words)):
        return ThrottledError(message, retry_after=wait)
    if (status in _MAY_BE_LASTING or status == 403) and blames_text(words):
        error = BadIdError(message)
        error._blames_text = True
        return error
    if status in _MAY_BE_LASTING and (_BAD_REQUEST.search(words) or _BAD_QUERY.search(words)):
        return SourceError(message)
    return None


def _exceeds_whole_quota(words: str) -> bool:
    """No wait helps a request that is larger than all that a period allows."""
    figures = _QUOTA_AND_DEMAND.search(words)
    return figures is not None and int(figures[2].replace(",", "")) > int(figures[1].replace(",", ""))


def _error_by_status(refusal: Refusal, ids: Sequence[Id]) -> SourceError:
    status, headers, words, message = refusal
    if status in (413, 414, 431):
        return BatchTooLargeError(message)
    if status in (400, 422):
        return BadIdError(message)
    error, wait = SourceError(message), retry_after(headers)
    # 499 is a request that was cancelled while it ran, and 424 a model that ran and failed.
    if status in (408, 409, 424, 425) or (status >= 499 and status not in _NEVER_SUPPORTED):
        error = TransientError(message, retry_after=wait)
    names_an_id = status == 403 and not set(map(str, ids)).isdisjoint(re.findall(r"[\w-]+", words))
    error._may_be_one_id = wait is None and (status in _MAY_BE_ONE_ID or names_an_id)
    return error


def _may_be_charged(refusal: Refusal) -> bool:
    status, _, words, _ = refusal
    if status < 400 or status == 424 or (status >= 499 and status != 503) or _CUT_SHORT.search(words):
        return True
    # Azure charges for a prompt that it has read, even if it then filters it, finds it too long or times out.
    if status == 408:
        return bool(_TIMED_OUT.search(words))
    return status in (400, 403) and bool(_FILTERED_TEXT.search(words) or _LONG_TEXT.search(words))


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
