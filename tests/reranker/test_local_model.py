"""How a model in this process is called, shown with a stand-in that needs no torch."""

import asyncio
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from async_topk import ArgumentError, QueryError, Reranker
from tests.reranker.traffic import indexes

TEXTS = ["x" * length for length in np.random.default_rng(0).permutation(np.arange(20, 2020, 20))]
LONGEST = np.argsort([-len(text) for text in TEXTS])[:3].tolist()


class Model:
    """Scores by length and notes its batches. A call waits while `gate` is closed."""

    def __init__(self, device="cpu"):
        self.device = device
        self.batches = []
        self.running = self.most_running = 0
        self.entered, self.gate = threading.Event(), threading.Event()
        self.gate.set()

    def predict(self, pairs, batch_size=32):
        assert batch_size >= len(pairs)
        self.running += 1
        self.most_running = max(self.most_running, self.running)
        self.batches.append(pairs)
        self.entered.set()
        assert self.gate.wait(30)
        time.sleep(0.001)
        self.running -= 1
        return [len(text.encode()) for _, text in pairs]

    def padded_sizes(self):
        return [len(batch) * max(len(text) for _, text in batch) for batch in self.batches]


def test_a_cpu_gets_small_batches_with_little_padding():
    model = Model()
    with Reranker(model, k=3) as reranker:
        assert indexes(reranker.rank("question", TEXTS)) == LONGEST
    assert max(model.padded_sizes()) <= 5000
    assert sum(model.padded_sizes()) < 1.1 * sum(map(len, TEXTS))
    assert len(model.batches) < 0.6 * len(TEXTS)


def test_an_accelerator_gets_large_batches():
    model = Model("cuda:0")
    with Reranker(model, k=3) as reranker:
        assert indexes(reranker.rank("question", TEXTS)) == LONGEST
    assert len(model.batches) <= 4
    assert max(model.padded_sizes()) <= 64_000


def test_rerankers_that_share_a_model_call_it_one_at_a_time():
    model = Model()
    with Reranker(model, k=3) as one, Reranker(model, k=3) as other, ThreadPoolExecutor(4) as pool:
        rankings = list(pool.map(lambda each: indexes(each.rank("question", TEXTS)), [one, other] * 2))
    assert rankings == [LONGEST] * 4
    assert model.most_running == 1


@pytest.mark.parametrize("how", ["cancel", "timeout"])
async def test_a_stopped_call_ends_with_its_batch_and_the_next_waits_for_that(how):
    model = Model()
    model.gate.clear()
    async with Reranker(model, k=3) as reranker:
        call = asyncio.create_task(reranker.arank("first", TEXTS, timeout=1 if how == "timeout" else None))
        assert await asyncio.to_thread(model.entered.wait, 30)
        if how == "cancel":
            call.cancel()
            await asyncio.wait([call])
        else:
            assert (await call).result.stop_reason == "timeout"
        second = asyncio.create_task(reranker.arank("second", TEXTS))
        while reranker.bill.requests < 2:  # noqa: ASYNC110
            await asyncio.sleep(0.005)
        model.gate.set()
        assert indexes(await second) == LONGEST
    assert [batch[0][0] for batch in model.batches].count("first") == 1
    assert model.most_running == 1


def test_a_fault_is_not_retried():
    class Broken(Model):
        def predict(self, pairs):
            self.batches.append(pairs)
            raise TimeoutError("the device is lost")

    model = Broken()
    with Reranker(model) as reranker, pytest.raises(QueryError, match="the device is lost"):
        reranker.rank("question", ["text"])
    assert len(model.batches) == 1


def test_half_a_surrogate_pair_does_not_reach_the_tokenizer():
    with Reranker(Model(), k=1) as reranker:
        [hit] = reranker.rank("question", ["a", "cut \ud83d"])
    assert hit.document == "cut \ud83d"


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sentence_transformers", None)
    with pytest.raises(ArgumentError, match=r"async-topk\[local\]"):
        Reranker("cross-encoder/ms-marco-MiniLM-L6-v2")
