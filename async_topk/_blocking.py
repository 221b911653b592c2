"""The client for code that does not await."""

import asyncio
import os
import threading
import time
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from typing import Any, Generic, Literal, Self, TypeVar

from async_topk._attribute import Attribute, checked_attributes
from async_topk._caches.base import Cache
from async_topk._client import Client, QueryInput
from async_topk._errors import ArgumentError, TopKError
from async_topk._events import Event
from async_topk._loop_thread import CallersItems, Closed, LoopThread
from async_topk._result import Bill, Progress, Result
from async_topk._scheduler.arguments import Call
from async_topk._scheduler.tuner import Tuner
from async_topk._search.strategy import Strategy
from async_topk._types import Context, Id, Known, Texts

T = TypeVar("T")

# Seconds beyond a query's timeout. Opening gets more, since running out of it leaves no answer at all.
_OPENING_GRACE, _CLOSING_GRACE = 1.0, 0.1
# Most hosted rerankers answer within this many seconds. A slower service may save work if it is cut off.
_LINGER = 1.0


class Steps(Generic[T]):
    """An iterator whose queries are cancelled when it is closed, left in a `with` block, or dropped."""

    def __init__(self, steps: Generator[T, None, None]) -> None:
        self._steps = steps

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> T:
        return next(self._steps)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        self._steps.close()


@dataclass
class _InProcess:
    """This is the part of a blocking client that each process has for itself."""

    client: Client
    thread: LoopThread | None = None
    lock: threading.Lock = field(default_factory=threading.Lock)

    def __del__(self) -> None:
        if self.thread is not None:
            self.thread.stop()


