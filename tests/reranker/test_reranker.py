"""`Reranker` against sorting by the true scores."""

import asyncio
import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

from async_topk import (
    ArgumentError,
    Attribute,
    BlockingClient,
    MemoryCache,
    QueryError,
    Reranker,
    SelfTuning,
    SQLiteCache,
    TopKError,
)
from async_topk.mock_server import MockServer
from async_topk.sources import RerankSource
from tests.reranker.traffic import best_of, found, indexes, read_scores, score_of

TEXTS, SCORES = found(0)


async def awaited_scores(query, texts):
    return np.array(read_scores(query, texts))


async def source(ids, context, texts):
    return read_scores(context["query"], texts)


class Model:
    def predict(self, pairs):
        return np.array([[score_of(text)] for _, text in pairs])


def serve(reranker, seeds, scored=lambda seed: True):
    """The results of these questions, and their mean recall."""
    results, recalls = [], []
    for seed in seeds:
        texts, scores = found(seed)
        hits = reranker.rank(f"question {seed}", texts, scores=scores if scored(seed) else None)
        reranker.wait()
        results.append(hits.result)
        recalls.append(len({*indexes(hits)} & {*best_of(texts, reranker.k)}) / reranker.k)
    return results, np.mean(recalls)


@pytest.mark.parametrize("scorer", [read_scores, awaited_scores, Model()])
def test_a_scorer_with_no_price_costs_the_length_of_what_it_reads(scorer):
    with Reranker(scorer, k=3) as reranker:
        hits = reranker.rank("question", TEXTS, scores=SCORES)
    assert [(hit.index, hit.score, hit.document, hit.estimated) for hit in hits] == [
        (index, score_of(TEXTS[index]), TEXTS[index], False) for index in best_of(TEXTS, 3)
    ]
    assert hits.result.cost == reranker.bill.cost == sum(map(len, TEXTS))
    assert hits.result.bill.possibly_charged_cost == 0


@pytest.mark.parametrize("wrap", [lambda one: one, lambda one: [one], lambda one: BlockingClient([one])])
def test_attributes_state_their_own_prices(wrap):
    with Reranker(wrap(Attribute("large", 1, 7, source)), k=3) as reranker:
        hits = reranker.rank("question", TEXTS)
    assert indexes(hits) == best_of(TEXTS, 3)
    assert hits.result.cost == 7 * len(TEXTS)


async def test_a_service_with_no_price_costs_the_tokens_that_it_counts():
    truth = np.random.default_rng(0).normal(size=(1, 30, 1))
    async with MockServer([Attribute("rerank", 1, cost=0, token_cost=1)], truth) as server:
        service = RerankSource(server.url("rerank") + "/rerank", service="jina")
        async with Reranker(service, k=4) as reranker:
            hits = await reranker.arank("question", server.texts(0))
    assert indexes(hits) == np.argsort(-truth[0, :, 0])[:4].tolist()
    assert hits.result.cost == server.bill.cost > 0


def test_documents_of_any_kind_come_back_themselves():
    documents = ["1", {"text": "4", "id": 7}, SimpleNamespace(page_content="3"), {"contents": "2"}]
    with Reranker(read_scores, k=3) as reranker:
        hits = reranker.rank("question", iter(documents))
    assert indexes(hits) == [1, 2, 3]
    assert all(hit.document is documents[hit.index] for hit in hits)


@pytest.mark.parametrize("cached", [False, True])
@pytest.mark.parametrize("as_attributes", [False, True])
def test_empty_and_repeated_documents_and_a_large_k(cached, as_attributes):
    async def lengths(ids, context, texts):
        return [len(text) for text in texts]

    scorer = [Attribute("a", 1, 1, lengths)] if as_attributes else lambda query, texts: [*map(len, texts)]
    with Reranker(scorer, k=10, cache=MemoryCache() if cached else None) as reranker:
        assert reranker.rank("question", [], scores=[]) == []
        assert indexes(reranker.rank("", ["", ""])) == [0, 1]
        assert indexes(reranker.rank("question", ["a", "", "ccc", "a", "ccc"])) == [2, 4, 0, 3, 1]
        assert indexes(reranker.rank("question", ["a", "bb"], k=1)) == [1]
        assert np.isfinite(reranker.status().saved)


