"""Pooling, TLS, proxies, and the aiohttp defaults that would otherwise cost money."""

import asyncio
import ssl

import aiohttp
import pytest
import trustme

from async_topk import SourceError, TransientError
from async_topk.sources import HttpSource
from tests.sources.peer import HANG_UP, Peer, attempts, reply


@pytest.mark.parametrize("method", ["GET", "PUT", "POST"])
@pytest.mark.parametrize("own_session", [False, True])
async def test_a_dropped_request_is_not_sent_again(peer, method, own_session):
    async with aiohttp.ClientSession() as session, attempts():
        source = HttpSource(peer.url + "/{id}", method=method, session=session if own_session else None)
        peer.answer = 1
        await source(["warm"], {})
        peer.answer = HANG_UP
        for id_ in ("reused", "fresh"):
            with pytest.raises(TransientError) as caught:
                await source([id_], {})
            assert caught.value.may_be_charged
    assert [request.target for request in peer.requests] == ["/warm", "/reused", "/fresh"]


async def test_sources_share_connections_until_the_client_closes(peer):
    async with attempts():
        for path in ("/a", "/b", "/a"):
            await HttpSource(peer.url + path)(["x"], {})
        assert peer.connections == 1
    assert await peer.all_hung_up()


async def test_a_call_outside_a_client_leaves_nothing_open(peer):
    tasks = asyncio.all_tasks()
    await HttpSource(peer.url)(["x"], {})
    assert await peer.all_hung_up()
    assert asyncio.all_tasks() == tasks


async def test_cancelling_a_call_closes_its_connection(peer):
    peer.answer = reply(b'{"val', headers={"Content-Length": 99})
    async with attempts():
        call = asyncio.create_task(HttpSource(peer.url)(["x"], {}))
        while not peer.requests:  # noqa: ASYNC110
            await asyncio.sleep(0.01)
        call.cancel()
        with pytest.raises(asyncio.CancelledError):
            await call
        assert await peer.all_hung_up()


async def test_there_is_no_hidden_cap_of_100_connections(peer):
    everyone = asyncio.Barrier(120)

    async def when_all_are_in_flight(request):
        await everyone.wait()
        return {"values": request.json["ids"]}

    peer.answer = when_all_are_in_flight
    source = HttpSource(peer.url)
    async with attempts(), asyncio.timeout(30):
        assert await asyncio.gather(*(source([n], {}) for n in range(120))) == [[n] for n in range(120)]


@pytest.mark.looptime
async def test_there_is_no_hidden_timeout():
    async with Peer().serving() as peer:
        peer.answer = lambda request: asyncio.sleep(1000, {"values": [1]})
        assert await HttpSource(peer.url)(["x"], {}) == [1]


async def test_cookies_are_not_kept(peer):
    peer.answer = reply({"values": [1]}, headers={"Set-Cookie": "user=1"})
    # aiohttp never keeps cookies for an IP address, so this needs a host name.
    source = HttpSource(peer.url.replace("127.0.0.1", "localhost"))
    async with attempts():
        await source(["x"], {})
        await source(["x"], {})
    assert "cookie" not in peer.requests[1].headers


@pytest.mark.parametrize("body_follows", [False, True])
async def test_the_connection_of_a_500_is_not_reused(peer, body_follows):
    async with attempts():
        peer.answer = reply(b"x" * (60_000 if body_follows else 1), 500)
        with pytest.raises(TransientError):
            await HttpSource(peer.url)(["x"], {})
        peer.answer = {"values": [1]}
        await HttpSource(peer.url)(["x"], {})
    assert peer.connections == 2


async def test_the_callers_session_keeps_its_settings_and_stays_open(peer):
    async def sign(request, send):
        request.headers["X-Signed"] = "yes"
        return await send(request)

    peer.answer = reply(b"", 404)
    async with aiohttp.ClientSession(
        headers={"X-App": "shop"}, middlewares=(sign,), raise_for_status=True
    ) as session:
        source = HttpSource(peer.url + "/{id}", session=session, missing_status=404)
        async with attempts():
            assert await source(["x"], {}) == [None]
        assert await source(["x"], {}) == [None]
        assert not session.closed
    assert (peer.requests[0].headers["x-app"], peer.requests[0].headers["x-signed"]) == ("shop", "yes")
    with pytest.raises(SourceError, match="session is closed"):
        await source(["x"], {})


async def test_only_a_stated_proxy_is_used(peer, monkeypatch):
    async with Peer().serving() as proxy:
        monkeypatch.setenv("HTTP_PROXY", proxy.url)
        await HttpSource(peer.url + "/direct")(["x"], {})
        await HttpSource(peer.url + "/proxied", proxy=proxy.url.replace("//", "//me:pw@"))(["x"], {})
    assert [request.target for request in peer.requests] == ["/direct"]
    assert [request.target for request in proxy.requests] == [peer.url + "/proxied"]
    assert proxy.requests[0].headers["proxy-authorization"] == "Basic bWU6cHc="


@pytest.mark.parametrize(
    ("issued_for", "trusted", "cause"),
    [("127.0.0.1", True, None), ("127.0.0.1", False, "not trusted"), ("other.test", True, "mismatch")],
)
async def test_tls_is_verified(tmp_path, issued_for, trusted, cause):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert(issued_for).configure_cert(context)
    async with Peer().serving(context) as peer:
        source = HttpSource(peer.url, ca_file=tmp_path / "ca.pem" if trusted else None)
        if cause is None:
            assert await source(["x"], {}) == [1]
            return
        with pytest.raises(SourceError, match=cause) as caught:
            await source(["x"], {})
    assert (type(caught.value), caught.value.may_be_charged, peer.requests) == (SourceError, False, [])
