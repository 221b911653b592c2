"""Each protocol's options, replies and errors."""

import numpy as np
import pytest

from async_topk import Attribute, Client, Reranker
from async_topk._serve import RerankServer, Scale
from async_topk.mock_server import Faults
from async_topk.sources import RerankSource
from tests.serve.world import ROWS, check_ranking, logistic, logits, mock_reranker, serving

COHERE = {"X-Fern-SDK-Name": "cohere"}


@pytest.fixture
async def service():
    async with serving() as service:
        yield service


@pytest.fixture
async def seen(service):
    """Points the service at a model that notes the texts that it is given."""
    texts = []

    def score(query, batch):
        texts.extend(batch)
        return [0.5] * len(batch)

    async with Reranker(score) as reranker, RerankServer(reranker).listening("127.0.0.1", 0) as service.url:
        yield texts


@pytest.mark.parametrize("path", ["/v1/rerank", "/v2/rerank", "/rerank"])
async def test_a_top_n_gets_that_many_with_the_upstreams_usage(service, path):
    reply = await service.rerank(path=path, model="any", top_n=3)
    check_ranking(reply, service.truth(), top_n=3)
    assert reply.indexes == service.best(count=3)
    bill = service.upstream.bill
    assert reply.body["usage"]["total_tokens"] == bill.tokens > 0
    assert reply.body["meta"]["billed_units"]["search_units"] == 1
    assert float(reply.headers["X-TopK-Cost"]) == bill.cost


async def test_tei_gets_a_bare_list(service):
    reply = await service.rerank(
        path="/rerank", field="texts", return_text=True, truncation_direction="Right"
    )
    check_ranking(reply, service.truth())
    assert [result["text"] for result in reply.body] == [service.upstream.texts(0)[i] for i in reply.indexes]
    assert int(reply.headers["X-Compute-Tokens"]) == service.upstream.bill.tokens
    assert "reranker" in (await service.send("/info", "GET")).body["model_type"]


@pytest.mark.parametrize("option", [{"raw_scores": True}, {"use_activation": False}])
async def test_raw_scores_are_the_models_own(service, option):
    check_ranking(await service.rerank(**option), service.truth(), shown=float)


@pytest.mark.parametrize(
    ("path", "headers", "options", "repeats"),
    [
        ("/v1/rerank", None, {}, True),
        ("/v1/rerank", None, {"return_documents": False}, False),
        ("/v1/rerank", COHERE, {}, False),
        ("/v1/rerank", COHERE, {"return_documents": True}, True),
        ("/v2/rerank", None, {}, False),
        ("/rerank", None, {}, True),
    ],
)
async def test_documents_come_back_where_the_protocol_says(service, path, headers, options, repeats):
    first = (await service.rerank(path=path, headers=headers, **options)).results[0]
    expected = {"text": service.upstream.texts(0)[first["index"]]} if repeats else None
    assert first.get("document") == expected


async def test_objects_are_ranked_by_their_fields_and_come_back_whole(service, seen):
    documents = [{"title": "Gulls", "text": "They eat fish.", "tags": [1, {"a": None}]}, {"text": "No title"}]
    request = {"query": "q", "documents": documents, "rank_fields": ["title", "text"]}
    reply = await service.send("/v1/rerank", json=request)
    assert sorted(seen) == ["Gulls\nThey eat fish.", "No title"]
    assert [result["document"] for result in reply.results] == documents


async def test_a_cap_on_tokens_cuts_what_is_scored_but_not_what_comes_back(service, seen):
    documents = ["one two, three four", "海鸥吃什么鱼", "just three words"]
    request = {"query": "q", "documents": documents, "max_tokens_per_doc": 3, "return_documents": True}
    reply = await service.send("/v2/rerank", json=request)
    assert sorted(seen) == ["just three words", "one two,", "海鸥吃"]
    assert [result["document"]["text"] for result in reply.results] == documents


async def test_odd_texts_all_get_a_result(service, seen):
    documents = ["", " ", "same", "same", "half an emoji \ud83d", "\x00", '"[{' * 50, "\\"]
    reply = await service.send("/v1/rerank", json={"query": "q", "documents": documents})
    assert {result["index"]: result["document"]["text"] for result in reply.results} == dict(
        enumerate(documents)
    )


@pytest.mark.parametrize(
    "option",
    [
        {"max_chunks_per_doc": 10},
        {"priority": 3},
        {"return_embeddings": True},
        {"truncate_prompt_tokens": 100},
        {"truncation_direction": "left"},
        {"relevant_spans": {}},
        {"base_url": "elsewhere"},
    ],
)
async def test_an_option_that_cannot_be_honoured_is_refused_by_name(service, option):
    (name,) = option
    cohere = await service.rerank(**option)
    assert cohere.status == 400
    assert name in cohere.body["message"]
    assert cohere.body["message"] == cohere.body["detail"] == cohere.body["error"]["message"]
    tei = await service.rerank(path="/rerank", field="texts", **option)
    assert (tei.status, tei.body["error_type"]) == (422, "Validation")
    assert name in tei.body["error"]
    assert service.upstream.bill.requests == 0


async def test_null_options_and_vllms_zero_are_defaults(service):
    reply = await service.rerank(path="/v1/rerank", top_n=0, max_chunks_per_doc=None, priority=0)
    check_ranking(reply, service.truth())


