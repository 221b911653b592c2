"""No price is charged in silence, and a unit that is paid for is used in full."""

import pickle
from dataclasses import replace

import pytest

from async_topk import ArgumentError, Attribute, Client, Field, Traits, report_usage

pytestmark = pytest.mark.looptime

PASSAGE = "Waterproof leather boots keep your feet dry, even on a long walk in the rain. " * 13


async def counted(ids, context, texts):
    report_usage(tokens=10)
    return {"a": ids, "b": ids}


async def ask(attributes, texts=("x",) * 4, **options):
    async with Client(attributes) as client:
        return await client.top_k(range(len(texts)), 2, texts=texts, **options)


@pytest.mark.parametrize(
    ("prices", "cost", "warns"),
    [
        ({}, 4, False),
        ({"token_cost": 0.5}, 5, False),
        ({"token_cost": 0.5, "cost": 1}, 9, False),
        ({"request_cost": 0.5}, 4.5, True),
        ({"request_cost": 0.5, "cost": 1}, 4.5, False),
    ],
)
async def test_the_default_cost_is_dropped_or_named_beside_another_price(prices, cost, warns):
    attribute = Attribute("a", 1, source=Field(counted, "a"), **prices)
    result = await ask([pickle.loads(pickle.dumps(replace(attribute, weight=2)))])
    assert result.cost == cost
    assert ["states no cost" in each for each in result.warnings] == ([True] if warns else [])


async def test_the_default_cost_is_named_beside_the_price_of_a_shared_request():
    priced = Attribute("a", 1, source=Field(counted, "a"), token_cost=0.5)
    [warning] = (await ask([priced, Attribute("b", 1, source=Field(counted, "b"))])).warnings
    assert "'b' states no cost" in warning


def test_a_cached_token_cannot_cost_more_than_is_reserved_for_it():
    with pytest.raises(ArgumentError, match="cached_token_cost"):
        Attribute("a", 1, token_cost=1, cached_token_cost=2)


class ChargedByUnit:
    """It charges a unit for 100 chunks of 500 tokens, and has four characters to a token."""

    def __init__(self):
        self.traits = Traits(texts="needed", most_units=self.units)
        self.read = 0

    def units(self, tokens):
        return -(-sum(-(-each // 500) for each in tokens) // 100)

    async def __call__(self, ids, context, texts):
        report_usage(units=self.units([len(text) // 4 for text in texts]))
        self.read += len(ids)
        return ids


@pytest.mark.parametrize(
    ("text", "counter", "read"),
    [(PASSAGE, None, 100), ("1234 " * 150, None, 50), ("1234 " * 150, lambda text: len(text) // 4, 100)],
    ids=["prose", "figures", "counted"],
)
async def test_one_unit_reads_a_hundred_passages_or_the_result_says_how(text, counter, read):
    service = ChargedByUnit()
    attribute = Attribute("r", 1, 0, service, request_cost=1, count_tokens=counter)
    result = await ask([attribute], [text] * 100, budget=1)
    assert (service.read, result.cost) == (read, 1)
    assert any("count_tokens" in warning for warning in result.warnings) == (read < 100)


async def test_reading_everything_is_the_full_cost_when_no_usage_is_reported():
    async def silent(ids, context, texts):
        return ids

    assert (await ask([Attribute("a", 1, source=silent, token_cost=1)])).cost_fraction == pytest.approx(1)
