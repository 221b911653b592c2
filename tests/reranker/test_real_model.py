"""`Reranker`, its demo and its example, with a real cross-encoder."""

import copy
import os
import pickle
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from async_topk import ArgumentError, Reranker, SQLiteCache
from async_topk._cli import main

pytestmark = pytest.mark.local

ROOT = Path(__file__).parents[2]
MODEL = "cross-encoder/ms-marco-MiniLM-L6-v2"
QUESTION = "Which planet is red?"
PASSAGES = [
    "Bread needs yeast.",
    "",
    "Mars is called the red planet.",
    "Venus is hot. " * 400,
    "火星は赤い。",
]


@pytest.fixture(scope="module")
def model():
    from sentence_transformers import CrossEncoder

    return CrossEncoder(MODEL)


@pytest.mark.parametrize("onednn", [False, True])
def test_the_scores_are_the_models_own(model, onednn, monkeypatch):
    import torch

    if onednn and not torch.backends.mkldnn.is_available():
        pytest.skip("this build of torch has no oneDNN")
    monkeypatch.setattr("async_topk._reranker.kernels._onednn_is_faster", lambda: onednn)
    passages = PASSAGES + [f"Planet {number} is far away. " * number for number in range(1, 11)]
    with Reranker(model, k=len(passages)) as reranker:
        hits = reranker.rank(QUESTION, passages)
    stock = model.rank(QUESTION, passages)
    assert [hit.index for hit in hits] == [entry["corpus_id"] for entry in stock]
    assert [hit.score for hit in hits] == pytest.approx([entry["score"] for entry in stock], abs=1e-4)


def test_a_model_is_known_by_its_weights_and_settings(model, tmp_path):
    import torch

    def is_cached(scorer):
        with Reranker(scorer, k=1, cache=SQLiteCache(tmp_path / "cache")) as reranker:
            return reranker.rank(QUESTION, PASSAGES[:3]).result.cost == 0

    model.save_pretrained(str(tmp_path / "saved"))
    trained, squashed = copy.deepcopy(model), copy.deepcopy(model)
    list(trained.parameters())[-1].data += 1
    squashed.activation_fn = torch.nn.Sigmoid()
    assert not is_cached(model)
    assert is_cached(MODEL)
    assert is_cached(tmp_path / "saved")
    assert not is_cached(trained)
    assert not is_cached(squashed)


def test_a_pickle_holds_the_models_name_and_not_its_weights():
    with Reranker(MODEL, k=1) as reranker:
        stored = pickle.dumps(reranker)
    assert len(stored) < 10_000
    with pickle.loads(stored) as loaded:
        assert loaded.rank(QUESTION, PASSAGES[:3])[0].index == 2


def test_a_missing_model_is_named(tmp_path):
    with pytest.raises(ArgumentError, match=r"cannot load the model .*absent"):
        Reranker(tmp_path / "absent")


def test_the_demo_prunes_and_agrees_with_the_stock_call(capsys):
    assert main(["demo", "rerank", "--queries", "12", "--passages", "24", "--recall", "0.9"]) == 0
    summary = dict(re.findall(r"^(learning|pruned|all) +(.*)$", capsys.readouterr().out, re.MULTILINE))
    assert summary["learning"].split()[-2:] == ["100%", "1.000"]
    assert float(summary["pruned"].split()[-2].removesuffix("%")) < 100
    assert float(summary["all"].split()[-1]) >= 0.85


def test_the_example_runs_twice_and_uses_what_it_learned(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first, second = (runpy.run_path(str(ROOT / "examples" / "rerank_docstrings.py")) for _ in range(2))
    assert second["status"].queries == 2 * first["status"].queries
    assert second["status"].saved > 2 * first["status"].saved > 0


def test_it_runs_from_a_wheel_outside_the_checkout_and_after_a_fork(tmp_path):
    # Building in a copy keeps the checkout clean.
    built = tmp_path / "source"
    for name in ("async_topk", "sources", "mock_server"):
        shutil.copytree(
            ROOT / name, built / name, symlinks=True, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, built)
    pip, installed = [sys.executable, "-m", "pip", "--quiet"], tmp_path / "installed"
    subprocess.run([*pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, built], check=True)
    subprocess.run([*pip, "install", "--no-deps", "--target", installed, *tmp_path.glob("*.whl")], check=True)
    shutil.rmtree(built)
    program = f"""
import os, sys, async_topk
print(async_topk.__file__, "torch" in sys.modules)
reranker = async_topk.Reranker({MODEL!r}, k=1)
print(reranker.rank({QUESTION!r}, {PASSAGES!r})[0].index, flush=True)
if os.fork() == 0:
    print(reranker.rank("What does bread need?", {PASSAGES!r})[0].index, flush=True)
    os._exit(0)
os.wait()
"""
    ran = subprocess.run(
        [sys.executable, "-c", program],
        cwd=tmp_path,
        env=os.environ | {"PYTHONPATH": str(installed)},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
        timeout=300,
    )
    assert ran.stdout.split() == [str(installed / "async_topk" / "__init__.py"), "False", "2", "0"]
