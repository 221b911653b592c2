"""Services that stray from HTTP's meanings, and faults that belong to one id or to the whole request."""

import pytest

from async_topk import (
    ArgumentError,
    Attribute,
    BadIdError,
    BatchTooLargeError,
    Client,
    MemoryCache,
    SourceError,
    ThrottledError,
)
from async_topk.sources import HttpSource
from tests.sources.peer import reply

pytestmark = pytest.mark.looptime


async def ask(source, ids=range(100), **options):
    async with Client([Attribute("r", 1, 1, source, **options)], cache=MemoryCache()) as client:
        return await client.top_k(ids, 3, on_error="degrade")


@pytest.mark.parametrize(
    ("status", "body", "headers", "kind", "may_be_charged"),
    [
        (400, {"message": None}, {"x-amzn-ErrorType": "ThrottlingException"}, ThrottledError, False),
        (403, {"message": "API rate limit exceeded"}, {}, ThrottledError, False),
        (503, {"error": "the model is still loading"}, {}, ThrottledError, False),
        (
            429,
            {"error": {"message": "Check your plan.", "code": "insufficient_quota"}},
            {},
            SourceError,
            False,
        ),
        (
            429,
            {"message": "Rate limit reached. Add a payment method under billing."},
            {},
            ThrottledError,
            False,
        ),
        (400, {"error": "Your credit balance is too low"}, {}, SourceError, False),
        (400, {"message": "model 'rerank-9' not found"}, {}, SourceError, False),
        (500, {"error": "input is too large to process"}, {}, BadIdError, True),
        (422, {"detail": [{"loc": ["body", 0], "msg": "bad", "input": "rate limit"}]}, {}, BadIdError, False),
        (200, {"error": {"code": 429, "message": "later"}}, {}, ThrottledError, True),
        (200, {"success": False, "message": "invalid model"}, {}, SourceError, True),
    ],
)
async def test_clear_words_count_for_more_than_the_status(peer, status, body, headers, kind, may_be_charged):
    peer.answer = reply(body, status, headers)
    with pytest.raises(SourceError) as caught:
        await HttpSource(peer.url + "/{id}", value="score", allow_absent=True)(["a"], {})
    assert (type(caught.value), caught.value.may_be_charged) == (kind, may_be_charged)


async def test_a_gateway_that_lost_the_service_may_have_been_charged(peer):
    peer.answer = reply(b"upstream connect error. reset reason: connection termination", 503)
    assert (await ask(HttpSource(peer.url))).bill.possibly_charged == len(peer.requests)


async def test_a_user_can_say_what_a_status_means(peer):
    source = HttpSource(
        peer.url, statuses={"400": BatchTooLargeError, "400 Busy now": "throttled", 500: "fatal"}
    )
    for status, said, kind in [
        (400, "busy now", ThrottledError),
        (400, "", BatchTooLargeError),
        (500, "", SourceError),
    ]:
        peer.answer = reply({"error": said}, status)
        with pytest.raises(SourceError) as caught:
            await source(["a"], {})
        assert type(caught.value) is kind
    for statuses in ({400: "throtled"}, {200: "fatal"}, [400]):
        with pytest.raises(ArgumentError, match="statuses"):
            HttpSource(peer.url, statuses=statuses)


@pytest.mark.parametrize("status", [400, 404, 422, 424, 500, 502])
@pytest.mark.parametrize("bad", [{0}, {40}, {57}, {0, 98}])
async def test_a_fault_of_one_id_is_narrowed_to_it_whatever_its_status(peer, status, bad):
    peer.answer = lambda request: (
        reply(b"", status) if bad & {*request.json["ids"]} else {"values": request.json["ids"]}
    )
    result = await ask(HttpSource(peer.url))
    assert (set(result.failed["r"]), result.ids[0]) == (bad, 99)
    assert len(peer.requests) <= 22 * len(bad)


@pytest.mark.parametrize(
    ("status", "most_requests", "most_ids"), [(400, 10, 802), (404, 10, 802), (401, 8, 800)]
)
async def test_a_fault_of_the_whole_request_is_not_bisected(peer, status, most_requests, most_ids):
    peer.answer = reply({"error": "no"}, status)
    assert len((await ask(HttpSource(peer.url), range(5000))).failed["r"]) == 5000
    assert len(peer.requests) <= most_requests
    assert sum(len(request.json["ids"]) for request in peer.requests) <= most_ids


async def test_a_lasting_500_is_tried_on_single_ids_within_the_attempts(peer):
    peer.answer = reply(b"", 500)
    assert (await ask(HttpSource(peer.url))).cost == 3 * 100 + 7
    assert len(peer.requests) == 10


