"""How HttpSource reads a reply: each value reaches its own id, or there is an error."""

import gzip
import json
import math
import random
import tracemalloc

import pytest

from async_topk import ArgumentError, BadIdError, Field, ReplyError
from async_topk.sources import HttpSource
from tests.sources.peer import attempts, reply

BY_ID = {"items": "@", "item_id": "id", "value": "v"}
BY_INDEX = {"items": "@", "item_index": "i", "value": "v"}


@pytest.mark.parametrize(
    ("options", "answer"),
    [
        ({"items": "@"}, [2, None, 1]),
        ({"items": "data.rows", "value": "v"}, {"data": {"rows": [{"v": 2}, {"v": None}, {"v": 1}]}}),
        ({"items": "@", "value": "a.v"}, [{"a": {"v": 2}}, {"a": None}, {"a": {"v": 1}}]),
        ({"items": "@", "value": "[1]"}, [[0, 2], None, [0, 1]]),
        ({"items": "@", "value": "to_number(v)"}, [{"v": "2"}, {"v": None}, {"v": "1"}]),
        ({}, {"values": {"a": 1, "7": None, "b": 2}}),
        (BY_ID, [{"id": "a", "v": 1}, {"id": "b", "v": 2}, {"id": "7", "v": None}]),
        (BY_ID | {"allow_absent": True}, [{"id": "a", "v": 1}, None, {"id": "b", "v": 2}]),
        (BY_ID | {"allow_absent": True}, [{"id": "a", "v": 1}, {"id": 7}, {"id": "b", "v": 2}]),
        (BY_INDEX, [{"i": 2, "v": 1}, {"i": 0, "v": 2}, {"i": 1, "v": None}]),
        ({"items": "zip(k, v)", "item_id": "[0]", "value": "[1]"}, {"k": ["a", "b", 7], "v": [1, 2, None]}),
        ({}, reply(b'\xef\xbb\xbf{"values": [2, null, 1]}', headers={"Content-Type": "text/plain"})),
        ({}, reply(gzip.compress(b'{"values": [2, null, 1]}'), headers={"Content-Encoding": "gzip"})),
    ],
)
async def test_reply_shapes(peer, options, answer):
    peer.answer = answer
    assert await HttpSource(peer.url, **options)(["b", 7, "a"], {}) == [2, None, 1]


@pytest.mark.parametrize(
    ("options", "answer", "cause"),
    [
        ({}, {"values": [1]}, "length 1"),
        ({}, {"values": [1, 2, 3]}, "length 3"),
        ({}, {"scores": [1, 2]}, r"no key 'values' among \['scores'\]"),
        ({}, {"values": {"ctr": [1, 2]}}, "name those you need in fields"),
        ({}, {"values": None}, "but is null"),
        ({}, [1, 2], "a list has no key 'values'"),
        ({}, {"values": [1, "2"]}, "id 'b' should be a number, but is the text '2'"),
        ({}, {"values": [[1], [2]]}, "but is a list"),
        ({}, reply(b'{"values": [1.0, Infinity]}'), "infinite"),
        ({}, reply(b'{"values": [1.0, -1e999]}'), "infinite"),
        ({}, {"values": [1, 10**400]}, "infinite"),
        ({}, reply(b'{"values": {"a": 1, "b": 2, "a": 3}}'), "two values for one key"),
        ({}, reply(b""), "is empty"),
        ({}, reply(b"<h1>Sign in</h1>"), "not JSON: <h1>Sign in"),
        ({}, reply(b'{"values": [1, '), "not JSON"),
        ({"items": "[*].v"}, [{"v": None}, {"v": 2}], "length 1"),
        ({"items": "@", "value": "scroe"}, [{"score": 1}, {"score": 2}], "no key 'scroe'"),
        ({"items": "@", "value": "to_number(scroe)"}, [{"score": 1}, {"score": 2}], "no key 'scroe'"),
        ({"items": "@", "value": "[2]"}, [[0, 1], [0, 1]], "no item 2"),
        ({"items": "@", "value": "abs(v)"}, [{"v": "x"}, {"v": 1}], r"abs\(\) cannot take text"),
        ({"items": "zip(k, v)"}, {"k": ["a", "b"], "v": [1]}, "lengths 2, 1"),
        (BY_ID, [{"id": "a", "v": 1}], "leaves out id 'b'"),
        (BY_ID, [{"id": "a", "v": 1}, {"id": "a", "v": 2}], "two different items"),
        (BY_ID | {"allow_absent": True}, [{"id": "A", "v": 1}], "not asked for"),
        (BY_ID | {"allow_absent": True}, [{"key": "a", "v": 1}], "no key 'id'"),
        (BY_INDEX, [{"i": 0, "v": 1}, {"i": 0, "v": 2}], "index 0 twice"),
        (BY_INDEX, [{"i": 0, "v": 1}, {"i": -1, "v": 2}], "index -1"),
        (BY_INDEX, [{"i": 0, "v": 1}, {"i": True, "v": 2}], "whole number"),
    ],
)
async def test_a_doubtful_reply_is_an_error(peer, options, answer, cause):
    peer.answer = answer
    with pytest.raises(ReplyError, match=cause) as caught:
        await HttpSource(peer.url, **options)(["a", "b"], {})
    assert caught.value.may_be_charged


