"""Runs one schedule over real HTTP and notes all that happened."""

import asyncio
from contextlib import aclosing
from dataclasses import dataclass, field
from random import Random

from async_topk import Client, Exhaustive, MemoryCache, QueryError, TopKError
from async_topk._caches.base import Cache
from async_topk.mock_server import MockServer
from tests.faults.schedules import Plan

# Far beyond any sum of stalls, backoffs and rate windows that a schedule can draw.
HANG_SECONDS = 100_000
RECOVERY_SECONDS = 200


class RemoteCache(Cache):
    """Takes time and fails, as one on a disk or a network does, but on the loop's clock."""

    outlives_process = False

    def __init__(self, seed, *, failing, seconds=0.02):
        self._cells = {}
        self._random = Random(seed)
        self._seconds = seconds
        self._failing = failing

    async def get(self, namespace, ids):
        await self._travel()
        return [self._cells.get((namespace, id)) for id in ids]

    async def put(self, namespace, ids, values):
        await self._travel()
        self._cells.update({(namespace, id): value for id, value in zip(ids, values, strict=True)})

    async def _travel(self):
        await asyncio.sleep(self._random.random() * self._seconds)
        if self._random.random() < self._failing:
            raise ConnectionError("the cache is away")


@dataclass
class Outcome:
    """`ending` is "returned", "raised", "cancelled" or "closed". Times count from the server's start."""

    plan: Plan
    number: int | None = None
    ending: str | None = None
    result: object = None
    snapshots: list = field(default_factory=list)
    started: float = 0.0
    ended: float = 0.0


class Run:
    """One playing of a schedule, with all that the checks look at afterwards."""

    def __init__(self, schedule):
        self.schedule = schedule
        self.events = []
        self.outcomes = [Outcome(plan) for plan in schedule.plans]
        self.recovery = None
        self.tasks_after_queries = self.tasks_after_close = self.free_slots = None
        self.seconds_to_close = self.connections_after_close = None
        self.client_bill = self.server_bill = None
        self._strategies = {
            name: schedule.strategy(name) for name in {plan.strategy for plan in schedule.plans}
        }
        self._queries_started = 0

    async def play(self):
        schedule = self.schedule
        tables = {plan.name: schedule.tables[plan.table] for plan in schedule.plans}
        server = MockServer(
            schedule.attributes,
            tables | {"recovery": schedule.tables[0]},
            ids=schedule.ids,
            log_size=10**6,
            **schedule.server_options,
        )
        tasks_before = asyncio.all_tasks()
        async with asyncio.timeout(HANG_SECONDS), server:
            self._origin = asyncio.get_running_loop().time()
            client = Client(
                server.attributes, cache=self._cache(), audit=schedule.audit, on_event=self.events.append
            )
            async with client:
                queries = asyncio.gather(*(self._supervise(client, outcome) for outcome in self.outcomes))
                await asyncio.wait([queries], timeout=schedule.close_after)
                if schedule.close_after is None:
                    queries.result()
                    await asyncio.sleep(0.1)
                    self.tasks_after_queries = _client_tasks() - tasks_before
                    await self._recover(client, server)
                await _let_pass(schedule.close_turns)
                closing = self._now()
            self.seconds_to_close = self._now() - closing
            await queries
            await asyncio.sleep(0.001)
            self.connections_after_close = server.open_connections
            self.tasks_after_close = asyncio.all_tasks() - tasks_before
        self.client_bill, self.server_bill = client.bill, server.bill
        return self

    def _now(self):
        return asyncio.get_running_loop().time() - self._origin

    def _cache(self):
        kind = self.schedule.cache
        if kind == "memory":
            return MemoryCache()
        return kind and RemoteCache(self.schedule.seed, failing=0.2 if kind == "flaky" else 0)

    async def _supervise(self, client, outcome):
        plan = outcome.plan
        await asyncio.sleep(plan.start)
        outcome.started = self._now()
        query = asyncio.create_task(self._query(client, outcome))
        await asyncio.wait([query], timeout=plan.cancel_after)
        if not query.done():
            for turns in plan.cancel_turns:
                await _let_pass(turns)
                query.cancel()
        await asyncio.wait([query])
        try:
            outcome.ending, outcome.result = "returned", query.result()
        except QueryError as error:
            outcome.ending, outcome.result = "raised", error.result
        except asyncio.CancelledError:
            assert query.cancelling()
            outcome.ending = "cancelled"
        except TopKError as error:
            if self.schedule.close_after is None or "client" not in str(error):
                raise
            outcome.ending = "closed"
            if "not open" in str(error):
                outcome.number = None
        outcome.ended = self._now()

    async def _query(self, client, outcome):
        plan = outcome.plan
        self._queries_started += 1
        outcome.number = self._queries_started
        options = {
            "strategy": self._strategies[plan.strategy],
            "context": {"query": plan.name, "table": plan.table},
            "budget": plan.budget,
            "timeout": plan.timeout,
            "on_error": plan.on_error,
        }
        if not plan.streamed:
            return await client.top_k(plan.ids, plan.k, **options)
        async with aclosing(client.stream(plan.ids, plan.k, **options)) as stream:
            async for progress in stream:
                outcome.snapshots.append(progress)
        return outcome.snapshots[-1].result

    async def _recover(self, client, server):
        """A lost slot or a circuit that stays open shows only in a later query."""
        server.set_faults(None)
        await asyncio.sleep(RECOVERY_SECONDS)
        context = {"query": "recovery", "table": "never cached"}
        self.recovery = await client.top_k(
            self.schedule.ids[:1], 1, strategy=Exhaustive(), context=context, on_error="degrade"
        )
        pools = client._runtime.dispatcher.pools
        self.free_slots = sum(pool.free for pool in pools)


async def _let_pass(turns):
    for _ in range(turns):
        await asyncio.sleep(0)


def _client_tasks():
    # The server keeps one task for each pooled connection.
    return {task for task in asyncio.all_tasks() if task.get_coro().__qualname__ != "RequestHandler.start"}
