"""Reads a request's JSON, within bounds on time and memory."""

import asyncio
import json
import math
import re
from collections import Counter
from collections.abc import Callable
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError

from async_topk._checks import excerpt
from async_topk._serve.admission import Caps
from async_topk._serve.errors import RequestError

_BRACKET = re.compile(rb"[][{}]")


async def read_body(request: web.BaseRequest, caps: Caps, arrived: Callable[[int], None]) -> bytes:
    """`arrived` is told the size of each part, and may refuse it."""
    if request.headers.get("Content-Encoding", "identity").lower() != "identity":
        raise RequestError(415, "Content-Encoding is not supported; send the body uncompressed")
    _check_size(request.content_length or 0, caps)
    parts, size = [], 0
    try:
        if request.headers.get("Expect", "").lower() == "100-continue":
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        async with asyncio.timeout(caps.body_seconds):
            async for part in request.content.iter_any():
                size += len(part)
                _check_size(size, caps)
                arrived(len(part))
                parts.append(part)
    except TimeoutError:
        raise RequestError(408, f"the body did not arrive within {caps.body_seconds:g} seconds") from None
    except (web.RequestPayloadError, HttpProcessingError, ConnectionError):
        raise RequestError(400, "the body was cut off or damaged") from None
    return b"".join(parts)


def parse_body(body: bytes, caps: Caps) -> dict[str, Any]:
    _check_structure(body, caps)
    try:
        parsed = json.loads(
            body.decode("utf-8-sig"),
            object_pairs_hook=_without_repeats,
            parse_float=_finite,
            parse_constant=_finite,
        )
    except UnicodeDecodeError as error:
        raise RequestError(400, f"the body is not UTF-8, at byte {error.start}") from None
    except json.JSONDecodeError as error:
        raise RequestError(400, f"the body is not valid JSON: {error}") from None
    except ValueError:
        raise RequestError(400, "the body holds a number that is too large, or is NaN") from None
    if not isinstance(parsed, dict):
        raise RequestError(400, "the body must be a JSON object")
    return parsed


def _check_size(size: int, caps: Caps) -> None:
    if size > caps.body_bytes:
        raise RequestError(413, f"the body is larger than the limit of {caps.body_bytes:,} bytes")


def _check_structure(body: bytes, caps: Caps) -> None:
    """This comes before parsing, since a body of tiny values takes thirty times its size once parsed."""
    most_values = caps.documents * caps.values_per_document
    # Without the escaped ones, every quote opens or closes a string. A member of an object has up to four.
    pieces = body.replace(b"\\\\", b"").replace(b'\\"', b"").split(b'"', 4 * most_values + 1)
    outside_strings = b"".join(pieces[::2])
    commas, brackets = outside_strings.count(b","), sum(map(outside_strings.count, b"[]{}"))
    if len(pieces) > 4 * most_values + 1 or commas + brackets // 2 > most_values:
        raise RequestError(413, f"the body holds more than the limit of {most_values:,} JSON values")
    depth = 0
    for bracket in _BRACKET.findall(outside_strings):
        depth += 1 if bracket in b"[{" else -1
        if depth > caps.nesting:
            raise RequestError(400, f"the body is nested deeper than the limit of {caps.nesting} levels")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members = dict(pairs)
    if len(members) < len(pairs):
        name, _ = Counter(name for name, _ in pairs).most_common(1)[0]
        raise RequestError(400, f"the body gives {excerpt(name)} twice")
    return members


def _finite(text: str) -> float:
    number = float(text)
    if not math.isfinite(number):
        raise ValueError(text)
    return number
