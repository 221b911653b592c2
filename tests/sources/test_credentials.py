"""Credentials reach the service and nothing else."""

import base64
import json
import logging
import pickle
import threading
import traceback
from urllib.parse import quote, unquote

import aiohttp
import pytest

from async_topk import ArgumentError, SourceError, TransientError
from async_topk.sources import HttpSource
from tests.sources.peer import HANG_UP, Peer, ThenHangUp, attempts, reply

SECRET = "Zq8xW3/vK9+mP2rT7yL4nB6cJ1hF5dQ0sX"
OTHER_SECRET = "Aa1bB2cC3dD4eE5fF6gG7hH8iI9jJ0kK1l"


def with_user(url, secret):
    return url.replace("//", f"//me:{quote(secret, safe='')}@")


PLACES = {
    "token": lambda url, secret: HttpSource(url, token=secret),
    "function": lambda url, secret: HttpSource(url, token=lambda: secret),
    "header": lambda url, secret: HttpSource(url, headers={"X-Api-Key": secret}),
    "query": lambda url, secret: HttpSource(f"{url}/?api_key={quote(secret, safe='')}"),
    "params": lambda url, secret: HttpSource(url, params={"access_token": secret}),
    "body": lambda url, secret: HttpSource(url, body={"ids": "{ids}", "auth": {"password": secret}}),
    "user": lambda url, secret: HttpSource(with_user(url, secret)),
    "proxy": lambda url, secret: HttpSource(url, proxy=with_user(url, secret)),
}
UNNAMED_PLACES = {
    "odd header": lambda url, secret: HttpSource(url, headers={"X-Shop": secret}),
    "odd query": lambda url, secret: HttpSource(url, params={"code": secret}),
    "path": lambda url, secret: HttpSource(f"{url}/bot{quote(secret, safe='')}/score"),
}
ECHOES = [
    lambda request: reply(request.head + request.body, 500),
    lambda request: reply(request.head + request.body, 401),
    lambda request: reply(request.head + request.body),
    lambda request: reply(f"key {SECRET[:9]}...{SECRET[-7:]} is bad".encode(), 400),
    lambda request: reply(json.dumps({"got": SECRET}).replace("/", "\\/").encode(), 429),
    lambda request: reply(b"x" * 285 + SECRET.encode(), 400),
    lambda request: reply(base64.b64encode(SECRET.encode()), 400),
    lambda request: reply(b"", 302, {"Location": f"/login?key={SECRET}"}),
    lambda request: {SECRET: 1},
    lambda request: {"values": [SECRET]},
    lambda request: {"values": {SECRET: 1}},
    lambda request: ThenHangUp(f"BAD {SECRET}\r\n\r\n".encode()),
    lambda request: ThenHangUp(reply(SECRET.encode() * 2)[:-3]),
    lambda request: HANG_UP,
]


def assert_hidden(text):
    for spelling in (SECRET, base64.b64encode(SECRET.encode()).decode()):
        pieces = [spelling[start : start + 6] for start in range(len(spelling) - 5)]
        assert not [piece for piece in pieces if piece in unquote(text)]


def assert_hidden_in(error):
    assert error.__context__ is None
    assert error.__cause__ is None
    assert_hidden(f"{error!r} {vars(error)} {traceback.format_exception(error)} {pickle.dumps(error)}")


@pytest.mark.parametrize("place", PLACES | UNNAMED_PLACES)
async def test_no_echo_of_a_credential_is_shown(peer, caplog, place):
    caplog.set_level(logging.DEBUG)
    source = (PLACES | UNNAMED_PLACES)[place](peer.url, SECRET)
    for peer.answer in ECHOES:
        with pytest.raises(SourceError) as caught:
            await source(["a"], {})
        assert_hidden_in(caught.value)
    sent = unquote((peer.requests[0].head + peer.requests[0].body).decode())
    assert SECRET in sent or base64.b64encode(f"me:{SECRET}".encode()).decode() in sent
    assert_hidden(f"{source!r} {source} {source.cache_key} {caplog.text}")


