"""Times `Reranker` against `CrossEncoder.rank`, with a real model. It needs the `local` extra.

    python -m benchmarks.real_model FOLDER [--workloads rag scifact] [--queries 10]

FOLDER holds NAME.corpus.jsonl.gz, with an `id` and a `text` on each line, and NAME.queries.jsonl.gz, with
a `query` and lists of the candidates' `ids`, `retriever` scores, reranker `score` and `tokens`.

One reranker serves a workload's whole stream, from nothing. The stored scores stand in for the model until
the last queries, which it has not seen, and which both calls then answer with the model itself.
"""

import argparse
import gzip
import json
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
from sentence_transformers import CrossEncoder

from async_topk import Reranker

MODEL = "cross-encoder/ms-marco-MiniLM-L6-v2"
K, RECALL = 5, 0.95
# Some of the last queries will be audits, which are not compared.
_SPARE_QUERIES = 3


class Query(NamedTuple):
    """A query is a question with its candidates, in the retriever's order."""

    question: str
    texts: list[str]
    retriever: list[float]
    scores: list[float]
    tokens: list[int]


class Served(NamedTuple):
    """This says what one query read and found. The seconds are 0 unless both calls were timed."""

    query: Query
    pruned: bool
    tokens: int
    recall: float
    seconds: float = 0.0
    stock_seconds: float = 0.0


class Predictions:
    """This replaces the model's `predict`, to note what is read and to answer from stored scores."""

    def __init__(self, predict: Callable[..., Any]) -> None:
        self._predict = predict
        self.stored: dict[str, float] | None = None
        self.read: set[str] = set()

    def __call__(self, inputs: Sequence[Sequence[str]], **options: Any) -> Any:
        self.read.update(text for _, text in inputs)
        if self.stored is None:
            return self._predict(inputs, **options)
        return [self.stored[text] for _, text in inputs]


def load(folder: Path, name: str) -> list[Query]:
    """The even lines and then the odd ones, each in a fixed random order, so that odd ones are timed."""

    def lines(part: str) -> list[Any]:
        with gzip.open(folder / f"{name}.{part}.jsonl.gz") as file:
            return [json.loads(line) for line in file]

    corpus = {line["id"]: line["text"] for line in lines("corpus")}
    queries = [
        Query(q["query"], [corpus[id_] for id_ in q["ids"]], q["retriever"], q["score"], q["tokens"])
        for q in lines("queries")
    ]
    rng = np.random.default_rng(0)
    return [half[at] for half in (queries[::2], queries[1::2]) for at in rng.permutation(len(half))]


def recall_of(winners: Sequence[int], scores: Sequence[float]) -> float:
    last_winner = sorted(scores)[-K]
    return fmean(scores[index] >= last_winner for index in winners)


def serve(queries: Sequence[Query], timed: int, clock: Callable[[], float]) -> list[Served]:
    model = CrossEncoder(MODEL)
    stream: list[Served] = []
    with Reranker(model, k=K, recall=RECALL) as reranker:
        model.rank(queries[0].question, queries[0].texts[:2])
        reranker.rank(queries[0].question, queries[0].texts[:2], exact=True)
        model.predict = predictions = Predictions(model.predict)
        for number, query in enumerate(queries):
            live = timed > 0 and len(queries) - number <= timed + _SPARE_QUERIES
            predictions.stored = None if live else dict(zip(query.texts, query.scores, strict=True))
            predictions.read = set()
            started = clock()
            hits = reranker.rank(query.question, query.texts, scores=query.retriever)
            seconds = clock() - started
            reranker.wait()
            read = [
                size for text, size in zip(query.texts, query.tokens, strict=True) if text in predictions.read
            ]
            winners = [hit.index for hit in hits]
            served = Served(query, not hits.result.recorded, sum(read), recall_of(winners, query.scores))
            if live and served.pruned:
                started = clock()
                stock = model.rank(query.question, query.texts)
                stock_seconds = clock() - started
                scores = [entry["score"] for entry in sorted(stock, key=lambda entry: entry["corpus_id"])]
                recall = recall_of(winners, scores)
                served = served._replace(recall=recall, seconds=seconds, stock_seconds=stock_seconds)
                timed -= 1
            stream.append(served)
    return stream


def share_read(stream: Sequence[Served]) -> float:
    return sum(each.tokens for each in stream) / sum(sum(each.query.tokens) for each in stream)


def fixed_cut(queries: Sequence[Query], recall: float) -> tuple[int, float]:
    """The shortest head of the list that reaches this recall, in hindsight, and its share of tokens."""

    def reached(depth: int) -> float:
        return fmean(recall_of(np.argsort(q.scores[:depth])[-K:].tolist(), q.scores) for q in queries)

    longest = max(len(query.texts) for query in queries)
    depth = next(depth for depth in range(K, longest + 1) if reached(depth) >= recall)
    return depth, sum(sum(q.tokens[:depth]) for q in queries) / sum(sum(q.tokens) for q in queries)


def figures(stream: Sequence[Served]) -> dict[str, str]:
    pruned = [each for each in stream if each.pruned]
    timed = [each for each in stream if each.seconds]
    stock, ours = fmean(each.stock_seconds for each in timed), fmean(each.seconds for each in timed)
    # Whatever reading fewer tokens does not explain is the gain of batches and kernels, net of the search.
    batching = stock / ours * share_read(timed)
    recall = fmean(each.recall for each in pruned)
    depth, cut_share = fixed_cut([each.query for each in pruned], recall)
    return {
        "Timed: queries": f"{len(timed)}",
        "Timed: `CrossEncoder.rank`": f"{stock:.2f} s",
        "Timed: `Reranker`": f"{ours:.2f} s",
        "Timed: speed-up": f"{stock / ours:.1f}",
        "Timed: its factor from pruning": f"{1 / share_read(timed):.1f}",
        "Timed: its factor from batches and kernels": f"{batching:.2f}",
        "Timed: agreement": f"{fmean(each.recall for each in timed):.3f}",
        "All pruned queries: count": f"{len(pruned)} of {len(stream)}",
        "All pruned queries: tokens read": f"{share_read(pruned):.3f}",
        "All pruned queries: recall": f"{recall:.3f}",
        "All pruned queries: implied speed-up": f"{batching / share_read(pruned):.1f}",
        "Whole stream: tokens read": f"{share_read(stream):.3f}",
        "Whole stream: recall": f"{fmean(each.recall for each in stream):.3f}",
        "Whole stream: implied speed-up": f"{batching / share_read(stream):.1f}",
        "Fixed cut at the pruned queries' recall: passages": f"{depth}",
        "Fixed cut: tokens read": f"{cut_share:.3f}",
        "Fixed cut: implied speed-up of the stock call": f"{1 / cut_share:.1f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--workloads", nargs="+", default=["rag", "scifact"], metavar="NAME")
    parser.add_argument("--queries", type=int, default=10, help="how many to time in each workload")
    parser.add_argument("--cpu-time", action="store_true", help="time the processor, on a busy machine")
    options = parser.parse_args()
    if options.queries < 1:
        parser.error("--queries must be at least 1")
    clock = time.process_time if options.cpu_time else time.perf_counter
    columns = [
        figures(serve(load(options.folder, name), options.queries, clock)) for name in options.workloads
    ]
    print(f"| k = {K}, recall {RECALL} | {' | '.join(options.workloads)} |")
    print("|---" * (len(columns) + 1) + "|")
    for label in columns[0]:
        print(f"| {label} | {' | '.join(column[label] for column in columns)} |")


if __name__ == "__main__":
    main()
