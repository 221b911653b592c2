"""A passage that a service cannot take fails alone, and a fault of the whole request fails at once."""

import random

import pytest

from async_topk import Attribute, Client
from async_topk.sources import RerankSource
from tests.scheduler.world import now
from tests.sources.peer import reply

pytestmark = pytest.mark.looptime

QUOTA = "Rate limit on tokens per minute: Limit 6000, Requested 9000"


def reranker(refusal, is_bad):
    def answer(request):
        texts = request.json["documents"]
        if any(map(is_bad, texts)):
            return refusal
        return {"results": [{"index": row, "score": len(text)} for row, text in enumerate(texts)]}

    return answer


async def ask(source, texts, **options):
    async with Client([Attribute("r", 1, source=source, **options)]) as client:
        query = {"texts": texts, "context": {"query": "boots"}, "on_error": "degrade"}
        return await client.top_k(range(len(texts)), 3, **query)


def mixed(bad_text, share):
    rng = random.Random(0)
    texts = [bad_text if rng.random() < share else f"passage {row}" for row in range(200)]
    return texts, [row for row, text in enumerate(texts) if text == bad_text]


@pytest.mark.parametrize("share", [0.1, 0.8])
@pytest.mark.parametrize("blank", ["", " \n"])
@pytest.mark.parametrize("status", [400, 422, 500])
async def test_blank_passages_fail_alone_in_a_few_requests(peer, status, blank, share):
    peer.answer = reranker(reply({"error": "no"}, status), lambda text: not text.strip())
    texts, bad = mixed(blank, share)
    assert (await ask(RerankSource(peer.url, service="jina"), texts)).failed == {"r": bad}
    assert len(peer.requests) <= (14 if status == 500 else 6)


async def test_a_service_that_takes_blank_passages_scores_them(peer):
    peer.answer = reranker(reply({"error": "no"}, 400), lambda text: text == "bad")
    result = await ask(RerankSource(peer.url, service="jina"), ["", "a", "bad", "", "bb"])
    assert (result.failed, result.explain(3).item.values) == ({"r": [2]}, {"r": 0})


@pytest.mark.parametrize("odd", ["", "half \ud835 a pair"])
async def test_a_function_that_chokes_on_an_odd_passage_loses_only_that(odd):
    async def model(ids, context, texts):
        return [1 / len(text.encode()) for text in texts]

    texts, bad = mixed(odd, 0.1)
    assert (await ask(model, texts)).failed == {"r": bad}


async def test_a_broken_character_is_mended_before_it_is_sent_or_counted(peer):
    peer.answer = reranker(None, lambda text: False)
    options = {"token_cost": 1, "count_tokens": lambda text: len(text.encode())}
    assert (await ask(RerankSource(peer.url, service="jina"), ["a \ud835", "b"], **options)).exact
    assert peer.requests[0].json["documents"] == ["a \ufffd", "b"]


async def test_a_passage_that_the_tokenizer_refuses_is_counted_by_its_bytes(peer):
    def count(text):
        if "<|endoftext|>" in text:
            raise ValueError("a special token")
        return 1

    peer.answer = reranker(None, lambda text: False)
    source = RerankSource(peer.url, service="jina")
    result = await ask(source, ["<|endoftext|>", "b"], token_cost=1, count_tokens=count)
    assert result.cost == len("boots <|endoftext|>") + 1 + 2 * 16


@pytest.mark.parametrize("share", [0.02, 0.3])
@pytest.mark.parametrize(
    "refusal",
    [
        reply({"error": "`inputs` must have less than 512 tokens"}, 413),
        reply({"error": "`inputs` must have less than 512 tokens"}, 422),
        reply({"error": "input is too large to process"}, 500),
        reply({"error": QUOTA}, 429, {"Retry-After": "60"}),
        reply({"error": {"message": "Request too large", "code": "rate_limit_exceeded"}}, 413),
        reply({"error": "score is NaN"}, 424),
        reply({"error": "no"}, 400),
    ],
    ids=["413", "422", "500", "quota", "quota-413", "nan", "unexplained"],
)
async def test_oversized_passages_fail_alone_with_no_wait(peer, refusal, share):
    peer.answer = reranker(refusal, lambda text: len(text) > 100)
    texts, bad = mixed("word " * 30, share)
    assert (await ask(RerankSource(peer.url, service="jina"), texts)).failed == {"r": bad}
    assert now() < 1


async def test_a_request_that_fits_the_quota_waits_for_it(peer):
    throttled = reply({"error": "Rate limit reached: Limit 6000, Used 5000, Requested 2000"}, 429)
    peer.answer = reranker(throttled, lambda text: len(peer.requests) == 1)
    assert (await ask(RerankSource(peer.url, service="jina"), ["a", "b"])).exact
    assert len(peer.requests) == 2


@pytest.mark.parametrize(
    ("status", "words", "most_requests"),
    [
        (424, "model is not a re-ranker model", 1),
        (500, "This server does not support reranking", 1),
        (501, "", 1),
        (502, "The model `m` does not exist", 1),
        (400, "API key not valid", 1),
        (400, "query is too long", 1),
        (400, "the input is too long", 5),
    ],
)
async def test_a_lasting_fault_of_the_whole_request_is_not_retried(peer, status, words, most_requests):
    peer.answer = reply({"error": words}, status)
    result = await ask(RerankSource(peer.url, service="jina"), ["a passage"] * 100)
    assert len(result.failed["r"]) == 100
    assert len(peer.requests) <= most_requests