async def test_nan_and_booleans_pass(peer):
    peer.answer = reply(b'{"values": [NaN, true]}')
    first, second = await HttpSource(peer.url)(["a", "b"], {})
    assert math.isnan(first)
    assert second is True


async def test_shuffled_replies_reach_the_right_ids(peer):
    rng = random.Random(1)
    truth = {id_: rng.random() for id_ in [*range(12), *map(str, range(8, 20))]}

    def shuffled(request):
        items = [{"id": id_, "v": truth[id_]} for id_ in request.json["ids"]]
        return rng.sample(items, len(items))

    peer.answer = shuffled
    async with attempts():
        for _ in range(100):
            ids = rng.choices(list(truth), k=rng.randint(1, 10))
            assert await HttpSource(peer.url, **BY_ID)(ids, {}) == [truth[id_] for id_ in ids]


@pytest.mark.parametrize(
    ("fields", "values"),
    [
        (["ctr", "unit-price"], [{"ctr": 1, "unit-price": 3}, {"ctr": 2, "unit-price": None}]),
        (["ctr", "unit-price"], {"unit-price": [3, None], "ctr": [1, 2], "other": []}),
        ({"ctr": "[0]", "unit-price": "[1]"}, {"b": [2, None], "a": [1, 3]}),
    ],
)
async def test_one_request_fills_several_fields(peer, fields, values):
    peer.answer = {"values": values}
    source = HttpSource(peer.url, fields=fields)
    assert await source(["a", "b"], {}) == {"ctr": [1, 2], "unit-price": [3, None]}
    assert len(peer.requests) == 1
    assert isinstance(source["ctr"], Field)
    assert (source["ctr"].source, source["ctr"].name) == (source, "ctr")


def test_unknown_fields_are_refused():
    with pytest.raises(ArgumentError, match="did you mean 'price'"):
        HttpSource("http://a.test", fields=["price"])["prize"]
    with pytest.raises(ArgumentError, match="one value for each id"):
        HttpSource("http://a.test")["price"]


async def test_missing_status_means_no_value_for_one_id_and_narrows_a_batch(peer):
    peer.answer = reply(b"unknown", 404)
    assert await HttpSource(peer.url + "/{id}", missing_status=404)(["a"], {}) == [None]
    assert await HttpSource(peer.url + "/{id}", missing_status=[404], fields=["x"])(["a"], {}) == {
        "x": [None]
    }
    with pytest.raises(BadIdError):
        await HttpSource(peer.url, missing_status=404)(["a", "b"], {})


async def test_size_limit_is_exact(peer):
    peer.answer = reply(b'{"values":[1]}')
    assert await HttpSource(peer.url, max_reply_bytes=14)(["a"], {}) == [1]
    with pytest.raises(ReplyError, match="max_reply_bytes"):
        await HttpSource(peer.url, max_reply_bytes=13)(["a"], {})


async def test_an_announced_oversize_is_refused_without_waiting_for_the_body(peer):
    peer.answer = reply(headers={"Content-Length": 2**30})
    with pytest.raises(ReplyError, match="16,777,216"):
        await HttpSource(peer.url)(["a"], {})


async def test_size_is_counted_after_decompression_in_bounded_memory(peer):
    padded = b'{"values": [1]' + b" " * 40_000_000 + b"}"
    peer.answer = reply(gzip.compress(padded, 6), headers={"Content-Encoding": "gzip"})
    tracemalloc.start()
    try:
        with pytest.raises(ReplyError, match="max_reply_bytes"):
            await HttpSource(peer.url, max_reply_bytes=1_000_000)(["a"], {})
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("depth", [64, 65, 200_000])
async def test_nesting_limit_ignores_brackets_in_text(peer, depth):
    texts = json.dumps(["\\", '"' + "]" * 99, "[{" * 99])
    peer.answer = reply(
        f'{{"values": [1], "a": {texts}, "b": {"[" * (depth - 1)}{"]" * (depth - 1)}}}'.encode()
    )
    if depth <= 64:
        assert await HttpSource(peer.url)(["a"], {}) == [1]
    else:
        with pytest.raises(ReplyError, match="nested more than 64"):
            await HttpSource(peer.url)(["a"], {})
