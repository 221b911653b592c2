"""Pickles made by a release load and work in every later one."""

import pickle
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from aiohttp import web
from aiohttp.test_utils import TestServer

from async_topk import Attribute, Client, Exhaustive, evaluate, report_usage, top_k_blocking
from tests.released import pickles
from tests.storage.fixtures import ATTRIBUTES, decisions, queries

RELEASES = {
    path.stem: pickle.loads(path.read_bytes()) for path in sorted(Path(__file__).parent.glob("*.pickle"))
}
SCORES = pickles.MATRIX @ [attribute.weight for attribute in ATTRIBUTES]
BEST = np.argsort(-SCORES)[:3].tolist()


@pytest.fixture(params=RELEASES)
def old(request):
    """Loads an object of one release by its name."""
    return lambda name: pickle.loads(RELEASES[request.param][name])


def pickled(names):
    """Each release's pickle of each of these names, as the parameters of a test."""
    return [
        pytest.param(name, stored[name], id=f"{release}-{name}")
        for release, stored in RELEASES.items()
        for name in names
        if name in stored
    ]


NAMES = sorted({name for stored in RELEASES.values() for name in stored})
ADAPTERS = [name for name in NAMES if name.startswith("adapter-")]
STRATEGIES = pickles.strategies()


@pytest.mark.parametrize(("name", "stored"), pickled([name for name in NAMES if name not in ADAPTERS]))
def test_an_old_pickle_loads_and_can_be_pickled_again(name, stored):
    loaded = pickle.loads(stored)
    again = pickle.loads(pickle.dumps(loaded))
    assert type(again) is type(loaded)
    assert without_addresses(repr(again)) == without_addresses(repr(loaded))


def without_addresses(text):
    return re.sub(r" at 0x\w+", "", text)


def test_exported_names_lead_to_the_same_objects(old):
    assert set(old("exported")) <= set(pickles.public_objects()["exported"])


@pytest.mark.parametrize(("name", "stored"), pickled(STRATEGIES))
def test_an_old_strategy_decides_as_its_saved_file_does(name, stored):
    loaded, saved = pickle.loads(stored), STRATEGIES[name]
    assert decisions(loaded, name) == decisions(saved, name)
    assert loaded == saved
    if not name.endswith("model"):
        assert evaluate(loaded, queries(2, 1), ATTRIBUTES, 3, curves=False).queries == 2


@pytest.mark.parametrize(("name", "stored"), pickled(["blocking-client"]))
def test_an_old_blocking_client_serves_a_query(name, stored):
    with pickle.loads(stored) as client:
        assert client.top_k(range(60), 3).ids == BEST


@pytest.mark.parametrize(("name", "stored"), pickled(["token-attribute"]))
def test_an_old_attribute_keeps_its_prices(name, stored):
    async def lengths(ids, context, texts):
        report_usage(tokens=10, output_tokens=1)
        return [len(text) for text in texts]

    attribute = replace(pickle.loads(stored), source=lengths)
    assert top_k_blocking([attribute], [0], texts=["text"]).cost == 10 * 0.5 + 1 * 2


@pytest.mark.frameworks
@pytest.mark.parametrize(("name", "stored"), pickled(ADAPTERS))
def test_an_old_adapter_reranks(name, stored):
    import pandas as pd
    from langchain_core.documents import Document
    from llama_index.core.schema import NodeWithScore, TextNode

    adapter, texts = pickle.loads(stored), ["bb", "a", "dddd", "ccc"]
    if name == "adapter-TopKCompressor":
        best = [each.page_content for each in adapter.compress_documents([*map(Document, texts)], "q")]
    elif name == "adapter-TopKPostprocessor":
        nodes = [NodeWithScore(node=TextNode(text=text)) for text in texts]
        best = [each.text for each in adapter.postprocess_nodes(nodes, query_str="q")]
    else:
        frame = pd.DataFrame({"qid": "1", "query": "q", "docno": texts, "text": texts, "score": 0.0})
        best = adapter.transform(frame)["text"].tolist()
    adapter.client.close()
    assert best == ["dddd", "ccc"]


def test_an_old_result_still_explains_itself(old):
    result = old("result")
    assert result.ids == result.to_dict()["ids"] == BEST
    assert [result.explain(id).rank for id in BEST] == [1, 2, 3]
    assert result.explain(0) == old("explanation")
    assert old("progress").result.ids == BEST
    assert old("query-error").result.to_dict()["stop_reason"] == "source_error"


def test_old_history_and_evaluations_can_be_used(old):
    history, evaluation = old("history"), old("evaluation")
    assert (history.queries, history.ids) == (("a", "b"), (("x", "y"), ("x",)))
    assert history[:1][0].tolist() == [[1.0], [0.0]]
    assert evaluate(Exhaustive(), history, ATTRIBUTES[:1], 1)["Exhaustive"].recall.mean == 1
    assert evaluation.to_dict()["strategies"]["Cascade"]["recall"]["mean"] == old("measure").mean
    assert old("config").client().bill.cost == 0


def test_old_attributes_limits_and_caches_serve_a_query(old):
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
    "http-texts": {"values": [1.0, 2.0]},
    "judge": {"choices": [{"message": {"content": "2"}, "finish_reason": "stop"}]},
}
REPLIES["rerank-texts"] = REPLIES["rerank"]
TEXTS = dict.fromkeys(["rerank-texts", "http-texts", "judge"], ("a", "b"))


@pytest.mark.parametrize(("name", "stored"), pickled(REPLIES))
async def test_an_old_source_keeps_its_cache_key_and_reads_a_reply(name, stored):
    async def answer(request):
        return web.json_response(REPLIES[name])

    assert pickle.loads(stored).cache_key == pickles.http_sources()[name].cache_key
    app = web.Application()
    app.router.add_route("*", "/{path:.*}", answer)
    async with TestServer(app, host="127.0.0.1") as server:
        # A port of the same length keeps the pickle's framing intact.
        port = f":{server.port:05}".encode()
        source = pickle.loads(stored.replace(pickles.PORT.encode(), port))
        if field := {"http-fields": "x", "feast": "stats:ctr"}.get(name):
            source = source[field]
        async with Client([Attribute("a", 1, source=source)]) as client:
            result = await client.top_k([0, 1], 1, context={"query": "q"}, texts=TEXTS.get(name))
    assert result.items[0].score == 2.0
