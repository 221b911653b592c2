"""A budget is spent only on values that are not cached."""

import numpy as np
import pytest

from async_topk import (
    Adaptive,
    Attribute,
    Client,
    MemoryCache,
)


@pytest.mark.looptime
async def test_cached_values_take_no_budget():
    rng = np.random.default_rng(0)
    fixed = rng.lognormal(0, 0.5, 400)
    tables = [np.column_stack([fixed, rng.lognormal(0, 0.5, 400)]) for _ in range(30)]

    async def quality(ids, context):
        return fixed[ids]

    async def model(ids, context):
        return tables[context["query"]][ids, 1]

    attributes = [Attribute("quality", 1, 20, quality, context_keys=[]), Attribute("model", 0.5, 10, model)]
    strategy = Adaptive.fit(tables[:20], [Attribute("quality", 1, 1), attributes[1]])
    async with Client(attributes) as client:
        plain = [
            await client.top_k(range(400), strategy=strategy, context={"query": q}) for q in range(20, 30)
        ]
    async with Client(attributes, cache=MemoryCache()) as client:
        await client.top_k(range(400), context={"query": 0})
        for query, expected in enumerate(plain, 20):
            needed = expected.bill.attributes["model"].cost
            for budget in (needed, 0):
                result = await client.top_k(
                    range(400), strategy=strategy, context={"query": query}, budget=budget
                )
                assert (result.ids, result.stop_reason, result.cost) == (expected.ids, "complete", budget)
                assert result.bill.attributes["quality"].cache_hits == 400
