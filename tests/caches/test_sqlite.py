import asyncio
import pickle
import shutil
import sqlite3
import sys
import time
from contextlib import closing
from pathlib import Path

import pytest

from async_topk import ArgumentError, Attribute, Client, FormatError, SQLiteCache, TopKError
from async_topk.mock_server import MockServer
from tests.caches.contract import (
    check_categories_stay_text,
    check_holds_the_awkward_cells,
    check_nothing_is_bought_twice,
    check_round_trip,
    opened,
)

VERSION_1 = Path(__file__).with_name("v1.sqlite")

JOB = """
import sys
from async_topk import Attribute, Limits, SQLiteCache, top_k_blocking
from async_topk.sources import HttpSource

url, path = sys.argv[1:]
attributes = [Attribute("a", 1, 1, HttpSource(url), limits=Limits(batch_size=10, concurrency=2))]
print(top_k_blocking(attributes, range(600), k=3, cache=SQLiteCache(path)).ids)
"""

WRITER = """
import asyncio, sys
from async_topk import SQLiteCache

async def main(folder, name):
    for number in range(10):
        cache = SQLiteCache(f"{folder}/{number}.sqlite")
        await cache.open()
        for id in range(20):
            await cache.put(name, [id], [float(id)])
        await cache.close()

print(flush=True)
input()
asyncio.run(main(*sys.argv[1:]))
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cells ?#%.sqlite"


def run_sql(path, script):
    with closing(sqlite3.connect(path)) as database:
        database.executescript(script)


async def python(script, *arguments):
    pipe = asyncio.subprocess.PIPE
    return await asyncio.create_subprocess_exec(
        sys.executable, "-c", script, *arguments, stdin=pipe, stdout=pipe
    )


@pytest.mark.parametrize(
    "check", [check_round_trip, check_categories_stay_text, check_nothing_is_bought_twice]
)
async def test_contract(check, path):
    await check(pickle.loads(pickle.dumps(SQLiteCache(path))))


async def test_opens_version_1(path):
    shutil.copy(VERSION_1, path)
    async with opened(SQLiteCache(path)) as cache:
        await check_holds_the_awkward_cells(cache)


async def test_the_readers_ttl_decides(path, monkeypatch):
    async with opened(SQLiteCache(path, ttl=100)) as lax, opened(SQLiteCache(path, ttl=10)) as strict:
        await lax.put("n", [1], [1.0])
        later = time.time() + 50
        monkeypatch.setattr(time, "time", lambda: later)
        assert (await lax.get("n", [1]), await strict.get("n", [1])) == ([1], [None])


async def test_the_oldest_go(path):
    async with opened(SQLiteCache(path, max_cells=3)) as cache:
        await cache.put("n", [1, 2, 3], [1.0, 2.0, 3.0])
        await cache.put("n", [4, 5], [4.0, 5.0])
        assert await cache.get("n", [1, 2, 3, 4, 5]) == [None, None, 3, 4, 5]


async def test_a_locked_file_leaves_the_loop_free_and_a_cancelled_write_lands(path):
    async with opened(SQLiteCache(path)) as cache:
        with closing(sqlite3.connect(path, isolation_level=None)) as other:
            other.execute("BEGIN IMMEDIATE")
            writes = [asyncio.create_task(cache.put("n", [id], [1.0])) for id in (1, 2)]
            await asyncio.sleep(0.02)
            assert all([write.cancel() for write in writes])  # noqa: C419
            await asyncio.wait(writes)
        assert await cache.get("n", [1, 2]) == [1, 1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: run_sql(path, "CREATE TABLE cells (x)"), "another program's"),
        (lambda path: run_sql(path, "PRAGMA journal_mode = WAL; CREATE TABLE t (x)"), "another program's"),
        (lambda path: run_sql(shutil.copy(VERSION_1, path), "PRAGMA user_version = 2"), "newer release"),
        (lambda path: path.write_text("query,id\n" * 200), "not a cache"),
        (lambda path: path.write_text("\n"), "not a cache"),
        (lambda path: path.write_bytes(VERSION_1.read_bytes()[:5000]), "damaged"),
    ],
)
async def test_refuses_other_files_and_leaves_them_alone(make, message, path):
    async def source(ids, context):
        raise AssertionError("no money may be spent")

    make(path)
    before = path.read_bytes()
    with pytest.raises(FormatError, match=message):
        async with Client([Attribute("a", 1, 1, source, version="1")], cache=SQLiteCache(path)):
            pass
    assert path.read_bytes() == before
    assert list(path.parent.iterdir()) == [path]


async def test_bad_paths_are_named(path):
    with pytest.raises(ArgumentError, match="MemoryCache"):
        SQLiteCache(":memory:")
    with pytest.raises(ArgumentError, match=r"cannot open .*nowhere"):
        await SQLiteCache(path.parent / "nowhere" / "cells").open()


@pytest.mark.slow
async def test_processes_create_and_fill_one_file_at_once(tmp_path):
    writers = {name: await python(WRITER, str(tmp_path), name) for name in "abc"}
    for writer in writers.values():
        await writer.stdout.readline()
    await asyncio.gather(*(writer.communicate(b"\n") for writer in writers.values()))
    for number in range(10):
        async with opened(SQLiteCache(tmp_path / f"{number}.sqlite")) as cache:
            assert [await cache.get(name, range(20)) for name in writers] == [list(range(20))] * 3


@pytest.mark.slow
async def test_a_killed_job_pays_again_only_for_what_was_in_flight(path):
    async with MockServer(["a"], rows=600, latency=0.02) as server:
        job = await python(JOB, server.url("a"), str(path))
        while server.bill.cells < 300 and job.returncode is None:  # noqa: ASYNC110
            await asyncio.sleep(0.002)
        job.kill()
        await job.communicate()
        assert 300 <= server.bill.cells < 600
        printed, _ = await (await python(JOB, server.url("a"), str(path))).communicate()
    assert printed.decode().strip() == str((-server.values()[:, 0]).argsort()[:3].tolist())
    assert 600 <= server.bill.cells <= 600 + 2 * 10


async def own_value(ids, context):
    return [float(id) for id in ids]


def stored(path):
    with closing(sqlite3.connect(path)) as database:
        return database.execute("SELECT count(*) FROM cells").fetchone()[0]


@pytest.mark.parametrize(
    "lock",
    ["BEGIN IMMEDIATE", "PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE"],
    ids=["writes", "reads too"],
)
async def test_queries_and_closing_go_on_under_a_lock_and_nothing_is_lost(lock, path, caplog):
    attributes, cache = [Attribute("a", 1, 1, own_value)], SQLiteCache(path)
    async with Client(attributes, cache=cache) as client:
        await client.top_k(range(100))
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.executescript(lock)
        async with Client(attributes, cache=cache) as client:
            first, again = [await client.top_k(range(100, 400), 1) for _ in range(2)]
            old = await client.top_k(range(100))
        assert (first.ids, first.cost, again.cost) == ([399], 300, 0)
        assert "locked by another connection" in first.warnings[0]
        assert old.cost == (0 if lock == "BEGIN IMMEDIATE" else 100)
        assert "closed with unsaved values" in caplog.text
    async with opened(cache):
        pass
    assert stored(path) == 400
    assert asyncio.all_tasks() == {asyncio.current_task()}


async def test_an_idle_cache_saves_once_the_lock_is_gone(path):
    async with opened(SQLiteCache(path)) as cache:
        with closing(sqlite3.connect(path, isolation_level=None)) as other:
            other.execute("BEGIN IMMEDIATE")
            with pytest.raises(TopKError, match="locked"):
                await cache.put("n", [1, 2], [1.0, 2.0])
        async with asyncio.timeout(20):
            while stored(path) != 2:  # noqa: ASYNC110
                await asyncio.sleep(0.05)


async def test_a_locked_file_that_is_not_ours_is_never_written(path):
    run_sql(path, "CREATE TABLE cells (x)")
    before = path.read_bytes()
    with closing(sqlite3.connect(path, isolation_level=None)) as other:
        other.execute("BEGIN EXCLUSIVE")
        async with opened(SQLiteCache(path)) as cache:
            with pytest.raises(TopKError, match="locked"):
                await cache.put("n", [1], [1.0])
            other.execute("ROLLBACK")
            with pytest.raises(FormatError, match="another program's"):
                await cache.get("n", [2])
    assert path.read_bytes() == before
