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

_KINDS = ("tokens", "output_tokens", "units")


class UsagePaths:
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
            report_usage(**counts)


def _usual_counts(reply: Any, headers: Mapping[str, str]) -> dict[str, Any]:
    usage: Any = None
    if isinstance(reply, dict):
        meta = reply.get("meta")
        usage = (meta.get("billed_units") if isinstance(meta, dict) else None) or reply.get("usage")
    if not isinstance(usage, dict):
        computed = headers.get("X-Compute-Tokens")
        return {} if computed is None else {"tokens": _count(computed)}
    tokens = _count(usage.get("prompt_tokens", usage.get("input_tokens")))
    output = _count(usage.get("completion_tokens", usage.get("output_tokens")))
    if (total := _count(usage.get("total_tokens"))) is not None:
        # Some hosts count reasoning tokens in the total alone.
        tokens = tokens or max(total - (output or 0), 0)
        output = max(output or 0, total - tokens)
    return {"tokens": tokens, "output_tokens": output, "units": _count(usage.get("search_units"))}


def _count(given: Any) -> float | None:
    with suppress(TypeError, ValueError, OverflowError):
        if not isinstance(given, bool) and 0 <= (count := float(given)) < math.inf:
            return count
    return None
