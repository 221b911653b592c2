"""A server in front of a mock reranker, whose table and bill are the independent answers."""

import asyncio
from contextlib import asynccontextmanager
from dataclasses import dataclass

import aiohttp
import numpy as np

from async_topk import Attribute, Limits, Reranker, RetryPolicy
from async_topk._serve import RerankServer
from async_topk.mock_server import MockServer
from async_topk.sources import RerankSource

K, ROWS, QUERIES = 5, 40, 64
QUESTION = "what do the gulls of Zanzibar eat"


def logits(seed=0):
    """A score for each query and passage. Passages come in a rough order, as from a retriever."""
    noise = np.random.default_rng(seed).normal(size=(QUERIES, ROWS))
    return 6 - 3 * np.log1p(np.arange(ROWS)) + noise / 2


def logistic(scores):
    return 1 / (1 + np.exp(-np.asarray(scores)))


def mock_reranker(scores, **options):
    return MockServer(["rerank"], np.asarray(scores)[..., None], **options)


def attribute_for(upstream, *, batch_size=100, attempts=1, **options):
    source = RerankSource(upstream.url("rerank") + "/rerank", service="jina")
    retry = RetryPolicy(attempts=attempts, wait_initial=0.001, wait_max=0.01)
    limits = Limits(batch_size=batch_size, concurrency=16)
    return Attribute("rerank", 1, 1, source, limits=limits, retry=retry, **options)


@dataclass
class Reply:
    status: int
    headers: object
    body: object

    @property
    def results(self):
        return self.body if isinstance(self.body, list) else self.body["results"]

    @property
    def indexes(self):
        return [result["index"] for result in self.results]

    @property
    def scores(self):
        return [result.get("relevance_score", result.get("score")) for result in self.results]


@dataclass
class Service:
    url: str
    upstream: MockServer
    reranker: Reranker
    session: aiohttp.ClientSession

    def request(self, query=0, field="documents", **options):
        return {"query": f"{QUESTION} {query}", field: self.upstream.texts(query), **options}

    def truth(self, query=0):
        return self.upstream.values(query)[:, 0]

    def best(self, query=0, count=K):
        return np.argsort(-self.truth(query))[:count].tolist()

    async def send(self, path, method="POST", **options):
        async with self.session.request(method, self.url + path, **options) as reply:
            return Reply(reply.status, reply.headers, await reply.json())

    async def rerank(self, query=0, path="/v2/rerank", headers=None, **options):
        return await self.send(path, json=self.request(query, **options), headers=headers)

    async def status(self):
        return (await self.send("/status", "GET")).body

    async def learn(self, queries=24, **options):
        for query in range(QUERIES - queries, QUERIES):
            assert (await self.rerank(query, **options)).status == 200
            await asyncio.to_thread(self.reranker.wait)


@asynccontextmanager
async def serving(upstream=None, *, attribute=(), reranker=(), **options):
    settings = {"background_allowance": None if "budget" in options else 1, **dict(reranker)}
    async with (
        upstream or mock_reranker(logits()) as mock,
        Reranker([attribute_for(mock, **dict(attribute))], k=K, **settings) as ranker,
        RerankServer(ranker, **options).listening("127.0.0.1", 0, grace=5) as url,
        aiohttp.ClientSession(timeout=aiohttp.ClientTimeout(total=30)) as session,
    ):
        yield Service(url, mock, ranker, session)


async def until(condition, seconds=20):
    async with asyncio.timeout(seconds):
        while not condition():  # noqa: ASYNC110 (the mock's bill has no event to wait for)
            await asyncio.sleep(0.005)


def check_ranking(reply, truth, top_n=None, shown=logistic):
    """Holds for every answer, whether or not the server found the true best."""
    count = top_n or K
    assert reply.status == 200, reply.body
    assert len(set(reply.indexes)) == len(reply.indexes) == (top_n or len(truth))
    assert reply.scores == sorted(reply.scores, reverse=True)
    assert not any(result["estimated"] for result in reply.results[:count])
    for result, score in zip(reply.results, reply.scores, strict=True):
        if result["estimated"]:
            assert np.float32(score) < np.float32(reply.scores[count - 1])
        else:
            assert abs(score - shown(truth[result["index"]])) < 1e-12
