import asyncio

import numpy as np
import pytest

from async_topk import (
    Adaptive,
    Client,
    Exhaustive,
    FormatError,
    MPro,
    SourceError,
    StaleStrategyWarning,
    read_history,
)
from async_topk._search.monitor import RecallMonitor
from tests.scheduler.world import World


@pytest.fixture(scope="module")
def strategy():
    return Adaptive.fit([World(seed=seed).matrix for seed in range(1, 61)], World().attributes(), recall=0.9)


async def audits(strategy, stretch, count):
    world, rng = World(latency=0), np.random.default_rng(1)
    async with Client(world.attributes(bounds=None), audit=1) as client:
        recalls = []
        for _ in range(count):
            world.matrix = rng.random((200, 3)) * stretch
            recalls.append((await client.top_k(world.ids, strategy=strategy)).audited_recall)
    return recalls


@pytest.mark.slow
async def test_the_audit_stays_quiet_while_the_distribution_holds(strategy, recwarn):
    assert np.mean(await audits(strategy, [1, 1, 1], 300)) > 0.88
    assert not recwarn.list


async def test_the_audit_warns_when_the_distribution_shifts(strategy):
    with pytest.warns(StaleStrategyWarning, match="under the target of 0.9"):
        recalls = await audits(strategy, [1, 1, 12], 20)
    assert np.mean(recalls) < 0.8


def test_the_monitor_seldom_cries_wolf_and_is_quick_after_a_long_healthy_past():
    rng, monitor = np.random.default_rng(0), RecallMonitor(0.95)
    assert sum(monitor.alarmed_by(recall) for recall in rng.binomial(10, 0.95, 20_000) / 10) <= 3
    assert any(monitor.alarmed_by(recall) for recall in rng.binomial(10, 0.75, 12) / 10)


async def test_an_audit_reads_each_cell_once_and_reports_the_recall_that_the_strategy_reached(strategy):
    world = World(latency=0)
    world.matrix[:, 2] *= 12
    async with Client(world.attributes(bounds=None)) as client:
        plain = await client.top_k(world.ids, strategy=strategy)
    world.calls.clear()
    async with Client(world.attributes(bounds=None), audit=1) as client:
        audited = await client.top_k(world.ids, strategy=strategy)
    assert audited.audited_recall == len(set(plain.ids) & set(world.best(10))) / 10 < 1
    assert (audited.ids, audited.exact, plain.audited_recall) == (world.best(10), True, None)
    assert (audited.cost, audited.cost_fraction, world.most_repeats()) == (world.asked_cost(), 1, 1)


async def test_about_the_given_share_is_audited_and_never_beyond_the_budget():
    world = World(20, latency=0)
    async with Client(world.attributes(), audit=0.25) as client:
        client._auditor._random.seed(0)
        free = [await client.top_k(world.ids, k=1) for _ in range(200)]
        capped = [await client.top_k(world.ids, k=1, budget=119) for _ in range(30)]
    assert 35 <= sum(result.audited_recall is not None for result in free) <= 65
    assert all(result.audited_recall is None and result.exact for result in capped)


@pytest.mark.looptime
@pytest.mark.parametrize("stalls", [False, True])
async def test_an_audit_that_cannot_finish_leaves_the_answer_whole_and_records_nothing(stalls, tmp_path):
    async def spoil_the_worst_row(call):
        if call.column == 2 and int(world.matrix[:, 0].argmin()) in call.ids:
            await asyncio.sleep(99 * stalls)
            raise SourceError

    world, path = World(behave=spoil_the_worst_row), tmp_path / "past.jsonl"
    async with Client(world.attributes(), audit=1, record=path) as client:
        result = await client.top_k(world.ids, timeout=10)
    assert (result.stop_reason, result.exact, result.ids) == ("complete", True, world.best(10))
    assert (result.audited_recall, result.recorded, result.cost) == (None, False, world.asked_cost())
    assert any("audit could not finish" in warning for warning in result.warnings)


async def test_only_queries_meant_to_be_read_in_full_become_history(tmp_path):
    world, path = World(latency=0), tmp_path / "past.jsonl"
    world.matrix[3, 1] = np.nan
    async with Client(world.attributes(), record=path) as client:
        results = [
            await client.top_k(world.ids, strategy=Exhaustive()),
            await client.top_k(world.ids, strategy=MPro()),
            await client.top_k(world.ids, k=200, strategy=MPro()),
            await client.top_k(world.ids, strategy=Exhaustive(), budget=900),
        ]
    async with Client(world.attributes(), record=path, audit=1) as client:
        results.append(await client.top_k(world.ids[:50], strategy=MPro()))

    assert [result.recorded for result in results] == [True, False, False, False, True]
    assert all("not recorded" in result.warnings[0] for result in results[1:4])
    first, second = read_history(path, world.attributes(missing=-1))
    assert (first == np.nan_to_num(world.matrix, nan=-1)).all()
    assert (second == first[:50]).all()


async def test_a_file_that_is_not_recorded_history_is_refused_before_any_probe(tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("keep me\n")
    with pytest.raises(FormatError, match=r"notes\.txt"):
        await Client(World().attributes(), record=path).__aenter__()
    assert path.read_text() == "keep me\n"
