"""One query's state: all that its fetches may see and change. `query.py` drives it."""

import asyncio
import contextlib
import contextvars
from collections import defaultdict
from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import Any

import numpy as np

from async_topk._errors import SourceError
from async_topk._events import EventKind
from async_topk._result import StopReason
from async_topk._scheduler.arguments import QueryArguments
from async_topk._scheduler.endpoint.endpoint import Endpoint
from async_topk._scheduler.failures import Failures
from async_topk._scheduler.ledger import Ledger
from async_topk._scheduler.runtime import Fetch, Runtime
from async_topk._scheduler.supply import Supply
from async_topk._search.search import FAILED, READ, Search
from async_topk._search.strategy import Strategy
from async_topk._types import Bools, Floats, Id, Ints

# A pass over more cells than this would hold up the event loop for milliseconds.
_CELLS_WORTH_A_THREAD = 200_000
# A round of the passage search takes about a millisecond for each hundred passages.
_PASSAGES_WORTH_A_THREAD = 300
# Below these seconds, running ahead of a reply saves less time than the deciding takes.
_SLOW_REPLY = 0.002


class Phase(Enum):
    """A query passes through these phases in this order. It may skip any but the last."""

    STARTING = auto()  # It has no search yet.
    READING_AT_ONCE = auto()  # An audit reads everything, and the strategy is replayed after the stop.
    SEARCHING = auto()  # The strategy's own search runs.
    SPENDING_LEFTOVER = auto()  # That search has run out of budget or time, and another reads on.
    AUDITING = auto()  # That search has finished, and the rest is being read.
    STOPPED = auto()


