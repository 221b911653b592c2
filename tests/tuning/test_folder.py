"""The folder when its files are damaged, its disk fails, or its processes are killed or fork."""

import asyncio
import errno
import json
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from async_topk import ArgumentError, Client, FormatError, SelfTuning, TopKError, read_history, top_k_blocking
from async_topk._tuning.folder import Folder
from benchmarks.bad_days import failing_disk
from tests.tuning.world import FULL, ask, attributes, matrix, read_in_full, run, said

PROJECT = Path(__file__).parents[2]


async def test_a_folder_of_version_1_prunes_from_the_first_query(tuned):
    assert tuned.status().phase == "promised"
    results, recalls = await run(tuned, 20)
    assert tuned.status().queries == 19 + 20
    assert read_in_full(results) <= 2
    assert recalls.mean() > 0.88


async def test_a_locked_folder_does_not_hold_a_query_past_its_timeout(tuned):
    await run(tuned, 1)
    [folder] = tuned._root.iterdir()
    async with Client(attributes()) as client:
        lock = Folder(folder).lock("state", 0)
        result, _ = await ask(client, tuned, matrix(np.random.default_rng(1)), timeout=0.3)
        assert SelfTuning(tuned._root, recall=0.9).status().queries == 20
        lock.release()
    assert result.warnings == ()
    assert tuned.status().queries == 21


@pytest.mark.parametrize("name", ["state.json", "plan-*.json", "history/*[0-3].jsonl"])
@pytest.mark.parametrize("content", ["", '{"format": 1}', "[]"])
async def test_a_damaged_file_loses_nothing_else(tuned, name, content):
    for path in tuned._root.glob(f"*/{name}"):
        path.write_text(content)
    results, _ = await run(tuned, 6, given=attributes(cost=3))
    assert sum(result.exact for result in results) <= 3


@pytest.mark.parametrize(
    "damage",
    [{"periods": []}, {"recorded": "many"}, {"tracks": {"a": {"totals": [1]}}}, {"other": 1}],
    ids=str,
)
async def test_a_state_of_the_wrong_shape_is_rebuilt_from_the_history(tuned, damage, caplog):
    await run(tuned, 1)
    [file] = tuned._root.glob("*/state.json")
    file.write_text(json.dumps(json.loads(file.read_text()) | damage))
    assert SelfTuning(tuned._root, recall=0.9).status().history >= 19
    assert "damaged" in caplog.text


def test_bad_input_is_named(tuned):
    [state] = tuned._root.glob("*/state.json")
    state.write_text(state.read_text().replace('"version": 1', '"version": 3'))
    known = dict.fromkeys(["first", "second"], range(20))
    with pytest.raises(FormatError, match="newer release"):
        top_k_blocking(attributes(), range(20), strategy=tuned, known=known)
    with pytest.raises(ArgumentError, match="is a file"):
        SelfTuning(state)
    with pytest.raises(ArgumentError, match="cannot keep"):
        top_k_blocking(attributes(), range(20), strategy=SelfTuning(state / "under"), known=known)


async def test_on_a_full_disk_the_alarm_works_and_all_is_written_afterwards(tuned):
    before, _ = await run(tuned, 10, seed=1)
    with failing_disk(tuned._root):
        during, recalls = await run(tuned, 40, shifted=True)
        assert "No space left" in tuned.status().warnings[0]
    assert said(during, "gone stale") == 1
    assert said(during, "goes on in memory") == 40
    assert not any(result.recorded for result in during)
    assert recalls[15:].mean() >= 0.88

    after, _ = await run(tuned, 1, seed=2, shifted=True)
    status = SelfTuning(tuned._root, recall=0.9).status()
    assert status == tuned.status()
    assert (status.restarts, status.warnings) == (1, ())
    assert status.cost == 19 * FULL + sum(result.cost for result in (*before, *during, *after))


async def test_two_workers_keep_both_their_counts_through_a_full_disk(tuned):
    workers, results = [tuned, SelfTuning(tuned._root, recall=0.9)], []
    with failing_disk(tuned._root):
        for seed, worker in enumerate(workers):
            results += (await run(worker, 5, seed=seed))[0]
    for seed, worker in enumerate(workers * 2):
        results += (await run(worker, 1, seed=2 + seed))[0]
    assert tuned.status().queries == 19 + 14
    assert tuned.status().cost == 19 * FULL + sum(result.cost for result in results)


