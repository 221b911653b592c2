"""A source's traits are one value, which a wrapper can carry."""

import math
from dataclasses import replace

import numpy as np
import pytest

from async_topk import ArgumentError, Attribute, Cascade, Client, Limits, MemoryCache, SQLiteCache, Traits
from async_topk.mock_server import MockServer
from async_topk.sources import RerankSource

TEXTS = [f"passage {number} " + "word " * 50 for number in range(100)]


class Service:
    """It states its traits in the older way, as attributes of its own."""

    uses_texts, uses_ids, max_batch, cache_key, extra_tokens = True, False, 32, "service-1", 100

    def __init__(self):
        self.requests = []

    async def __call__(self, ids, context, texts):
        self.requests.append(texts)
        return [float(text.split()[1]) for text in texts]


def shortened(inner, length=20):
    async def wrapper(ids, context, texts):
        return await inner(ids, context, texts=[text[:length] for text in texts])

    wrapper.traits = Traits.of(inner)
    return wrapper


async def ask(source, cache=None, ids=range(100), **price):
    async with Client([Attribute("a", 1, 0, source, **price)], cache=cache) as client:
        return await client.top_k(ids, 3, texts=TEXTS)


async def test_a_wrapper_keeps_the_batch_cap_the_token_reserve_and_the_cache_identity(tmp_path):
    service, cache = Service(), SQLiteCache(tmp_path / "cache.sqlite")
    wrapped = await ask(shortened(service), cache, token_cost=1)
    assert wrapped.ids == [99, 98, 97]
    assert [len(texts) for texts in service.requests] == [32, 32, 32, 4]
    assert {len(text) for texts in service.requests for text in texts} == {20}
    assert wrapped.bill.tokens == sum(len(text) + Service.extra_tokens for text in TEXTS)
    # Another wrapper, around another object, finds the values by their texts and under other ids.
    again = await ask(shortened(Service()), cache, ids=range(100, 200), token_cost=1)
    assert again.bill.cache_hits == 100


async def test_a_wrapper_of_a_ready_source_keeps_its_cap():
    scores = np.random.default_rng(0).random((1, 100, 1))
    async with MockServer(["rerank"], scores) as server:
        inner = RerankSource(server.url("rerank") + "/rerank", service="infinity", max_batch=32)
        async with Client([Attribute("a", 1, 1, shortened(inner, 1000))]) as client:
            result = await client.top_k(range(100), 1, texts=server.texts(0), context={"query": "q"})
    assert result.ids == [scores.argmax()]
    assert result.bill.requests == 4


async def test_wrappers_of_a_function_with_no_key_are_cached_as_that_function():
    async def first(ids, context, texts):
        return [1.0] * len(ids)

    async def second(ids, context, texts):
        return [2.0] * len(ids)

    cache = MemoryCache()
    await ask(shortened(first), cache)
    assert (await ask(shortened(first), cache)).bill.cache_hits == 100
    assert (await ask(shortened(second), cache)).items[0].score == 2.0


async def test_a_wrapper_may_change_one_trait():
    service = Service()
    wrapper = shortened(service)
    wrapper.traits = replace(wrapper.traits, max_batch=50, cacheable=False)
    cache = MemoryCache()
    await ask(wrapper, cache)
    await ask(wrapper, cache)
    assert [len(texts) for texts in service.requests] == [50] * 4


async def test_a_new_client_sees_a_source_that_was_changed():
    service = Service()
    attributes = [Attribute("a", 1, 1, service)]
    for service.max_batch in (50, 25):
        async with Client(attributes) as client:
            result = await client.top_k(range(100), texts=TEXTS)
        assert result.bill.requests == math.ceil(100 / service.max_batch)


async def test_a_listwise_request_is_in_the_callers_order():
    seen = []

    async def judge(ids, context):
        seen.append(ids)
        return [1.0] * len(ids)

    judge.traits = Traits(listwise=True)
    attributes = [Attribute("first", 0, 0), Attribute("judge", 1, 1, judge, limits=Limits(batch_size=10))]
    async with Client(attributes) as client:
        strategy = Cascade(["first"], complete=4)
        await client.top_k(list("edcbaf"), 2, strategy=strategy, known={"first": [3, 0, 5, 4, 6, 1]})
    assert seen == [list("ecba")]


@pytest.mark.parametrize(("traits", "named"), [({"texts": True}, "texts"), ({"max_batch": 0}, "max_batch")])
def test_a_trait_that_makes_no_sense_is_refused(traits, named):
    with pytest.raises(ArgumentError, match=named):
        Traits(**traits)
