"""Each adapter inside its real framework."""

import asyncio
import pickle
import subprocess
import sys

import numpy as np
import pytest

from async_topk import ArgumentError, Attribute, BlockingClient, MemoryCache, SelfTuning, SourceError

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


def with_metadata(rows, metadata):
    return zip(rows, metadata or [{"age": 2}] * len(rows), strict=True)


class LangChain:
    def __init__(self, *arguments, **options):
        from async_topk.integrations.langchain import TopKCompressor

        self.adapter = TopKCompressor(*arguments, **options)

    async def best(self, rows, *, awaited=False, metadata=None):
        from langchain_core.documents import Document

        documents = [
            Document(text, id=id_, metadata={"score": score} | own)
            for (id_, text, score), own in with_metadata(rows, metadata)
        ]
        call = self.adapter.acompress_documents if awaited else self.adapter.compress_documents
        found = await call(documents, QUESTION) if awaited else call(documents, QUESTION)
        assert all("relevance_score" not in document.metadata for document in documents)
        return [(document.id, document.metadata["relevance_score"]) for document in found]


class LlamaIndex:
    def __init__(self, *arguments, **options):
        from async_topk.integrations.llama_index import TopKPostprocessor

        self.adapter = TopKPostprocessor(*arguments, **options)

    async def best(self, rows, *, awaited=False, metadata=None):
        from llama_index.core.schema import NodeWithScore, TextNode

        nodes = [
            NodeWithScore(
                node=TextNode(id_=id_, text=text, metadata=own, excluded_embed_metadata_keys=[*own]),
                score=score,
            )
            for (id_, text, score), own in with_metadata(rows, metadata)
        ]
        call = self.adapter.apostprocess_nodes if awaited else self.adapter.postprocess_nodes
        found = await call(nodes, query_str=QUESTION) if awaited else call(nodes, query_str=QUESTION)
        return [(node.node_id, node.score) for node in found]


class PyTerrier:
    def __init__(self, *arguments, **options):
        from async_topk.integrations.pyterrier import TopKReranker

        self.adapter = TopKReranker(*arguments, **options)

    async def best(self, rows, *, awaited=False, metadata=None):
        import pandas as pd

        frame = pd.DataFrame(rows, columns=["docno", "text", "score"]).assign(qid="1", query=QUESTION)
        frame = frame.join(pd.DataFrame([own for _, own in with_metadata(rows, metadata)]))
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


def count_in(query, texts):
    return [text.split().count(query) for text in texts]


async def test_it_takes_a_rerankers_scorers_and_min_score_and_tunes_itself(framework):
    reranker, rows = framework(count_in, 10, min_score=55), passages()
    assert await reranker.best(rows) == truth(rows, 5)
    assert reranker.adapter.reranker.status().queries == 1
    reranker.adapter.min_score = 99
    assert await reranker.best(rows) == []


async def test_the_number_of_results_can_be_read_set_and_pickled(framework):
    reranker, rows = framework([RERANK], 2), passages()
    name = "k" if isinstance(reranker, PyTerrier) else "top_n"
    setattr(reranker.adapter, name, getattr(reranker.adapter, name) + 3)
    assert await reranker.best(rows) == truth(rows, 5)
    reranker.adapter.client.close()
    reranker.adapter = pickle.loads(pickle.dumps(reranker.adapter))
    assert await reranker.best(rows) == truth(rows, 5)


PETS = [("a", "dogs", 14.0), ("b", "cats", 9.0)]


async def test_metadata_that_is_absent_is_missing_and_never_the_retrievers_score(framework):
    stated = framework([Attribute("boost", 0.5, 0, missing=0), RERANK], 1)
    assert await stated.best(PETS) == [("b", 1)]
    unstated = framework([Attribute("boost", 0.5, 0), RERANK], 1)
    assert await unstated.best(PETS, metadata=[{"boost": 4}, {}]) == [("a", 2)]
    assert await unstated.best(PETS) == [("b", 1)]


async def test_the_only_free_attribute_still_takes_the_score_but_says_so(framework):
    results = []
    reranker = framework([Attribute("bm25", 0.5, 0), RERANK], 1, on_result=results.append)
    assert await reranker.best(PETS) == [("a", 7)]
    assert "name it 'retriever'" in results[0].warnings[0]


async def test_one_documents_odd_fields_leave_the_others_as_they_are(framework):
    results = []
    reranker = framework([Attribute("age", 0, 0), RERANK], 3, on_result=results.append)
    rows = [("a", "cats cats", 8.0), ("b", "cats", None), ("c", "dogs", 2.0)]
    await reranker.best(rows, metadata=[{"age": 3, "retriever": "dense"}, {"age": "old"}, {}])
    assert [item.values["retriever"] for item in results[0].items] == [8, 5, 2]
    assert [item.values["age"] for item in results[0].items] == [3, 0, 0]
    assert results[0].warnings == ()


