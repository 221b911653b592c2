import asyncio
import contextvars
import copy
import gc
import inspect
import itertools
import pickle
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from async_topk import (
    ArgumentError,
    Attribute,
    BlockingClient,
    Cache,
    Client,
    Limits,
    MemoryCache,
    QueryError,
    SourceError,
    TopKError,
    top_k_blocking,
)
from async_topk.mock_server import Caps, MockServer
from async_topk.sources import HttpSource

REQUEST = contextvars.ContextVar("request")


async def own_value(ids, context):
    if context.get("fail"):
        raise SourceError("no")
    return [float(id) for id in ids]


ATTRIBUTES = [Attribute("a", 1, 1, own_value)]


class Stuck:
    """Never answers for ids from 100 up. It answers for the others once such a request is waiting."""

    def __init__(self):
        self.waiting, self.cancelled = threading.Event(), threading.Event()

    async def __call__(self, ids, context):
        if max(ids) >= 100:
            self.waiting.set()
            try:
                await asyncio.Event().wait()
            finally:
                self.cancelled.set()
        await asyncio.to_thread(self.waiting.wait, 20)
        return await own_value(ids, context)


@pytest.fixture(autouse=True)
def _no_thread_is_left():
    before = set(threading.enumerate())
    yield
    for thread in set(threading.enumerate()) - before:
        thread.join(20)
        assert not thread.is_alive()


@pytest.mark.parametrize("method", ["__init__", "top_k", "stream", "top_k_many"])
def test_it_takes_what_the_client_takes(method):
    def defaults(function):
        return {name: each.default for name, each in inspect.signature(function).parameters.items()}

    assert defaults(getattr(BlockingClient, method)) == defaults(getattr(Client, method))
    assert defaults(getattr(Client, method)).keys() - defaults(top_k_blocking).keys() <= {
        *("self", "queries", "concurrency"),
        "background_allowance",  # Its client closes with the answer, so nothing can be read afterwards.
    }


def test_calls_share_one_cache_and_one_bill():
    with BlockingClient(ATTRIBUTES, cache=MemoryCache()) as client:
        assert client.top_k(range(50), 2).ids == [49, 48]
        assert list(client.stream(range(60), 1))[-1].result.ids == [59]
        many = client.top_k_many([range(70), {"ids": range(80), "k": 2}], 1)
        assert [result.ids for result in many] == [[69], [79, 78]]
        assert client.bill.cost == 80
    assert client.bill.cost == 80
    with pytest.raises(TopKError, match="closed"):
        client.top_k(range(5))


async def test_sixteen_threads_keep_one_quota():
    caps = {"concurrency": 2, "requests_per_period": 12, "period": 0.1}
    async with MockServer(["a"], rows=40, latency=0.002, caps=Caps(**caps)) as server:
        source = HttpSource(server.url("a"))
        client = BlockingClient([Attribute("a", 1, 1, source, limits=Limits(batch_size=20, **caps))])
        with ThreadPoolExecutor(16) as threads:
            calls = [asyncio.wrap_future(threads.submit(client.top_k, range(40), 3)) for _ in range(16)]
            results = await asyncio.gather(*calls)
        client.close()
    assert [result.ids for result in results] == [(-server.values()[:, 0]).argsort()[:3].tolist()] * 16
    assert not server.bill.refusals
    assert client.bill.cost == server.bill.cost == 16 * 40


