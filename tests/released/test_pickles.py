"""Pickles made by a release load and work in every later one."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from async_topk import Attribute, Client, Exhaustive, evaluate, top_k_blocking
from tests.released import pickles
from tests.storage.fixtures import ATTRIBUTES, decisions, queries

PICKLES = pickle.loads((Path(__file__).parent / "0.1.0.pickle").read_bytes())
SCORES = pickles.MATRIX @ [attribute.weight for attribute in ATTRIBUTES]
BEST = np.argsort(-SCORES)[:3].tolist()


def old(name):
    return pickle.loads(PICKLES[name])


@pytest.mark.parametrize("name", PICKLES)
def test_an_old_pickle_loads_and_can_be_pickled_again(name):
    loaded = old(name)
    again = pickle.loads(pickle.dumps(loaded))
    assert (type(again), repr(again)) == (type(loaded), repr(loaded))


def test_exported_names_lead_to_the_same_objects():
    assert set(old("exported")) <= set(pickles.public_objects()["exported"])


@pytest.mark.parametrize(("name", "saved"), pickles.strategies().items())
def test_an_old_strategy_decides_as_its_saved_file_does(name, saved):
    assert decisions(old(name)) == decisions(saved)
    assert old(name) == saved
    assert evaluate(old(name), queries(2, 1), ATTRIBUTES, 3, curves=False).queries == 2


def test_an_old_result_still_explains_itself():
    result = old("result")
    assert result.ids == result.to_dict()["ids"] == BEST
    assert [result.explain(id).rank for id in BEST] == [1, 2, 3]
    assert result.explain(0) == old("explanation")
    assert old("progress").result.ids == BEST
    assert old("query-error").result.to_dict()["stop_reason"] == "source_error"


def test_old_history_and_evaluations_can_be_used():
    history, evaluation = old("history"), old("evaluation")
    assert (history.queries, history.ids) == (("a", "b"), (("x", "y"), ("x",)))
    assert history[:1][0].tolist() == [[1.0], [0.0]]
    assert evaluate(Exhaustive(), history, ATTRIBUTES[:1], 1)["Exhaustive"].recall.mean == 1
    assert evaluation.to_dict()["strategies"]["Cascade"]["recall"]["mean"] == old("measure").mean
    assert old("config").client().bill.cost == 0


def test_old_attributes_limits_and_caches_serve_a_query():
    attributes = [replace(each, limits=old("limits"), retry=old("retry")) for each in old("attributes")]
    result = top_k_blocking(attributes, range(60), 3, strategy=Exhaustive(), cache=old("memory-cache"))
    assert (result.ids, result.bill.requests) == (BEST, 2 * 9)
    assert top_k_blocking(old("attributes"), range(60), 3).ids == BEST
    wrapped = [Attribute("text", 1, source=old("function"))]
    assert top_k_blocking(wrapped, range(60), 1, context={"column": 0}).ids == [pickles.MATRIX[:, 0].argmax()]


REPLIES = {
    "http": {"values": [1.0, 2.0]},
    "http-fields": {"a": {"x": 2.0}},
    "feast": {
        "metadata": {"feature_names": ["item", "stats__ctr"]},
        "results": [{"values": values, "statuses": ["PRESENT"] * 2} for values in ([0, 1], [1.0, 2.0])],
    },
    "inference": {"outputs": [{"name": "score", "shape": [2], "datatype": "FP64", "data": [1.0, 2.0]}]},
    "rerank": {"results": [{"index": 1, "relevance_score": 2.0}, {"index": 0, "relevance_score": 1.0}]},
}


@pytest.mark.parametrize("name", REPLIES)
async def test_an_old_source_keeps_its_cache_key_and_reads_a_reply(name):
    async def answer(request):
        return web.json_response(REPLIES[name])

    assert old(name).cache_key == pickles.http_sources()[name].cache_key
    app = web.Application()
    app.router.add_route("*", "/{path:.*}", answer)
    async with TestServer(app, host="127.0.0.1") as server:
        # A port of the same length keeps the pickle's framing intact.
        port = f":{server.port:05}".encode()
        source = pickle.loads(PICKLES[name].replace(pickles.PORT.encode(), port))
        if field := {"http-fields": "x", "feast": "stats:ctr"}.get(name):
            source = source[field]
        async with Client([Attribute("a", 1, source=source)]) as client:
            result = await client.top_k([0, 1], 1, context={"query": "q"})
    assert result.items[0].score == 2.0
