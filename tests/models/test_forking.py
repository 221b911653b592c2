"""A model works in a forked worker, though its library's threads were left behind in the parent."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.models.shops import kinds

pytestmark = pytest.mark.slow

PRELOADING_APP = """
import os, signal, sys
from async_topk import BlockingClient, Exhaustive, evaluate
from tests.models import shops

shops.LIGHTGBM["n_jobs"] = shops.XGBOOST["n_jobs"] = shops.CATBOOST["thread_count"] = 2
model, own = shops.trained(sys.argv[1])
frame = shops.offers(2500, 2)
best = own(frame).max()
client = BlockingClient(shops.free_attributes(), score=model)
client.top_k(range(2500), 1, known=dict(frame.items()))
if not (worker := os.fork()):
    signal.alarm(60)
    [item] = client.top_k(range(2500), 1, known=dict(frame.items())).items
    [report] = evaluate([Exhaustive()], [frame], shops.free_attributes(), score=model).values()
    print(abs(item.score - best) < 1e-6, report.recall.mean, flush=True)
    os._exit(0)
sys.exit(os.waitpid(worker, 0)[1])
"""


@pytest.mark.parametrize(
    "kind", kinds(["lightgbm ranker", "xgboost regressor", "catboost regressor", "histogram trees"])
)
def test_a_worker_queries_and_evaluates_after_its_parent_used_threads(kind):
    environment = os.environ | {"OMP_NUM_THREADS": "2", "OMP_WAIT_POLICY": "passive"}
    command, root = [sys.executable, "-c", PRELOADING_APP, kind], Path(__file__).parents[2]
    ran = subprocess.run(command, env=environment, cwd=root, stdout=subprocess.PIPE, check=True)
    assert ran.stdout.split() == [b"True", b"1.0"]
