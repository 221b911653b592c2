"""Each failure's class decides the retry, and its `may_be_charged` decides the bill."""

import socket
import time
from email.utils import formatdate

import pytest

from async_topk import BadIdError, BatchTooLargeError, SourceError, ThrottledError, TransientError
from async_topk.sources import HttpSource
from tests.sources.peer import HANG_UP, ThenHangUp, reply

NOW = {"Date": "Sun, 06 Nov 1994 08:49:07 GMT"}


async def failure_of(source):
    with pytest.raises(SourceError) as caught:
        await source(["a"], {})
    return caught.value


@pytest.mark.parametrize(
    ("statuses", "kind", "may_be_charged"),
    [
        ((301, 302, 303, 307, 308), SourceError, True),
        ((400, 422), BadIdError, False),
        ((401, 402, 403, 404, 405, 498), SourceError, False),
        ((408, 409, 425, 503), TransientError, False),
        ((413, 414, 431), BatchTooLargeError, False),
        ((429,), ThrottledError, False),
        ((499, 500, 502, 504, 529), TransientError, True),
    ],
)
async def test_statuses(peer, statuses, kind, may_be_charged):
    for status in statuses:
        peer.answer = reply({"values": [1]}, status)
        error = await failure_of(HttpSource(peer.url + "/x"))
        assert (type(error), error.may_be_charged) == (kind, may_be_charged)
        assert str(error).startswith(f"{peer.url}/x: HTTP {status}")
    assert len(peer.requests) == len(statuses)


@pytest.mark.parametrize(
    "answer",
    [
        HANG_UP,
        ThenHangUp(b"HTTP/1.1 200 OK\r\nContent-Le"),
        ThenHangUp(reply({"values": [1]})[:-3]),
        ThenHangUp(
            reply(b'5\r\n{"val\r\n', headers={"Content-Length": None, "Transfer-Encoding": "chunked"})
        ),
        ThenHangUp(reply(b'{"values": [1', headers={"Content-Length": None})),
        ThenHangUp(reply(b"not gzip", headers={"Content-Encoding": "gzip"})),
        ThenHangUp(b"-ERR unknown command\r\n\r\n"),
    ],
)
async def test_a_broken_reply_is_transient_and_may_be_charged(peer, answer):
    peer.answer = answer
    error = await failure_of(HttpSource(peer.url))
    assert (type(error), error.may_be_charged, len(peer.requests)) == (TransientError, True, 1)


async def test_a_refusal_with_a_cut_off_body_is_still_a_refusal(peer):
    peer.answer = ThenHangUp(reply(b"slow down", 429)[:-3])
    assert type(await failure_of(HttpSource(peer.url))) is ThrottledError


@pytest.mark.parametrize("path", ["/batch", "/{id}"])
async def test_a_refused_connection_costs_nothing(path):
    with socket.socket() as not_listening:
        not_listening.bind(("127.0.0.1", 0))
        error = await failure_of(HttpSource(f"http://127.0.0.1:{not_listening.getsockname()[1]}{path}"))
    assert (type(error), error.may_be_charged) == (TransientError, False)
    assert "cannot connect (connection refused)" in str(error)


@pytest.mark.parametrize("status", [429, 503])
@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({}, None),
        ({"Retry-After": "7"}, 7),
        ({"Retry-After": "0.5"}, 0.5),
        ({"Retry-After": "9" * 400}, 1e9),
        ({"Retry-After": "1", "retry-after-ms": "250"}, 0.25),
        ({"Retry-After": "Sun, 06 Nov 1994 08:49:37 GMT", **NOW}, 30),
        ({"Retry-After": "Sunday, 06-Nov-94 08:49:37 GMT", **NOW}, 30),
        ({"Retry-After": "Sun Nov  6 08:49:37 1994", **NOW}, 30),
        ({"Retry-After": "Sun, 06 Nov 1994 08:49:37 GMT"}, 0),
        ({"RateLimit": '"day";r=9;t=9000, "burst";r=0;t=4'}, 4),
        ({"RateLimit": '"burst";r=0;t=4', "Retry-After": "2"}, 2),
        *(
            ({"Retry-After": junk}, None)
            for junk in ("soon", "-1", "nan", "inf", "Sun, 99 Nov 1994 08:49:37 GMT")
        ),
    ],
)
async def test_retry_after(peer, status, headers, seconds):
    peer.answer = reply(b"", status, headers)
    assert (await failure_of(HttpSource(peer.url))).retry_after == seconds


async def test_a_retry_date_without_a_date_header_uses_our_clock(peer):
    peer.answer = reply(b"", 429, {"Retry-After": formatdate(time.time() + 3600, usegmt=True)})
    assert 3500 < (await failure_of(HttpSource(peer.url))).retry_after <= 3600


@pytest.mark.parametrize(
    ("body", "said"),
    [
        (b"model \x1b[31mnot\r\n loaded", "model [31mnot loaded"),
        ({"error": {"message": "model not loaded", "code": 7}}, "model not loaded"),
        ('{"class": "X", "message": "no such view"}', "no such view"),
        (
            {"detail": [{"loc": ["body", "ids"], "msg": "Field required", "input": "x"}]},
            "body.ids: Field required",
        ),
        (b"x" * 200_000, "x" * 300 + "..."),
        (b"[" * 200_000, "[" * 300 + "..."),
    ],
    ids=["text", "object", "twice-encoded", "validation", "long", "deep"],
)
async def test_the_message_has_the_servers_words_in_one_short_line(peer, body, said):
    peer.answer = reply(body, 400)
    assert str(await failure_of(HttpSource(peer.url))) == f"{peer.url}: HTTP 400 Bad Request: {said}"
