"""RerankSource against each service's documented shape. tests/services runs it against Infinity."""

import pickle

import pytest

from async_topk import (
    ArgumentError,
    Attribute,
    BadIdError,
    BatchTooLargeError,
    Client,
    MemoryCache,
    ReplyError,
    SourceError,
)
from async_topk.sources import RerankSource
from tests.sources.peer import reply

TEXTS = {"a": "x", "b": "xxx", "c": "xx", "7": "xxx"}
QUERY = {"query": "cats"}


def by_length(request, texts_key="documents", results_key="results", score_key="relevance_score"):
    scored = [{"index": index, score_key: len(text)} for index, text in enumerate(request.json[texts_key])]
    scored.sort(key=lambda item: -item[score_key])
    return {results_key: scored} if results_key else scored


@pytest.mark.parametrize(
    ("service", "shape", "max_batch"),
    [
        ("cohere", (), 1000),
        ("jina", (), None),
        ("voyage", ("documents", "data"), 1000),
        ("vllm", (), None),
        ("tei", ("texts", None, "score"), 32),
        ("infinity", (), 2048),
    ],
)
async def test_sorted_replies_and_repeated_texts_reach_the_right_ids(peer, service, shape, max_batch):
    peer.answer = lambda request: by_length(request, *shape)
    source = RerankSource(peer.url, service=service, model="m", texts=TEXTS, extra={"truncate": True})
    assert await pickle.loads(pickle.dumps(source))(["c", 7, "a", "b"], QUERY) == [2, 3, 1, 3]
    texts = {shape[0] if shape else "documents": ["xx", "xxx", "x", "xxx"]}
    top_n = {"top_n": 4} if service in ("cohere", "jina") else {}
    assert peer.requests[0].json == {"model": "m", "query": "cats", "truncate": True, **texts, **top_n}
    assert source.max_batch == max_batch


async def as_mapping(ids):
    return TEXTS


@pytest.mark.parametrize("texts", [lambda ids: [TEXTS[id_] for id_ in ids], as_mapping, "{context.texts}"])
async def test_ways_to_look_up_texts(peer, texts):
    peer.answer = by_length
    assert await RerankSource(peer.url, service="vllm", texts=texts)(
        ["a", "b"], QUERY | {"texts": TEXTS}
    ) == [1, 3]


@pytest.mark.parametrize(
    ("texts", "context", "kind", "cause"),
    [
        ({"a": "x"}, QUERY, BadIdError, "no text for id 'b'"),
        (lambda ids: ["x"], QUERY, SourceError, "one text for each id"),
        (lambda ids: 1 / 0, QUERY, SourceError, "texts function failed: ZeroDivisionError"),
        (lambda ids: ids.reverse() or [TEXTS[id_] for id_ in ids], QUERY, ReplyError, "reordered"),
        (TEXTS, {}, SourceError, "context has no 'query'"),
        (TEXTS, {"query": ["cats", "dogs"]}, SourceError, "query must be text"),
    ],
)
async def test_nothing_is_sent_without_the_texts_and_the_query(peer, texts, context, kind, cause):
    with pytest.raises(SourceError, match=cause) as caught:
        await RerankSource(peer.url, service="vllm", texts=texts)(["a", "b"], context)
    assert (type(caught.value), caught.value.may_be_charged, peer.requests) == (kind, False, [])


@pytest.mark.parametrize(
    ("second", "cause"),
    [
        ([], "no score for id 'b'"),
        ([{"index": 0, "score": 1}], "index 0 twice"),
        ([{"index": 2, "score": 1}], "only 0 to 1"),
        ([{"index": -1, "score": 1}], "only 0 to 1"),
        ([{"score": 1}], "whole number"),
        ([{"index": 1, "score": None}], "no score for id 'b'"),
        ([{"index": 1, "score": float("nan")}], "no score for id 'b'"),
        ([0.5], "no list of results"),
    ],
)
async def test_a_doubtful_reply_is_an_error(peer, second, cause):
    peer.answer = [{"index": 0, "score": 1}, *second]
    with pytest.raises(ReplyError, match=cause):
        await RerankSource(peer.url, service="tei", texts=TEXTS)(["a", "b"], QUERY)


