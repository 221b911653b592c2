"""Reads relevance judgements (qrels), and measures a run by them as trec_eval does."""

import heapq
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from statistics import fmean

import numpy as np

from async_topk._checks import excerpt
from async_topk._collections.columns import find_header, first_present, open_collection
from async_topk._collections.runs import Run, spaced_rows, whole_cell
from async_topk._errors import FormatError
from async_topk._files.cells import read_cells
from async_topk._files.keyed import first_line, is_json
from async_topk._files.text import ENCODING_HINT, FilePath, TextFile

# Qrels map each query to the grades of its judged ids.
Qrels = dict[str, dict[str, int]]

# These are the usual names of the three columns. BEIR's come first.
_COLUMNS = (
    ("query-id", "qid"),
    ("corpus-id", "doc_id", "docno", "pid"),
    ("score", "relevance", "label", "rel"),
)


def read_qrels(path: FilePath, *, encoding: str | None = None) -> Qrels:
    """Reads TREC's `query 0 id grade`, or a table with a header such as BEIR's."""
    file = open_collection(path, encoding)
    qrels: Qrels = {}
    for where, (query, id_, cell) in _judgements(file):
        if not query or not id_:
            raise FormatError(f"{where}: a judgement needs both a query and an id")
        grade = int(whole_cell(cell, "grade", where))
        if qrels.setdefault(query, {}).setdefault(id_, grade) != grade:
            raise FormatError(f"{where}: query {query!r} already has another grade for the id {id_!r}")
    if not qrels:
        raise FormatError(f"{file.name} holds no judgement")
    return qrels


def _judgements(file: TextFile) -> Iterator[tuple[str, Sequence[str]]]:
    if not file.is_parquet and is_json(first_line(file)):
        return _named_rows(file, tuple(names[0] for names in _COLUMNS))
    if header := find_header(file, *_COLUMNS):
        return _named_rows(file, tuple(str(first_present(header, names)) for names in _COLUMNS))
    return _trec_rows(file)


def _named_rows(file: TextFile, names: tuple[str, ...]) -> Iterator[tuple[str, Sequence[str]]]:
    for place, cells in read_cells(file, names, hint=ENCODING_HINT):
        yield f"{file.name}, {place}", [cell.strip() for cell in cells]


def _trec_rows(file: TextFile) -> Iterator[tuple[str, Sequence[str]]]:
    for where, cells in spaced_rows(file):
        if len(cells) != 4:
            raise FormatError(
                f"{where}: expected `query 0 id grade`, or a table under the header "
                f"`query-id corpus-id score`, not {excerpt(' '.join(cells))}"
            )
        query, _, id_, grade = cells
        yield where, (query, id_, grade)


def mean_ndcg(run: Run, qrels: Qrels, k: int) -> float:
    """Returns nDCG at k over the judged queries. One that the run lacks counts as 0, as in ir_measures."""
    return fmean(_ndcg(run.get(query, {}), grades, k) for query, grades in qrels.items())


def _ndcg(scores: Mapping[str, float], grades: Mapping[str, int], k: int) -> float:
    ideal = _discounted_gain(heapq.nlargest(k, grades.values()))
    if not ideal:
        return 0.0
    # trec_eval compares scores in single precision, and puts the later id first where they tie.
    with np.errstate(over="ignore"):
        singles = np.array(list(scores.values())).astype(np.float32).tolist()
    best = heapq.nlargest(k, zip(singles, scores, strict=True))
    return _discounted_gain(grades.get(id_, 0) for _, id_ in best) / ideal


def _discounted_gain(grades: Iterable[int]) -> float:
    return sum(max(grade, 0) / math.log2(rank + 1) for rank, grade in enumerate(grades, 1))
