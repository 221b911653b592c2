"""`async-topk rerank` reranks a TREC run over a corpus, and writes a new run."""

import gzip
import math
import os
from argparse import ArgumentParser, Namespace
from collections import Counter
from dataclasses import asdict, replace
from pathlib import Path
from statistics import fmean
from typing import Any

from async_topk._checks import real_number, whole_number
from async_topk._cli.flags import add_min_score_flag, add_query_limit_flags
from async_topk._cli.inputs import check_output, context_of, min_score_of
from async_topk._cli.rerank_batch import RerankJob
from async_topk._cli.rerank_inputs import questions_for, topics_of
from async_topk._cli.rerank_journal import Answer, Journal
from async_topk._cli.rerankers import add_reranker_flags, reranker_config_of, reranker_of
from async_topk._cli.results import RUN_TAG, STOPS, bill_line
from async_topk._cli.terminal import (
    Exit,
    amount,
    counted,
    print_json,
    print_table,
    printable,
    say,
)
from async_topk._collections import Qrels, Run, mean_ndcg, read_qrels, read_run, run_lines
from async_topk._collections.runs import check_run_cell, in_strict_order
from async_topk._errors import ArgumentError, FormatError
from async_topk._result import Bill

# Papers report nDCG at 10, so it is shown whatever k is.
_USUAL_CUTOFF = 10

_NOTES = """\
example:
  async-topk rerank bm25.trec --corpus corpus.jsonl --queries queries.jsonl --qrels qrels/test.tsv \\
      --model cross-encoder/ms-marco-MiniLM-L6-v2 -o reranked.trec

The corpus and the queries may be BEIR's or Pyserini's JSON Lines, MS MARCO's TSV, or a table with the columns
id and text, also gzipped or in a folder of parts. The corpus is streamed.

The k winners come first in the new run, with the reranker's scores. The other candidates follow in their old
order, with lower scores that mean nothing else. The first queries are scored in full, to learn from.

Each answer is saved in OUTPUT.partial as it comes. If the command stops, run it again to go on from there.
The exit codes are those of query."""


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("first_run", metavar="RUN", help="the retriever's TREC run: query Q0 id rank score tag")
    add("--corpus", required=True, metavar="PATH", help="the passages, by id")
    add("--queries", required=True, metavar="PATH", help="the questions, by id")
    add("--qrels", metavar="FILE", help="relevance judgements, to show nDCG before and after")
    add("-o", "--output", default="reranked.trec", metavar="FILE", help="default reranked.trec; may be .gz")
    add("--depth", type=int, default=100, metavar="N", help="rerank each query's first N (default 100)")
    add("--exact", action="store_true", help="score every candidate; without -k, rank them all")
    add_min_score_flag(parser)
    add("--winners-only", action="store_true", help="write no other candidates; --min-score implies it")
    add("--tag", default=RUN_TAG, help=f"the run's last column (default {RUN_TAG})")
    add("--skip-missing", action="store_true", help="go on if the run has ids or queries with no text")
    add("--no-titles", dest="titles", action="store_false", help="do not put a passage's title before it")
    add("--encoding", metavar="NAME", help="of files that are neither UTF-8 nor UTF-16")
    add("--json", action="store_true", help="print the summary as JSON")
    add_reranker_flags(parser)
    add_query_limit_flags(parser)
    add("--context", action="append", default=[], metavar="KEY=TEXT", help="for the sources, as in query")
    add("-v", "--verbose", action="store_true", help="log each request")
    parser.epilog = _NOTES


def run(options: Namespace) -> Exit:
    # What is quick to check comes first, since a model is slow to load and a corpus slower to read.
    _check_flags(options)
    journal = Journal(f"{options.output}.partial")
    first_run = read_run(options.first_run, encoding=options.encoding)
    qrels = _qrels_for(first_run, options)
    questions = questions_for(first_run, options)
    config = reranker_config_of(options)
    # Nobody waits for a single answer here, so there is no reason to put off the reading for audits.
    with reranker_of(options, replace(config, background_allowance=None)) as reranker:
        batch = RerankJob(reranker, config, journal, options)
        answers = batch.answer(topics_of(first_run, questions, options))
        bill = reranker.bill
        winners_only = options.winners_only or min_score_of(options, config) is not None
        new_run = {name: _ranking(each, first_run[name], winners_only) for name, each in answers.items()}
        try:
            _write(new_run, options.output, options.tag)
        except OSError:
            batch.say_how_far()
            raise
        stops = Counter(answer.stop_reason for answer in answers.values())
        if not stops["source_error"]:
            journal.remove()
        summary = {
            "output": options.output,
            "queries": len(answers),
            "stop_reasons": dict(stops),
            "cost_fraction": fmean(answer.cost_fraction for answer in answers.values()),
            "resumed_queries": len(batch.resumed),
            "resumed_cost": sum(answer.cost for answer in batch.resumed),
            "ndcg": _ndcg(first_run, new_run, qrels, reranker.k),
        }
        _report(summary, bill, as_json=options.json)
        if any(attribute._traits.local for attribute in config.attributes):
            say("note: a local model's tokens are counted as characters")
        reranker.wait()
    return Exit.COMPLETE if set(stops) == {"complete"} else Exit.PARTIAL


