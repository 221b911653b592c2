"""Against a real Infinity server with a tiny generated model. Opt in with `-m infinity`."""

import random

import pytest

from async_topk import Attribute, BatchTooLargeError, Client, Limits, RetryPolicy, SourceError
from async_topk.sources import RerankSource
from tests.services.servers import INFINITY_KEY, infinity_server

pytestmark = pytest.mark.infinity

CONTEXT = {"query": "cat"}
_RNG = random.Random(0)
TEXTS = {
    f"doc-{n}": " ".join(_RNG.choices(["a", "dog", "the", "cat", "fish", "on", "mat"], k=6))
    for n in range(40)
}
TEXTS["repeat"] = TEXTS["doc-3"]


@pytest.fixture(scope="module")
def infinity(tmp_path_factory):
    pairs = [[CONTEXT["query"], text] for text in TEXTS.values()]
    with infinity_server(tmp_path_factory.mktemp("infinity"), pairs) as (server, scores):
        yield f"{server.url}/rerank", dict(zip(TEXTS, scores, strict=True))


def reranker(url, **options):
    return RerankSource(
        url, **{"service": "infinity", "model": "tiny", "texts": TEXTS, "token": INFINITY_KEY} | options
    )


@pytest.mark.parametrize("service", ["infinity", "cohere"])
async def test_each_id_gets_the_models_own_score_for_its_text(infinity, service):
    url, scores = infinity
    ids = random.Random(1).sample(list(TEXTS), len(TEXTS))
    assert max(scores.values()) - min(scores.values()) > 0.1
    assert await reranker(url, service=service)(ids, CONTEXT) == pytest.approx(
        [scores[id_] for id_ in ids], abs=1e-4
    )


async def test_a_query_in_batches_equals_brute_force(infinity):
    url, scores = infinity
    options = {"limits": Limits(batch_size=7), "retry": RetryPolicy(timeout=300)}
    async with Client([Attribute("relevance", 1, source=reranker(url), **options)]) as client:
        result = await client.top_k(list(TEXTS), k=5, context=CONTEXT)
    assert [scores[id_] for id_ in result.ids] == pytest.approx(sorted(scores.values())[:-6:-1], abs=1e-4)


async def test_refusals(infinity):
    url, _ = infinity
    with pytest.raises(SourceError, match="HTTP 401") as caught:
        await reranker(url, token="wrong")(["doc-1"], CONTEXT)
    assert (type(caught.value), caught.value.may_be_charged) == (SourceError, False)
    source = reranker(url)
    with pytest.raises(BatchTooLargeError):
        await source(["doc-1"] * (source.max_batch + 1), CONTEXT)
