"""One source, with the state that all of a client's queries share about it."""

import asyncio
import inspect
import itertools
import secrets
from collections.abc import Sequence
from types import CoroutineType
from typing import Any

import numpy as np

from async_topk._attribute import Attribute, Field, callable_of, shared_setting
from async_topk._categories import categorical_fields
from async_topk._errors import SourceError, TransientError
from async_topk._limits import RetryPolicy
from async_topk._replies import checked_reply
from async_topk._scheduler.endpoint.breaker import CircuitBreaker, RetryBudget
from async_topk._scheduler.endpoint.round_trips import RoundTrips
from async_topk._scheduler.endpoint.slots import Dispatcher
from async_topk._scheduler.endpoint.timing import LatencyModel, Timeouts
from async_topk._scheduler.tokens import UsageModel
from async_topk._search.layout import Layout
from async_topk._source import (
    Attempt,
    PartialReply,
    Resources,
    as_source_error,
    check_order,
    current_attempt,
)
from async_topk._types import Floats, Id, Ints

_RETRY_RESERVE = 20
_HEDGE_RATIO = 0.1
_HEDGE_RESERVE = 5
# A size refusal may have been about one huge text, so a lowered cap is tried higher again.
_ANSWERS_BEFORE_GROWING = 100
# Under this many seconds, a reply's time mostly shows its place in the client's own queue.
_SHORTEST_TELLING_REPLY = 0.02