class BlockingClient:
    """A `Client` for code that does not await, such as a Flask or Django view, a Celery task or a notebook.

    It takes the arguments of `Client`, and runs it on an event loop in a thread of its own. Make one and keep
    it. Any thread or gevent greenlet may call it, and all calls share its limits, connections, cache, circuit
    breakers and audits. Sources and `on_event` run on the client's thread, with the caller's context
    variables.

    It opens at the first query, or as a `with` block begins. It closes with `close()`, as the block ends,
    when it is dropped, or at exit. A forked child process or an unpickled copy opens connections of its own,
    and its bill starts at zero.
    """

    def __init__(
        self,
        attributes: Iterable[Attribute],
        *,
        score: Any = None,
        cache: Cache | None = None,
        record: str | os.PathLike[str] | None = None,
        audit: float = 0.0,
        background_allowance: float | None = None,
        on_event: Callable[[Event], object] | None = None,
    ) -> None:
        self._attributes = checked_attributes(attributes)
        self._options = {
            "score": score,
            "cache": cache,
            "record": record,
            "audit": audit,
            "background_allowance": background_allowance,
            "on_event": on_event,
        }
        self._closed = False
        self._by_process: dict[int, _InProcess] = {}
        self._here()

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._options), (self._attributes,)

    def __enter__(self) -> Self:
        self._closed = False
        try:
            self._opened()
        except BaseException:
            self._close(0)
            raise
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Closes the connections and ends the thread. Queries that still run raise `TopKError`."""
        self._close(None)

    def wait(self) -> None:
        """Does what `Client.wait` does, and blocks until then."""
        here = self._here()
        if here.thread is not None:
            with suppress(Closed):
                here.thread.run(here.client.wait)

    @property
    def bill(self) -> Bill:
        """The bill of every query so far in this process, including running, failed and cancelled ones."""
        here = self._here()

        async def read() -> Bill:
            return here.client.bill

        if here.thread is not None and not here.thread.is_current:
            with suppress(Closed):
                return here.thread.run(read)
        return here.client.bill

    def top_k(
        self,
        ids: Iterable[Id],
        k: int = 10,
        *,
        strategy: Strategy | Tuner | None = None,
        context: Context | None = None,
        known: Known | None = None,
        texts: Texts | None = None,
        weights: Mapping[str, float] | None = None,
        min_score: float | None = None,
        budget: float | None = None,
        timeout: float | None = None,
        on_error: Literal["raise", "degrade"] = "raise",
        name: str | None = None,
    ) -> Result:
        """Does what `Client.top_k` does, and waits for it. An interrupt such as Ctrl-C cancels the query."""
        call = Call(
            ids, k, strategy, context, known, texts, weights, min_score, budget, timeout, on_error, name
        )
        return self._top_k(call)

    def stream(
        self,
        ids: Iterable[Id],
        k: int = 10,
        *,
        strategy: Strategy | Tuner | None = None,
        context: Context | None = None,
        known: Known | None = None,
        texts: Texts | None = None,
        weights: Mapping[str, float] | None = None,
        min_score: float | None = None,
        budget: float | None = None,
        timeout: float | None = None,
        on_error: Literal["raise", "degrade"] = "raise",
        name: str | None = None,
    ) -> Steps[Progress]:
        """Yields the snapshots of `Client.stream`.

        Use it as `with client.stream(ids) as snapshots`, so that leaving the block cancels the query.
        """
        call = Call(
            ids, k, strategy, context, known, texts, weights, min_score, budget, timeout, on_error, name
        )

        def snapshots() -> Generator[Progress, None, None]:
            thread, loaded = self._prepared(call)
            yield from thread.iterate(partial(self._here().client._stream, loaded))

        return Steps(snapshots())

    def top_k_many(
        self,
        queries: Iterable[QueryInput],
        k: int = 10,
        *,
        concurrency: int = 16,
        strategy: Strategy | Tuner | None = None,
        context: Context | None = None,
        known: Known | None = None,
        texts: Texts | None = None,
        weights: Mapping[str, float] | None = None,
        min_score: float | None = None,
        budget: float | None = None,
        timeout: float | None = None,
        on_error: Literal["raise", "degrade"] = "raise",
        name: str | None = None,
    ) -> Steps[Result]:
        """Yields the results of `Client.top_k_many`, in the order given.

        `queries` is read in the calling thread, so it may be a database cursor. Use a `with` block to cancel
        the remaining queries on leaving early.
        """
        call = Call(
            (), k, strategy, context, known, texts, weights, min_score, budget, timeout, on_error, name
        )
        if not isinstance(queries, Iterable):
            raise ArgumentError(f"queries must be a list or other iterable, not {type(queries).__name__}")

        def results() -> Generator[Result, None, None]:
            drawn = CallersItems(_loaded_query(query) for query in queries)
            many = partial(self._here().client._top_k_many, _loaded_call(call), concurrency)
            yield from self._opened().iterate(partial(many, drawn), drawn)

        return Steps(results())

    def _top_k(self, call: Call) -> Result:
        thread, loaded = self._prepared(call)
        return thread.run(partial(self._here().client._top_k, loaded))

    async def _top_k_async(self, **arguments: Any) -> Result:
        """`top_k` for a caller on another event loop, who leaves at once if it is cancelled."""
        defaults = BlockingClient.top_k.__kwdefaults__ or {}
        call, thread = Call(**defaults | arguments), self._thread()
        return await asyncio.wrap_future(thread.submit(partial(self._here().client._top_k, call, _LINGER)))

    def _here(self) -> _InProcess:
        # Some servers fork without running Python's hooks, so the process id is what tells.
        if (pid := os.getpid()) not in self._by_process:
            self._by_process.setdefault(pid, _InProcess(Client(self._attributes, **self._options)))
        return self._by_process[pid]

    def _thread(self) -> LoopThread:
        here = self._here()
        with here.lock:
            if self._closed:
                raise TopKError("the client is closed")
            if here.thread is None or here.thread.stopping:
                here.thread = LoopThread(here.client)
            return here.thread

    def _opened(self, seconds: float | None = None) -> LoopThread:
        thread = self._thread()
        thread.wait_until_open(seconds)
        return thread

    def _prepared(self, call: Call) -> tuple[LoopThread, Call]:
        """The open thread, and the call for it. The time spent on opening comes off the timeout."""
        call = _loaded_call(call)
        started, seconds = time.monotonic(), _seconds(call.timeout)
        thread = self._opened(seconds and seconds + _OPENING_GRACE)
        if seconds is not None:
            call = call._replace(timeout=max(0.0, started + seconds - time.monotonic()))
        return thread, call

    def _close(self, seconds: float | None) -> None:
        here = self._here()
        with here.lock:
            self._closed = True
        if here.thread is not None:
            here.thread.close(seconds)


def top_k_blocking(
    attributes: Iterable[Attribute],
    ids: Iterable[Id],
    k: int = 10,
    *,
    strategy: Strategy | Tuner | None = None,
    context: Context | None = None,
    known: Known | None = None,
    texts: Texts | None = None,
    weights: Mapping[str, float] | None = None,
    min_score: float | None = None,
    budget: float | None = None,
    timeout: float | None = None,
    on_error: Literal["raise", "degrade"] = "raise",
    name: str | None = None,
    score: Any = None,
    cache: Cache | None = None,
    record: str | os.PathLike[str] | None = None,
    audit: float = 0.0,
    on_event: Callable[[Event], object] | None = None,
) -> Result:
    """Runs one query on a `BlockingClient` of its own, in a script or a notebook.

    It takes the arguments of `Client.top_k`, and those of `Client` but `background_allowance`.
    For more than a few queries, keep a `BlockingClient`, which reuses its connections and what it has
    learned of each service.
    """
    call = Call(ids, k, strategy, context, known, texts, weights, min_score, budget, timeout, on_error, name)
    client = BlockingClient(
        attributes, score=score, cache=cache, record=record, audit=audit, on_event=on_event
    )
    started, seconds = time.monotonic(), _seconds(timeout)
    try:
        return client._top_k(call)
    finally:
        client._close(
            None if seconds is None else max(0, started + seconds - time.monotonic()) + _CLOSING_GRACE
        )


def _seconds(timeout: Any) -> float | None:
    """None for no limit, and for anything that the client will refuse."""
    usable = isinstance(timeout, Real) and not isinstance(timeout, bool)
    return float(timeout) if usable and 0 <= float(timeout) < threading.TIMEOUT_MAX / 2 else None


def _loaded_call(call: Call) -> Call:
    return Call(**_loaded_query(call._asdict()))


def _loaded_query(query: Any) -> Any:
    """Reads lazy inputs now: a cursor or a Django query set belongs to the caller's thread, and blocks."""
    if not isinstance(query, Mapping):
        return _loaded(query)
    loaded = {key: _loaded(value) if key in ("ids", "texts") else value for key, value in query.items()}
    if isinstance(known := query.get("known"), Mapping):
        loaded["known"] = {name: _loaded(values) for name, values in known.items()}
    return loaded


def _loaded(values: Any) -> Any:
    in_hand = isinstance(values, Sequence | Mapping | Set) or hasattr(values, "__array__")
    return list(values) if isinstance(values, Iterable) and not in_hand else values