@pytest.mark.parametrize(
    ("status", "said", "kind", "may_be_charged"),
    [
        (422, "batch size 33 > maximum allowed batch size 32", BatchTooLargeError, False),
        (400, "The max allowed tokens per submitted batch is 100000.", BatchTooLargeError, False),
        (422, "`inputs` must have less than 512 tokens", BadIdError, False),
        (424, "score is NaN", BadIdError, True),
    ],
)
async def test_failures(peer, status, said, kind, may_be_charged):
    peer.answer = reply({"error": said}, status)
    with pytest.raises(SourceError) as caught:
        await RerankSource(peer.url, service="tei", texts=TEXTS)(["a"], QUERY)
    assert (type(caught.value), caught.value.may_be_charged) == (kind, may_be_charged)


def test_scores_are_cached_only_when_the_key_can_tell_the_texts_apart():
    def key(**options):
        return RerankSource("http://a.test", **{"service": "jina", "texts": TEXTS} | options).cache_key

    assert key() is None
    assert key(texts_version="1", model="jina-reranker-v3") is None
    assert key(texts_version="1", listwise=True) is None
    keys = {key(texts_version="1"), key(texts_version="2"), key(texts_version="1", model="m")}
    assert len(keys | {key(texts="{context.texts}"), None}) == 5


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"service": "Cohere"}, "did you mean 'cohere'"),
        ({"service": "voyage"}, "needs a model"),
        ({"extra": {"top_n": 5}}, "cannot set top_n"),
        ({"texts": ["x"]}, "texts must be"),
        ({"texts": "texts.csv"}, "texts must be"),
    ],
)
def test_bad_settings_are_refused_at_once(options, cause):
    with pytest.raises(ArgumentError, match=cause):
        RerankSource("http://a.test", **{"service": "tei", "texts": TEXTS} | options)


async def test_nvidias_shape(peer):
    peer.answer = {"rankings": [{"index": 1, "logit": 2.5}, {"index": 0, "logit": -1}]}
    assert await RerankSource(peer.url, service="nvidia", model="m")([7, 8], QUERY, texts=["x", "y"]) == [
        -1,
        2.5,
    ]
    assert peer.requests[0].json == {
        "model": "m",
        "query": {"text": "cats"},
        "passages": [{"text": "x"}, {"text": "y"}],
    }


async def test_a_score_is_cached_by_its_text_whatever_its_id(peer):
    peer.answer = by_length
    attributes = [Attribute("r", 1, 1, RerankSource(peer.url, service="vllm"))]
    async with Client(attributes, cache=MemoryCache()) as client:
        await client.top_k([0, 1], context=QUERY, texts=["x", "xx"])
        result = await client.top_k([0, 1], context=QUERY, texts=["xx", "edited"])
    assert ([item.score for item in result.items], result.cost) == ([6, 2], 1)


@pytest.mark.parametrize("words", [10, 1800])
async def test_search_units_are_reserved_and_then_settled(peer, words):
    charged = []

    def cohere(request):
        charged.append(-(-sum(-(-len(text.split()) // 500) for text in request.json["documents"]) // 100))
        return by_length(request) | {"meta": {"billed_units": {"search_units": charged[-1]}}}

    peer.answer = cohere
    source = RerankSource(peer.url, service="cohere", model="m")
    async with Client([Attribute("r", 1, 0, source, request_cost=1)]) as client:
        result = await client.top_k(range(500), context=QUERY, texts=["word " * words] * 500, budget=5)
    assert 4 <= sum(charged) == result.cost <= 5


async def test_a_listwise_model_is_never_spread_and_says_when_it_is_split(peer):
    peer.answer = by_length
    source = RerankSource(peer.url, service="jina", model="jina-reranker-v3")
    async with Client([Attribute("r", 1, 50, source)]) as client:
        whole, split = [await client.top_k(range(n), context=QUERY, texts=["x"] * n) for n in (100, 101)]
    assert (whole.exact) is True
    assert (whole.bill.requests) == (1)
    assert (split.exact) is False
    assert "listwise" in split.warnings[0]


async def test_a_server_that_prunes_is_asked_for_true_scores_and_its_estimates_fail(peer):
    peer.answer = {"results": [{"index": 0, "score": 1}, {"index": 1, "score": 2, "estimated": True}]}
    async with Client([Attribute("r", 1, 1, RerankSource(peer.url, service="jina"))]) as client:
        result = await client.top_k([0, 1], context=QUERY, texts=["a", "b"], on_error="degrade")
    assert result.failed == {"r": [1]}
    assert peer.requests[0].headers["x-topk-exact"] == "true"
