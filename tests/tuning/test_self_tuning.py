import asyncio
import json
import pickle
import random
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from async_topk import (
    Adaptive,
    ArgumentError,
    Client,
    FormatError,
    SelfTuning,
    evaluate,
    load_strategy,
    read_history,
    top_k_blocking,
)
from async_topk._tuning import keeper, policy
from async_topk._tuning.folder import Folder
from tests.tuning.world import ROWS, ask, attributes, matrix, run

FULL = 10 * ROWS
VERSION_1 = Path(__file__).parent / "v1"


@pytest.fixture(autouse=True)
def _repeatable_audits(monkeypatch):
    monkeypatch.setattr(keeper, "Random", lambda: random.Random(0))


@pytest.fixture
def strategy(tmp_path):
    return SelfTuning(tmp_path / "tuning", recall=0.9)


@pytest.fixture
def tuned(tmp_path):
    """A folder of version 1, which has its promise."""
    return SelfTuning(shutil.copytree(VERSION_1, tmp_path / "tuning"), recall=0.9)


def read_in_full(results):
    return sum(result.cost == FULL for result in results)


async def test_it_learns_estimates_and_then_promises_and_its_status_has_the_whole_bill(strategy):
    assert strategy.status().phase == "learning"
    results, recalls = await run(strategy, 300)
    assert [result.exact for result in results[:5]] == [True] * 5
    pruned = [result for result in results if not result.exact]
    assert (pruned[0].calibrated, "estimate" in pruned[0].warnings[0], pruned[-1].calibrated) == (
        False,
        True,
        True,
    )
    assert read_in_full(results[-100:]) < read_in_full(results[5:105]) < 25
    assert recalls.mean() >= 0.9
    status, cost = pickle.loads(pickle.dumps(strategy)).status(), sum(result.cost for result in results)
    assert (status.phase, status.queries, status.history) == ("promised", 300, read_in_full(results))
    assert (status.cost, status.saved) == (cost, 300 * FULL - cost)
    audits = [result.audited_recall for result in results if result.audited_recall is not None]
    assert (status.audits, status.audited_recall) == (len(audits), pytest.approx(np.mean(audits)))
    assert cost < 0.3 * 300 * FULL


async def test_a_folder_of_version_1_prunes_from_the_first_query(tuned):
    before = tuned.status()
    results, recalls = await run(tuned, 20)
    assert (before.phase, tuned.status().queries) == ("promised", before.queries + 20)
    assert (read_in_full(results) <= 2, recalls.mean() > 0.88) == (True, True)


@pytest.mark.parametrize(
    "shift", [{"shifted": True}, {"change": lambda values: values * [-30, 1, 1]}], ids=["unseen", "drift"]
)
async def test_recall_is_back_within_100_queries_of_a_shift(tuned, shift):
    plan = load_strategy(max(tuned._root.glob("*/plan-*.json")))
    async with Client(attributes()) as client:
        values = [
            shift.get("change", np.array)(matrix(np.random.default_rng(n), "shifted" in shift))
            for n in range(9)
        ]
        assert np.mean([(await ask(client, plan, each))[1] for each in values]) < 0.7
    results, recalls = await run(tuned, 200, **shift)
    assert sum("gone stale" in warning for result in results for warning in result.warnings) == 1
    assert (recalls[70:100].mean() >= 0.88, recalls[100:].mean() >= 0.9) == (True, True)
    assert np.mean([result.cost_fraction for result in results[100:]]) < 0.3


async def test_with_no_shift_it_does_not_start_over_and_its_folder_stays_bounded(strategy, monkeypatch):
    monkeypatch.setattr(policy, "_MOST_RECORDS", 40)
    results, recalls = await run(strategy, 5000)
    assert (strategy.status().restarts, recalls.mean() >= 0.9) == (0, True)
    assert 100 < read_in_full(results) < 250
    assert len(list(strategy._root.rglob("*.json*"))) <= 40 * 1.25 + 5


