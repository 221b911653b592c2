"""Reads and writes TREC runs, whose lines are `query Q0 id rank score tag`."""

import logging
import math
from array import array
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from async_topk._checks import excerpt
from async_topk._collections.columns import open_collection
from async_topk._errors import ArgumentError, FormatError
from async_topk._files.keyed import content_lines
from async_topk._files.text import ENCODING_HINT, FilePath, TextFile, undecoded

# A run maps each query to its candidates' scores by id, best first.
Run = dict[str, dict[str, float]]

_FORM = "query Q0 id rank score tag"
_SINGLE = np.finfo(np.float32)
# Single precision ends at 3.4e38, and this leaves room under the lowest score.
_LARGEST_SCORE = 1e38
_log = logging.getLogger("async_topk")


def read_run(path: FilePath, *, encoding: str | None = None) -> Run:
    """Orders each query's candidates by score, as trec_eval does. The ranks settle ties."""
    file = open_collection(path, encoding)
    run: Run = {}
    ranks: dict[str, array[float]] = {}
    for where, cells in spaced_rows(file):
        if len(cells) != len(_FORM.split()):
            raise FormatError(f"{where}: expected `{_FORM}`, not {excerpt(' '.join(cells))}")
        query, _, id_, rank, score, _ = cells
        if query not in run:
            run[query], ranks[query] = {}, array("d")
        if id_ in run[query]:
            raise FormatError(f"{where}: query {query!r} already has the id {id_!r}")
        ranks[query].append(whole_cell(rank, "rank", where))
        run[query][id_] = _finite_cell(score, "score", where)
    if not run:
        raise FormatError(f"{file.name} holds no query")

    contradicted = []
    for query, scores in run.items():
        rank_of = dict(zip(scores, ranks[query], strict=True))
        order = sorted(sorted(scores, key=rank_of.__getitem__), key=scores.__getitem__, reverse=True)
        if any(rank_of[above] > rank_of[below] for above, below in pairwise(order)):
            contradicted.append(query)
        run[query] = {id_: scores[id_] for id_ in order}
    if contradicted:
        _log.warning(
            "%s: the ranks and the scores disagree in %d of the queries, such as %r. The highest score is "
            "taken as the best, as in trec_eval, so negate the scores if they are distances",
            file.name,
            len(contradicted),
            contradicted[0],
        )
    return run


def spaced_rows(file: TextFile) -> Iterator[tuple[str, list[str]]]:
    """Yields the place and the cells of each line, for formats whose cells are parted by any white space."""
    with file.open() as text:
        for number, line in content_lines(text):
            where = f"{file.name}, line {number}"
            if cause := undecoded(line):
                raise FormatError(f"{where}: {cause}; {ENCODING_HINT}")
            if line != "\x1a":
                yield where, line.split()


def whole_cell(cell: str, name: str, where: str) -> float:
    number = _finite_cell(cell, name, where)
    if not number.is_integer():
        raise FormatError(f"{where}: the {name} must be a whole number, not {excerpt(cell)}")
    return number


def _finite_cell(cell: str, name: str, where: str) -> float:
    try:
        number = float(cell)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise FormatError(f"{where}: the {name} must be a finite number, not {excerpt(cell)}")
    return number


def check_run_cell(text: str, name: str) -> None:
    if text.split() != [text]:
        raise ArgumentError(f"a TREC run cannot hold the {name} {text!r}, since spaces part its columns")


def in_strict_order(scored: Iterable[tuple[str, float]]) -> dict[str, float]:
    """Lowers each score, if need be, to just under the one before.

    trec_eval ignores ranks. It sorts by score in single precision and settles ties by id, so this is the
    only way to make it keep an order.
    """
    strict = {}
    ceiling = _SINGLE.max
    for id_, score in scored:
        single = min(np.float32(min(max(score, -_LARGEST_SCORE), _LARGEST_SCORE)), ceiling)
        if 0 < abs(single) < _SINGLE.tiny:  # Some programs read such a small number as 0.
            single = -_SINGLE.tiny if single < 0 else np.float32(0)
        strict[id_] = float(str(single))
        ceiling = np.nextafter(single, _SINGLE.min)
    return strict


def run_lines(query: str, scored: Iterable[tuple[str, float]], tag: str) -> str:
    """Returns one query's lines, whose scores put the ids in the given order."""
    ranked = enumerate(in_strict_order(scored).items(), 1)
    return "".join(f"{query} Q0 {id_} {rank} {score!r} {tag}\n" for rank, (id_, score) in ranked)
