"""Decides who may spend the owner's money, and how much the server holds at once."""

import hmac
import ipaddress
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

from async_topk._errors import ArgumentError
from async_topk._serve.errors import RequestError

# All the bodies under way may together be as large as this many of the largest.
_LARGEST_BODIES_AT_ONCE = 16


@dataclass(frozen=True, kw_only=True)
class RequestLimits:
    """These limits bound what requests may take. The most that a known application sends is 300 passages.

    Attributes:
        body_bytes: The size of a request's body.
        documents: The documents in a request. Infinity, the most generous self-hosted service, takes 2,048.
        requests: The requests that are being read, waiting or being ranked.
        query_characters: The length of a query, which is paid for again with each document.
        nesting: How deep a body's lists and objects may lie within each other.
        values_per_document: A body may hold this many JSON values for each document that it may have.
        transfer_seconds: How long a body may take to arrive, or a reply to leave.
        pause_seconds: How long a body may pause. A damaged chunk also shows only as a pause.
    """

    body_bytes: int = 16 * 2**20
    documents: int = 2048
    requests: int = 256
    query_characters: int = 32_768
    nesting: int = 16
    values_per_document: int = 64
    transfer_seconds: float = 30.0
    pause_seconds: float = 5.0


def check_address(host: str, key: str | None) -> None:
    """Refuses any address but loopback without a key. Names are not looked up, as answers may change."""
    try:
        is_loopback = ipaddress.ip_address(host).is_loopback
    except ValueError:
        is_loopback = host == "localhost"
    if not is_loopback and not key:
        raise ArgumentError(
            f"{host!r} is not a loopback address, so anyone who can reach it could spend your money; "
            "put a key in an environment variable, and name that with --key-env"
        )


def check_caller(headers: Mapping[str, str], key: str | None) -> None:
    if not key:
        # Any web page can make its visitor's browser post to loopback, and the browser then names an origin.
        if "Origin" in headers:
            raise RequestError(403, "requests from web pages are refused, since the server has no key")
        return
    scheme, _, given = headers.get("Authorization", "").partition(" ")
    if scheme.lower() != "bearer" or not hmac.compare_digest(_as_bytes(given.strip()), _as_bytes(key)):
        raise RequestError(401, "the key is missing or wrong; send it as `Authorization: Bearer KEY`")


def _as_bytes(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


@dataclass
class Place:
    """A place is one request's share of the `Capacity`."""

    size: int = 0


class Capacity:
    """The capacity counts the requests under way and their bytes, and turns away what does not fit."""

    def __init__(self, limits: RequestLimits) -> None:
        self.requests = 0
        self._bytes = 0
        self._limits = limits

    @contextmanager
    def place(self) -> Iterator[Place]:
        if self.requests >= self._limits.requests:
            raise RequestError(503, f"the server is overloaded: {self.requests} requests are under way")
        place = Place()
        self.requests += 1
        try:
            yield place
        finally:
            self.requests -= 1
            self._bytes -= place.size

    def grow(self, place: Place, size: int) -> None:
        """Bytes count as they arrive, so a caller cannot take up room by announcing a large body."""
        if self._bytes + size > self._limits.body_bytes * _LARGEST_BODIES_AT_ONCE:
            raise RequestError(503, "the server is overloaded: too many large requests are under way")
        place.size += size
        self._bytes += size
