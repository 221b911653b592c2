"""Where a request goes: its URL and its headers, filled from the ids and the context."""

import base64
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from datetime import date
from typing import Any
from urllib.parse import parse_qsl, quote, unquote

from yarl import URL

from async_topk._errors import ArgumentError
from async_topk._secrets import MASK, looks_like_key, secrets_among
from async_topk.sources._templates import NO_INPUTS, OF_ONE, Inputs, Text

_URL = re.compile(r"(https?://[^/?#]+)([^?#]*)\??([^#]*)", re.IGNORECASE)
_HEADER_NAME = re.compile(r"[\w!#$%&'*+.^`|~-]+", re.ASCII)
# Servers trim the ends of a header's value, which would turn one id into another.
_UNSENDABLE = re.compile(r"[\x00-\x08\x0a-\x1f\x7f\ud800-\udfff]|^[ \t]|[ \t]$")


def fits_in_header(value: str) -> bool:
    return _UNSENDABLE.search(value) is None


def basic_credentials(url: URL) -> str | None:
    if url.user is None and url.password is None:
        return None
    return "Basic " + base64.b64encode(f"{url.user or ''}:{url.password or ''}".encode()).decode()


def split_url(url: object, where: str) -> tuple[URL, str, str]:
    """The origin with its user and password, the path and the query. Errors never quote the URL."""
    match = _URL.match(str(url).strip()) if isinstance(url, str | URL) else None
    if match is None:
        raise ArgumentError(f"{where} must start with http:// or https:// and a host")
    host = match[1].rpartition("@")[2]
    if "{" in host:
        raise ArgumentError(f"{where} may have placeholders in its path and query, but not in its host")
    if "@" in match.string[match.end() :]:
        raise ArgumentError(f"{where} has a '#' before an '@'; in a password, write it as %23")
    with suppress(ValueError):
        origin = URL(match[1])
        if origin.host and origin.port and " " not in host:
            return origin, match[2], match[3]
    raise ArgumentError(f"{where} has an invalid host or port")


def escape_value(text: str) -> str:
    return quote(text, safe="")


def _escape_literal(text: str) -> str:
    return quote(re.sub(r"%(?![0-9A-Fa-f]{2})", "%25", text), safe="%/?:@!$&'()*+,;=")


def _setting_text(value: object, where: str) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, date):
        return value.isoformat()
    if not isinstance(value, str | int | float):
        raise ArgumentError(f"{where} must be text or a number, not {type(value).__name__}")
    return str(value)


def named_settings(settings: object, where: str) -> Mapping[str, Any]:
    if settings is None:
        return {}
    if not isinstance(settings, Mapping) or not all(isinstance(name, str) for name in settings):
        raise ArgumentError(f"{where} must map names to values")
    return settings


class UrlTemplate:
    """A URL with placeholders. `shown` is safe for messages, and `identity` goes into cache keys."""

    def __init__(self, url: object, params: object = None, *, route: str = "") -> None:
        """`route` is added to the path unless the path already ends with it."""
        origin, path, query = split_url(url, "url")
        if route:
            path = path.rstrip("/").removesuffix(route) + route
        self.credentials = basic_credentials(origin)
        self._origin = str(origin.origin())
        self._segments = [Text(segment, "url", _escape_literal) for segment in path.split("/")]
        self._query = Text(query, "url", _escape_literal)
        listed = list(_listed_params(named_settings(params, "params")))
        self._params = [
            (escape_value(name), Text(value, f"params.{name}", escape_value), repeated)
            for name, value, repeated in listed
        ]

        self.names = {name for text in (*self._segments, self._query) for name in text.names}
        for _, text, repeated in self._params:
            self.names |= {OF_ONE.get(name, name) if repeated else name for name in text.names}
        self._fixed = None if self.names else self._build(NO_INPUTS)

        pairs = parse_qsl(query, keep_blank_values=True) + [(name, value) for name, value, _ in listed]
        keys = [segment for segment in path.split("/") if "{" not in segment and looks_like_key(segment)]
        self.secrets = [*map(unquote, keys), *secrets_among(pair for pair in pairs if "{" not in pair[1])]
        self.shown = self._origin + "/".join(MASK if part in keys else part for part in path.split("/"))
        self.identity = [self._origin, path, [{name: value} for name, value in pairs]]

    def fill(self, inputs: Inputs) -> URL:
        return self._fixed if self._fixed is not None else self._build(inputs)

    def _build(self, inputs: Inputs) -> URL:
        segments = [segment.fill(inputs, escape_value) for segment in self._segments]
        for template, segment in zip(self._segments, segments, strict=True):
            # No escaping keeps these three from naming another resource.
            if template.names and segment in ("", ".", ".."):
                raise template.refusal(f"is {segment!r}, which cannot be part of a URL's path")
        terms = [self._query.fill(inputs, escape_value)]
        for name, text, repeated in self._params:
            parts = inputs.each() if repeated else [inputs]
            terms += [f"{name}={text.fill(part, escape_value)}" for part in parts]
        query = "&".join(filter(None, terms))
        return URL(self._origin + "/".join(segments) + (f"?{query}" if query else ""), encoded=True)


def _listed_params(params: Mapping[str, Any]) -> Iterator[tuple[str, str, bool]]:
    """Each name and value, and whether the pair is repeated for each id."""
    for name, value in params.items():
        where = f"params.{name}"
        if not isinstance(value, list | tuple):
            yield name, _setting_text(value, where), False
            continue
        for item in value:
            text = _setting_text(item, where)
            yield name, text, len(value) == 1 and not Text(text, where).names.isdisjoint(OF_ONE)


class HeadersTemplate:
    """A request's headers, some of which may have placeholders."""

    def __init__(self, headers: object) -> None:
        self.identity: dict[str, str] = {}
        self._fixed = {"accept": "application/json"}
        self._filled: dict[str, Text] = {}
        for name, value in named_settings(headers, "headers").items():
            if not _HEADER_NAME.fullmatch(name):
                raise ArgumentError("a header's name holds a character that HTTP does not allow")
            template = _setting_text(value, f"header {name}").strip()
            if not fits_in_header(template):
                raise ArgumentError(f"header {name} holds a line break or another control character")
            self.identity[name.lower()] = template
            text = Text(template, f"header {name}")
            if text.names:
                self._filled[name.lower()] = text
            else:
                self._fixed[name.lower()] = text.fill(NO_INPUTS)
        self.names = {name for text in self._filled.values() for name in text.names}

    def fill(self, inputs: Inputs) -> dict[str, str]:
        """A new dictionary with lower-case names."""
        headers = self._fixed.copy()
        for name, text in self._filled.items():
            headers[name] = text.fill(inputs)
            if not fits_in_header(headers[name]):
                raise text.refusal(f"has a control character or outer spaces, which header {name} would lose")
        return headers
