"""A folder that a release has tuned opens whole, and keeps pruning with its plan."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from async_topk import SelfTuning, load_strategy, read_history
from tests.released.tuning import RECALL, K, attributes, serve

FROZEN = Path(__file__).parent

# What release 0.1.0 said of its own folder.
STATUS_OF_VERSION_1 = {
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
}


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FROZEN / "tuning-v1", tmp_path / "tuning")


def test_a_folder_of_version_1_has_the_status_that_its_release_gave(folder):
    status = SelfTuning(folder, K, RECALL).status().to_dict()
    assert {name: status[name] for name in STATUS_OF_VERSION_1} == STATUS_OF_VERSION_1


async def test_a_folder_of_version_1_prunes_with_its_plan_and_loses_nothing(folder):
    history = {path: path.read_bytes() for path in folder.glob("*/history/*.jsonl")}
    plan = load_strategy(max(folder.glob("*/plan-*.json")))
    strategy = SelfTuning(folder, K, RECALL)
    results, recalls = await serve(strategy, 15, seed=100)
    plain, _ = await serve(plan, 15, seed=100)

    pruned = [(own, other) for own, other in zip(results, plain, strict=True) if not own.exact]
    assert len(pruned) >= 12
    assert all(own.calibrated and (own.ids, own.cost) == (other.ids, other.cost) for own, other in pruned)
    assert np.mean(recalls) >= 0.85
    status = strategy.status()
    assert (status.phase, status.queries, status.restarts) == ("promised", 112 + 15, 1)
    assert status.cost == 4102 + sum(result.cost for result in results)
    assert {path: path.read_bytes() for path in history} == history
    assert len(read_history(next(folder.glob("*/history")), attributes())) >= 33
