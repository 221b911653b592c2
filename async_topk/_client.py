"""The client: long-lived, and shared by concurrent queries."""

import asyncio
import contextlib
import math
import os
import weakref
from collections.abc import AsyncGenerator, AsyncIterable, Callable, Coroutine, Iterable, Mapping
from dataclasses import replace
from typing import Any, Literal, Self

from async_topk._attribute import Attribute, checked_attributes
from async_topk._caches.base import Cache
from async_topk._checks import real_number, whole_number
from async_topk._errors import ArgumentError, TopKError
from async_topk._events import Event, Reporter
from async_topk._history import check_recordable
from async_topk._result import Bill, Progress, Result
from async_topk._scheduler.arguments import ArgumentReader, Call, QueryArguments, checked_ids
from async_topk._scheduler.audit import Auditor
from async_topk._scheduler.background import Background
from async_topk._scheduler.cache_keys import CacheKeys
from async_topk._scheduler.ledger import Ledger
from async_topk._scheduler.many import Stream, in_order
from async_topk._scheduler.outcome import Concluder, progress_of
from async_topk._scheduler.query import Query
from async_topk._scheduler.runtime import Runtime
from async_topk._scheduler.supply import Supply
from async_topk._scheduler.telemetry import instruments
from async_topk._scheduler.tuner import Choice, Setup, Tuner
from async_topk._search.layout import Layout
from async_topk._search.problem import Problem
from async_topk._search.strategy import Strategy
from async_topk._strategies.exhaustive import Exhaustive
from async_topk._types import Context, Id, Known, Texts

QueryInput = Iterable[Id] | Mapping[str, Any]