@pytest.mark.parametrize(
    ("scores", "options", "shown"),
    [
        (logistic(logits()), {}, float),
        (logistic(logits()), {"scale": Scale((-np.inf, np.inf))}, logistic),
        (3 * logistic(logits()), {"scale": Scale((0, 3))}, lambda score: score / 3),
        (3 * logistic(logits()), {"attribute": {"bounds": (0, 3)}}, lambda score: score / 3),
    ],
)
async def test_scores_are_put_between_0_and_1_by_their_scale(scores, options, shown):
    async with serving(mock_reranker(scores), **options) as service:
        check_ranking(await service.rerank(), service.truth(), shown=shown)


async def test_a_loser_shows_that_the_scores_are_logits_and_later_requests_follow():
    async with serving(mock_reranker([[0.7, -4.0], [0.7, 0.2]])) as service:
        for query in (0, 1):
            assert (await service.rerank(query, top_n=1)).scores == pytest.approx([logistic(0.7)])
        assert (await service.status())["scores"] == "logits"


async def test_unread_passages_get_marked_estimates_and_any_way_to_ask_reads_them_all(service):
    await service.learn()
    replies = [await service.rerank(query) for query in range(12)]
    for query, reply in enumerate(replies):
        check_ranking(reply, service.truth(query))
        assert 0 <= min(reply.scores) <= max(reply.scores) <= 1
    errors = [
        abs(result["relevance_score"] - logistic(service.truth(query)[result["index"]]))
        for query, reply in enumerate(replies)
        for result in reply.results
        if result["estimated"]
    ]
    assert len(errors) > 2 * ROWS
    assert np.mean(errors) < 0.15

    for top_n in (1, 3, 12, ROWS - 1):
        check_ranking(await service.rerank(top_n, top_n=top_n), service.truth(top_n), top_n)
    for way in ({"exact": True}, {"headers": {"X-TopK-Exact": "true"}}, {"path": "/exact/v2/rerank"}):
        reply = await service.rerank(**way)
        assert reply.indexes == service.best(count=ROWS)
        assert not any(result["estimated"] for result in reply.results)
        assert reply.headers["X-TopK-Exact"] == "true"

    # Our own source takes every score for a true one, so it must never be given an estimate.
    for name, path in (("cohere", "/v2"), ("jina", "/v1"), ("vllm", ""), ("tei", "")):
        source = RerankSource(f"{service.url}{path}/rerank", service=name, model="m")
        async with Client([Attribute("rerank", 1, 1, source)]) as client:
            texts = service.upstream.texts(1)
            result = await client.top_k(range(ROWS), ROWS, context={"query": "gulls"}, texts=texts)
        assert result.ids == service.best(1, ROWS)
        assert [item.score for item in result.items] == pytest.approx(logistic(service.truth(1)[result.ids]))

    status = await service.status()
    assert status["saved"] > 0
    assert status["phase"] != "learning"
    assert "audited_recall" in status


@pytest.mark.parametrize(
    ("faults", "status", "tei_status"),
    [
        (Faults(error_before_charge=1), 502, 424),
        (Faults(not_json=1), 502, 424),
        (Faults(throttle=1), 503, 503),
        (Faults(bad_ids=[7]), 400, 422),
    ],
)
async def test_an_upstream_failure_is_an_error_that_tells_nothing_of_it(faults, status, tei_status, caplog):
    for path, field, expected in (("/v2/rerank", "documents", status), ("/rerank", "texts", tei_status)):
        async with serving(mock_reranker(logits(), faults=faults)) as service:
            reply = await service.rerank(path=path, field=field)
        assert reply.status == expected
        assert ("Retry-After" in reply.headers) == (expected == 503)
        assert "the reranker" in str(reply.body["error"])
        assert "127.0.0.1" not in str(reply.body) + caplog.text


async def test_an_owner_who_chose_to_degrade_gets_marked_estimates_in_the_callers_order():
    async with serving(mock_reranker(logits(), faults=Faults(unavailable=1)), on_error="degrade") as service:
        reply = await service.rerank()
    assert reply.indexes == list(range(ROWS))
    assert all(result["estimated"] for result in reply.results)
    assert 0 <= min(reply.scores) <= max(reply.scores) <= 1
    assert reply.headers["X-TopK-Stop-Reason"] == "source_error"
    assert "the reranker failed" in reply.body["meta"]["warnings"][0]
    assert "127.0.0.1" not in str(reply.body)


@pytest.mark.slow
@pytest.mark.parametrize(("on_error", "status"), [("raise", 504), ("degrade", 200)])
async def test_a_stalled_upstream_meets_the_timeout(on_error, status):
    async with serving(
        mock_reranker(logits(), faults=Faults(stall=1)), timeout=0.1, on_error=on_error
    ) as service:
        assert (await service.rerank()).status == status


async def test_no_caller_can_spend_more_than_the_budget():
    async with serving(budget=12) as service:
        reply = await service.rerank(exact=True)
        assert service.upstream.bill.cost <= 12
    check_ranking(reply, service.truth())
    assert reply.headers["X-TopK-Exact"] == "false"
    assert "budget" in reply.body["meta"]["warnings"][0]


async def test_a_server_that_does_not_tune_still_has_a_status():
    async with serving(reranker={"recall": 1}) as service:
        await service.rerank()
        assert (await service.status())["bill"]["cost"] == service.upstream.bill.cost == ROWS


@pytest.mark.parametrize("min_score", [3.5, 100])
async def test_nothing_under_the_owners_minimum_wins_but_every_index_is_still_given(min_score):
    async with serving(min_score=min_score, budget=20) as service:
        few = await service.rerank(top_n=10)
        every = await service.rerank(raw_scores=True)
    assert set(few.indexes) == set(np.flatnonzero(service.truth() >= min_score))
    assert sorted(every.indexes) == list(range(ROWS))
    assert max(result["relevance_score"] for result in every.results if result["estimated"]) < min_score
