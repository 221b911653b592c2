"""Malformed, oversized and unauthorised requests get a quick refusal, and buy nothing."""

import asyncio
import gzip
import json
import random
import tracemalloc
from contextlib import aclosing, asynccontextmanager, suppress

import pytest
from yarl import URL

from async_topk import ArgumentError
from async_topk._serve import RequestLimits, check_address
from async_topk._serve.body import parse_body
from async_topk._serve.errors import RequestError
from tests.serve.world import logits, mock_reranker, serving, until

KEY = "a-key-for-tests"
LIMITS = RequestLimits(body_bytes=100_000, documents=50, query_characters=1000)
PATHS = ["/v1/rerank", "/v2/rerank", "/rerank", "/exact/v2/rerank"]
WRONG_VALUES = {
    "query": [None, "", " \n", 7, True, ["q"], {"image": "x"}, "q" * 1001],
    "documents": [None, [], "text", {}, [1], [None], [["a"]], [{}], [{"text": 1}], ["a", False], ["a"] * 51],
    "texts": [["both"], 3],
    "top_n": [-1, 1.5, "3", True, [], -(10**30)],
    "max_tokens_per_doc": [0, -5, "many"],
    "rank_fields": [[1], [["a"]], "text", ["absent"], ["text", "text"], list(map(str, range(100)))],
    "return_documents": ["true", 1],
    "exact": ["yes"],
    "model": [1, {"url": "elsewhere"}],
    "priority": [False, 1, [0]],
    "unheard\ud800of": [1],
}
WRONG_JSON = [
    b"NaN",
    b"-Infinity",
    b"1e999",
    b"9" * 5000,
    b"[" * 17 + b"]" * 17,
    b"[" * 3000,
    b'"\xff"',
    b"'a'",
]


def bad_body(rng, good):
    body = json.dumps(good).encode()
    name = rng.choice(list(WRONG_VALUES))
    inside_a_document = b'{"query": "q", "documents": [{"text": "t", "other": %s}]}'
    return rng.choice(
        [
            *[json.dumps(good | {name: rng.choice(WRONG_VALUES[name])}).encode()] * 6,
            inside_a_document % rng.choice(WRONG_JSON),
            inside_a_document % (b"[" + b"0," * rng.randrange(4000, 40_000) + b"0]"),
            body[: rng.randrange(len(body))],
            body + rng.choice([b"x", b"{}", b"\0", b" " * LIMITS.body_bytes]),
            body[:-1] + b', "query": "another"}',
            body.decode().encode("utf-16"),
            json.dumps(rng.choice([[good], None, "text", 1])).encode(),
            rng.randbytes(rng.randrange(300)),
            rng.choice([b'"', b'"\\', b"{", b"]"]) * rng.randrange(1, 50_000),
        ]
    )


def bad_request(rng, good):
    """The arguments of a request that is wrong in one way."""
    headers = {"Authorization": f"Bearer {KEY}"}
    request = {"path": rng.choice(PATHS), "data": json.dumps(good).encode(), "headers": headers}
    wrong_key = rng.choice(
        ["", "Bearer", f"Bearer {KEY}x", f"Bearer {KEY[:-1]}", f"Basic {KEY}", KEY, "Bearer é"]
    )
    for_tei = {"query": "q", "texts": rng.choice([[1], [{"text": "t"}], "t", [], ["a"] * 51, ["a", None]])}
    return request | rng.choice(
        [
            {"path": "/rerank", "data": json.dumps(for_tei).encode()},
            *[{"data": bad_body(rng, good)}] * 12,
            {"headers": {}},
            {"headers": {"Authorization": wrong_key}},
            {"headers": headers | {"X-TopK-Exact": "perhaps"}},
            {"headers": headers | {"Content-Encoding": "gzip"}, "data": gzip.compress(request["data"])},
            {"method": rng.choice(["GET", "PUT", "DELETE"])},
            {"path": rng.choice(["/", "/v3/rerank", "/status", "/health", "/rerank/%ff"])},
        ]
    )


async def test_seeded_bad_requests_never_give_a_500_or_a_purchase():
    rng, statuses = random.Random(0), set()
    async with serving(key=KEY, limits=LIMITS) as service, asyncio.timeout(60):
        good = service.request()
        tracemalloc.start()
        try:
            for number in range(500):
                reply = await service.send(**bad_request(rng, good))
                assert 400 <= reply.status < 500, (number, reply.body)
                assert reply.body["error"]
                statuses.add(reply.status)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert service.upstream.bill.requests == 0
        assert (await service.rerank(headers={"Authorization": f"bearer {KEY}"})).status == 200
    assert statuses == {400, 401, 404, 405, 413, 415, 422}
    assert peak < 10 * 2**20


