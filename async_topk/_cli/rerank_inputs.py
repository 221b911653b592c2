"""Joins a run with its questions and passages, and refuses what does not match before any is scored."""

from argparse import Namespace
from dataclasses import dataclass
from itertools import islice

from async_topk._checks import listing, whole_number
from async_topk._cli.terminal import progress_bar, say
from async_topk._collections import Run, read_questions, read_texts
from async_topk._errors import ArgumentError, FormatError

_EXAMPLES_SHOWN = 3


@dataclass(frozen=True)
class Topic:
    """A topic is one query of the run, with the candidates that are to be reranked.

    Attributes:
        name: The query's id.
        question: Its text.
        texts: The text of each candidate by its id, in the run's order.
        scores: The run's score for each of them.
    """

    name: str
    question: str
    texts: dict[str, str]
    scores: list[float]


def questions_for(run: Run, options: Namespace) -> dict[str, str]:
    """Returns the text of each query of the run, in the run's order."""
    found = read_questions(options.queries, run, encoding=options.encoding)
    questions = {name: found[name] for name in run if found.get(name, "").strip()}
    missing = [name for name in run if name not in questions]
    _report_missing(missing, len(run), f"queries have no text in {options.queries}", "left out", options)
    return questions


def topics_of(run: Run, questions: dict[str, str], options: Namespace) -> list[Topic]:
    depth = whole_number("--depth", options.depth)
    candidates = {name: list(islice(run[name], depth)) for name in questions}
    wanted = dict.fromkeys(id_ for ids in candidates.values() for id_ in ids)
    with progress_bar("Reading the corpus") as advance:
        texts = read_texts(
            options.corpus,
            wanted,
            titles=options.titles,
            encoding=options.encoding,
            progress=lambda found: advance(found / len(wanted), f"{found:,} of {len(wanted):,} passages"),
        )
    missing = [id_ for id_ in wanted if id_ not in texts]
    _report_missing(missing, len(wanted), f"ids are not in {options.corpus}", "left unscored", options)
    if blank := [id_ for id_, text in texts.items() if not text.strip()]:
        examples = listing(blank, _EXAMPLES_SHOWN)
        say(f"warning: {len(blank):,} of the {len(texts):,} passages are blank ({examples})")

    topics = []
    for name, ids in candidates.items():
        own = {id_: texts[id_] for id_ in ids if id_ in texts}
        topics.append(Topic(name, questions[name], own, [run[name][id_] for id_ in own]))
    return topics


def _report_missing(missing: list[str], total: int, problem: str, fate: str, options: Namespace) -> None:
    if not missing:
        return
    examples = listing(missing, _EXAMPLES_SHOWN)
    if len(missing) == total:
        raise FormatError(f"all of the run's {problem} ({examples}); is it of the same collection?")
    message = f"{len(missing):,} of the run's {total:,} {problem} ({examples})"
    if not options.skip_missing:
        raise ArgumentError(f"{message}; with --skip-missing they are {fate}")
    say(f"warning: {message}, and are {fate}")
