"""The FastAPI example, against a mock reranker and a mock judge."""

import runpy
from pathlib import Path

import httpx
import numpy as np
import pytest

from async_topk import Attribute
from async_topk.mock_server import MockServer

EXAMPLE = Path(__file__).parents[1] / "examples" / "rerank_service.py"


async def test_it_tunes_itself_and_its_bill_is_the_servers(tmp_path, monkeypatch):
    rng = np.random.default_rng(0)
    logits = rng.normal(size=(30, 60, 1)) + rng.normal(size=(30, 60, 3)) * [0.8, 0.25, 0.1]
    chances = 1 / (1 + np.exp(-2 * logits))
    priced = [
        Attribute("small", 0, 0, token_cost=2e-8),
        Attribute("large", 1, 0, token_cost=4e-7, output_token_cost=1.6e-6),
    ]
    async with MockServer(priced, chances[..., 1:]) as server:
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("RERANK_URL", server.url("small") + "/rerank")
        monkeypatch.setenv("JUDGE_URL", server.url("large"))
        example = runpy.run_path(EXAMPLE)
        app, replies = example["app"], []
        caller = httpx.AsyncClient(transport=httpx.ASGITransport(app), base_url="http://service")
        async with app.router.lifespan_context(app), caller:
            for query in server.queries:
                search = {
                    "query": "cats",
                    "passages": server.texts(query),
                    "scores": logits[query, :, 0].tolist(),
                }
                replies.append((await caller.post("/rerank", json=search)).json())
                example["strategy"].wait()
            refused = await caller.post("/rerank", json=search | {"scores": [1]})
    found = [
        len({*reply["best"]} & {*np.argsort(-each[:, 2])[:5]}) / 5
        for reply, each in zip(replies, chances, strict=True)
    ]
    assert np.mean(found) >= 0.93
    assert refused.status_code == 422
    assert sum(reply["cost"] for reply in replies) == pytest.approx(server.bill.cost)
    assert np.median([reply["cost"] for reply in replies[-12:]]) < 0.4 * replies[0]["cost"]
