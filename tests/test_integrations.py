"""Each adapter inside its real framework."""

import pickle
import subprocess
import sys

import numpy as np
import pytest

from async_topk import ArgumentError, Attribute, BlockingClient, MemoryCache, SelfTuning

QUESTION = "cats"


async def count_words(ids, context, texts):
    return [text.split().count(context["query"]) for text in texts]


RERANK = Attribute("rerank", 1, 10, count_words)


def passages(seed=0, count=60):
    """Ids, texts and a retriever's scores, in the retriever's order."""
    rng = np.random.default_rng(seed)
    words = rng.permutation(count)
    scores = words + 3 * rng.normal(size=count)
    return [(f"d{row}", "cats " * words[row], float(scores[row])) for row in np.argsort(-scores)]


class LangChain:
    def __init__(self, *arguments, **options):
        from async_topk.integrations.langchain import TopKCompressor

        self.adapter = TopKCompressor(*arguments, **options)

    async def best(self, rows, *, awaited=False):
        from langchain_core.documents import Document

        documents = [Document(text, id=id_, metadata={"score": score, "age": 2}) for id_, text, score in rows]
        call = self.adapter.acompress_documents if awaited else self.adapter.compress_documents
        found = await call(documents, QUESTION) if awaited else call(documents, QUESTION)
        assert all("relevance_score" not in document.metadata for document in documents)
        return [(document.id, document.metadata["relevance_score"]) for document in found]


class LlamaIndex:
    def __init__(self, *arguments, **options):
        from async_topk.integrations.llama_index import TopKPostprocessor

        self.adapter = TopKPostprocessor(*arguments, **options)

    async def best(self, rows, *, awaited=False):
        from llama_index.core.schema import NodeWithScore, TextNode

        nodes = [
            NodeWithScore(node=TextNode(id_=i, text=text, metadata={"age": 2}), score=s)
            for i, text, s in rows
        ]
        call = self.adapter.apostprocess_nodes if awaited else self.adapter.postprocess_nodes
        found = await call(nodes, query_str=QUESTION) if awaited else call(nodes, query_str=QUESTION)
        return [(node.node_id, node.score) for node in found]


class PyTerrier:
    def __init__(self, *arguments, **options):
        from async_topk.integrations.pyterrier import TopKReranker

        self.adapter = TopKReranker(*arguments, **options)

    async def best(self, rows, *, awaited=False):
        import pandas as pd

        frame = pd.DataFrame(rows, columns=["docno", "text", "score"]).assign(qid="1", query=QUESTION, age=2)
        found = await self.adapter.atransform(frame) if awaited else self.adapter(frame)
        assert list(found["rank"]) == list(range(len(found)))
        return list(zip(found["docno"], found["score"], strict=True))


@pytest.fixture(
    params=[pytest.param(kind, marks=pytest.mark.frameworks) for kind in (LangChain, LlamaIndex, PyTerrier)]
)
def framework(request):
    made = []
    yield lambda *arguments, **options: made.append(request.param(*arguments, **options)) or made[-1]
    for each in made:
        each.adapter.client.close()


def truth(rows, k):
    return sorted(((id_, text.count("cats")) for id_, text, _ in rows), key=lambda pair: -pair[1])[:k]


@pytest.mark.parametrize("awaited", [False, True])
async def test_the_best_come_back_in_order_and_nothing_costs_nothing(framework, awaited):
    reranker, rows = framework([RERANK], 3), passages()
    assert await reranker.best(rows + rows[:2], awaited=awaited) == truth(rows, 3)
    assert await reranker.best([], awaited=awaited) == []
    assert reranker.adapter.client.bill.cost == 600


@pytest.mark.parametrize("scored", [True, False])
async def test_the_retrievers_score_or_order_lets_it_tune_itself(framework, scored, tmp_path):
    results, strategy = [], SelfTuning(tmp_path, k=10, recall=0.9)
    reranker, found = framework([RERANK], strategy=strategy, on_result=results.append), 0
    for seed in range(30):
        rows = [(id_, text, score if scored else None) for id_, text, score in passages(seed)]
        found += len({*await reranker.best(rows)} & {*truth(rows, 10)})
        strategy.wait()
    assert found >= 0.9 * 300
    assert np.median([result.cost_fraction for result in results[10:]]) < 0.35


async def test_metadata_is_free_and_a_reused_id_is_not_served_from_the_cache(framework):
    attributes = [Attribute("retriever", 0.5, 0), Attribute("age", -1, 0), RERANK]
    reranker = framework(BlockingClient(attributes, cache=MemoryCache()), 1)
    assert await reranker.best([("a", "cats", 4.0)]) == [("a", 2 - 2 + 1)]
    assert await reranker.best([("a", "cats cats", 4.0)]) == [("a", 2 - 2 + 2)]
    with pytest.raises(ArgumentError, match="no score"):
        await reranker.best([("a", "cats", None)])


@pytest.mark.frameworks
def test_a_pyterrier_pipeline_can_be_inspected_and_holds_many_queries():
    import pandas as pd
    import pyterrier as pt

    adapter = pickle.loads(pickle.dumps(PyTerrier([RERANK], 2).adapter))
    columns = ["qid", "query", "docno", "text", "score"]
    assert pt.inspect.transformer_outputs(adapter, columns) == [*columns, "rank"]
    frame = pd.DataFrame([(qid, QUESTION, *row) for qid in (1, 0) for row in passages(qid)], columns=columns)
    with adapter.client:
        found = (pt.Transformer.identity() >> adapter % 1)(frame)
    assert sorted(zip(found.qid, found.docno, strict=True)) == [
        (qid, truth(passages(qid), 1)[0][0]) for qid in (0, 1)
    ]


def test_importing_the_package_imports_no_framework_or_model_library():
    program = "import sys, async_topk, async_topk.integrations; print(*sys.modules)"
    modules = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    heavy = {
        "langchain_core",
        "llama_index",
        "pyterrier",
        "pydantic",
        "pandas",
        "lightgbm",
        "xgboost",
        "sklearn",
    }
    assert heavy.isdisjoint(modules.split())
