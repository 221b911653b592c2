"""What HttpSource sends. Ids and context must arrive as the data that they are."""

import pickle
import random
from datetime import date
from types import MappingProxyType
from urllib.parse import unquote

import numpy as np
import pytest

from async_topk import ArgumentError, BadIdError, BatchTooLargeError, SourceError
from async_topk.sources import HttpSource
from tests.sources.peer import attempts

AWKWARD = [
    "a/b",
    "a%2Fb",
    "a?x#y",
    "../v",
    "a b+c",
    "x&admin=1",
    "é日😀",
    '"}',
    "{context}",
    "\\",
    "a;b",
    "%2e%2e",
]


def random_texts(count):
    rng = random.Random(0)
    return [
        "x" + "".join(rng.choices("./%?#&=+ {}\"'\\\r\n\0aé😀", k=rng.randint(0, 6))) for _ in range(count)
    ]


async def test_default_protocol(peer):
    peer.answer = {"values": [0.5, None, 2]}
    assert await HttpSource(f"{peer.url}/bm25")(["b", 7, "a"], {"query": "cats"}) == [0.5, None, 2]
    (request,) = peer.requests
    assert (request.method, request.target) == ("POST", "/bm25")
    assert request.json == {"ids": ["b", 7, "a"], "context": {"query": "cats"}}
    assert request.headers["content-type"] == "application/json"


async def test_no_ids_send_no_request(peer):
    assert await HttpSource(peer.url)([], {}) == []
    assert await HttpSource(peer.url, fields=["a"])([], {}) == {"a": []}
    assert not peer.requests


async def test_ids_and_context_stay_data_in_path_query_and_body(peer):
    peer.answer = 1
    source = HttpSource(
        peer.url + "/items/{id}/v?fixed=a%20b&q={context.q}",
        params={"id": "{id}", "n": 3, "exact": True},
        body={"id": "{id}", "note": "about {context.q}!"},
    )
    async with attempts():
        for text in AWKWARD + random_texts(200):
            await source([text], {"q": text})
            request = peer.requests[-1]
            assert [unquote(part) for part in request.target.split("?")[0].split("/")] == [
                "",
                "items",
                text,
                "v",
            ]
            assert request.query == [
                ("fixed", "a b"),
                ("q", text),
                ("id", text),
                ("n", "3"),
                ("exact", "true"),
            ]
            assert request.json == {"id": text, "note": f"about {text}!"}


@pytest.mark.parametrize("id_", AWKWARD)
async def test_ids_stay_data_in_headers(peer, id_):
    peer.answer = 1
    await HttpSource(peer.url, headers={"X-Item": "{id}"})([id_], {})
    assert peer.requests[0].headers["x-item"] == id_


@pytest.mark.parametrize(
    ("path", "options", "id_"),
    [
        *(("/items/{id}/v", {}, id_) for id_ in ("", ".", "..", "\ud800")),
        ("/items/.{id}", {}, "."),
        ("/items?ids={ids}", {}, "a,b"),
        *(("", {"headers": {"X-Item": "{id}"}}, id_) for id_ in ("a\r\nX-Admin: 1", " a", "a\0")),
    ],
)
async def test_an_id_that_cannot_travel_is_refused_unsent(peer, path, options, id_):
    with pytest.raises(BadIdError) as caught:
        await HttpSource(peer.url + path, **options)([id_], {})
    assert not caught.value.may_be_charged
    assert not peer.requests


async def test_batches_in_the_url(peer):
    peer.answer = {"values": [1, 2]}
    await HttpSource(peer.url, params={"ids": "{ids}"})(["a&b", 7], {})
    await HttpSource(peer.url, params={"id": ["{id}"]})(["a,b", 7], {})
    assert [(request.method, request.query) for request in peer.requests] == [
        ("GET", [("ids", "a&b,7")]),
        ("GET", [("id", "a,b"), ("id", "7")]),
    ]


async def test_body_keeps_types_and_repeats_a_one_item_list(peer):
    peer.answer = {"values": [1, 2]}
    body = {"rows": [{"key": ["{id}"], "for": "{context.user.id}"}], "graphql": "{ a {{id}} }", "k": [1]}
    source = HttpSource(peer.url, body=body)
    await source([7, "8"], {"user": {"id": 3}})
    assert source.max_batch is None
    assert peer.requests[0].json == {
        "rows": [{"key": [7], "for": 3}, {"key": ["8"], "for": 3}],
        "graphql": "{ a {id} }",
        "k": [1],
    }


