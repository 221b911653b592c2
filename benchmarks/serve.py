"""What `async-topk serve` saves, what it adds to the CPU time, and how its memory behaves under load.

python -m benchmarks.serve stream PASSAGES [--workload rag] [--orders 3]
python -m benchmarks.serve load [--requests 10000]

The server runs in a process of its own, so that its CPU time and memory are measured alone.
"""

import argparse
import asyncio
import logging
import multiprocessing
import random
import tempfile
import time
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from multiprocessing.connection import Connection
from typing import NamedTuple

import aiohttp
import numpy as np
import psutil
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from async_topk import Attribute, Reranker
from async_topk._serve import RerankServer, use_one_malloc_arena
from async_topk.mock_server import Faults, MockServer
from async_topk.sources import RerankSource
from benchmarks.passage_data import PassageQuery, load_passage_workloads

K = 5
CALLERS = 64


class Server(NamedTuple):
    """This handle controls the server's process."""

    url: str
    process: psutil.Process
    pipe: Connection

    async def cpu_seconds(self, direct: PassageQuery | None = None) -> float:
        """Its CPU time once any fit is done. It first ranks `direct`, if given, without HTTP."""
        self.pipe.send(direct)
        return await asyncio.to_thread(self.pipe.recv)


@asynccontextmanager
async def served(upstream: str) -> AsyncIterator[Server]:
    ours, theirs = multiprocessing.Pipe()
    with tempfile.TemporaryDirectory() as folder:
        process = multiprocessing.get_context("spawn").Process(target=_serve, args=(theirs, upstream, folder))
        process.start()
        theirs.close()
        try:
            yield Server(await asyncio.to_thread(ours.recv), psutil.Process(process.pid), ours)
        finally:
            process.terminate()
            process.join()


def _serve(parent: Connection, upstream: str, folder: str) -> None:
    use_one_malloc_arena()
    logging.disable(logging.WARNING)
    attribute = Attribute("rerank", 1, 0, RerankSource(upstream, service="jina"), token_cost=1)

    def answer_parent(reranker: Reranker) -> None:
        while True:
            if query := parent.recv():
                reranker.rank(query.question, query.texts)
            reranker.wait()
            parent.send(time.process_time())

    async def serve() -> None:
        async with (
            Reranker([attribute], folder, K, background_allowance=1) as reranker,
            RerankServer(reranker).listening("127.0.0.1", 0) as url,
        ):
            parent.send(url)
            await asyncio.to_thread(answer_parent, reranker)

    asyncio.run(serve())


class StoredReranker:
    """This upstream answers from the stored scores, and counts the tokens that it sold."""

    def __init__(self, queries: list[PassageQuery]) -> None:
        self._queries = {query.question: query for query in queries}
        self.tokens = 0

    async def handle(self, request: web.BaseRequest) -> web.Response:
        asked = await request.json()
        query = self._queries[asked["query"]]
        rows = [query.texts.index(text) for text in asked["documents"]]
        tokens = int(query.tokens[rows].sum())
        self.tokens += tokens
        results = [{"index": at, "relevance_score": query.scores[row]} for at, row in enumerate(rows)]
        return web.json_response({"results": results, "usage": {"total_tokens": tokens}})


class Call(NamedTuple):
    """This record says what one call took. `tokens` includes an audit that ran after the answer."""

    tokens: int
    full_tokens: int
    cpu_seconds: float
    recall: float | None

    @property
    def is_pruned(self) -> bool:
        return self.tokens < 0.99 * self.full_tokens


async def stream(queries: list[PassageQuery], top_n: int | None) -> dict[str, float]:
    """Sends each query once from an empty folder. Then times some again, directly and over HTTP in turn."""
    upstream = StoredReranker(queries)

    async def call(query: PassageQuery, *, direct: bool = False) -> Call:
        tokens, started, recall = upstream.tokens, await server.cpu_seconds(), None
        if not direct:
            request = {"query": query.question, "documents": query.texts, "top_n": top_n}
            async with session.post(f"{server.url}/v2/rerank", json=request) as reply:
                winners = [result["index"] for result in (await reply.json())["results"][:K]]
            recall = np.mean(query.scores[winners] >= np.sort(query.scores)[-K])
        ended = await server.cpu_seconds(query if direct else None)
        return Call(upstream.tokens - tokens, query.tokens.sum(), ended - started, recall)

    async with (
        RawTestServer(upstream.handle) as service,
        served(str(service.make_url("/rerank"))) as server,
        aiohttp.ClientSession(raise_for_status=True) as session,
    ):
        calls = [await call(query) for query in queries]
        pairs = [(await call(query, direct=True), await call(query)) for query in queries[:40]]
    pruned = [each for each in calls if each.is_pruned]
    times = [(a.cpu_seconds, b.cpu_seconds) for a, b in pairs if a.is_pruned and b.is_pruned]
    direct, over_http = np.mean(times, axis=0)
    return {
        "Pruned queries": len(pruned),
        "Their tokens": _token_share(pruned),
        "Their recall": float(np.mean([each.recall for each in pruned])),
        "Whole bill": _token_share(calls),
        "Direct, ms": direct * 1000,
        "Served, ms": over_http * 1000,
        "Added CPU": over_http / direct - 1,
    }