class Client:
    """Finds the top k candidates. Open it once, with `async with`, and share it among all your queries.

    Args:
        attributes: The values that candidates are scored by.
        score: A LightGBM, XGBoost or scikit-learn model, or a function from a matrix to scores. The matrix
            has a row for each candidate and a column for each attribute. Without it, the score is the
            attributes' weighted sum.
        cache: Where bought values are kept, so that none is bought twice.
        record: A history file. Queries that were to be read in full, and were, are appended to it.
        audit: The share of queries to read in full, to measure the recall that strategies reach.
        background_allowance: With this, no caller waits for an audit or for learning. The answer goes out,
            and the rest is read afterwards, on the client's bill. That may cost at most this share of what
            reading every query in full would.
        on_event: A plain function that is called with an `Event` for each request, retry and stop.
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
        for attribute in self._attributes:
            attribute._read_traits_anew()
        self._layout = Layout(self._attributes, score)
        if record is not None:
            # History holds every attribute, so that it serves the next model too.
            self._layout.in_full = self._layout.groups
        self._reader = ArgumentReader(self._attributes, self._layout)
        self._cache_keys = None if cache is None else CacheKeys(cache, self._attributes)
        self._setup = Setup(self._attributes, score)
        self._record = record
        self._auditor = Auditor(self._setup, real_number("audit", audit, minimum=0, maximum=1))
        self._concluder = Concluder(self._setup, self._auditor, record)
        self._allowance = background_allowance
        if background_allowance is not None:
            self._allowance = real_number("background_allowance", background_allowance, minimum=0, maximum=1)
        self._tuners: weakref.WeakSet[Tuner] = weakref.WeakSet()
        self._reporter = Reporter(on_event)
        self._ledger = Ledger(self._layout)
        self._runtime: Runtime | None = None
        instruments()  # The import would otherwise slow the first query.

    async def __aenter__(self) -> Self:
        if self._runtime is not None:
            raise TopKError("the client is already open")
        if self._record is not None:
            check_recordable(self._record, self._layout.names)
        runtime = Runtime(self._attributes, self._layout, self._cache_keys, self._ledger, self._reporter)
        await runtime.open()
        self._runtime = runtime
        if self._allowance is not None:
            self._concluder.background = Background(runtime, self._allowance, self._concluder.learn_from)
        return self

    async def __aexit__(self, *exception: object) -> None:
        runtime, self._runtime = self._runtime, None
        if runtime is None:
            return
        try:
            runtime.abort_queries(but_background=True)
            if self._concluder.background is not None:
                await self._concluder.background.close()
        finally:
            await runtime.close()
        for tuner in list(self._tuners):
            await tuner._close(self._setup)

    async def wait(self) -> None:
        """Waits for the audits and the learning that `background_allowance` has put off so far.

        Closing the client drops those that have not been read, so a batch job calls this first.
        """
        if self._concluder.background is not None:
            await self._concluder.background.wait()

    @property
    def bill(self) -> Bill:
        """The bill of every query so far: running, failed and cancelled ones too."""
        return self._ledger.bill()

    async def top_k(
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
        """Finds the k candidates with the highest scores.

        Args:
            ids: The candidates, as unique strings or integers.
            k: How many to return. With fewer candidates than that, all are returned, ranked.
            strategy: How to save money. Without one, the answer is exact.
            context: A dict that every source is handed, such as the user's question.
            known: The values that you already have, by attribute name. Each entry is a sequence in the
                order of `ids`, or a mapping by id. NaN stands for a missing value.
            texts: Each candidate's text, in the same two forms. Only sources that use texts get them.
            weights: Weights for this query alone, by attribute name. The others keep their own.
            min_score: The least score that a winner must have. Fewer than k may then come back, or none.
            budget: The most that the query may cost. If it runs out, the best answer so far comes back.
            timeout: The most seconds that the query may take. Then the best answer so far comes back.
            on_error: Whether a source that fails for good raises `QueryError`, or flags the result.
            name: What the query is called in a recorded history.

        Raises:
            ArgumentError: An argument is not usable. Nothing was spent.
            QueryError: A source or the model failed. Its `result` holds the bill.
        """
        call = Call(
            ids, k, strategy, context, known, texts, weights, min_score, budget, timeout, on_error, name
        )
        return await self._top_k(call)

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
    ) -> Stream[Progress]:
        """Runs `top_k` and yields snapshots of it. The last one has the `result`.

        Use it as `async with client.stream(...) as snapshots`, so that leaving cancels the query. The
        query does not wait for a slow reader, who gets fewer snapshots.
        """
        call = Call(
            ids, k, strategy, context, known, texts, weights, min_score, budget, timeout, on_error, name
        )
        return self._stream(call)

    def top_k_many(
        self,
        queries: Iterable[QueryInput] | AsyncIterable[QueryInput],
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
    ) -> Stream[Result]:
        """Runs `concurrency` queries at a time and yields their results in the order given.

        Each query is a list of ids, or a dict of `top_k` arguments that override those given here. It is
        copied as it is drawn. `queries` is read at most four times `concurrency` ahead of the results, so
        it may be endless. An error is raised in its turn and ends the run. With `async with`, leaving
        cancels the queries that are under way.
        """
        call = Call(
            (), k, strategy, context, known, texts, weights, min_score, budget, timeout, on_error, name
        )
        return self._top_k_many(call, concurrency, queries)

    def _top_k(self, call: Call, linger: float = 0.0) -> Coroutine[Any, Any, Result]:
        """Copies the arguments at once, before the caller can change them."""
        return self._run(self._reader.read(call), linger)

    def _stream(self, call: Call) -> Stream[Progress]:
        return Stream(self._snapshots(call))

    def _top_k_many(
        self, call: Call, concurrency: int, queries: Iterable[QueryInput] | AsyncIterable[QueryInput]
    ) -> Stream[Result]:
        def run(query: QueryInput) -> Coroutine[Any, Any, Result]:
            return self._top_k(call.overridden_by(query))

        return Stream(in_order(run, queries, whole_number("concurrency", concurrency)))

    async def _run(self, arguments: QueryArguments, linger: float) -> Result:
        return await self._concluder.result_of(await self._start(arguments), linger)

    async def _snapshots(self, call: Call) -> AsyncGenerator[Progress, None]:
        query = await self._start(self._reader.read(call))
        try:
            while await query.news():
                if progress := await progress_of(query):
                    yield progress
        except BaseException:
            query.abort(asyncio.CancelledError())
            await self._concluder.abandon(query)
            raise
        if last := await progress_of(query, await self._concluder.result_of(query)):
            yield last

    async def _start(self, arguments: QueryArguments) -> Query:
        runtime = self._open_runtime()
        started, number = runtime.loop.time(), next(runtime.query_numbers)
        try:
            prepared = await self._prepared(runtime, arguments, started)
            query = Query(runtime, number, started, *prepared, audits_later=self._allowance is not None)
            query.start()
        except (asyncio.CancelledError, TopKError) as error:
            if not isinstance(error, ArgumentError):
                outcome = "error" if isinstance(error, TopKError) else "cancelled"
                self._reporter.emit("stop", number, ids=len(arguments.ids), outcome=outcome)
            raise
        return query

    async def _prepared(
        self, runtime: Runtime, arguments: QueryArguments, started: float
    ) -> tuple[QueryArguments, Supply, Choice]:
        if (ids := await checked_ids(arguments.ids)) is not arguments.ids:
            arguments = replace(arguments, ids=ids)
        supply = Supply(runtime, arguments)
        await supply.prepare(started + arguments.timeout)
        if isinstance(arguments.strategy, Tuner):
            self._tuners.add(arguments.strategy)
            supply.layout = supply.layout.replacing(in_full=self._layout.groups)
            choice = await self._tuned(arguments.strategy, supply.problem(), started + arguments.timeout / 2)
        else:
            choice = Choice(arguments.strategy)
        if self._auditor.selects(choice.strategy):
            choice = replace(choice, audit=True)
        is_kept = self._record is not None or isinstance(arguments.strategy, Tuner)
        in_full = choice.audit or isinstance(choice.strategy, Exhaustive)
        if choice.strategy._reads_passages() or (is_kept and in_full):
            await supply.read_passages()
        if self._runtime is not runtime:
            raise TopKError("the client was closed while the query ran; see client.bill")
        return arguments, supply, choice

    async def _tuned(self, tuner: Tuner, problem: Problem, latest: float) -> Choice:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout_at(None if latest == math.inf else latest):
                if problem.rows:
                    return await tuner._choose(self._setup, problem)
        return Choice(Exhaustive())

    def _open_runtime(self) -> Runtime:
        if self._runtime is None:
            raise TopKError("the client is not open: use `async with Client(attributes) as client`")
        if self._runtime.loop is not asyncio.get_running_loop():
            raise TopKError(
                "the client was opened on another event loop, and works only there; "
                "from other threads, use a BlockingClient, or open a Client on each loop"
            )
        return self._runtime