class QueryState:
    """The state holds one query's search, money and news, and passes replies on to the search.

    `wake` asks the driver to look again, and `abort` makes it stop with an error.

    A `heavy` query's search does its work in a thread. While it is `working`, news for it is held back.
    """

    search: Search

    def __init__(
        self,
        runtime: Runtime,
        number: int,
        started: float,
        arguments: QueryArguments,
        supply: Supply,
        strategy: Strategy,
        wake: Callable[[], None],
        abort: Callable[[BaseException], None],
    ) -> None:
        self.runtime = runtime
        self.arguments = arguments
        self.supply = supply
        self.strategy = strategy
        self.wake = wake
        self.abort = abort
        self.deadline = started + arguments.timeout
        self.number = number
        self.reports_probes = runtime.reporter.hears("probe")
        self.ledger = Ledger(runtime.layout, arguments.budget, runtime.ledger)
        self.failures = Failures()
        # Whether a value that the answer depends on has failed. The failures of an audit do not count.
        self.answer_is_spoiled = False
        # For each endpoint whose last attempt failed, what it said.
        self.last_faults: dict[Endpoint, str] = {}
        self.warnings: dict[object, str] = {}
        self.bounds_hold = True
        self.phase = Phase.STARTING
        self.stop_reason: StopReason = "complete"
        # The strategy's own finished search, once an audit has taken over from it.
        self.audited: Search | None = None
        self.fetches: dict[Fetch, None] = {}
        # The fetches that wait without a slot, and locks by which fetches do something one at a time.
        self.lending: set[Fetch] = set()
        self.locks: defaultdict[object, asyncio.Lock] = defaultdict(asyncio.Lock)
        self.stopped = asyncio.Event()
        self.cells_told = 0
        # Sources see the caller's context variables, such as a trace id, whoever freed the slot.
        self.variables = contextvars.copy_context()
        layout = supply.layout
        count = len(arguments.ids)
        self.heavy = layout.scorer.slow or count * layout.width > _CELLS_WORTH_A_THREAD
        self.heavy |= count > _PASSAGES_WORTH_A_THREAD and strategy._reads_passages()
        # An array is quicker to pick from, but making a large one would hold up the loop.
        self._ids = np.fromiter(arguments.ids, object, count) if count < _CELLS_WORTH_A_THREAD else None
        self.working = False
        self._held_back: list[Callable[[], None]] = []
        self._inbox: defaultdict[int, list[tuple[Ints, Floats]]] = defaultdict(list)

    @property
    def search_is_busy(self) -> bool:
        """Whether asking the search for a decision would wait for work, or do it on the loop."""
        return self.heavy and (self.working or self.search.work_due)

    @property
    def done(self) -> bool:
        return not self.search_is_busy and self.search.done

    @property
    def fetches_must_end(self) -> bool:
        if self.phase is Phase.STOPPED or self.runtime.loop.time() >= self.deadline:
            return True
        if not self.failures.first:
            return False
        if self.phase is not Phase.AUDITING and self.arguments.on_error == "degrade":
            return False
        if self.phase in (Phase.AUDITING, Phase.READING_AT_ONCE):
            # The other rows of an audit still teach something when a few are refused.
            return any(map(self.failures.gave_up_on, self.failures.first))
        return True

    @property
    def winding_down(self) -> bool:
        """Whether no further attempt may start."""
        return self.fetches_must_end or self.done

    @property
    def is_read_in_full(self) -> bool:
        columns = [column for group in self.search.layout.in_full for column in group]
        return bool((self.search.state[:, columns] >= READ).all())

    def enter(self, phase: Phase) -> None:
        self.phase = phase
        if phase is Phase.AUDITING:
            self.audited = self.search

    def stop(self, *, timed_out: bool) -> None:
        self.stopped.set()
        finished = not self.arguments.ids
        with contextlib.suppress(Exception):  # A search that has raised is not finished.
            finished = finished or self.done
        if self.answer_is_spoiled:
            self.stop_reason = "source_error"
        elif finished or self.phase is Phase.AUDITING:  # An audit starts only once the answer is there.
            self.stop_reason = "complete"
        else:
            self.stop_reason = "timeout" if timed_out else "budget"
        self.phase = Phase.STOPPED

    def take_replay(self, own: Search) -> None:
        """Judges a query that read everything at once by what its strategy would have asked for."""
        if own.done:
            self.audited = own
        self.answer_is_spoiled = bool((own.state == FAILED).any()) or (bool(self.failures) and not own.done)
        if self.answer_is_spoiled:
            self.stop_reason = "source_error"
        elif own.done:
            self.stop_reason = "complete"

    def count_as_read(self, cache_hits: dict[int, int]) -> None:
        """Books the free values that a search has finished on, as if it had been told them here."""
        self._held_back.append(partial(self._count_adopted, cache_hits))

    def ids_of(self, rows: Ints) -> list[Id]:
        if self._ids is None:
            return list(map(self.arguments.ids.__getitem__, rows.tolist()))
        ids: list[Id] = self._ids[rows].tolist()
        return ids

    def texts_of(self, endpoint: Endpoint, rows: Ints) -> list[str] | None:
        texts = self.arguments.texts
        return [texts[row] for row in rows.tolist()] if texts and endpoint.uses_texts else None

    def still_wanted(self, column: int, rows: Ints) -> Bools:
        self.tell_search()
        if self.working or self.winding_down:
            return np.full(len(rows), not self.winding_down)
        return self.search.still_wanted(column, rows)

    def deliver(self, column: int, rows: Ints, values: Floats) -> None:
        if not self.stopped.is_set():
            self._inbox[column].append((rows, values))
            self.failures.answered(endpoint := self.runtime.endpoint_of[column])
            self.last_faults.pop(endpoint, None)
            self.wake()

    def fail(self, column: int, rows: Ints, fault: SourceError, *, whole_request: bool = False) -> None:
        if self.stopped.is_set():
            return
        if self.working:
            self._held_back.append(partial(self.fail, column, rows, fault, whole_request=whole_request))
            return
        self.tell_search()
        if self.done or not self.search.still_wanted(column, rows).any():
            # Nothing depends on these cells any more, so the answer is as good without them.
            self.withdraw(column, rows)
            return
        endpoint = self.runtime.endpoint_of[column]
        if message := self.failures.add(endpoint, self.ids_of(rows), fault, whole_request):
            self.warn(endpoint, message)
        self.answer_is_spoiled |= self.phase in (Phase.SEARCHING, Phase.SPENDING_LEFTOVER)
        self.search.fail(column, rows)
        self.cells_told += len(rows)
        self.wake()

    def withdraw(self, column: int, rows: Ints) -> None:
        if self.working:
            self._held_back.append(partial(self.withdraw, column, rows))
        elif len(rows) and not self.stopped.is_set():
            self.search.withdraw(column, rows)
            self.wake()

    def tell_search(self) -> None:
        """Replies that land in one turn of the loop are told together, before any decision."""
        if self.working:
            return
        while self._inbox and not self.stopped.is_set():
            column, replies = self._inbox.popitem()
            if len(replies) == 1:
                rows, values = replies[0]
            else:
                rows, values = map(np.concatenate, zip(*replies, strict=True))
            self._inspect(endpoint := self.runtime.endpoint_of[column], rows, values)
            self.search.replies_are_slow = (endpoint.latency.typical(endpoint.batch_size) or 0) > _SLOW_REPLY
            self.search.tell(column, rows, values)
            if self.supply.pace is not None:
                self.supply.pace.refresh(endpoint)
            self.cells_told += len(rows)
        while self._held_back:
            self._held_back.pop(0)()

    def emit(self, kind: EventKind, endpoint: Endpoint | None = None, **details: Any) -> None:
        self.runtime.reporter.emit(kind, self.number, attribute=endpoint and endpoint.name, **details)

    def warn(self, topic: object, message: str) -> None:
        if topic not in self.warnings:
            self.warnings[topic] = message
            self.emit("warning", message=message)

    def _count_adopted(self, cache_hits: dict[int, int]) -> None:
        for column, hits in cache_hits.items():
            self.ledger.came_free(column, hits)
            rows = np.flatnonzero(self.search.state[:, column] >= READ)
            self._inspect(self.runtime.endpoint_of[column], rows, self.supply.free[column].values[rows])

    def _inspect(self, endpoint: Endpoint, rows: Ints, values: Floats) -> None:
        if np.count_nonzero(lacking := np.isnan(values)):
            for column, count in zip(endpoint.group, lacking.sum(axis=0).tolist(), strict=True):
                self.ledger.lacked(column, count)
        for column, low, high in endpoint.bounds:
            cells = values[:, endpoint.group.index(column)]
            if np.count_nonzero(outside := (cells < low) | (cells > high)):
                self.bounds_hold = False
                first = int(outside.argmax())
                self.warn(
                    column,
                    f"attribute {self.runtime.layout.names[column]!r} gave {float(cells[first])!r} for id "
                    f"{self.arguments.ids[rows[first]]!r}, outside its bounds ({low:g}, {high:g}), "
                    "so the answer is not proven",
                )