def _check_flags(options: Namespace) -> None:
    if options.output == "-" or (os.path.exists(options.output) and not os.path.isfile(options.output)):
        raise ArgumentError("--output must name an ordinary file, beside which unfinished work is kept")
    check_output(
        options.output, options.first_run, options.corpus, options.queries, options.qrels, options.config
    )
    check_run_cell(options.tag, "tag")
    whole_number("--depth", options.depth)
    whole_number("--concurrency", options.concurrency)
    for name in ("budget", "timeout"):
        if getattr(options, name) not in (None, math.inf):
            real_number(f"--{name}", getattr(options, name), minimum=0)
    if options.exact and (options.recall or options.max_rounds or options.self_tuning):
        raise ArgumentError(
            "--exact scores everything, so leave out --recall, --max-rounds and --self-tuning"
        )
    if "query" in context_of(options):
        raise ArgumentError("--context cannot set query, which is each question of --queries")


def _qrels_for(first_run: Run, options: Namespace) -> Qrels:
    if options.qrels is None:
        return {}
    qrels = read_qrels(options.qrels, encoding=options.encoding)
    if qrels.keys().isdisjoint(first_run):
        raise FormatError(f"{options.qrels} judges none of the run's queries; is it of the same split?")
    if all(grades.keys().isdisjoint(first_run.get(name, ())) for name, grades in qrels.items()):
        say(f"warning: {options.qrels} judges none of the run's candidates; are the ids written alike?")
    return qrels


def _ranking(answer: Answer, first: dict[str, float], winners_only: bool) -> dict[str, float]:
    """Puts the other candidates under the winners, so that measures such as recall at 1000 still hold."""
    scores = dict(answer.winners)
    if not winners_only:
        floor = math.floor(min(scores.values(), default=0))
        others = [id_ for id_ in first if id_ not in answer.winners]
        scores |= {id_: floor - step for step, id_ in enumerate(others, 1)}
    return in_strict_order(scores.items())


def _write(new_run: Run, path: str, tag: str) -> None:
    """The file appears whole or not at all, since half a run would be measured without complaint."""
    unfinished = f"{path}.{os.getpid()}.tmp"
    opener = gzip.open if path.endswith(".gz") else open
    try:
        with opener(unfinished, "wt", encoding="utf-8", newline="\n") as file:
            for name, scores in new_run.items():
                file.write(run_lines(name, scores.items(), tag))
        os.replace(unfinished, path)
    finally:
        Path(unfinished).unlink(missing_ok=True)


def _ndcg(first_run: Run, new_run: Run, qrels: Qrels, k: int) -> dict[str, dict[str, float]]:
    """Returns nDCG before and after, by its cutoff."""
    if not qrels:
        return {}
    if unasked := len(qrels.keys() - new_run.keys()):
        say(f"note: the run lacks {unasked:,} of the {len(qrels):,} judged queries, which count as 0 in nDCG")
    first_run = {name: first_run[name] for name in new_run}
    return {
        str(cutoff): {
            "before": mean_ndcg(first_run, qrels, cutoff),
            "after": mean_ndcg(new_run, qrels, cutoff),
        }
        for cutoff in sorted({k, _USUAL_CUTOFF})
    }


def _report(summary: dict[str, Any], bill: Bill, *, as_json: bool) -> None:
    for reason, count in summary["stop_reasons"].items():
        if reason != "complete":
            say(f"{STOPS[reason]} in {counted(count, 'query', 'queries')}, whose scores may be estimates.")
    if "source_error" in summary["stop_reasons"]:
        say("Run the same command again to repeat only the queries in which a service failed.")
    if as_json:
        print_json(summary | {"bill": asdict(bill)})
        say(bill_line(bill))
        return
    print(printable(f"Wrote {counted(summary['queries'], 'query', 'queries')} to {summary['output']}."))
    if summary["ndcg"]:
        rows = [
            (f"nDCG@{at}", f"{each['before']:.4f}", f"{each['after']:.4f}")
            for at, each in summary["ndcg"].items()
        ]
        print()
        print_table(("Measure", ">Before", ">After"), rows)
        print()
    print(f"On average a query cost {summary['cost_fraction']:.1%} of scoring all its candidates.")
    print(bill_line(bill))
    if summary["resumed_queries"]:
        earlier = counted(summary["resumed_queries"], "answer")
        print(f"That leaves out {amount(summary['resumed_cost'])} for the {earlier} of an earlier run.")