async def test_numpy_values_dates_and_mappings_are_sent_as_json(peer):
    context = MappingProxyType({"vector": np.array([0.5, 1.0]), "day": date(2024, 2, 1)})
    await HttpSource(peer.url)([np.int64(2**53 + 1)], context)
    assert peer.requests[0].json == {
        "ids": [2**53 + 1],
        "context": {"vector": [0.5, 1.0], "day": "2024-02-01"},
    }


@pytest.mark.parametrize(
    ("path", "context", "cause"),
    [
        ("", {"x": float("nan")}, "cannot be sent as JSON"),
        ("", {"x": {1}}, "holds a set"),
        ("/{context.shop}", {}, "context has no 'shop'"),
        ("/{context.shop}", {"shop": None}, "must be text"),
        ("/{context.shop}", {"shop": ".."}, "cannot be part of a URL"),
    ],
)
async def test_unusable_context_is_refused_unsent_and_blames_no_id(peer, path, context, cause):
    with pytest.raises(SourceError, match=cause) as caught:
        await HttpSource(peer.url + path)(["a"], context)
    assert (type(caught.value), caught.value.may_be_charged, peer.requests) == (SourceError, False, [])


async def test_a_source_of_one_id_never_makes_two_requests(peer):
    source = HttpSource(peer.url + "/{id}", max_batch=50)
    assert source.max_batch == 1
    with pytest.raises(BatchTooLargeError):
        await source(["a", "b"], {})
    assert not peer.requests


async def test_idempotency_key_is_sent_quoted_inside_a_client_only(peer):
    await HttpSource(peer.url)(["a"], {})
    async with attempts("k7"):
        await HttpSource(peer.url)(["a"], {})
    assert [request.headers.get("idempotency-key") for request in peer.requests] == [None, '"k7"']


async def test_a_used_source_can_be_pickled(peer):
    peer.answer = {"data": {"price": 3}}
    source = HttpSource(peer.url + "/{id}", params={"q": "{context.q}"}, fields={"p": "abs(data.price)"})
    async with attempts():
        await source(["a"], {"q": 1})
        copy = pickle.loads(pickle.dumps(source))
    assert await copy(["a"], {"q": 1}) == {"p": [3]}
    assert (copy.cache_key, peer.requests[1].target) == (source.cache_key, "/a?q=1")


def test_cache_key_follows_everything_that_decides_the_values():
    variants = [
        {},
        {"url": "http://a.test/y"},
        {"url": "http://b.test/x"},
        {"url": "http://a.test/x?key=ctr"},
        {"params": {"token": "ETH"}},
        {"params": {"token": "BTC"}},
        {"headers": {"X-Tenant": "one"}},
        {"headers": {"X-Tenant": "two"}},
        {"body": {"keys": "{ids}"}},
        {"items": "scores"},
        {"value": "a"},
        {"fields": {"token": "a.long.path"}},
        {"fields": {"token": "another.path"}},
        {"missing_status": 404},
    ]
    keys = {HttpSource(**{"url": "http://a.test/x"} | variant).cache_key for variant in variants}
    assert len(keys) == len(variants)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"url": "localhost:8080"}, "must start with http"),
        ({"url": "http://a.test:port"}, "invalid host or port"),
        ({"url": "http://{context.host}/x"}, "not in its host"),
        ({"url": "http://a.test/{item}"}, r"unknown placeholder \{item\}"),
        ({"method": "GET"}, "names no id"),
        ({"body": {"ids": "ids"}}, "names no id"),
        ({"body": {"{id}": 1}}, "not in its keys"),
        ({"body": {"ids": "{ids}", "x": float("nan")}}, "must be JSON data"),
        ({"method": "DELETE"}, "method must be"),
        ({"items": "a[["}, "not valid JMESPath"),
        ({"value": "tonumber(a)"}, r"calls tonumber\(\)"),
        ({"value": "a", "fields": ["b"]}, "not both"),
        ({"fields": "ctr"}, "list of names"),
        ({"missing_status": 503}, "missing_status"),
        ({"header": {}}, "did you mean 'headers'"),
        ({"field": []}, "did you mean 'fields'"),
        ({"headers": {"X-A": None}}, "must be text"),
        ({"token": "t", "headers": {"authorization": "x"}}, "only one of"),
        ({"ca_file": "no-such-file.pem"}, "cannot be used"),
        ({"max_batch": 0}, "max_batch"),
    ],
)
def test_bad_settings_are_refused_at_once(options, cause):
    with pytest.raises(ArgumentError, match=cause):
        HttpSource(**{"url": "http://a.test/x"} | options)
