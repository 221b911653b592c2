"""Sources inside a client, with the bill checked against the requests that the server saw."""

import pytest

from async_topk import Attribute, Client, Limits, MemoryCache, QueryError, RetryPolicy
from async_topk.sources import FunctionSource, HttpSource
from tests.sources.peer import HANG_UP, reply

QUICK = RetryPolicy(wait_initial=0.001)


async def top_two(attributes, ids):
    async with Client(attributes) as client:
        return await client.top_k(ids, k=2)


async def test_every_get_on_the_wire_is_on_the_bill(peer):
    def drop_each_first_try(request):
        tries = [earlier for earlier in peer.requests if earlier.target == request.target]
        return HANG_UP if len(tries) == 1 else {"price": int(request.target[1:])}

    peer.answer = drop_each_first_try
    source = HttpSource(peer.url + "/{id}", value="price")
    result = await top_two([Attribute("price", 1, cost=3, source=source, retry=QUICK)], [4, 9, 6])
    assert result.ids == [9, 6]
    assert (len(peer.requests), result.bill.requests, result.bill.possibly_charged, result.cost) == (
        6,
        6,
        3,
        18,
    )
    assert await peer.all_hung_up()


async def test_fields_are_requested_once(peer):
    peer.answer = lambda request: {"values": [{"a": id_, "b": id_ % 2} for id_ in request.json["ids"]]}
    source = HttpSource(peer.url, fields=["a", "b"])
    attributes = [Attribute("a", 1, source=source["a"]), Attribute("b", 10, source=source["b"])]
    result = await top_two(attributes, [1, 2, 3, 4])
    assert (result.ids, result.bill.requests, len(peer.requests)) == ([3, 1], 1, 1)


async def test_retries_keep_their_key_and_the_halves_of_a_split_batch_get_new_ones(peer):
    def answer(request):
        if len(peer.requests) == 1:
            return reply(b"", 503)
        return reply(b"", 413) if len(request.json["ids"]) > 2 else {"values": request.json["ids"]}

    peer.answer = answer
    result = await top_two([Attribute("a", 1, source=HttpSource(peer.url), retry=QUICK)], [1, 2, 3, 4])
    keys = [request.headers["idempotency-key"] for request in peer.requests]
    assert (keys[0], len(set(keys)), result.ids, result.cost) == (keys[1], 3, [4, 3], 4)


@pytest.mark.parametrize("valid", ["Bearer 2nd", None])
async def test_an_expired_token_is_refreshed_once_at_no_cost(peer, valid):
    peer.answer = lambda request: (
        {"values": [1, 2]} if request.headers["authorization"] == valid else reply(b"", 401)
    )
    source = HttpSource(peer.url, token=iter(["1st", "2nd", "3rd"]).__next__)
    query = top_two([Attribute("a", 1, source=source, retry=QUICK)], ["x", "y"])
    if valid:
        assert (await query).cost == 2
    else:
        with pytest.raises(QueryError, match="HTTP 401") as caught:
            await query
        assert caught.value.result.cost == 0
    assert len(peer.requests) == 2


async def test_a_function_has_its_own_errors_retried_and_its_values_cached():
    class Busy(Exception):
        """An SDK's own error."""

    calls = []

    def price(id_):
        calls.append(id_)
        if len(calls) == 1:
            raise Busy
        return id_

    options = {"retry": RetryPolicy(retry_on=(Busy,), wait_initial=0.001), "limits": Limits(concurrency=1)}
    attribute = Attribute("price", 1, source=FunctionSource(price, per_id=True), **options)
    async with Client([attribute], cache=MemoryCache()) as client:
        results = [await client.top_k([1, 3, 2], k=2) for _ in range(2)]
    assert [(result.ids, result.cost) for result in results] == [([3, 2], 4), ([3, 2], 0)]
    assert len(calls) == 4