@pytest.mark.parametrize(
    ("item", "options"),
    [
        ({"p": "```9```"}, {"value": "to_number(p)"}),
        ({"p": ""}, {"value": "to_number(p)"}),
        ({"p": "9"}, {"value": "p"}),
        ({"p": None, "error": "timed out"}, {"value": "p"}),
        ({"status": 500}, {"value": "p", "allow_absent": True}),
    ],
)
async def test_a_value_that_cannot_be_read_fails_its_id_and_the_others_are_not_bought_again(
    peer, item, options
):
    peer.answer = {"values": [{"p": 1}, item, {"p": None}, {"p": 3}]}
    result = await ask(HttpSource(peer.url, **options), range(4))
    assert (result.failed, result.exact, result.cost, result.ids[0]) == ({"r": [1]}, False, 4, 3)
    assert result.explain(2).missing == ("r",)


async def test_a_null_beside_an_error_is_not_a_missing_value(peer):
    peer.answer = {"values": [1, None, 2], "errors": [{"message": "a shard is down"}]}
    result = await ask(HttpSource(peer.url), range(3))
    assert result.failed == {"r": [1]}
    assert "a shard is down" in result.warnings[0]


async def test_an_error_that_says_not_found_can_mean_missing(peer):
    peer.answer = {"error": {"code": 404}}
    result = await ask(HttpSource(peer.url + "/{id}", value="p", missing_status=404), [1])
    assert (result.exact, result.bill.attributes["r"].missing) == (True, 1)


async def test_a_chat_body_with_one_message_reads_the_whole_reply(peer):
    peer.answer = {"choices": [{"text": "7"}]}
    options = {"body": {"messages": [{"content": "Grade {id}"}]}, "value": "to_number(choices[0].text)"}
    assert (await ask(HttpSource(peer.url, max_batch=1, **options), [1, 2])).exact
    assert "max_batch=1" in (await ask(HttpSource(peer.url, **options), [1, 2])).warnings[0]


@pytest.mark.parametrize("size", [10_000, 300_000])
async def test_a_long_header_is_read_or_else_not_paid_for_again(peer, size):
    peer.answer = reply({"values": [1]}, headers={"Policy": "x" * size})
    result = await ask(HttpSource(peer.url), [1])
    assert (result.exact, len(peer.requests)) == (size == 10_000, 1)


def test_only_true_credentials_are_left_out_of_a_cache_key():
    def shares_key(name, *values, place="params"):
        return len({HttpSource("http://a.test", **{place: {name: value}}).cache_key for value in values}) == 1

    keys = "sk-0123456789", "sk-abcdefghi0"
    assert all(shares_key(name, *keys) for name in ("api_key", "token", "access_token", "password"))
    assert all(
        shares_key(name, *keys, place="headers") for name in ("Authorization", "X-Shop-Token", "Cookie")
    )
    assert not any(shares_key(name, *keys) for name in ("base_token", "page_token", "method_signature"))
    assert not shares_key("token", "0x" + "a" * 40, "0x" + "b" * 40)
    assert not shares_key("token", "ethereum", "litecoin")


@pytest.mark.parametrize(
    ("body", "headers", "options", "tokens"),
    [
        ({"usage": {"total_tokens": 9}}, {}, {}, (9, 0)),
        ({"usage": {"prompt_tokens": 5, "completion_tokens": 1, "total_tokens": 9}}, {}, {}, (5, 4)),
        ({"meta": {"billed_units": {"input_tokens": 7}}}, {}, {}, (7, 0)),
        ({}, {"x-compute-tokens": "6"}, {}, (6, 0)),
        ({"spent": {"in": 4}}, {}, {"usage": {"tokens": 'spent."in"'}}, (4, 0)),
        ({"usage": {"total_tokens": -1}}, {}, {}, (len("{context} some text") + 16, 0)),
    ],
)
async def test_reported_usage_settles_the_bill(peer, body, headers, options, tokens):
    peer.answer = reply({"p": 1, **body}, headers=headers)
    source = HttpSource(peer.url, body={"passage": "{text}"}, value="p", **options)
    async with Client([Attribute("r", 1, 0, source, token_cost=2)]) as client:
        result = await client.top_k([1], texts=["{context} some text"])
    assert (result.bill.tokens, result.bill.output_tokens, result.cost) == (*tokens, 2 * sum(tokens))
    assert peer.requests[0].json == {"passage": "{context} some text"}
