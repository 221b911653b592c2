"""A folder that a release has tuned opens whole, and keeps pruning with its plan."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from async_topk import SelfTuning, load_strategy, read_history
from tests.released.tuning import RECALL, K, attributes, serve

FROZEN = Path(__file__).parent

# What each release said of its own folder.
STATUSES = {
    1: {
        "phase": "promised",
        "queries": 112,
        "history": 22,
        "expected_recall": pytest.approx(0.94737, abs=1e-5),
        "expected_cost": pytest.approx(0.25132, abs=1e-5),
        "audits": 18,
        "audited_recall": pytest.approx(0.93333, abs=1e-5),
        "cost": 4102,
        "saved": 4858,
        "restarts": 1,
        "warnings": [],
    },
    2: {
        "phase": "promised",
        "queries": 212,
        "history": 20,
        "expected_recall": pytest.approx(0.94737, abs=1e-5),
        "expected_cost": pytest.approx(0.24474, abs=1e-5),
        "audits": 20,
        "audited_recall": pytest.approx(0.8),
        "cost": 5458,
        "saved": 11502,
        "restarts": 1,
        "warnings": [],
    },
}


def copy_of(version, tmp_path):
    return shutil.copytree(FROZEN / f"tuning-v{version}", tmp_path / "tuning")


@pytest.mark.parametrize("version", STATUSES)
def test_a_folder_has_the_status_that_its_release_gave_also_once_it_is_rewritten(version, tmp_path):
    folder = copy_of(version, tmp_path)
    [state] = folder.glob("*/state.json")
    before = SelfTuning(folder, K, RECALL).status().to_dict()
    assert json.loads(state.read_text())["version"] == version
    assert {name: before[name] for name in STATUSES[version]} == STATUSES[version]

    SelfTuning(folder, K, RECALL).unpin()
    assert json.loads(state.read_text())["version"] == 2
    assert SelfTuning(folder, K, RECALL).status().to_dict() == before


@pytest.mark.parametrize("version", STATUSES)
async def test_a_folder_prunes_with_its_plan_and_loses_nothing(version, tmp_path):
    folder, before = copy_of(version, tmp_path), STATUSES[version]
    history = {path: path.read_bytes() for path in folder.glob("*/history/*.jsonl")}
    plan = load_strategy(max(folder.glob("*/plan-*.json")))
    strategy = SelfTuning(folder, K, RECALL)
    results, recalls = await serve(strategy, 15, seed=100)
    plain, _ = await serve(plan, 15, seed=100)

    pruned = [(own, other) for own, other in zip(results, plain, strict=True) if not own.exact]
    assert len(pruned) >= 10
    assert all(own.calibrated and (own.ids, own.cost) == (other.ids, other.cost) for own, other in pruned)
    assert np.mean(recalls) >= 0.85
    status = strategy.status()
    assert (status.phase, status.queries, status.restarts) == ("promised", before["queries"] + 15, 1)
    assert status.cost == before["cost"] + sum(result.cost for result in results)
    assert {path: path.read_bytes() for path in history} == history
    assert len(read_history(next(folder.glob("*/history")), attributes())) >= len(history)
