"""FeastSource against replies in Feast's shape. tests/services runs it against Feast itself."""

import itertools
from datetime import UTC, datetime, timedelta

import pytest

from async_topk import (
    ArgumentError,
    Attribute,
    BadIdError,
    BatchTooLargeError,
    Client,
    ReplyError,
    SourceError,
    TransientError,
)
from async_topk.sources import FeastSource
from tests.sources.peer import reply

EPOCH = "1970-01-01T00:00:00Z"


def column(values, statuses=None, stamps=None):
    return {
        "values": values,
        "statuses": statuses or ["PRESENT"] * len(values),
        "event_timestamps": stamps or [EPOCH] * len(values),
    }


def answer(**columns):
    return {"results": list(columns.values()), "metadata": {"feature_names": list(columns)}}


async def test_columns_are_read_by_name_in_any_order(peer):
    columns = {"item": column([1, 2]), "a__ctr": column([0.1, 0.2]), "b__ctr": column([10, 20])}
    source = FeastSource(
        peer.url + "/", ["a:ctr", "b:ctr"], entity="item", entities={"user": "{context.user}"}
    )
    for order in itertools.permutations(columns):
        peer.answer = answer(**{name: columns[name] for name in order})
        assert await source([2, 1], {"user": 9}) == {"a:ctr": [0.2, 0.1], "b:ctr": [20, 10]}
    assert peer.requests[0].target == "/get-online-features"
    assert peer.requests[0].json == {
        "features": ["a:ctr", "b:ctr"],
        "entities": {"item": [1, 2], "user": [9, 9]},
        "full_feature_names": True,
    }


async def test_statuses_without_a_value_hide_whatever_value_came(peer):
    statuses = ["PRESENT", "PRESENT", "NOT_FOUND", "NULL_VALUE", "OUTSIDE_MAX_AGE"]
    peer.answer = answer(item=column([0, 1, 2, 3, 4]), a__x=column([1, None, 0, 0, 7], statuses))
    assert await FeastSource(peer.url, "a:x", entity="item")(range(5), {}) == [1, None, None, None, None]


async def test_max_age_drops_old_values_but_not_those_computed_on_demand(peer):
    stamps = [(datetime.now(UTC) - timedelta(hours=hours)).isoformat() for hours in (1, 3)]
    peer.answer = answer(item=column([0, 1, 2]), a__x=column([1, 2, 3], stamps=[*stamps, EPOCH]))
    assert await FeastSource(peer.url, "a:x", entity="item", max_age=7200)(range(3), {}) == [1, None, 3]


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ({"values": [1, 2]}, "not Feast's"),
        ({"results": [], "metadata": {"feature_names": ["item"]}}, "not Feast's"),
        (answer(item=column([2, 1]), a__x=column([1, 2])), "key 2 of item where 1"),
        (answer(item=column([1, 2]), a__y=column([1, 2])), "no column 'a__x'"),
        (answer(other=column([1, 2]), a__x=column([1, 2])), "no column 'item', only other"),
        (answer(item=column([1, 2]), a__x=column([1])), "length 1"),
        (answer(item=column([1, 2]), a__x=column([1, 2], ["PRESENT", "INVALID"])), "status 'INVALID'"),
        (answer(item=column([1, 2]), a__x=column([1, "Infinity"])), "the text 'Infinity'"),
    ],
)
async def test_a_doubtful_reply_is_an_error(peer, body, cause):
    peer.answer = body
    with pytest.raises(ReplyError, match=cause):
        await FeastSource(peer.url, "a:x", entity="item")([1, 2], {})


@pytest.mark.parametrize(
    ("said", "kind"),
    [
        ("'Feature zz not found in projection stats'", SourceError),
        ("Missing join key values for keys: ['item_id'].", SourceError),
        ("invalid literal for int() with base 10: 'abc'", BadIdError),
        ("too many SQL variables", BatchTooLargeError),
        ("Timeout reading from socket", TransientError),
    ],
)
async def test_a_500_is_classed_by_its_words(peer, said, kind):
    peer.answer = reply(said, 500)
    with pytest.raises(SourceError) as caught:
        await FeastSource(peer.url, "a:x", entity="item")([1], {})
    assert (type(caught.value), caught.value.may_be_charged) == (kind, True)
    assert str(caught.value).endswith(said)


def test_fields_go_by_full_or_unambiguous_short_name():
    source = FeastSource("http://a.test", ["a:ctr", "b:ctr", "b:price"], entity="item")
    assert [source[name].name for name in ("a:ctr", "price")] == ["a:ctr", "b:price"]
    with pytest.raises(ArgumentError, match="any of a:ctr, b:ctr"):
        source["ctr"]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"features": "ctr"}, "view:feature"),
        ({"features": ["a:x", "a:x"]}, "twice"),
        ({"features": []}, "non-empty"),
        ({"entities": {"item": 1}}, "the ids themselves"),
        ({"max_age": 0}, "max_age"),
    ],
)
def test_bad_settings_are_refused_at_once(options, cause):
    with pytest.raises(ArgumentError, match=cause):
        FeastSource("http://a.test", **{"features": "a:x", "entity": "item"} | options)


@pytest.mark.parametrize("key_type", [int, str])
@pytest.mark.parametrize("id_type", [int, str])
async def test_a_service_that_lays_values_out_by_sorted_key_is_read_rightly(peer, key_type, id_type):
    def precomputed(request):
        keys = [key_type(key) for key in request.json["entities"]["item"]]
        return answer(item=column(keys), a__x=column([10.0 * int(key) for key in sorted(keys)]))

    peer.answer = precomputed
    source = FeastSource(peer.url, "a:x", entity="item", feature_service="ranking")
    async with Client([Attribute("x", 1, 1, source)]) as client:
        result = await client.top_k(list(map(id_type, [9, 100, 20])))
    assert [(int(item.id), item.score) for item in result.items] == [(100, 1000), (20, 200), (9, 90)]
    assert len(peer.requests) == 1 + (key_type is not id_type)


async def test_another_join_key_that_was_coerced_is_an_error(peer):
    peer.answer = answer(item=column([1]), user=column([1]), a__x=column([5]))
    with pytest.raises(ReplyError, match="key 1 of user"):
        await FeastSource(peer.url, "a:x", entity="item", entities={"user": 1.7})([1], {})


@pytest.mark.parametrize(("literal", "kind"), [("guest", SourceError), ("abc", BadIdError)])
async def test_a_key_that_is_no_number_is_blamed_on_its_own_column(peer, literal, kind):
    peer.answer = reply(f"invalid literal for int() with base 10: '{literal}'", 500)
    with pytest.raises(SourceError) as caught:
        await FeastSource(peer.url, "a:x", entity="item", entities={"user": "guest"})(["abc", "1"], {})
    assert type(caught.value) is kind
