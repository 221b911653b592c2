"""Keeps credentials out of messages and cache keys."""

import base64
import binascii
import hashlib
import html
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import groupby
from typing import Any
from urllib.parse import quote, quote_plus

MASK = "***"

# Servers echo keys cut short or re-encoded, so any run of this many characters of a secret is hidden.
_TELLING_LENGTH = 6
# A header or query value with an innocent name may still be a key, unless it is shorter than this.
_SHORTEST_KEY = 8

_NAMES = (
    r"(?:auth|authorization|cookie|credentials?|passw(?:or)?d|secret|signature|token"
    r"|(?:api|access|secret|subscription)[-_ ]?key)"
)
_CREDENTIAL_NAME = re.compile(_NAMES + "$", re.IGNORECASE)
_ONLY_A_CREDENTIAL = re.compile(
    r"(?:auth|authorization|credentials?|passw(?:or)?d|secret|key|(?:^|[-_ ])(?:access|api|app|o?auth|bearer"
    r"|bot|client|csrf|id|private|refresh|security|service|session)[-_ ]?token)$",
    re.IGNORECASE,
)
_OFTEN_A_CREDENTIAL = re.compile(r"token|signature|cookie|x-.*|.*-token", re.IGNORECASE)
_WORD_OR_ADDRESS = re.compile(r"[A-Za-z]{1,16}|0x[0-9A-Fa-f]+|[1-9A-HJ-NP-Za-km-z]{32,44}")
_BEARER = r"(?:bearer|basic)\s+[\w.~+/=-]{8,}"
# In someone else's message: a URL's user or query, a scheme with its token, or a value after such a name.
_CREDENTIAL_IN_TEXT = re.compile(
    rf"""(?<=://)[^/\s]+(?=@)|(?<=\?)[^\s'"]*=[^\s'"]*|\b{_BEARER}"""
    rf"""|{_NAMES}['"]?\s*[:=]\s*['"]?(?:{_BEARER}|[^\s'",]+)""",
    re.IGNORECASE,
)
_KEY_LIKE = re.compile(r"[A-Za-z0-9]{20}|(?=.*\d).{32}")
_PUBLIC_HEADERS = frozenset(
    ("accept", "accept-encoding", "content-length", "content-type", "host", "idempotency-key", "user-agent")
)


def is_credential_name(name: object) -> bool:
    return isinstance(name, str) and _CREDENTIAL_NAME.search(name) is not None


def looks_like_key(path_segment: str) -> bool:
    return _KEY_LIKE.search(path_segment) is not None


def secrets_among(pairs: Iterable[tuple[str, str]]) -> Iterator[str]:
    """The values of headers or query parameters that may be credentials."""
    for name, value in pairs:
        if is_credential_name(name):
            yield from _credential_parts(value)
        elif len(value) >= _SHORTEST_KEY and name.lower() not in _PUBLIC_HEADERS:
            yield value


def _credential_parts(value: str) -> Iterator[str]:
    scheme, _, credential = value.partition(" ")
    yield credential if scheme.lower() in ("basic", "bearer") else value
    if scheme.lower() == "basic":
        with suppress(binascii.Error, ValueError):
            user, _, password = base64.b64decode(credential).decode().partition(":")
            yield password or user


def secrets_within(body: Any) -> Iterator[str]:
    """The text that a JSON body holds under a credential's name."""
    if isinstance(body, Mapping):
        for name, value in body.items():
            if isinstance(value, str) and is_credential_name(name):
                yield value
            yield from secrets_within(value)
    elif isinstance(body, list | tuple):
        for item in body:
            yield from secrets_within(item)


def masked(text: str) -> str:
    """Hides what looks like a credential, for text whose secrets are not known."""
    return _CREDENTIAL_IN_TEXT.sub(MASK, text)


def redact(text: str, secrets: Iterable[str], *, whole: bool = False) -> str:
    """Hides known secrets, however they are spelled, and parts of them too unless `whole` is set."""
    hidden = [False] * len(text)
    for spelling in {spelling for secret in secrets if secret for spelling in _spellings(secret)}:
        width = len(spelling) if whole else min(_TELLING_LENGTH, len(spelling))
        for start in range(len(text) - width + 1):
            if text[start : start + width] in spelling:
                hidden[start : start + width] = [True] * width
    runs = groupby(zip(text, hidden, strict=True), key=lambda pair: pair[1])
    return "".join(MASK if hide else "".join(letter for letter, _ in run) for hide, run in runs)


def _spellings(secret: str) -> set[str]:
    raw = secret.encode(errors="replace")
    escaped = json.dumps(secret)[1:-1]
    spellings = {secret, repr(secret)[1:-1], escaped, escaped.replace("/", r"\/"), html.escape(secret)}
    spellings |= {quote(raw, safe=""), quote_plus(raw)}
    if len(secret) >= _SHORTEST_KEY:
        # Base64 of a longer text spells the secret in one of three ways, by where it starts.
        spellings |= {base64.b64encode(raw[skip:]).decode() for skip in range(3)}
    return spellings


def fingerprint(kind: str, *parts: Any) -> str:
    """A cache key for the settings in `parts`, which stays the same when a credential is replaced."""
    text = json.dumps(_without_credentials(parts), sort_keys=True, default=str)
    return f"{kind}:{hashlib.sha256(text.encode()).hexdigest()[:32]}"


def _is_credential(name: object, value: object) -> bool:
    if not isinstance(value, str) or not is_credential_name(name) or "{" in value:
        return False
    # `base_token=ETH` says what to price, and leaving it out would mix up two sources' values.
    if _ONLY_A_CREDENTIAL.search(str(name)):
        return True
    may_be_one = _OFTEN_A_CREDENTIAL.fullmatch(str(name)) and len(value) >= _SHORTEST_KEY
    return bool(may_be_one) and not _WORD_OR_ADDRESS.fullmatch(value)


def _without_credentials(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {
            str(name): _without_credentials(item)
            for name, item in value.items()
            if not _is_credential(name, item)
        }
    if isinstance(value, list | tuple):
        return [_without_credentials(item) for item in value]
    return value