def _token_share(calls: list[Call]) -> float:
    return sum(each.tokens for each in calls) / sum(each.full_tokens for each in calls)


def print_streams(queries: list[PassageQuery], orders: int) -> None:
    for top_n in (K, None):
        shuffled = [random.Random(seed).sample(queries, len(queries)) for seed in range(orders)]
        runs = [asyncio.run(stream(order, top_n)) for order in shuffled]
        means = (f"{name} {np.mean([run[name] for run in runs]):.3f}" for name in runs[0])
        print(f"top_n {top_n}:", *means, sep="\n  ")


async def print_load(requests: int, *, charged_faults: bool) -> None:
    """One caller in twenty hangs up, and one upstream request in twenty fails."""
    rng, outcomes = random.Random(0), Counter[str]()
    logits = 6 - 3 * np.log1p(np.arange(40)) + np.random.default_rng(0).normal(size=(500, 40)) / 2
    faults = Faults(unavailable=0.05)
    if charged_faults:
        faults = Faults(unavailable=0.02, error_after_charge=0.02, drop_after_charge=0.01)

    async def ask(number: int) -> str:
        query = number % len(logits)
        request = {"query": f"question {number}", "documents": upstream.texts(query), "raw_scores": True}
        patience = rng.uniform(0, 0.3) if rng.random() < 0.05 else 120
        try:
            async with (
                asyncio.timeout(patience),
                session.post(f"{server.url}/v2/rerank", json=request) as reply,
            ):
                if reply.status != 200:
                    return f"status {reply.status}"
                results = (await reply.json())["results"]
        except TimeoutError:
            return "hung up"
        read = [result for result in results if not result["estimated"]]
        right = all(result["relevance_score"] == logits[query, result["index"]] for result in read)
        whole = sorted(result["index"] for result in results) == list(range(40))
        return "right" if right and whole and results[:K] == read[:K] else "WRONG"

    async def caller() -> None:
        for number in numbers:
            outcomes[await ask(number)] += 1
            if outcomes.total() % 1000 == 0:
                print(f"{outcomes.total():6,} requests: {server.process.memory_info().rss / 2**20:.1f} MiB")

    numbers = iter(range(requests))
    async with (
        MockServer([Attribute("rerank", 1, 0, token_cost=1)], logits[..., None], faults=faults) as upstream,
        served(upstream.url("rerank") + "/rerank") as server,
        aiohttp.ClientSession() as session,
    ):
        await asyncio.gather(*(caller() for _ in range(CALLERS)))
        await server.cpu_seconds()
        async with session.get(f"{server.url}/status") as reply:
            bill = (await reply.json())["bill"]
    print(dict(outcomes))
    certain = bill["cost"] - bill["possibly_charged_cost"]
    print(
        f"The bill is {certain:,.0f} to {bill['cost']:,.0f}, and the upstream's is {upstream.bill.cost:,.0f}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    cases = parser.add_subparsers(dest="case", required=True)
    on_passages = cases.add_parser("stream")
    on_passages.add_argument("folder", help="of passage workloads")
    on_passages.add_argument("--workload", default="rag")
    on_passages.add_argument("--orders", type=int, default=3)
    load = cases.add_parser("load")
    load.add_argument("--requests", type=int, default=10_000)
    load.add_argument("--charged-faults", action="store_true", help="some requests fail after being charged")
    options = parser.parse_args()
    if options.case == "stream":
        print_streams(load_passage_workloads(options.folder)[options.workload], options.orders)
    else:
        asyncio.run(print_load(options.requests, charged_faults=options.charged_faults))


if __name__ == "__main__":
    main()
