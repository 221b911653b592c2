"""Finds what a reply says that it used, in the shapes that services have in common."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from async_topk._checks import suggestion
from async_topk._errors import ArgumentError, ReplyError
from async_topk._source import report_usage
from async_topk.sources._address import named_settings
from async_topk.sources._paths import Path

_KINDS = ("tokens", "cached_tokens", "output_tokens", "units")


class UsagePaths:
    """The places in a reply where a user says that its usage is, beyond the usual ones."""

    def __init__(self, given: object = None) -> None:
        self._paths = {}
        for kind, path in named_settings(given, "usage").items():
            if kind not in _KINDS:
                raise ArgumentError(f"usage cannot hold {kind!r}; {suggestion(kind, _KINDS)}")
            self._paths[kind] = Path(path, f"usage.{kind}")

    def report(self, reply: Any, headers: Mapping[str, str]) -> None:
        """Whatever is not found stays on the bill as it was reserved."""
        counts = _usual_counts(reply, headers)
        for kind, path in self._paths.items():
            with suppress(ReplyError):
                counts[kind] = _count(path.find(reply))
        if counts:
            # Some servers fill in their usage with zeros. No request is that small, so a zero is no report.
            report_usage(**{kind: count for kind, count in counts.items() if count})


def _usual_counts(reply: Any, headers: Mapping[str, str]) -> dict[str, Any]:
    usage: Any = None
    if isinstance(reply, dict) and ("usage" in reply or "meta" in reply):
        usage = _within(reply, "meta", "billed_units") or reply.get("usage")
    if not isinstance(usage, dict):
        computed = headers.get("X-Compute-Tokens")
        return {} if computed is None else {"tokens": _count(computed)}
    tokens = _count(usage.get("prompt_tokens"))
    if not tokens:
        # Anthropic's input tokens leave out those that were read from its cache or written to it.
        parts = ("input_tokens", "cache_read_input_tokens", "cache_creation_input_tokens")
        tokens = sum(_count(usage.get(part)) for part in parts)
    output = _count(usage.get("completion_tokens")) or _count(usage.get("output_tokens"))
    if total := _count(usage.get("total_tokens")):
        # Some hosts count reasoning tokens in the total alone.
        tokens = tokens or max(total - output, 0)
        output = max(output, total - tokens)
    cached = (
        _within(usage, "prompt_tokens_details", "cached_tokens")
        or _within(usage, "input_tokens_details", "cached_tokens")
        or usage.get("prompt_cache_hit_tokens")
        or usage.get("cache_read_input_tokens")
        or usage.get("cached_tokens")
    )
    units = _count(usage.get("search_units"))
    return {"tokens": tokens, "cached_tokens": _count(cached), "output_tokens": output, "units": units}


def _within(entries: dict[str, Any], outer: str, inner: str) -> Any:
    found = entries.get(outer)
    return found.get(inner) if isinstance(found, dict) else None


def _count(given: Any) -> float:
    """The count that a reply gives, or 0 for anything that is no count."""
    if given is None or isinstance(given, bool):
        return 0
    with suppress(TypeError, ValueError, OverflowError):
        if 0 <= (count := float(given)) < math.inf:
            return count
    return 0
