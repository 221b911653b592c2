"""One record for each request, retry and stop, sent to a hook and to `logging`."""

import inspect
import logging
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, get_args

from async_topk._errors import ArgumentError

EventKind = Literal["probe", "retry", "stop", "audit", "warning"]

logger = logging.getLogger("async_topk")
_LEVELS = dict.fromkeys(get_args(EventKind), logging.INFO) | {
    "probe": logging.DEBUG,
    "warning": logging.WARNING,
}


@dataclass(frozen=True, kw_only=True)
class Event:
    """Something that happened in a query, for `on_event` and for the `async_topk` logger.

    The logger has it as `record.event`, at DEBUG for a request, WARNING for a warning and INFO otherwise.
    An exception in the hook is logged, and does not affect the query.

    Attributes:
        kind: `"probe"` for each request, or `"retry"`, `"stop"`, `"audit"` or `"warning"`.
        query: The query's number in its client, from 1.
        attribute: The attribute that a request or retry was for.
        ids: How many candidates the request or the query had.
        cost: The charge for a request, or the query's. A query's requests add up to its bill.
        seconds: A request's latency, the wait before a retry, or the length of the query that stopped.
        outcome: For a request, `"answered"`, `"refused"` or `"possibly_charged"`. For a stop, the
            `stop_reason`, `"cancelled"` or `"error"`.
        message: The fault or the warning.
    """

    kind: EventKind
    query: int
    attribute: str | None = None
    ids: int = 0
    cost: float = 0.0
    seconds: float = 0.0
    outcome: str = ""
    message: str = ""

    def __str__(self) -> str:
        subject = f" {self.attribute!r}" if self.attribute else ""
        figures = f"({self.ids} ids, cost {self.cost:g}, {self.seconds:.3f} s)" if self.ids else ""
        details = " ".join(filter(None, (self.outcome, figures, self.message)))
        return f"query {self.query} {self.kind}{subject}: {details}"


class Reporter:
    """A reporter passes a client's events to its `on_event` function and to the log."""

    def __init__(self, hook: Callable[[Event], object] | None) -> None:
        if hook is not None and (not callable(hook) or inspect.iscoroutinefunction(hook)):
            raise ArgumentError("on_event must be a plain function that takes an Event, not an async one")
        self._hook = hook

    def hears(self, kind: EventKind) -> bool:
        return self._hook is not None or logger.isEnabledFor(_LEVELS[kind])

    def emit(self, kind: EventKind, query: int, **details: Any) -> None:
        if not self.hears(kind):
            return
        event = Event(kind=kind, query=query, **details)
        logger.log(_LEVELS[kind], "%s", event, extra={"event": event})
        if self._hook is not None:
            try:
                self._hook(event)
            except Exception:
                # A fault in a hook must not lose an answer that was paid for.
                logger.exception("the on_event hook failed")
