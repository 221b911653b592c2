"""Spreads a batch of queries over Dask workers that share one quota and one cache.

    pip install '.[redis]' 'dask[distributed]'
    python examples/dask_fleet.py redis://127.0.0.1:6379/0

A mock server stands in for the priced service. It answers 429 to anyone who goes over its caps.
"""

import asyncio
import sys
from dataclasses import replace

import distributed
import numpy as np

from async_topk import Attribute, Client, Limits
from async_topk.mock_server import Caps, MockServer
from async_topk.redis import RedisCache, RedisQuota

QUERIES, CANDIDATES = 16, 200
CAPS = {"concurrency": 4, "requests_per_period": 40}


def rank(queries, attributes, cache):
    """Runs on a worker. One client serves a whole chunk of queries, so that they share connections."""

    async def run():
        async with Client(attributes, cache=cache) as client:
            return await asyncio.gather(
                *(client.top_k(range(CANDIDATES), k=5, context={"query": query}) for query in queries)
            )

    return asyncio.run(run())


async def main(redis_url):
    terms = [Attribute("bm25", 1.0, cost=1, bounds=(0, 1)), Attribute("rerank", 0.3, cost=20, bounds=(0, 1))]
    values = np.random.default_rng(0).random((QUERIES, CANDIDATES, len(terms)))
    async with (
        MockServer(terms, list(values), latency=0.01, shared_caps=Caps(**CAPS)) as server,
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            asynchronous=True,
        ) as cluster,
        distributed.Client(cluster, asynchronous=True) as dask,
    ):
        limits = Limits(batch_size=50, **CAPS, shared=RedisQuota(redis_url, name="example-vendor"))
        attributes = [replace(attribute, limits=limits) for attribute in server.attributes]
        cache = RedisCache(redis_url, ttl=600)
        chunks = [range(start, start + 4) for start in range(0, QUERIES, 4)]

        for run in ("first run", "second run"):
            server.reset_bill()
            tasks = dask.map(rank, chunks, attributes=attributes, cache=cache, pure=False)
            results = [result for chunk in await dask.gather(tasks) for result in chunk]
            print(
                f"{run}: {sum(result.exact for result in results)} exact answers, "
                f"cost {sum(result.cost for result in results):g}, billed {server.bill.cost:g}, "
                f"{sum(server.bill.refusals.values())} refused"
            )


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    asyncio.run(main(sys.argv[1]))
