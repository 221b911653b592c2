"""Prices and caps by token, and the reranker and the judge that the server stands in for."""

import asyncio
import os

import aiohttp
import numpy as np
import pytest
from openai.types.chat import ChatCompletion

from async_topk import Attribute, Client, Limits
from async_topk.mock_server import Caps, Faults, MockServer
from async_topk.sources import JudgeSource, RerankSource

pytestmark = pytest.mark.looptime

QUERIES = 1000 if "FAULT_SEEDS" in os.environ else 40
WORDS = ["passage", "a", "größe", "検索結果", "поиск", "🐈"]


def passages(rng, count):
    lengths = np.exp(rng.uniform(0, np.log(100), count)).astype(int) * 3
    return [" ".join(rng.choice(WORDS, length)) for length in lengths]


@pytest.mark.parametrize("faults", [None, Faults(error_after_charge=0.05, unavailable=0.05, cut_off=0.05)])
async def test_the_servers_token_bill_is_at_most_ours_which_is_at_most_the_budget(faults):
    server = MockServer([Attribute("r", 1, 0, token_cost=1e-6)], rows=60, faults=faults)
    async with server, Client(server.attributes) as client:
        for seed in range(QUERIES):
            rng, budget = np.random.default_rng(seed), 0.004
            result = await client.top_k(range(60), texts=passages(rng, 60), budget=budget, on_error="degrade")
            charged = server.reset_bill()
            assert charged.cost <= result.cost + 1e-12 <= budget + 1e-12
            if faults is None:
                assert (charged.tokens, charged.cost) == (result.bill.tokens, pytest.approx(result.cost))
                assert result.stop_reason == "complete" or result.cost >= 0.8 * budget


@pytest.mark.parametrize("told", [True, False])
async def test_limits_at_the_servers_token_caps_draw_no_refusal(told):
    caps = {"tokens_per_period": 20_000, "tokens_per_request": 3000}
    attribute = Attribute("r", 1, 0, token_cost=1e-6, limits=Limits(**caps) if told else None)
    rng = np.random.default_rng(0)
    server = MockServer([attribute], rows=20, caps=Caps(**caps), latency=0.02)
    async with server, Client(server.attributes) as client:
        results = await asyncio.gather(
            *(client.top_k(range(20), texts=passages(rng, 20)) for _ in range(100))
        )
    assert all(result.exact for result in results)
    assert set(server.bill.refusals) == (set() if told else {413, 429})


async def test_an_attribute_answers_as_a_reranker_and_as_a_judge():
    prices = {"cost": 0, "token_cost": 2, "output_token_cost": 7}
    values = {"cats": np.random.default_rng(0).random((12, 2))}
    async with MockServer(
        [Attribute(name, **prices) for name in "ab"], values, ids=[*'abcdefghij]"']
    ) as server:
        reranker = RerankSource(server.url("a") + "/rerank", service="jina")
        judge = JudgeSource(server.url("b"), model="m", prompt="{context.query} {text}")
        attributes = [Attribute("a", 1, source=reranker, **prices), Attribute("b", 1, source=judge, **prices)]
        async with Client(attributes) as client:
            result = await client.top_k(range(12), 1, context={"query": "any"}, texts=server.texts("cats"))
        assert result.items[0].score == pytest.approx(values["cats"].sum(axis=1).max())
        assert (result.cost, server.bill.output_tokens) == (server.bill.cost, 12)
        body = {"messages": [{"content": server.texts("cats")[0]}]}
        async with aiohttp.request("POST", server.url("b") + "/chat/completions", json=body) as response:
            assert ChatCompletion.model_validate(await response.json()).choices[0].logprobs
