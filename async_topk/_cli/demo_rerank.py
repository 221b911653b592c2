"""`async-topk demo rerank`"""

import time
from argparse import SUPPRESS, ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from async_topk._checks import real_number, whole_number
from async_topk._cli import demo_passages
from async_topk._cli.terminal import Exit, counted, print_table, printable, say
from async_topk._errors import ArgumentError
from async_topk._reranker import Hits, Reranker
from async_topk._reranker.loading import load_model

_MODEL = "cross-encoder/ms-marco-MiniLM-L6-v2"
# The scores of one passage differ by this much at most, between batches of different shapes.
_ROUNDING = 1e-4
_SHOWN_CHARACTERS = 90


class Comparison(NamedTuple):
    """A comparison holds both calls' answers to a question. `agreed` counts the winners that they share."""

    question: str
    hits: Hits
    stock_seconds: float
    seconds: float
    agreed: int

    @property
    def kind(self) -> str:
        result = self.hits.result
        if result.audited_recall is not None:
            return "audited"
        if result.recorded:
            return "learning"
        return "pruned"


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "folder",
        nargs="?",
        type=Path,
        help="a folder of .txt, .md or .rst files (default: the docstrings of Python's standard library)",
    )
    add("--questions", type=Path, metavar="FILE", help="your own questions, one on each line")
    add("--queries", type=int, default=24, metavar="N", help="the most questions to ask (default 24)")
    add("--passages", type=int, default=100, metavar="N", help="candidates for each question (default 100)")
    add("--model", default=_MODEL, metavar="NAME", help=f"a cross-encoder (default {_MODEL})")
    add("-k", type=int, default=5, help="how many passages to return (default 5)")
    add("--recall", type=float, default=SUPPRESS, metavar="R", help="the target (default 0.95)")
    parser.epilog = "It needs the `local` extra, and downloads the model once."


def run(options: Namespace) -> Exit:
    recall = real_number("--recall", options.recall, above=0, maximum=1)
    k = whole_number("-k", options.k)
    depth = whole_number("--passages", options.passages, minimum=k + 1)
    passages, questions = _material(options)
    retriever = demo_passages.Retriever(passages)
    say(f"Loading {options.model}")
    model = load_model(options.model)
    print(
        f"BM25 finds {min(depth, len(passages))} of {counted(len(passages), 'passage')} for each of "
        f"{counted(len(questions), 'question')}, and the model picks the best {k}.\n"
        f"CrossEncoder.rank scores them all. Reranker learns to score fewer, for recall {recall:g}.\n\n"
        "  Stock    Ours  Read  Agree",
        flush=True,
    )
    comparisons = []
    with Reranker(model, k=k, recall=recall) as reranker:
        # The first call of a model is slow, and would count against whichever came first.
        model.rank(questions[0], passages[:2])
        reranker.rank(questions[0], passages[:2], exact=True)
        for question in questions:
            comparisons.append(_compare(model, reranker, question, *retriever.search(question, depth)))
            print(_line(comparisons[-1]), flush=True)
            reranker.wait()
    _report(comparisons, options.model)
    return Exit.COMPLETE


def _material(options: Namespace) -> tuple[list[str], Sequence[str]]:
    count = whole_number("--queries", options.queries)
    if options.folder is None:
        passages = demo_passages.library_passages()
    else:
        passages = demo_passages.folder_passages(options.folder)
    if len(passages) <= options.k:
        raise ArgumentError(
            f"found {counted(len(passages), 'passage')}, and more than {options.k} are needed; "
            "name a folder with more text"
        )
    if options.questions is not None:
        return passages, demo_passages.read_questions(options.questions)[:count]
    if options.folder is None:
        return passages, demo_passages.LIBRARY_QUESTIONS[:count]
    say("The opening words of some passages stand in for questions; --questions takes your own.")
    return passages, demo_passages.opening_words(passages, count)


def _compare(
    model: Any, reranker: Reranker, question: str, passages: list[str], scores: list[float]
) -> Comparison:
    started = time.perf_counter()
    stock = model.rank(question, passages)
    between = time.perf_counter()
    hits = reranker.rank(question, passages, scores=scores)
    ended = time.perf_counter()
    stock_scores = {entry["corpus_id"]: entry["score"] for entry in stock}
    last_winner = stock[reranker.k - 1]["score"]
    agreed = sum(stock_scores[hit.index] >= last_winner - _ROUNDING for hit in hits)
    return Comparison(question, hits, between - started, ended - between, agreed)


def _line(one: Comparison) -> str:
    return (
        f"{one.stock_seconds:5.1f} s {one.seconds:5.1f} s  {one.hits.result.cost_fraction:4.0%}  "
        f"{one.agreed:3}/{len(one.hits)}  {one.kind:8}  {printable(one.question)}"
    )


def _report(comparisons: Sequence[Comparison], model: str) -> None:
    last = comparisons[-1]
    print(f"\nThe best for: {printable(last.question)}\n")
    best = [(f"{hit.score:.2f}", hit.document[:_SHOWN_CHARACTERS]) for hit in last.hits]
    print_table((">Score", "Passage"), best)

    groups = {
        kind: [one for one in comparisons if one.kind == kind] for kind in ("learning", "audited", "pruned")
    }
    rows = [_summary(kind, group) for kind, group in (groups | {"all": comparisons}).items() if group]
    print("\nA question on average:\n")
    print_table(("Questions", ">Count", ">Stock", ">Ours", ">Speed-up", ">Read", ">Agreement"), rows)
    if groups["pruned"]:
        print(
            "\nLearning happens once, and audits soon become rare, so nearly all later questions are pruned."
        )
    else:
        print("\nNo question was pruned yet, since the first ones are for learning. Ask more of them.")
    print(f"In your own code: Reranker({model!r}, k={len(last.hits)}).rank(query, documents)")


def _summary(kind: str, group: Sequence[Comparison]) -> tuple[object, ...]:
    stock, ours = fmean(one.stock_seconds for one in group), fmean(one.seconds for one in group)
    read = fmean(one.hits.result.cost_fraction for one in group)
    agreement = fmean(one.agreed / len(one.hits) for one in group)
    times = f"{stock:.2f} s", f"{ours:.2f} s", f"{stock / ours:.1f}x"
    return kind, len(group), *times, f"{read:.0%}", f"{agreement:.3f}"