class Endpoint:
    """An endpoint calls one source, and keeps what the client has learned of its health and speed."""

    def __init__(
        self,
        attributes: Sequence[Attribute],
        group: tuple[int, ...],
        layout: Layout,
        dispatcher: Dispatcher,
        resources: Resources,
        latency_by_price: LatencyModel,
    ) -> None:
        members = [attributes[column] for column in group]
        self._loop = asyncio.get_running_loop()
        self.clock = self._loop.time
        self.group = group
        self.column = group[0]
        self.name = "+".join(member.name for member in members)
        self.policy: RetryPolicy = shared_setting(members, "retry") or RetryPolicy()
        self.slots = dispatcher.pool_for(shared_setting(members, "limits"), self.column)
        limits = self.slots.limits
        self.breaker = CircuitBreaker(self.policy, self.patience, limits.concurrency)
        self.latency = LatencyModel()
        self.round_trips = RoundTrips()
        self._latency_by_price, self._price = latency_by_price, float(layout.prices.per_row[self.column])
        self.timeouts = Timeouts(self.policy.timeout)
        # Every slot may fail at once before any has earned a retry.
        self.retries = RetryBudget(self.policy.retry_ratio, _RETRY_RESERVE + limits.concurrency)
        self.hedges = RetryBudget(_HEDGE_RATIO, _HEDGE_RESERVE)
        self.batch_size = self.accepted_size = int(layout.batch_sizes[self.column])
        self.bounds = [(column, *bounds) for column in group if (bounds := attributes[column].bounds)]

        self._source: Any = callable_of(members[0])
        self.usage = UsageModel(members)
        self.traits = members[0]._traits
        self.uses_texts = self.traits.texts != "none"
        self._fields = [m.source.name for m in members if isinstance(m.source, Field)] or None
        names: Sequence[str | None] = self._fields or (None,)
        self._categories = {
            name: layout.scorer.categories[column]
            for name, column in zip(names, group, strict=True)
            if column in layout.scorer.categories
        }
        self._requests_are_free = (
            not layout.prices.per_request[self.column] and not limits.requests_per_period
        )
        self.resources = resources
        self._key_prefix = secrets.token_hex(12)
        self._key_numbers = itertools.count()
        self._answers_since_refusal = 0
        self._largest_answered = 0

    def new_key(self) -> str:
        return f"{self._key_prefix}-{next(self._key_numbers)}"

    def pieces(self, ids: int, requests: int, spare_slots: int) -> int:
        """How many requests to send: the fewest, unless time grows with ids and more cost nothing."""
        # Requests that were cut by their tokens cannot be cut anew by count.
        if (
            not spare_slots
            or not self._requests_are_free
            or self.traits.listwise
            or self.usage.splits_by_size
        ):
            return requests
        if self.latency.varied:
            useful = self.latency.useful_pieces(ids)
        elif (self._latency_by_price.typical(ids * self._price / requests) or 0) > _SHORTEST_TELLING_REPLY:
            # Until it has shown its own way, it is taken to be as slow for its price as the others.
            useful = self._latency_by_price.useful_pieces(ids * self._price)
        else:
            return requests
        return max(min(useful, ids, requests + spare_slots), requests)

    def spread(self, requests: list[Ints], spare_slots: int) -> list[Ints]:
        count = sum(map(len, requests))
        parts = self.pieces(count, len(requests), spare_slots)
        if parts == len(requests):
            return requests
        rows = requests[0] if len(requests) == 1 else np.concatenate(requests)
        return [rows[count * part // parts : count * (part + 1) // parts] for part in range(parts)]

    def refused_size(self, ids: int) -> None:
        """Learns the service's cap, unless the refusal must have been about what the ids stand for."""
        if ids == 1:
            self.accepted_size = self.batch_size
        elif ids > self._largest_answered:
            self.accepted_size = min(self.accepted_size, max(self._largest_answered, (ids + 1) // 2))
            self._answers_since_refusal = 0

    def hedge_delay(self, ids: int) -> float | None:
        after = self.policy.hedge_after
        return self.latency.overdue(ids) if after == "auto" else after

    def patience(self) -> float:
        """How long a request that nobody depends on is worth waiting for."""
        typical = self.latency.typical(self.batch_size)
        return 1.0 if typical is None else 4 * typical + 0.05

    def answered(self, ids: int, seconds: float) -> None:
        # A few requests of each endpoint show how time goes with price, and more would only cost time.
        if self._price and not self.latency.varied and self._answers_since_refusal < _ANSWERS_BEFORE_GROWING:
            self._latency_by_price.observe(ids * self._price, seconds)
        self.latency.observe(ids, seconds)
        if ids > self._largest_answered:
            self._largest_answered = ids
        self._answers_since_refusal += 1
        if self._answers_since_refusal % _ANSWERS_BEFORE_GROWING == 0:
            self.accepted_size = min(self.batch_size, 2 * self.accepted_size)

    async def call(
        self, ids: list[Id], texts: list[str] | None, context: dict[str, Any], attempt: Attempt
    ) -> Floats:
        """One attempt. It ends with checked values, a SourceError or its own cancellation."""
        current_attempt.set(attempt)
        if self._categories or categorical_fields.get():
            categorical_fields.set(self._categories)
        given, task = ids.copy(), asyncio.current_task(self._loop)
        assert task is not None
        error: BaseException | None = None
        self.timeouts.watch(task)
        try:
            source, context = self._source, context.copy()
            pending = source(given, context) if texts is None else source(given, context, texts=texts)
            if type(pending) is not CoroutineType and not inspect.isawaitable(pending):
                raise SourceError("the source is not async; wrap a blocking one in FunctionSource")
            reply = await pending
        except (Exception, asyncio.CancelledError) as raised:
            error = raised
        finally:
            late = self.timeouts.release(task)
        # Raised out here, a fault does not drag along an exception that may hold a credential.
        if error is not None:
            if isinstance(error, asyncio.CancelledError) and task.cancelling():
                raise error
            if late:
                raise TransientError(f"no reply within {self.policy.timeout} s")
            if isinstance(error, PartialReply):
                error.values = checked_reply(error.reply, ids, self._fields, self._categories)
            raise as_source_error(error, self.policy.retry_on)
        check_order(given, ids, "source")
        return checked_reply(reply, ids, self._fields, self._categories)
