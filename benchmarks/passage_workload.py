"""Builds a passage workload from a BEIR folder and a cross-encoder. It needs the `local` extra.

python -m benchmarks.passage_workload BEIR_FOLDER --model NAME --output FOLDER

The candidates are BM25's, from scikit-learn's counts of words, unless `--run` gives a TREC run.
"""

import argparse
import gzip
import json
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from async_topk import TopKError
from async_topk._collections import Qrels, Run, read_qrels, read_questions, read_run, read_texts
from async_topk._reranker.loading import load_model, most_tokens
from async_topk._search.search import best_rows

# These are the constants of the usual BM25 baselines on BEIR.
_SATURATION, _LENGTH_EFFECT = 0.9, 0.4


def bm25_run(questions: Mapping[str, str], texts: Mapping[str, str], depth: int) -> Run:
    from sklearn.feature_extraction.text import CountVectorizer

    counter, ids = CountVectorizer(dtype=np.float64), list(texts)
    weights = counter.fit_transform(texts.values())
    lengths, frequencies = np.ravel(weights.sum(axis=1)), np.bincount(weights.indices)
    damping = _SATURATION * (1 - _LENGTH_EFFECT + _LENGTH_EFFECT * lengths / lengths.mean())
    weights.data /= weights.data + np.repeat(damping, np.diff(weights.indptr))
    weights.data *= np.log1p((len(ids) - frequencies + 0.5) / (frequencies + 0.5))[weights.indices]
    run = {}
    for name, question in questions.items():
        scores = weights @ counter.transform([question]).toarray()[0]
        run[name] = {ids[row]: float(scores[row]) for row in best_rows(scores, depth)}
    return run


def scored_queries(
    model: Any, questions: Mapping[str, str], texts: Mapping[str, str], run: Run, qrels: Qrels
) -> Iterator[dict[str, Any]]:
    """The lines of a workload's queries. Scores are logits."""
    for number, (name, candidates) in enumerate(run.items(), 1):
        pairs = [(questions[name], texts[id_]) for id_ in candidates]
        tokens = model.tokenizer(pairs, truncation=True, max_length=most_tokens(model))["input_ids"]
        yield {
            "name": name,
            "query": questions[name],
            "ids": list(candidates),
            "retriever": list(candidates.values()),
            "score": model.predict(
                pairs, activation_fn=lambda logits: logits, show_progress_bar=False
            ).tolist(),
            "tokens": [len(each) for each in tokens],
            "labels": [qrels[name].get(id_, 0) for id_ in candidates],
        }
        print(f"scored {number} of {len(run)} queries", flush=True)


def build(options: argparse.Namespace) -> None:
    folder = options.folder
    qrels = read_qrels(folder / "qrels" / f"{options.split}.tsv")
    questions = dict(list(read_questions(folder / "queries.jsonl", qrels).items())[: options.queries])
    if options.run is None:
        texts = read_texts(folder / "corpus.jsonl")
        run = bm25_run(questions, texts, options.depth)
    else:
        given = read_run(options.run)
        run = {name: dict(list(given[name].items())[: options.depth]) for name in questions if name in given}
        texts = read_texts(folder / "corpus.jsonl", {id_ for each in run.values() for id_ in each})
    ids = sorted({id_ for each in run.values() for id_ in each})
    if not ids:
        raise SystemExit("no judged query has any candidate")
    if absent := [id_ for id_ in ids if id_ not in texts]:
        raise SystemExit(f"the corpus lacks {len(absent)} of the run's passages, such as {absent[0]!r}")
    options.output.mkdir(parents=True, exist_ok=True)
    stem = options.output / folder.resolve().name
    # Nothing is written until every query is scored, so a run that is stopped leaves no half of a workload.
    lines = list(scored_queries(load_model(options.model), questions, texts, run, qrels))
    _write(f"{stem}.corpus.jsonl.gz", ({"id": id_, "text": texts[id_]} for id_ in ids))
    _write(f"{stem}.queries.jsonl.gz", lines)
    print(f"now run: python -m benchmarks.passages --workloads {options.output}")


def _write(path: str, lines: Iterable[Mapping[str, Any]]) -> None:
    with gzip.open(path, "wt", encoding="utf-8") as file:
        file.writelines(json.dumps(line) + "\n" for line in lines)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Builds a passage workload from a BEIR folder.")
    parser.add_argument("folder", type=Path, help="it holds corpus.jsonl, queries.jsonl and qrels/")
    parser.add_argument("--model", required=True, help="a cross-encoder's name or folder")
    parser.add_argument("--output", type=Path, required=True, help="the folder to write the workload to")
    parser.add_argument("--run", help="a TREC run of candidates, in place of BM25's")
    parser.add_argument("--split", default="test", help="which file of qrels/ names the queries (test)")
    parser.add_argument("--queries", type=int, default=120, help="the most queries (120)")
    parser.add_argument("--depth", type=int, default=100, help="candidates for each query (100)")
    try:
        build(parser.parse_args(arguments))
    except TopKError as error:
        raise SystemExit(str(error)) from None


if __name__ == "__main__":
    main()