@pytest.mark.frameworks
async def test_a_document_with_no_id_or_a_shared_one_leaves_the_others_theirs():
    async def by_id(ids, context):
        return [{"a": 1, "b": 2}.get(id_) for id_ in ids]

    reranker = LangChain([Attribute("stock", 1, 1, by_id), Attribute("boost", 1, 0)], 9)
    rows = [("a", "same", 1), ("b", "same", "HIGH"), (None, "same", 1), (None, "same", 1)]
    rows += [("c", "one chunk", 1), ("c", "another", 1)]
    with reranker.adapter.client:
        best = await reranker.best(rows, metadata=[{}, {}, {"boost": 0.5}, {"boost": 0.25}, {}, {}])
    assert best == [("b", 2), ("a", 1), (None, 0.5), (None, 0.25), ("c", 0), ("c", 0)]


@pytest.mark.frameworks
@pytest.mark.parametrize("kind", [LangChain, LlamaIndex])
@pytest.mark.parametrize("step", [0.1, -0.1])
async def test_without_the_reranker_the_first_come_back_be_their_scores_distances_or_not(kind, step):
    async def down(ids, context, texts):
        raise SourceError("the reranker is down", may_be_charged=False)

    reranker = kind([Attribute("rerank", 1, 1, down)], 2, on_error="degrade")
    with reranker.adapter.client:
        for count in range(3, 12):
            best = await reranker.best([(f"d{row}", f"text {row}", 2 + step * row) for row in range(count)])
            assert [id_ for id_, _ in best] == ["d0", "d1"]


@pytest.mark.parametrize("name", ["age", "bm25"])
async def test_a_folder_that_was_tuned_without_the_retriever_stays_in_use(framework, name, tmp_path):
    # Release 0.1 gave these attributes alone to its client, and filled the free one from metadata or scores.
    attributes, strategy = [Attribute(name, 0, 0), RERANK], SelfTuning(tmp_path, k=10, recall=0.9)
    with BlockingClient(attributes) as client:
        for seed in range(12):
            ids, texts, scores = zip(*passages(seed), strict=True)
            client.top_k(
                ids, strategy=strategy, context={"query": QUESTION}, texts=texts, known={name: scores}
            )
            strategy.wait()
    results = []
    reranker = framework(
        attributes, strategy=SelfTuning(tmp_path, k=10, recall=0.9), on_result=results.append
    )
    for seed in range(20, 24):
        rows = passages(seed)
        best = await reranker.best(rows, metadata=[{"age": score} for _, _, score in rows])
        assert len({*best} & {*truth(rows, 10)}) >= 6
    assert min(result.cost_fraction for result in results) < 0.5


@pytest.mark.frameworks
@pytest.mark.parametrize("awaited", [False, True])
async def test_llama_index_tracers_see_the_nodes_before_and_after(awaited):
    from llama_index.core.callbacks import CallbackManager, CBEventType, EventPayload, LlamaDebugHandler

    handler = LlamaDebugHandler(print_trace_on_end=False)
    reranker = LlamaIndex([RERANK], 1, callback_manager=CallbackManager([handler]))
    with reranker.adapter.client:
        await reranker.best(PETS, awaited=awaited)
    [[start, end]] = handler.get_event_pairs(CBEventType.RERANKING)
    assert start.payload[EventPayload.QUERY_STR] == QUESTION
    assert [node.node_id for node in start.payload[EventPayload.NODES]] == ["a", "b"]
    assert [node.node_id for node in end.payload[EventPayload.NODES]] == ["b"]


@pytest.mark.frameworks
async def test_pyterrier_starts_only_a_few_topics_at_a_time():
    import pandas as pd

    async def rerank(query, texts):
        await asyncio.sleep(0.001)
        return [len(text) for text in texts]

    adapter = PyTerrier(rerank, 1, recall=1).adapter
    running, most, top_k = 0, 0, adapter.client._top_k_async

    async def counted(**arguments):
        nonlocal running, most
        running += 1
        most = max(most, running)
        result = await top_k(**arguments)
        running -= 1
        return result

    adapter.client._top_k_async = counted
    rows = [(str(qid), f"topic {qid}", text, text) for qid in range(60) for text in ("a", "bb")]
    with adapter.client:
        found = await adapter.atransform(pd.DataFrame(rows, columns=["qid", "query", "docno", "text"]))
    assert list(zip(found.qid, found.docno, strict=True)) == [(str(qid), "bb") for qid in range(60)]
    assert most <= 16


@pytest.mark.frameworks
def test_pyterrier_can_copy_it_with_other_arguments_and_refuses_a_row_with_no_text():
    import pandas as pd
    import pyterrier as pt

    frame = pd.DataFrame(passages(), columns=["docno", "text", "score"]).assign(qid="1", query=QUESTION)
    adapter = PyTerrier([RERANK], 2).adapter
    adapter.set_parameter("min_score", 57)
    wider = pt.inspect.transformer_apply_attributes(adapter, k=5)
    with wider.client:
        assert list(wider(frame).score) == [59, 58, 57]
        with pytest.raises(ArgumentError, match="text of docno"):
            wider(frame.assign(text=frame.text.where(frame.index > 0)))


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
    program = "import sys, async_topk, async_topk.integrations, async_topk._cli.demo; print(*sys.modules)"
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
        "sentence_transformers",
        "torch",
    }
    assert heavy.isdisjoint(modules.split())
