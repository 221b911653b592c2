"""A span for each query and counters for its bill, where OpenTelemetry's API is installed.

Only counts and the names of attributes go out. An error is given by its type alone, since its message may
hold an id.
"""

import contextvars
from functools import cache
from importlib import import_module
from typing import Any

from async_topk._result import Bill, Result

_COUNTERS = {
    "cost": "What queries were charged, in the units of the attributes' prices",
    "cells": "Values bought",
    "requests": "Requests sent",
    "retries": "Requests that were retries",
    "tokens": "Input tokens charged",
    "cache_hits": "Values that came from the cache",
}


class _Instruments:
    """These are the tracer and the counters, which all the clients of a process share."""

    def __init__(self) -> None:
        self.trace, self.context, metrics = (
            import_module(f"opentelemetry.{name}") for name in ("trace", "context", "metrics")
        )
        self.tracer = self.trace.get_tracer("async_topk")
        meter = metrics.get_meter("async_topk")
        self.counters = {
            name: meter.create_counter(f"async_topk.{name}", description=meaning)
            for name, meaning in _COUNTERS.items()
        }
        self.audits = meter.create_counter("async_topk.audits", description="Queries audited")
        meaning = "The sum of the recalls of audited queries; divide it by async_topk.audits"
        self.recall = meter.create_counter("async_topk.audited_recall", description=meaning)

    @property
    def is_counting(self) -> bool:
        """Until an application sets a provider, the API's proxies drop every count, but take time to."""
        return getattr(self.audits, "_real_instrument", True) is not None


@cache
def instruments() -> _Instruments | None:
    try:
        return _Instruments()
    except ImportError:
        return None


class QuerySpan:
    """A query's span is the current one for its sources only, so it never leaks across a stream's yields."""

    def __init__(self, variables: contextvars.Context, strategy: str, candidates: int, k: int) -> None:
        self._tools = tools = instruments()
        if tools is not None:
            figures = _prefixed(strategy=strategy, candidates=candidates, k=k)
            self._span = tools.tracer.start_span("async_topk.query", attributes=figures)
            variables.run(tools.context.attach, tools.trace.set_span_in_context(self._span))

    def end(self, bill: Bill, outcome: Result | BaseException | None, recall: float | None = None) -> None:
        """A follow-up has no result, and gives only the `recall` that it measured."""
        if (tools := self._tools) is None:
            return
        for attribute, line in bill.attributes.items() if tools.is_counting else ():
            if line.requests or line.cache_hits or line.cost:
                labels = _prefixed(attribute=attribute)
                for name, counter in tools.counters.items():
                    counter.add(getattr(line, name), labels)
        figures = _prefixed(**{name: getattr(bill, name) for name in _COUNTERS})
        if isinstance(outcome, Result):
            figures |= _prefixed(stop_reason=outcome.stop_reason, exact=outcome.exact)
            figures |= _prefixed(cost_fraction=outcome.cost_fraction, calibrated=outcome.calibrated)
            recall = outcome.audited_recall
        elif isinstance(outcome, Exception):
            figures["error.type"] = type(outcome).__name__
            self._span.set_status(tools.trace.StatusCode.ERROR)
        elif outcome is not None:
            figures |= _prefixed(stop_reason="cancelled")
        if recall is not None:
            figures |= _prefixed(audited_recall=recall)
            tools.audits.add(1)
            tools.recall.add(recall)
        self._span.set_attributes(figures)
        self._span.end()


def _prefixed(**figures: Any) -> dict[str, Any]:
    return {f"async_topk.{name}": value for name, value in figures.items()}
