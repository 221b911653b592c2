"""Workloads of questions, passages and stored reranker scores. `benchmarks.passage_workload` builds one.

A workload is two files. `NAME.corpus.jsonl.gz` has an `id` and a `text` on each line. `NAME.queries.jsonl.gz`
has a `name` and a `query`, and these lists in the retriever's order: `ids`, the `retriever`'s scores, the
reranker's `score`, the `tokens` of the question and the passage together, and relevance `labels`.
"""

import gzip
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from async_topk import Attribute, History, Limits, Traits, report_usage
from async_topk._history.history import Query as Record
from async_topk._passages import Passages
from async_topk._types import Floats, Ints

ATTRIBUTES = (
    Attribute("retriever", 0, cost=0),
    Attribute("reranker", 1, token_cost=1, output_token_cost=0, limits=Limits(batch_size=1000)),
)
_ENDING = ".queries.jsonl.gz"


@dataclass(frozen=True, eq=False)
class PassageQuery:
    """A passage query is a question and its candidates, with all that reading them would show."""

    question: str
    texts: Sequence[str]
    retriever: Floats
    scores: Floats
    tokens: Floats
    labels: Floats

    @cached_property
    def record(self) -> Record:
        """The query as the client would have recorded it."""
        return Record(
            "",
            tuple(map(str, range(len(self.texts)))),
            np.column_stack([self.retriever, self.scores]),
            labels=self.labels,
            tokens={"reranker": np.column_stack([self.tokens, np.zeros(len(self.tokens))])},
            passages=Passages.of(self.question, self.texts),
        )

    def reordered(self, rows: Ints) -> "PassageQuery":
        arrays = (self.retriever, self.scores, self.tokens, self.labels)
        return PassageQuery(
            self.question, [self.texts[row] for row in rows], *(each[rows] for each in arrays)
        )


def load_passage_workloads(folder: str | os.PathLike[str]) -> dict[str, list[PassageQuery]]:
    """The queries of each workload in a folder, by its name."""
    workloads = {}
    for path in sorted(Path(folder).glob(f"*{_ENDING}")):
        name = path.name.removesuffix(_ENDING)
        texts = {line["id"]: line["text"] for line in _lines(path.with_name(f"{name}.corpus.jsonl.gz"))}
        workloads[name] = [
            PassageQuery(
                line["query"],
                [texts[id_] for id_ in line["ids"]],
                *(np.array(line[key], float) for key in ("retriever", "score", "tokens", "labels")),
            )
            for line in _lines(path)
        ]
    if not workloads:
        raise SystemExit(f"no file in {folder} ends in {_ENDING}")
    return workloads


def history_of(queries: Iterable[PassageQuery], *, with_passages: bool = True) -> History:
    records = [query.record for query in queries]
    if not with_passages:
        records = [record._replace(passages=None) for record in records]
    return History([each.name for each in ATTRIBUTES], records)


def live_attributes(queries: Sequence[PassageQuery], *, local: bool) -> list[Attribute]:
    """`ATTRIBUTES`, with a source that gives the stored scores of the query `context["number"]`."""

    async def rerank(ids: list[int], context: Mapping[str, Any], texts: list[str]) -> Floats:
        query = queries[context["number"]]
        report_usage(tokens=int(query.tokens[ids].sum()))
        return query.scores[ids]

    rerank.traits = Traits(texts="needed", local=local)  # type: ignore[attr-defined]
    return [ATTRIBUTES[0], replace(ATTRIBUTES[1], source=rerank)]


def _lines(path: Path) -> Iterator[dict[str, Any]]:
    with gzip.open(path, "rt", encoding="utf-8") as file:
        yield from map(json.loads, file)
