"""One of each public object. `python -m tests.released.pickles FILE` pickles them at a release."""

import asyncio
import functools
import os
import pickle
import sys
import tempfile
from pathlib import Path
from unittest import mock

import async_topk
from async_topk import (
    Attribute,
    BlockingClient,
    Client,
    Field,
    Limits,
    MemoryCache,
    QueryError,
    RetryPolicy,
    SelfTuning,
    SQLiteCache,
    ThrottledError,
    evaluate,
    load_config,
    load_strategy,
    mock_server,
    read_history,
    redis,
    sources,
)
from tests.storage.fixtures import ATTRIBUTES, FOLDER, product, queries

TESTS = Path(__file__).parent.parent
MATRIX = queries(1, 2)[0]
PORT = ":54321"
URL = f"http://127.0.0.1{PORT}"


async def columns(ids, context):
    if context.get("fail"):
        raise RuntimeError("down")
    return {attribute.name: MATRIX[ids, column] for column, attribute in enumerate(ATTRIBUTES)}


def column(ids, context):
    return MATRIX[ids, context["column"]]


async def first(ids, context):
    return MATRIX[ids, 0]


def served():
    return [
        Attribute(
            each.name, each.weight, each.cost, Field(columns, each.name) if place else first, bounds=(0, 2)
        )
        for place, each in enumerate(ATTRIBUTES)
    ]


def strategies():
    """The saved fixtures. Those of later formats have their folder's name in front."""
    first = {path.stem: load_strategy(path) for path in sorted(FOLDER.glob("*.json"))}
    later = sorted(FOLDER.parent.glob("v[2-9]/*.json"))
    return first | {f"{path.parent.name}-{path.stem}": load_strategy(path) for path in later}


def http_sources(url=URL):
    return {
        "http": sources.HttpSource(
            url + "/a", body={"ids": "{ids}"}, items="values", headers={"X-Team": "a"}
        ),
        "http-fields": sources.HttpSource(url + "/items/{id}", fields={"x": "a.x"}, token="not-a-secret"),
        "feast": sources.FeastSource(url, ["stats:ctr"], entity="item"),
        "inference": sources.InferenceSource(url, "model", outputs="score"),
        "rerank": sources.RerankSource(url + "/rerank", service="infinity", texts={0: "a", 1: "b"}),
        "rerank-texts": sources.RerankSource(url + "/rerank", service="cohere", model="rerank"),
        "http-texts": sources.HttpSource(url + "/a", body={"texts": "{texts}"}, items="values"),
        "judge": sources.JudgeSource(url + "/v1", model="judge", prompt="Grade {text}", grades=[0, 1, 2]),
    }


async def _answers():
    events = []
    async with Client(served(), on_event=events.append) as client:
        result = await client.top_k(range(60), 3, strategy=strategies()["adaptive"])
        snapshots = [each async for each in client.stream(range(60), 3)]
        try:
            await client.top_k(range(60), 3, context={"fail": True})
        except QueryError as error:
            failure = error
    async with Client(served(), score=product) as client:
        by_model = await client.top_k(range(60), 3)
    return {
        "model-result": by_model,
        "result": result,
        "item": result.items[0],
        "bill": result.bill,
        "attribute-bill": result.bill.attributes["text"],
        "explanation": result.explain(0),
        "progress": snapshots[-1],
        "event": events[0],
        "query-error": failure,
    }


@functools.cache
def returned_values():
    """What public calls give back."""
    evaluation = evaluate(strategies()["cascade"], queries(3, 1), ATTRIBUTES, 3)
    report = evaluation["Cascade"]
    table = {"query": ["a", "a", "b"], "id": ["x", "y", "x"], "text": [1.0, None, 0.5]}
    secrets = {"SHOP_URL": URL, "SHOP_KEY": "not-a-secret", "RERANK_TOKEN": "not-a-secret"}
    with mock.patch.dict(os.environ, secrets):
        config = load_config(TESTS / "config" / "fixtures" / "topk-v1.toml")
    # The path of the checkout has no place in a fixture.
    object.__setattr__(config, "cache", MemoryCache())
    # Unlike asyncio.run, this leaves the thread's current loop alone.
    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        answers = runner.run(_answers())
    with tempfile.TemporaryDirectory() as folder:
        status = SelfTuning(folder, k=3).status()
    return answers | {
        "tuning-status": status,
        "evaluation": evaluation,
        "report": report,
        "measure": report.recall,
        "point": report.curve[0],
        "history": read_history(table, ATTRIBUTES[:1]),
        "config": config,
    }


def public_objects():
    quota = redis.RedisQuota("redis://127.0.0.1:9/0", name="vendor")
    exported = [getattr(p, name) for p in (async_topk, sources, mock_server, redis) for name in p.__all__]
    return (
        strategies()
        | http_sources()
        | returned_values()
        | {
            "exported": exported,
            "attributes": served(),
            "token-attribute": Attribute("a", 1, 0, token_cost=0.5, output_token_cost=2, max_text=99),
            "blocking-client": BlockingClient(served(), cache=MemoryCache(), audit=0.5),
            "self-tuning": SelfTuning("/var/cache/tuning", k=3, recall=0.9, max_rounds=2, ranked=False),
            "function": sources.FunctionSource(column),
            "limits": Limits(batch_size=7, requests_per_period=1000),
            "shared-limits": Limits(shared=quota),
            "retry": RetryPolicy(attempts=3, retry_on=(ThrottledError,)),
            "throttled": ThrottledError("slow down", retry_after=2),
            "memory-cache": MemoryCache(ttl=5),
            "sqlite-cache": SQLiteCache("/var/cache/topk.sqlite", ttl=5),
            "redis-cache": redis.RedisCache("redis://127.0.0.1:9/0", ttl=5),
            "caps": mock_server.Caps(),
            "faults": mock_server.Faults(),
            "latency": mock_server.Latency(),
        }
    )


async def lengths(ids, context, texts):
    return [len(text) for text in texts]


def adapters():
    """These need their frameworks."""
    from async_topk.integrations.langchain import TopKCompressor
    from async_topk.integrations.llama_index import TopKPostprocessor
    from async_topk.integrations.pyterrier import TopKReranker

    attributes = [Attribute("length", 1, 1, lengths)]
    return {
        f"adapter-{kind.__name__}": kind(attributes, 2)
        for kind in (TopKCompressor, TopKPostprocessor, TopKReranker)
    }


if __name__ == "__main__":
    # Functions must be named by this module, not by __main__.
    from tests.released import pickles

    objects = pickles.public_objects() | pickles.adapters()
    each_alone = {name: pickle.dumps(value, 4) for name, value in objects.items()}
    Path(sys.argv[1]).write_bytes(pickle.dumps(each_alone, 4))