def test_errors_reach_the_caller_and_the_client_goes_on():
    with BlockingClient(ATTRIBUTES) as client:
        with pytest.raises(ArgumentError, match="timeout"):
            client.top_k(range(5), timeout="soon")
        with pytest.raises(ArgumentError, match="concurrency"):
            next(client.top_k_many([], concurrency=0))
        with pytest.raises(ArgumentError, match="queries"):
            client.top_k_many(None)
        with pytest.raises(QueryError) as caught:
            client.top_k(range(5), context={"fail": True})
        assert caught.value.result.cost == 5
        results = client.top_k_many(range(1 // left + 1) for left in (1, 0))
        assert next(results).ids == [1, 0]
        with pytest.raises(ZeroDivisionError):
            next(results)


def test_lazy_inputs_are_read_in_the_callers_thread():
    attributes = [*ATTRIBUTES, Attribute("free", -2, 0)]
    with closing(sqlite3.connect(":memory:")) as database, BlockingClient(attributes) as client:

        def numbers():
            # SQLite refuses a cursor in any thread but its own.
            return (number for (number,) in database.execute("VALUES (1), (2), (3)"))

        assert client.top_k(numbers(), known={"free": numbers()}).ids == [1, 2, 3]
        queries = ({"ids": numbers(), "k": k, "known": {"free": numbers()}} for k in numbers())
        assert [result.ids for result in client.top_k_many(queries)] == [[1], [1, 2], [1, 2, 3]]


def test_endless_queries_are_read_only_a_little_ahead():
    numbers = itertools.count()
    with BlockingClient(ATTRIBUTES) as client:
        with client.top_k_many(([number] for number in numbers), concurrency=2) as results:
            assert [result.ids for result in itertools.islice(results, 50)] == [[id] for id in range(50)]
        assert next(numbers) <= 60


def test_a_source_sees_the_callers_context_variables():
    async def source(ids, context):
        return [REQUEST.get()] * len(ids)

    def view(number):
        REQUEST.set(number)
        return client.top_k([1]).items[0].score

    with BlockingClient([Attribute("a", 1, 1, source)]) as client, ThreadPoolExecutor(4) as threads:
        assert list(threads.map(view, range(8))) == list(range(8))


def test_a_source_that_waits_for_its_own_client_fails_at_once():
    async def source(ids, context):
        assert client.bill.requests == 1
        return client.top_k(ids)

    with (
        BlockingClient([Attribute("a", 1, 1, source)]) as client,
        pytest.raises(QueryError, match="cannot wait"),
    ):
        client.top_k([1])


@pytest.mark.parametrize("method", ["stream", "top_k_many"])
def test_leaving_the_block_cancels_the_query(method):
    source = Stuck()
    first = range(200) if method == "stream" else [range(5), range(100, 200)]
    with BlockingClient([Attribute("a", 1, 1, source)]) as client:
        with getattr(client, method)(first) as steps:
            next(steps)
            assert source.waiting.wait(20)
        assert source.cancelled.wait(20)


def test_closing_answers_every_waiting_thread():
    source = Stuck()
    client = BlockingClient([Attribute("a", 1, 1, source)])
    with ThreadPoolExecutor(8) as threads:
        calls = [threads.submit(client.top_k, range(100, 110)) for _ in range(40)]
        assert source.waiting.wait(20)
        client.close()
        for call in calls:
            with pytest.raises(TopKError, match="closed"):
                call.result(20)


class SlowCache(Cache):
    """This cache takes its time."""

    outlives_process = False

    def __init__(self, refusals=0):
        self.refusals, self.may_close, self.closed = refusals, threading.Event(), threading.Event()

    async def open(self):
        self.refusals -= 1
        if self.refusals >= 0:
            raise TopKError("the store is down")

    async def close(self):
        await asyncio.to_thread(self.may_close.wait, 20)
        self.closed.set()

    async def get(self, namespace, ids):
        return [None] * len(ids)

    async def put(self, namespace, ids, values):
        pass


def test_a_failed_opening_is_tried_again_and_dropping_the_client_closes_it():
    cache = SlowCache(refusals=1)
    cache.may_close.set()
    client = BlockingClient(ATTRIBUTES, cache=cache)
    with pytest.raises(TopKError, match="store is down"):
        client.top_k([1])
    assert client.top_k([1]).ids == [1]
    del client
    # Until the first thread has ended, its error's traceback refers to the client.
    for _ in range(100):
        gc.collect()
        if cache.closed.wait(0.2):
            break
    assert cache.closed.is_set()


def test_a_timeout_does_not_wait_for_closing():
    cache = SlowCache()
    top_k_blocking(ATTRIBUTES, range(5), cache=cache, timeout=0.2)
    assert not cache.closed.is_set()
    cache.may_close.set()


@pytest.mark.parametrize("duplicate", [lambda client: pickle.loads(pickle.dumps(client)), copy.copy])
def test_a_copy_is_a_client_of_its_own(duplicate):
    with BlockingClient(ATTRIBUTES) as client:
        client.top_k(range(5))
        with duplicate(client) as other:
            assert other.top_k(range(3), 1).ids == [2]
        assert (client.bill.cost, other.bill.cost) == (5, 3)


async def run_program(text, *arguments):
    program = await asyncio.create_subprocess_exec(
        *(sys.executable, "-W", "error::ResourceWarning", "-W", "ignore::DeprecationWarning", "-c", text),
        *map(str, arguments),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    )
    try:
        printed, errors = await asyncio.wait_for(program.communicate(), 120)
    except TimeoutError:
        program.kill()
        raise
    assert (program.returncode, errors) == (0, b""), errors.decode()
    return printed.decode().split("\n")[:-1]


INTERRUPTED = """
import asyncio, os, signal, threading
from async_topk import Attribute, BlockingClient

signal.signal(signal.SIGINT, signal.default_int_handler)
cancelled = threading.Semaphore(0)

async def source(ids, context):
    if context:
        try:
            await asyncio.sleep(0.2)
            os.kill(os.getpid(), signal.SIGINT)
            await asyncio.Event().wait()
        finally:
            cancelled.release()
    return ids

client = BlockingClient([Attribute("a", 1, 1, source)])
for method, first in ((client.top_k, [1]), (client.stream, [1]), (client.top_k_many, [[1]])):
    try:
        list(method(first, context={"interrupt": True}))
    except KeyboardInterrupt:
        print(cancelled.acquire(timeout=20), client.top_k([1, 2]).ids)
"""


@pytest.mark.slow
async def test_ctrl_c_cancels_the_query_and_leaves_the_client_usable():
    assert await run_program(INTERRUPTED) == ["True [2, 1]"] * 3


SERVICE = """
import os, sys
from async_topk import Attribute, BlockingClient, Limits, RetryPolicy, SQLiteCache
from async_topk.sources import HttpSource

url, path = sys.argv[1:]
limits, retry = Limits(batch_size=10, concurrency=1, requests_per_period=1000), RetryPolicy(attempts=1)
attributes = [Attribute("a", 1, 1, HttpSource(url), limits=limits, retry=retry)]
client = BlockingClient(attributes, cache=SQLiteCache(path))
"""
FORKING = """
client.top_k(range(10))
for child in (1, 2):
    if not (pid := os.fork()):
        result = client.top_k(range(10 + 10 * child))
        print(result.cost, client.bill.cost, result.warnings)
        sys.exit()
    assert os.waitpid(pid, 0)[1] == 0
result = client.top_k(range(40))
print(result.cost, client.bill.cost, result.warnings)
"""
GREENLETS = """
import asyncio, gevent
jobs = [gevent.spawn(client.top_k, range(start, start + 10), 1) for start in range(0, 80, 10)]
ticks = 0
while not all(job.ready() for job in jobs):
    gevent.sleep(0.001)
    ticks += 1
print([job.get().ids[0] for job in jobs], ticks > 8)
costs = [result.cost for result in client.top_k_many([range(80), range(90)])]
print(costs, asyncio.run(asyncio.sleep(0, "free")))
with gevent.Timeout(0.01, False):
    client.top_k(range(100, 1000))
gevent.sleep(0.3)
print(client.bill.cost < 300)
"""


@pytest.mark.slow
async def test_a_forked_child_works_and_exits_without_harming_its_parent(tmp_path):
    async with MockServer(["a"], rows=40) as server:
        printed = await run_program(SERVICE + FORKING, server.url("a"), tmp_path / "cache")
    assert printed == ["10.0 10.0 ()", "10.0 10.0 ()", "10.0 20.0 ()"]
    assert server.bill.cost == 40
    # SQLite removes its log when the last connection is closed, as it was at exit.
    assert [path.name for path in tmp_path.iterdir()] == ["cache"]


@pytest.mark.frameworks
async def test_greenlets_share_the_client_and_go_on_while_they_wait(tmp_path):
    patch = "from gevent import monkey; monkey.patch_all()"
    async with MockServer(["a"], rows=1000, latency=0.02) as server:
        printed = await run_program(patch + SERVICE + GREENLETS, server.url("a"), tmp_path / "cache")
    best = [start + int(server.values()[start : start + 10].argmax()) for start in range(0, 80, 10)]
    assert printed == [f"{best} True", "[0.0, 10.0] free", "True"]


WITH_THREADS = """
from gevent import monkey; monkey.patch_all()
import asyncio, sys, time
from async_topk import Attribute, BlockingClient, SQLiteCache
from async_topk.sources import FunctionSource

async def in_default_executor(ids, context):
    return await asyncio.to_thread(list, ids)

sources = {"a": FunctionSource(lambda ids: ids), "b": in_default_executor}
attributes = [Attribute(name, source=source, version="1") for name, source in sources.items()]
client = BlockingClient(attributes, score=lambda rows: rows.sum(axis=1), cache=SQLiteCache(sys.argv[1]))
print(client.top_k(range(5), 1).ids)
time.sleep(0.3)
"""


@pytest.mark.frameworks
@pytest.mark.parametrize("ending", ["", "client.close()"], ids=["left open", "closed"])
async def test_a_gevent_program_exits_though_its_client_has_used_threads(ending, tmp_path):
    assert await run_program(WITH_THREADS + ending, tmp_path / "cache") == ["[4]"]
    assert [path.name for path in tmp_path.iterdir()] == ["cache"]
