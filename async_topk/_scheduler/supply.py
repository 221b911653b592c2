"""What one query's rows will cost: which come free, and what each endpoint may charge for the rest."""

import asyncio
import contextlib
import hashlib
import math
from typing import NamedTuple

import numpy as np

from async_topk._caches.base import cached_numbers
from async_topk._passages import Passages
from async_topk._scheduler.arguments import QueryArguments
from async_topk._scheduler.cache_keys import Namespaces
from async_topk._scheduler.endpoint.endpoint import Endpoint
from async_topk._scheduler.pace import Pace
from async_topk._scheduler.runtime import Runtime
from async_topk._scheduler.tokens import Quote
from async_topk._search.pricing import Prices, spendable
from async_topk._search.problem import Problem
from async_topk._search.search import Search
from async_topk._types import Bools, Floats, Id, Ints

# Counting the tokens of more characters than this would hold up the loop.
_TEXT_WORTH_A_THREAD = 2_000_000
_LOOK_UP_WAIT = 2.0
_KEYS_AT_ONCE = 4096


class FreeRows(NamedTuple):
    """These are the rows of one endpoint whose values are at hand. `values` has a place for every row."""

    have: Bools
    values: Floats
    cached: bool


class Supply:
    """The supply knows where each of one query's values will come from, and at what price.

    `free` is keyed by an endpoint's first column. `layout` has the prices that the search plans with.
    """

    def __init__(self, runtime: Runtime, arguments: QueryArguments) -> None:
        self.layout = arguments.layout
        self.quotes = runtime.flat_quotes
        self.free: dict[int, FreeRows] = {}
        self.warnings: list[str] = []
        self.namespaces: dict[Endpoint, Namespaces] = {}
        self.pace: Pace | None = None
        self._passages: Passages | None = None
        self._runtime = runtime
        self._arguments = arguments
        self._full_prices = self.layout.prices
        for column in arguments.known:
            if (group := self.layout.group_of[column])[0] == column:
                values = np.column_stack([arguments.known[member] for member in group])
                self.free[column] = FreeRows(np.ones(len(values), np.bool_), values, cached=False)
        if runtime.cache_keys is not None:
            for endpoint in self._unknown():
                with_texts = endpoint.uses_texts and arguments.texts is not None
                keys = runtime.cache_keys.namespaces(
                    endpoint.group, arguments.context, with_texts, self.warnings
                )
                self.namespaces |= {endpoint: keys} if keys else {}

    async def prepare(self, deadline: float) -> None:
        """Counts tokens and, under a budget that may bind, looks up the cache for every row."""
        runtime, arguments = self._runtime, self._arguments
        if not arguments.ids:
            return
        if metered := [e for e in runtime.metered_endpoints if e.column not in self.free]:
            long = sum(map(len, arguments.texts or ())) > _TEXT_WORTH_A_THREAD
            if long or any(endpoint.usage.counter for endpoint in metered):
                await runtime.in_thread(self._count_tokens, metered)
            else:
                self._count_tokens(metered)
        if (
            self.namespaces
            and arguments.budget < math.inf
            and self._most_cost() > spendable(arguments.budget)
        ):
            wait = min((deadline - runtime.loop.time()) / 2, _LOOK_UP_WAIT)
            # A fetch looks again, and reports a cache that fails.
            with contextlib.suppress(Exception):
                async with asyncio.timeout(wait):
                    for endpoint in self.namespaces:
                        await self._look_up(endpoint)
        if metered or any(rows.cached or not self.layout.known[c] for c, rows in self.free.items()):
            self._plan_prices()
        if deadline < math.inf:
            at_hand = [runtime.endpoint_of[column] for column, free in self.free.items() if free.have.all()]
            self.pace = Pace(
                runtime, deadline - runtime.ranking_seconds(arguments.timeout), arguments.timeout, at_hand
            )

    async def read_passages(self) -> None:
        arguments = self._arguments
        if arguments.texts:
            self._passages = await self._runtime.in_thread(Passages.of, arguments.question, arguments.texts)

    def problem(self) -> Problem:
        arguments = self._arguments
        return Problem(
            self.layout,
            len(arguments.ids),
            arguments.k,
            budget=arguments.budget,
            min_score=arguments.min_score,
            passages=self._passages,
            row_prices=self._row_prices() if self.is_uneven and arguments.texts else None,
            deadline=self.pace,
        )

    def full_cost(self) -> float:
        """What reading everything would cost with no cache, going by the usage reported so far."""
        if not self._arguments.ids:
            return 0.0
        return self.prices_without_cache().full_cost(len(self._arguments.ids))

    def prices_without_cache(self) -> Prices:
        return self._full_prices if self.layout is self._arguments.layout else self._expecting(cache=False)

    @property
    def is_uneven(self) -> bool:
        """Whether some rows of one endpoint cost more than others."""
        return any(free.cached for free in self.free.values()) or self.quotes is not self._runtime.flat_quotes

    def most_prices(self, column: int, rows: Ints) -> Floats:
        """The most that each row may cost in a request of its own."""
        endpoint = self._runtime.endpoint_of[column]
        prices = np.array([self.quotes[endpoint].price(row) for row in rows[:, None]], np.float64)
        free = self.free.get(endpoint.column)
        return np.where(free.have[rows], 0.0, prices) if free else prices

    def cache_ids(self, endpoint: Endpoint, rows: Ints) -> list[Id]:
        """A value that depends on a text is kept under that text's digest."""
        ids, texts = self._arguments.ids, self._arguments.texts
        if texts is None or not endpoint.uses_texts:
            return [ids[row] for row in rows.tolist()]
        digests = (hashlib.sha256(texts[row].encode("utf-8", "surrogatepass")) for row in rows.tolist())
        pairs = zip(digests, rows.tolist(), strict=True)
        return [
            digest.hexdigest()[:32] + (repr(ids[row]) if endpoint.traits.uses_ids else "")
            for digest, row in pairs
        ]

    def runs_for_free(self, search: Search) -> dict[int, int] | None:
        """Drives a search on the free rows alone. If it finishes, returns the cache hits by column."""
        layout, hits = search.layout, dict.fromkeys(self.free, 0)
        while not search.done:
            batch = search.next_batch(layout.batch_sizes * layout.concurrency)
            free = batch and self.free.get(first := layout.group_of[batch.column][0])
            if batch is None or not free or not free.have[batch.rows].all():
                return None
            search.tell(*batch, free.values[batch.rows])
            hits[first] += len(batch.rows) if free.cached else 0
        return hits

    def _row_prices(self) -> Floats:
        prices = np.tile(self._full_prices.per_row, (len(self._arguments.ids), 1))
        for endpoint, quote in self.quotes.items():
            group = list(endpoint.group)
            if quote.sizes is not None:
                prices[:, group] = self._full_prices.of_rows(endpoint.column, quote.expected_tokens())[
                    :, None
                ]
            if free := self.free.get(endpoint.column):
                prices[np.flatnonzero(free.have)[:, None], group] = 0.0
        return prices

    def _unknown(self) -> list[Endpoint]:
        return [endpoint for endpoint in self._runtime.endpoints if endpoint.column not in self.free]

    def _count_tokens(self, endpoints: list[Endpoint]) -> None:
        arguments, quotes = self._arguments, dict(self.quotes)
        for endpoint in endpoints:
            sizes = endpoint.usage.sizes(arguments.ids, arguments.texts, arguments.context)
            quotes[endpoint] = Quote(self._runtime.layout.prices, endpoint.column, endpoint.usage, sizes)
        self.quotes = quotes

    def _most_cost(self) -> float:
        """The most that reading everything may be charged, with no cache and no retry."""
        rows = np.arange(len(self._arguments.ids))
        quotes = [self.quotes[endpoint] for endpoint in self._unknown()]
        flat = [self._full_prices.cost(quote.column, len(rows)) for quote in quotes if quote.sizes is None]
        metered = [q.price(part) for q in quotes if q.sizes is not None for part in q.requests(rows)]
        return math.fsum(flat + metered)

    async def _look_up(self, endpoint: Endpoint) -> None:
        cache, count = self._runtime.cache, len(self._arguments.ids)
        assert cache is not None
        have, values = np.ones(count, np.bool_), np.empty((count, len(endpoint.group)))
        for start in range(0, count, _KEYS_AT_ONCE):
            rows = np.arange(start, min(start + _KEYS_AT_ONCE, count))
            ids = self.cache_ids(endpoint, rows)
            for place, namespace in enumerate(self.namespaces[endpoint]):
                categorical = endpoint.group[place] in self.layout.scorer.categories
                found = cached_numbers(await cache.get(namespace, ids), categorical=categorical)
                have[rows] &= [value is not None for value in found]
                values[rows, place] = np.array(found, np.float64)
            await asyncio.sleep(0)
        if have.any():
            self.free[endpoint.column] = FreeRows(have, values, cached=True)

    def _plan_prices(self) -> None:
        self.layout = self.layout.replacing(prices=self._expecting(cache=True))

    def _expecting(self, *, cache: bool) -> Prices:
        width = self.layout.width
        tokens, units, unpaid = np.zeros((width, 2)), np.ones(width), np.zeros(width)
        for endpoint, quote in self.quotes.items():
            group = list(endpoint.group)
            units[group] = endpoint.usage.expected[2]
            if quote.sizes is not None:
                tokens[group] = quote.expected_tokens().mean(axis=0)
            if (free := self.free.get(endpoint.column)) and (cache or not free.cached):
                unpaid[group] = free.have.mean()
        return self._full_prices.expecting(tokens, units, unpaid)