@pytest.mark.parametrize("unit", [b"[],", b"0,", b'"",', b"[", b'"a":{},'])
def test_a_body_of_tiny_values_is_refused_before_it_is_built(unit):
    body = b'{"documents": [' + unit * (2**21 // len(unit))
    tracemalloc.start()
    try:
        with pytest.raises(RequestError, match="JSON values"):
            parse_body(body, LIMITS)
        assert tracemalloc.get_traced_memory()[1] < 4 * len(body)
    finally:
        tracemalloc.stop()


async def test_an_endless_body_is_refused_at_the_limit():
    async def endless():
        while True:
            yield b" " * 10_000
            await asyncio.sleep(0)

    async with serving(limits=LIMITS) as service, aclosing(endless()) as body:
        reply = await service.send("/v2/rerank", data=body)
    assert reply.status == 413
    assert "100,000 bytes" in reply.body["message"]


@asynccontextmanager
async def connected(service):
    reader, writer = await asyncio.open_connection("127.0.0.1", URL(service.url).port)
    try:
        async with asyncio.timeout(20):
            yield reader, writer
    finally:
        writer.close()


@pytest.mark.parametrize(
    ("rest", "statuses"),
    [
        (b"Content-Length: 100\r\n\r\n{", [408]),
        (b"Content-Length: 999999999999\r\n\r\n", [413]),
        (b"Content-Length: 999999\r\nExpect: 100-continue\r\n\r\n", [413]),
        (b"Content-Length: -1\r\n\r\n", [400]),
        (b"Transfer-Encoding: chunked\r\n\r\na secret passage\r\n", [400, 408]),
        (b"a secret passage\r\n\r\n", [400]),
    ],
)
async def test_broken_http_is_refused_and_not_logged(rest, statuses, caplog):
    limits = RequestLimits(body_bytes=1000, pause_seconds=0.1)
    async with serving(limits=limits) as service, connected(service) as (reader, writer):
        writer.write(b"POST /v2/rerank HTTP/1.1\r\nHost: localhost\r\n" + rest)
        assert int((await reader.readline()).split()[1]) in statuses
    assert "secret" not in caplog.text


async def test_a_caller_that_asks_whether_to_send_its_body_is_told_to():
    async with serving() as service:
        assert (await service.send("/v2/rerank", json=service.request(), expect100=True)).status == 200


async def test_a_full_server_says_when_to_come_back_and_then_has_room_again():
    async with serving(mock_reranker(logits(), latency=60), limits=RequestLimits(requests=2)) as service:
        waiting = [asyncio.create_task(service.rerank(query)) for query in (1, 2)]
        await until(lambda: service.upstream.bill.requests == 2)
        reply = await service.rerank()
        assert (reply.status, reply.headers["Retry-After"]) == (503, "1")
        assert (await service.send("/health", "GET")).status == 200
        for task in waiting:
            task.cancel()
        async with asyncio.timeout(20):
            while (await service.rerank(top_n=-1)).status != 400:
                pass
        assert service.upstream.bill.requests == 2


async def test_large_bodies_together_are_limited_too():
    head = b"POST /v2/rerank HTTP/1.1\r\nHost: localhost\r\nContent-Length: 1000\r\n\r\n"
    async with serving(limits=RequestLimits(body_bytes=1000)) as service:
        port = URL(service.url).port
        connections = [await asyncio.open_connection("127.0.0.1", port) for _ in range(17)]
        for _, writer in connections:
            writer.write(head + b" " * 999)
        replies = [asyncio.create_task(reader.readline()) for reader, _ in connections]
        (first,), _ = await asyncio.wait(replies, timeout=20, return_when=asyncio.FIRST_COMPLETED)
        for _, writer in connections:
            writer.close()
        await asyncio.wait(replies)
    assert b"503" in first.result()


@pytest.mark.slow
async def test_a_caller_that_does_not_take_its_reply_loses_its_place():
    document = {"text": "t", "padding": "x" * 15 * 2**20}
    body = json.dumps({"query": "q", "documents": [document]}).encode()
    head = b"POST /v1/rerank HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n" % len(body)
    limits = RequestLimits(requests=1, transfer_seconds=2)
    # The mock knows no such text, so this is answered with an estimate.
    async with serving(limits=limits, on_error="degrade") as service, connected(service) as (reader, writer):
        writer.write(head + body)
        assert b"200" in await reader.readline()
        while (await service.rerank()).status == 503:
            pass
        with suppress(ConnectionError):
            assert len(await reader.read()) < len(body)


async def test_only_the_health_route_needs_no_key():
    async with serving(key=KEY) as service:
        statuses = [(await service.send(path, "GET")).status for path in ("/health", "/status", "/info")]
    assert statuses == [200, 401, 401]


async def test_a_web_page_cannot_spend_through_a_server_without_a_key():
    async with serving() as service:
        assert (await service.rerank(headers={"Origin": "null"})).status == 403
        assert service.upstream.bill.requests == 0


@pytest.mark.parametrize("host", ["0.0.0.0", "::", "", "192.0.2.1", "localhost.example", "127.0.0.1.example"])
def test_an_address_beyond_loopback_needs_a_key(host):
    with pytest.raises(ArgumentError, match="--key-env"):
        check_address(host, None)
    check_address(host, KEY)


@pytest.mark.parametrize("host", ["127.0.0.1", "127.0.0.2", "::1", "localhost"])
def test_loopback_needs_none(host):
    check_address(host, None)
