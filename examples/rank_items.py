"""Ranks items by a LightGBM model of remote features, within a deadline.

It needs `pip install lightgbm`. Run it twice: the second run starts with a plan.
"""

import asyncio
import time

import lightgbm
import numpy as np

from async_topk import Attribute, Client, SelfTuning
from async_topk.mock_server import MockServer

# Each of the model's features is an attribute of the same name, with its price.
attributes = [
    Attribute("popularity", cost=1),
    Attribute("rating", cost=1),
    Attribute("affinity", cost=5),
    Attribute("click_model", cost=40),
]

# Made-up features stand in for 50 queries of 200 items, and 20 train the model.
rng = np.random.default_rng(0)
features = rng.normal(size=(50, 200, 1)) + 0.6 * rng.normal(size=(50, 200, 4))
past = features[:20].reshape(-1, 4)
clicks = past[:, 3] + np.maximum(past[:, 0], 0) * past[:, 2] / 2
names = [attribute.name for attribute in attributes]
training = lightgbm.Dataset(past, clicks, feature_name=names)
model = lightgbm.train({"verbose": -1}, training, num_boost_round=30)


async def main():
    tuning = SelfTuning("item-tuning", k=10, recall=0.95)
    # A mock server stands in for your services. Each request takes it 50 ms.
    server = MockServer(attributes, features[20:], latency=0.05)
    async with server, Client(server.attributes, score=model) as client:
        for query in server.queries:
            ids, context = server.ids(query), {"query": query}
            started = time.perf_counter()
            result = await client.top_k(
                ids,
                k=10,
                strategy=tuning,
                context=context,
                timeout=0.5,
            )
            seconds = time.perf_counter() - started
            paid, best = result.cost_fraction, result.ids[:3]
            print(f"{seconds:.2f} s, paid {paid:4.0%}, {result.stop_reason}: {best}")
            # This loop would outrun the fit. A web service leaves the line out.
            tuning.wait()

    print(result.explain(0))
    print(f"our bill is {client.bill.cost:g}, and the server's {server.bill.cost:g}")
    status = tuning.status()
    saving = status.saved / (status.saved + status.cost)
    print(f"{status.queries} queries so far, with {saving:.0%} of the cost saved")


if __name__ == "__main__":
    asyncio.run(main())
