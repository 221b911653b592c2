"""Every option of a query takes effect, through every way to ask."""

import asyncio
import inspect
from dataclasses import fields

import pytest

from async_topk import Attribute, BlockingClient, Client, Sample, SourceError, read_history, top_k_blocking
from async_topk._scheduler.arguments import Call, QueryArguments

IDS = list(range(20))


async def plain(ids, context, texts=None):
    if context.get("broken"):
        raise SourceError("broken")
    await asyncio.sleep(context.get("seconds", 0))
    return [len(text) for text in texts] if texts else [id * context.get("sign", 1) for id in ids]


ATTRIBUTES = [Attribute("a", 1, 1, plain)]

# For each option, the arguments that use it, and what shows that it arrived.
EFFECTS = {
    "ids": ({"ids": [3, 4, 5]}, lambda result, _: result.ids == [5, 4]),
    "k": ({"k": 3}, lambda result, _: result.ids == [19, 18, 17]),
    "strategy": ({"strategy": Sample(0.25)}, lambda result, _: result.cost == 5),
    "context": ({"context": {"sign": -1}}, lambda result, _: result.ids == [0, 1]),
    "known": ({"known": {"a": IDS[::-1]}}, lambda result, _: result.ids == [0, 1]),
    "texts": ({"texts": ["x" * (20 - id) for id in IDS]}, lambda result, _: result.ids == [0, 1]),
    "weights": ({"weights": {"a": -1}}, lambda result, _: result.ids == [0, 1]),
    "min_score": ({"min_score": 19}, lambda result, _: result.ids == [19]),
    "budget": ({"budget": 7}, lambda result, _: result.stop_reason == "budget"),
    "timeout": (
        {"timeout": 0.01, "context": {"seconds": 5}},
        lambda result, _: result.stop_reason == "timeout",
    ),
    "on_error": ({"on_error": "degrade", "context": {"broken": 1}}, lambda result, _: "a" in result.failed),
    "name": ({"name": "first"}, lambda _, history: read_history(history, ATTRIBUTES).queries == ("first",)),
}


def awaited(ask):
    async def run(arguments, record):
        async with Client(ATTRIBUTES, record=record) as client:
            return await ask(client, arguments)

    def in_a_loop(arguments, record):
        with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
            return runner.run(run(arguments, record))

    return in_a_loop


def blocking(ask):
    def run(arguments, record):
        with BlockingClient(ATTRIBUTES, record=record) as client:
            return ask(client, arguments)

    return run


async def last(stream):
    return [each async for each in stream][-1]


async def streamed(client, arguments):
    return (await last(client.stream(**arguments))).result


WAYS = {
    "top_k": awaited(lambda client, arguments: client.top_k(**arguments)),
    "stream": awaited(streamed),
    "many": awaited(lambda client, arguments: last(client.top_k_many([arguments.pop("ids")], **arguments))),
    "many, own": awaited(lambda client, arguments: last(client.top_k_many([arguments]))),
    "blocking top_k": blocking(lambda client, arguments: client.top_k(**arguments)),
    "blocking stream": blocking(lambda client, arguments: list(client.stream(**arguments))[-1].result),
    "blocking many": blocking(lambda client, given: list(client.top_k_many([given.pop("ids")], **given))[-1]),
    "blocking many, own": blocking(lambda client, arguments: list(client.top_k_many([arguments]))[-1]),
    "top_k_blocking": lambda arguments, record: top_k_blocking(ATTRIBUTES, record=record, **arguments),
}


def options_of(function):
    return [name for name in inspect.signature(function).parameters if name != "self"]


@pytest.mark.parametrize("option", options_of(Client.top_k))
@pytest.mark.parametrize("way", WAYS)
def test_an_option_takes_effect(way, option, tmp_path):
    arguments, shows = EFFECTS[option]
    result = WAYS[way]({"ids": IDS, "k": 2} | arguments, tmp_path / "history.jsonl")
    assert shows(result, tmp_path / "history.jsonl"), result


@pytest.mark.parametrize("option", EFFECTS)
def test_no_effect_shows_without_its_option(option, tmp_path):
    result = WAYS["top_k"]({"ids": IDS, "k": 2}, tmp_path / "history.jsonl")
    assert not EFFECTS[option][1](result, tmp_path / "history.jsonl")


def test_every_list_of_the_options_is_that_of_top_k():
    options = options_of(Client.top_k)
    assert list(Call._fields) == options
    assert [field.name for field in fields(QueryArguments)] == [*options, "layout"]
    for function in (Client.stream, BlockingClient.top_k, BlockingClient.stream):
        assert options_of(function) == options
    for function in (Client.top_k_many, BlockingClient.top_k_many):
        assert options_of(function) == ["queries", "k", "concurrency", *options[2:]]
    settings = set(options_of(Client)) - {"background_allowance"}
    assert set(options_of(top_k_blocking)) == {*options, *settings}
    assert options_of(BlockingClient) == options_of(Client)