@pytest.mark.parametrize("scored", [lambda seed: True, lambda seed: False, lambda seed: seed % 2])
def test_it_learns_in_memory_with_or_without_the_retrievers_scores(scored, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with Reranker(read_scores, k=10, recall=0.9) as reranker:
        results, recall = serve(reranker, range(24), scored)
    assert recall >= 0.9
    assert np.median([result.cost_fraction for result in results[10:]]) < 0.5
    assert reranker.status().cost == sum(result.cost for result in results)
    assert list(tmp_path.iterdir()) == []


def test_a_folder_serves_the_same_scorer_again_and_no_other(tmp_path):
    with Reranker(read_scores, tmp_path, k=10, recall=0.9) as reranker:
        serve(reranker, range(8))

    def least_read(scorer, **options):
        with Reranker(scorer, tmp_path, k=10, recall=0.9, **options) as reranker:
            return min(result.cost_fraction for result in serve(reranker, range(20, 24))[0])

    assert least_read(read_scores) < 0.7
    assert least_read(read_scores, version="2") == 1
    assert least_read(Model()) == 1
    assert not any(b"word" in path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())


def test_with_a_background_allowance_it_learns_after_answering_and_bills_that():
    read = []

    def scorer(query, texts):
        read.extend(texts)
        return read_scores(query, texts)

    with Reranker(scorer, k=10, recall=0.9, background_allowance=1) as reranker:
        results, _ = serve(reranker, range(12))
        assert reranker.status().phase != "learning"
        assert reranker.bill.cost == sum(map(len, read)) > sum(result.cost for result in results)


def test_the_others_have_true_or_estimated_scores_and_cost_nothing():
    with Reranker(read_scores, k=5) as reranker:
        hits = reranker.rank("question", TEXTS, scores=SCORES, budget=sum(map(len, TEXTS)) / 3)
        others = hits.others()
        assert reranker.bill.cost == hits.result.cost <= sum(map(len, TEXTS)) / 3
    assert sorted(indexes([*hits, *others])) == list(range(len(TEXTS)))
    read = [hit for hit in [*hits, *others] if not hit.estimated]
    assert len(read) == hits.result.bill.cells < len(TEXTS)
    assert all(hit.score == score_of(hit.document) for hit in read)
    assert [hit.score for hit in others] == sorted((hit.score for hit in others), reverse=True)


def test_min_score_leaves_out_the_weak():
    with Reranker(read_scores, k=3) as reranker:
        assert indexes(reranker.rank("question", ["1", "5", "3"], min_score=3)) == [1, 2]
        nothing = reranker.rank("question", ["1", "5", "3"], min_score=9)
    assert nothing == []
    assert indexes(nothing.others()) == [1, 2, 0]


def test_an_exact_call_reads_everything_whatever_was_learned():
    with Reranker(read_scores, k=10, recall=0.9) as reranker:
        serve(reranker, range(1, 8))
        hits = reranker.rank("question", TEXTS, scores=SCORES[::-1], exact=True)
    assert indexes(hits) == best_of(TEXTS, 10)
    assert hits.result.exact


def test_a_cache_goes_by_text_and_never_by_position(tmp_path):
    def ranked(texts, scorer=read_scores, **options):
        with Reranker(scorer, k=1, cache=SQLiteCache(tmp_path / "cache"), **options) as reranker:
            hits = reranker.rank("question", texts)
        return hits[0].document, hits.result.cost

    assert ranked(["1", "2"]) == ("2", 2)
    assert ranked(["3", "1", "2"]) == ("3", 1)
    with pytest.raises(ArgumentError, match="version"):
        ranked(["1"], lambda query, texts: [0])
    assert ranked(["1", "2"], lambda query, texts: [9, 0], version="1") == ("1", 2)


def test_attributes_get_the_documents_ids_and_metadata():
    async def clicks(ids, context):
        return [context["clicks"].get(id_) for id_ in ids]

    attributes = [
        Attribute("clicks", 1, 1, clicks),
        Attribute("boost", 10, 0),
        Attribute("retriever", 0.5, 0),
    ]
    documents = [
        {"id": "a", "text": "x", "boost": 1},
        {"id": "b", "text": "x", "metadata": {"boost": 2}},
        {"text": "x"},
    ]
    with Reranker(attributes) as reranker:
        hits = reranker.rank(
            "question", documents, scores=[2, 4, 6], context={"clicks": {"a": 100, "b": 200}}
        )
    assert [(hit.index, hit.score) for hit in hits] == [(1, 222), (0, 111), (2, 3)]


def test_threads_and_loops_share_one_reranker():
    def ask(seed):
        texts, _ = found(seed, 20)
        if seed % 2:
            return indexes(asyncio.run(reranker.arank("question", texts)))
        return indexes(reranker.rank("question", texts))

    with Reranker(Model(), k=3, recall=1) as reranker, ThreadPoolExecutor(4) as pool:
        assert list(pool.map(ask, range(12))) == [best_of(found(seed, 20)[0], 3) for seed in range(12)]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("scorer", [read_scores, Model()])
def test_a_forked_child_and_a_pickled_copy_rank_too(scorer):
    fork = multiprocessing.get_context("fork")
    answers = fork.Queue()
    with Reranker(scorer, k=3) as reranker:
        reranker.rank("question", TEXTS)
        child = fork.Process(target=lambda: answers.put(indexes(reranker.rank("other", TEXTS))), daemon=True)
        child.start()
        assert answers.get(timeout=30) == best_of(TEXTS, 3)
        child.join()
    with pickle.loads(pickle.dumps(reranker)) as copy:
        assert indexes(copy.rank("question", TEXTS)) == best_of(TEXTS, 3)
    with pytest.raises(TopKError, match="closed"):
        reranker.rank("question", TEXTS)


@pytest.mark.parametrize(
    ("reply", "cause"),
    [
        ([1.0], "1 scores for 2 texts"),
        ([1.0, None], "no score"),
        ([1.0, np.nan], "no score"),
        ([[0.1, 0.9], [0.2, 0.8]], "2 numbers"),
        ({"scores": [1, 2]}, "list of scores"),
        (["1", "2"], "not a number"),
    ],
)
def test_a_reply_that_is_no_scores_never_becomes_a_ranking(reply, cause):
    with Reranker(lambda query, texts: reply, k=1) as reranker:
        with pytest.raises(QueryError, match=cause):
            reranker.rank("question", ["a", "b"])
        [hit] = reranker.rank("question", ["a", "b"], scores=[1, 2], on_error="degrade")
    assert (hit.index, hit.estimated) == (1, True)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"query": None}, "query must be a string"),
        ({"documents": "one text"}, "documents must be a list"),
        ({"documents": {"a": "text"}}, "documents must be a list"),
        ({"documents": ["1", None]}, "document 1 is a NoneType with no text"),
        ({"documents": [{"body": "1"}]}, "document 0 is a dict with no text"),
        ({"scores": [1]}, "1 scores for 2 documents"),
        ({"scores": [1, "high"]}, "score of document 1"),
        ({"context": "user"}, "context must be a dict"),
        ({"k": 0}, "k must be"),
    ],
)
def test_a_bad_call_is_refused_before_anything_is_spent(arguments, cause):
    with Reranker(read_scores) as reranker, pytest.raises(ArgumentError, match=cause):
        reranker.rank(**{"query": "question", "documents": ["1", "2"]} | arguments)
    assert reranker.bill.requests == 0


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"scorer": 3}, "the scorer must be"),
        ({"scorer": source}, "must take \\(query, texts\\)"),
        ({"scorer": Model}, "a model that is loaded"),
        ({"scorer": "http://127.0.0.1:9/rerank"}, "RerankSource"),
        ({"recall": 95}, "recall must be at most 1"),
        ({"folder": "tuning", "strategy": SelfTuning(None)}, "either a strategy"),
        ({"recall": 0.8, "strategy": SelfTuning(None)}, "either a strategy"),
        ({"scorer": [Attribute("a", 1, 1, source)], "version": "1"}, "give the version to those"),
    ],
)
def test_bad_settings_are_refused(arguments, cause):
    with pytest.raises(ArgumentError, match=cause):
        Reranker(**{"scorer": read_scores} | arguments)