def test_an_operator_is_told_of_a_change_that_was_not_written(tuned):
    with failing_disk(tuned._root), pytest.raises(TopKError, match="only for this process"):
        tuned.pin()


async def test_on_a_disk_without_locks_it_learns_in_memory_and_says_so(strategy, monkeypatch):
    def no_locks(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", no_locks)
    results, _ = await run(strategy, 10)
    assert said(results, "no file locks") == 10
    assert strategy.status().phase == "estimating"


async def test_a_folder_that_is_deleted_starts_afresh(tuned):
    await run(tuned, 1)
    shutil.rmtree(tuned._root)
    results, _ = await run(tuned, 10, seed=1)
    assert (tuned.status().phase, tuned.status().queries) == ("estimating", 10)
    assert said(results, "cannot be") == 0


FORKING = """
import os, sys, time
import numpy as np
from async_topk import BlockingClient, SelfTuning
from async_topk._tuning.archive import Archive
from tests.tuning.world import ROWS, attributes, matrix

fit = Archive.fit
Archive.fit = lambda *arguments: time.sleep(0.3) or fit(*arguments)  # A fit outlasts a job.
strategy = SelfTuning(sys.argv[1])
for seed in range(10):
    if not os.fork():
        values, client = matrix(np.random.default_rng(seed)), BlockingClient(attributes())
        known = {"first": values[:, 0], "second": values[:, 1]}
        client.top_k(range(ROWS), strategy=strategy, context={"matrix": values}, known=known)
        if sys.argv[2] == "closes":
            client.close()
        os._exit(0)
    os.wait()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="it forks")
@pytest.mark.parametrize("manner", ["closes", "just leaves"])
def test_workers_that_fork_for_each_job_come_to_a_plan(tmp_path, manner):
    subprocess.run([sys.executable, "-c", FORKING, tmp_path, manner], check=True, cwd=PROJECT)
    status = SelfTuning(tmp_path).status()
    assert status.queries == 10
    assert status.expected_recall is not None


GEVENT = """
from gevent import monkey
monkey.patch_all()
import sys
import numpy as np
from async_topk import BlockingClient, SelfTuning
from async_topk._tuning.archive import Archive
from tests.tuning.world import ROWS, attributes, matrix

# The fit holds its real thread until later queries have been answered, as a long sum would.
gate, fit = monkey.get_original("_thread", "allocate_lock")(), Archive.fit
gate.acquire()

def gated(*arguments):
    with gate:
        return fit(*arguments)

Archive.fit = gated
strategy = SelfTuning(sys.argv[1])
with BlockingClient(attributes()) as client:
    for seed in range(9):
        values = matrix(np.random.default_rng(seed))
        known = {"first": values[:, 0], "second": values[:, 1]}
        client.top_k(range(ROWS), strategy=strategy, context={"matrix": values}, known=known)
gate.release()
"""


@pytest.mark.frameworks
def test_under_gevent_a_fit_holds_up_no_query_and_ends_before_the_program(tmp_path):
    subprocess.run([sys.executable, "-c", GEVENT, tmp_path], check=True, cwd=PROJECT, timeout=60)
    assert SelfTuning(tmp_path).status().expected_recall is not None


@pytest.mark.slow
def test_four_processes_that_are_killed_at_random_lose_only_the_queries_under_way(strategy):
    def worker(seed, count):
        command = [sys.executable, "-m", "tests.tuning.world", strategy._root, str(seed), str(count)]
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=PROJECT)

    rng, lines, kills = random.Random(0), [], 0
    for wave in range(3):
        workers = [worker(4 * wave + number, 10**6 if wave < 2 else 40) for number in range(4)]
        for each in workers:
            if wave < 2:
                lines.append(each.stdout.readline())
                time.sleep(rng.random() / 10)
                each.kill()
                kills += 1
            lines += each.stdout.readlines()
            each.stdout.close()
            assert each.wait() == 0 or wave < 2
    costs, recorded = np.array([line.split() for line in lines], float).sum(axis=0)
    status, [folder] = strategy.status(), strategy._root.iterdir()
    assert 0 <= status.queries - len(lines) <= kills
    assert 0 <= status.cost - costs <= kills * FULL
    assert len(read_history(folder / "history", attributes())) >= min(recorded, 200)
    results, recalls = asyncio.run(run(strategy, 30, seed=99))
    assert status.phase != "learning"
    assert read_in_full(results) < 10
    assert recalls.mean() > 0.85