async def test_credentials_of_the_callers_session_and_the_context_are_hidden_too(peer):
    peer.answer = ECHOES[0]
    async with aiohttp.ClientSession(headers={"X-Api-Key": SECRET}) as session:
        for source, context in [
            (HttpSource(peer.url, session=session), {}),
            (HttpSource(peer.url, headers={"Authorization": "Bearer {context.k}"}), {"k": SECRET}),
            (HttpSource(peer.url), {"api_key": SECRET}),
        ]:
            with pytest.raises(SourceError, match=r"\*\*\*") as caught:
                await source(["a"], context)
            assert_hidden_in(caught.value)


@pytest.mark.parametrize("place", PLACES)
def test_replacing_a_credential_keeps_the_cache(place):
    make = PLACES[place]
    assert make("http://a.test", SECRET).cache_key == make("http://a.test", OTHER_SECRET).cache_key


@pytest.mark.parametrize(
    "options",
    [
        {"url": f"htp://me:{SECRET}@a.test"},
        {"url": f"http://me:{SECRET}@a.test"},
        {"url": f"http://me:12#{SECRET}@a.test"},
        {"proxy": f"me:{SECRET}@a.test"},
        {"token": f"{SECRET}\nmore"},
        {"token": SECRET.encode()},
        {"token_env": SECRET},
        {"headers": {"X-Key": f"{SECRET}\nmore"}},
        {"headers": {f"X-Key: {SECRET}": ""}},
        {"headers": f"X-Key: {SECRET}"},
    ],
)
def test_a_mistyped_setting_does_not_show_its_secret(options):
    with pytest.raises(ArgumentError) as caught:
        HttpSource(**{"url": "http://a.test"} | options)
    assert_hidden_in(caught.value)


@pytest.mark.parametrize("status", [301, 302, 303, 307, 308])
async def test_redirects_are_not_followed(peer, status):
    async with Peer().serving() as elsewhere:
        peer.answer = reply(b"", status, {"Location": elsewhere.url})
        with pytest.raises(SourceError, match="redirects are not followed"):
            await PLACES["header"](peer.url, SECRET)(["a"], {})
    assert elsewhere.connections == 0


async def test_a_token_is_read_from_the_environment_at_each_request(peer, monkeypatch):
    monkeypatch.delenv("SHOP_TOKEN", raising=False)
    source = HttpSource(peer.url, token_env="SHOP_TOKEN")
    with pytest.raises(SourceError, match="SHOP_TOKEN is not set") as caught:
        await source(["a"], {})
    assert not caught.value.may_be_charged
    monkeypatch.setenv("SHOP_TOKEN", f"{SECRET}\n")
    await source(["a"], {})
    assert peer.requests[0].headers["authorization"] == f"Bearer {SECRET}"
    assert SECRET.encode() not in pickle.dumps(source)


@pytest.mark.parametrize(
    ("refreshing", "kinds"), [(True, [TransientError, SourceError]), (False, [SourceError, SourceError])]
)
async def test_only_a_token_function_gets_one_more_chance_after_a_401(peer, refreshing, kinds):
    async def fresh():
        return f"token-{len(peer.requests)}"

    peer.answer = reply(b"", 401)
    source = HttpSource(peer.url, token=fresh if refreshing else "fixed")
    async with attempts():
        for kind in kinds:
            with pytest.raises(SourceError) as caught:
                await source(["a"], {})
            assert (type(caught.value), caught.value.may_be_charged) == (kind, False)
    assert len({request.headers["authorization"] for request in peer.requests}) == 1 + refreshing


async def test_a_blocking_token_function_runs_off_the_loop_and_fails_quietly(peer):
    threads = []

    def failing():
        threads.append(threading.current_thread())
        raise ValueError(f"bad client secret {SECRET}")

    with pytest.raises(TransientError, match="token function raised ValueError") as caught:
        await HttpSource(peer.url, token=failing)(["a"], {})
    assert_hidden_in(caught.value)
    assert threads != [threading.current_thread()]
    assert (caught.value.may_be_charged, peer.requests) == (False, [])