async def test_new_prices_weights_and_models_reuse_the_history(tuned):
    for options in (
        {"given": attributes(cost=3)},
        {"given": attributes(weight=2)},
        {"score": lambda x: x[:, 2] ** 3},
    ):
        before = set(tuned._root.glob("*/plan-*.json"))
        results, recalls = await run(tuned, 8, **options)
        assert (sum(result.exact for result in results) <= 3, recalls.mean() > 0.8) == (True, True)
        assert len(set(tuned._root.glob("*/plan-*.json")) - before) >= 1


async def test_queries_with_weights_of_their_own_are_learned_from(tuned):
    results, _ = await run(tuned, 20, weights={"first": 0.1})
    assert (results[0].exact, read_in_full(results[10:]) <= 2) == (True, True)


async def test_a_changed_attribute_starts_afresh_and_keeps_the_old_files(tuned):
    before = {path: path.read_bytes() for path in tuned._root.rglob("*.json*")}
    results, _ = await run(tuned, 3, given=attributes(version="2"))
    assert (read_in_full(results), tuned.status().phase, tuned.status().history) == (3, "learning", 3)
    assert before == {path: path.read_bytes() for path in before}


async def test_a_fit_delays_no_query_and_a_failed_one_keeps_the_plan(tuned, monkeypatch):
    release = threading.Event()

    def failing(*arguments, **options):
        release.wait(60)
        raise MemoryError

    monkeypatch.setattr(Adaptive, "fit", failing)
    rng = np.random.default_rng(0)
    async with Client(attributes(cost=3)) as client:
        during = [(await ask(client, tuned, matrix(rng)))[0] for _ in range(5)]
        release.set()
        tuned.wait()
        after, _ = await ask(client, tuned, matrix(rng))
    assert sum(result.exact for result in [*during, after]) <= 1
    assert ("fitting failed" in after.warnings[0], "MemoryError" in tuned.status().warnings[0]) == (
        True,
        True,
    )


async def test_a_budget_holds_and_says_when_it_stops_the_learning(strategy, tmp_path):
    results, _ = await run(strategy, 8, budget=300)
    assert all(result.cost <= 300 and "nothing was learned" in result.warnings[-1] for result in results)
    await run(strategy, 6)
    results, recalls = await run(strategy, 40, budget=300)
    assert (max(result.cost for result in results) <= 300, recalls.mean() > 0.88) == (True, True)


async def test_a_locked_folder_does_not_hold_a_query_past_its_timeout(tuned):
    [folder] = tuned._root.iterdir()
    async with Client(attributes()) as client:
        with Folder(folder).lock("state", 0):
            query = asyncio.create_task(ask(client, tuned, matrix(np.random.default_rng(0)), timeout=0.5))
            result, _ = await query
            assert (
                tuned.status().queries
                == json.loads(next(VERSION_1.glob("*/state.json")).read_text())["queries"]
            )
    assert result.warnings == ()


@pytest.mark.parametrize("name", ["state.json", "plan-*.json", "history/*[0-3].jsonl"])
@pytest.mark.parametrize("content", ["", '{"format": 1}', "[]"])
async def test_a_damaged_file_loses_nothing_else(tuned, name, content):
    for path in tuned._root.glob(f"*/{name}"):
        path.write_text(content)
    results, _ = await run(tuned, 6, given=attributes(cost=3))
    assert sum(result.exact for result in results) <= 3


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
    with pytest.raises(ArgumentError, match="only in a client"):
        evaluate(tuned, [np.zeros((20, 3))], attributes())


def test_four_processes_that_are_killed_at_random_lose_only_the_queries_under_way(strategy):
    def worker(seed, count):
        command = [sys.executable, "-m", "tests.tuning.world", strategy._root, str(seed), str(count)]
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=Path(__file__).parents[2])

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
    results, recalls = asyncio.run(run(strategy, 30))
    assert (status.phase != "learning", read_in_full(results) < 10, recalls.mean() > 0.85) == (
        True,
        True,
        True,
    )


async def test_with_no_folder_it_learns_in_memory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    strategy = SelfTuning(None, recall=0.9)
    results, _ = await run(strategy, 20)
    assert strategy.status().phase == "estimating"
    assert read_in_full(results) < 15
    assert list(tmp_path.iterdir()) == []
