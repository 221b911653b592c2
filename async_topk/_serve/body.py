"""Reads a request's JSON, within bounds on time and memory."""

import asyncio
import json
import math
from collections import Counter
from collections.abc import Callable
from itertools import chain
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError

from async_topk._checks import excerpt
from async_topk._serve.admission import RequestLimits
from async_topk._serve.errors import RequestError


async def read_body(request: web.BaseRequest, limits: RequestLimits, arrived: Callable[[int], None]) -> bytes:
    """`arrived` is told the size of each part, and may refuse it."""
    if request.headers.get("Content-Encoding", "identity").lower() != "identity":
        raise RequestError(415, "Content-Encoding is not supported; send the body uncompressed")
    _check_size(request.content_length or 0, limits)
    parts, size = [], 0
    loop = asyncio.get_running_loop()
    deadline = loop.time() + limits.transfer_seconds
    try:
        if request.headers.get("Expect", "").lower() == "100-continue":
            await request.writer.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        async with asyncio.timeout(limits.pause_seconds) as timeout:
            async for part in request.content.iter_any():
                size += len(part)
                _check_size(size, limits)
                arrived(len(part))
                parts.append(part)
                timeout.reschedule(min(loop.time() + limits.pause_seconds, deadline))
    except TimeoutError:
        raise RequestError(408, "the body stopped arriving, or took too long") from None
    except (web.RequestPayloadError, HttpProcessingError, ConnectionError):
        raise RequestError(400, "the body was cut off or damaged") from None
    return b"".join(parts)


def parse_body(body: bytes, limits: RequestLimits) -> dict[str, Any]:
    _check_count(body, limits)
    try:
        parsed = json.loads(
            body.decode("utf-8-sig"),
            object_pairs_hook=_without_repeats,
            parse_float=_finite,
            parse_constant=_finite,
        )
    except RecursionError:
        raise _too_deep(limits) from None
    except UnicodeDecodeError as error:
        raise RequestError(400, f"the body is not UTF-8, at byte {error.start}") from None
    except json.JSONDecodeError as error:
        raise RequestError(400, f"the body is not valid JSON: {error}") from None
    except ValueError:
        raise RequestError(400, "the body holds a number that is too large, or is NaN") from None
    if not isinstance(parsed, dict):
        raise RequestError(400, "the body must be a JSON object")
    if _depth_of(parsed) > limits.nesting:
        raise _too_deep(limits)
    return parsed


def _check_size(size: int, limits: RequestLimits) -> None:
    if size > limits.body_bytes:
        raise RequestError(413, f"the body is larger than the limit of {limits.body_bytes:,} bytes")


def _check_count(body: bytes, limits: RequestLimits) -> None:
    """This comes before parsing, since a body of tiny values takes thirty times its size once parsed."""
    most = limits.documents * limits.values_per_document
    # Most bodies pass even when the commas and brackets in their texts are counted too.
    if _most_values_in(body) <= most:
        return
    # Without the escaped ones, every quote opens or closes a string. A member of an object has up to four.
    pieces = body.replace(b"\\\\", b"").replace(b'\\"', b"").split(b'"', 4 * most + 1)
    if len(pieces) > 4 * most + 1 or _most_values_in(b"".join(pieces[::2])) > most:
        raise RequestError(413, f"the body holds more than the limit of {most:,} JSON values")


def _most_values_in(text: bytes) -> int:
    return text.count(b",") + text.count(b"[") + text.count(b"{")


def _depth_of(parsed: dict[str, Any]) -> int:
    depth, level = 0, list[Any]([parsed])
    while level:
        depth += 1
        members = (each.values() if isinstance(each, dict) else each for each in level)
        level = [member for member in chain.from_iterable(members) if isinstance(member, (dict, list))]
    return depth


def _too_deep(limits: RequestLimits) -> RequestError:
    return RequestError(400, f"the body is nested deeper than the limit of {limits.nesting} levels")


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
