"""Reads what an error reply says. Services wrap it in objects, lists and JSON within JSON."""

import json
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

# Services put the cause first, and may echo a whole passage after it.
_LONGEST_WORDS = 600
_CODE_KEYS = ("code", "status", "statusCode", "status_code", "type", "__type", "error_type", "param")
_SIGNS_OF_FAILURE = frozenset(("error", "errors", "success", "ok", *_CODE_KEYS))
# Gateways keep the provider's own error under these keys.
_INNER_KEYS = ("error", "metadata", "raw", "innererror", "inner_error")
_MOST_WRAPPERS = 6


def error_within(reply: Any) -> int | None:
    """If a reply or an item says that it failed, the status that it gives, or else 0."""
    if not isinstance(reply, dict) or _SIGNS_OF_FAILURE.isdisjoint(reply):
        return None
    error = reply.get("error") or reply.get("errors")
    parts = [error[0] if isinstance(error, list) else error, reply]
    codes = [str(part.get(key)) for part in parts if isinstance(part, dict) for key in _CODE_KEYS]
    if statuses := [int(code) for code in codes if re.fullmatch("[45][0-9][0-9]", code)]:
        return statuses[0]
    denies = reply.get("success") is False or reply.get("ok") is False
    failed = denies or error is True or str(reply.get("status")).lower() in ("error", "fail", "failed")
    return 0 if failed or isinstance(error, str | list | dict) else None


def words_of(said: str, parsed: Any, headers: Mapping[str, str]) -> str:
    """The explanation and the codes. The rest of the body may echo a passage that says anything."""
    codes = [part.get(key) for part in _error_objects(parsed, _MOST_WRAPPERS) for key in _CODE_KEYS]
    codes.append(headers.get("X-Amzn-ErrorType"))
    return " ".join([said[:_LONGEST_WORDS], *(code for code in codes if isinstance(code, str))])


def _error_objects(node: Any, depth: int) -> Iterator[dict[str, Any]]:
    if isinstance(node, str):
        with suppress(ValueError, RecursionError):
            node = json.loads(node)
    if isinstance(node, list) and node:
        node = node[0]
    if isinstance(node, dict) and depth:
        for key in _INNER_KEYS:
            yield from _error_objects(node.get(key), depth - 1)
        yield node


def explanation(body: bytes) -> str:
    """What an error reply says, with the provider's own words if a gateway passes them on."""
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
                return _unwrapped(node[key]) + _providers_words(node)
    return json.dumps(node, ensure_ascii=False)


def _providers_words(error: dict[str, Any]) -> str:
    metadata = error.get("metadata")
    raw = metadata.get("raw") if isinstance(metadata, dict) else None
    return f": {_unwrapped(raw)}" if raw else ""
