"""Asks a reranker the queries of a run, and keeps each answer in the journal as it comes."""

import asyncio
import re
from argparse import Namespace
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from async_topk._attribute import Field
from async_topk._cli.id_files import as_id
from async_topk._cli.inputs import context_of, min_score_of
from async_topk._cli.rerank_inputs import Topic
from async_topk._cli.rerank_journal import Answer, Journal, digest_of
from async_topk._cli.rerankers import tuning_of
from async_topk._cli.results import bill_line
from async_topk._cli.terminal import (
    Advance,
    amount,
    counted,
    progress_bar,
    run_until_stopped,
    say,
)
from async_topk._config import Config
from async_topk._errors import ArgumentError, TopKError
from async_topk._reranker import Reranker


class RerankJob:
    """A rerank job asks the reranker each query that the journal has no answer for, a few at a time.

    Attributes:
        resumed: The answers that were found in the journal.
    """

    def __init__(self, reranker: Reranker, config: Config, journal: Journal, options: Namespace) -> None:
        self.resumed: list[Answer] = []
        self._reranker = reranker
        self._journal = journal
        self._concurrency = options.concurrency
        self._integer_ids = config.id_type == "integer"
        self._on_error = options.on_error
        self._settings: dict[str, Any] = {
            "k": options.depth if options.exact and options.k is None else reranker.k,
            "exact": options.exact,
            "min_score": min_score_of(options, config),
            "budget": options.budget,
            "timeout": options.timeout,
            "context": context_of(options),
        }
        # The folder, the limits and the retries are left out, so that they can be mended between two runs.
        goal = {name: value for name, value in tuning_of(options, config).items() if name != "folder"}
        self._setup = digest_of(self._settings, sorted(goal.items()), _scoring_of(config))
        self._answers: dict[str, Answer] = {}
        self._total = 0
        self._failure: TopKError | None = None
        self._warnings: defaultdict[str, list[str]] = defaultdict(list)

    def answer(self, topics: Sequence[Topic]) -> dict[str, Answer]:
        """Returns the answer to each topic by its name, in their order."""
        self._total = len(topics)
        for topic in topics:
            self._documents(topic)  # An id that cannot be sent is refused before anything is bought.
            if saved := self._journal.answers.get(self._digest(topic)):
                self._answers[topic.name] = saved
                self.resumed.append(saved)
        if self.resumed:
            say(f"Going on from the {counted(len(self.resumed), 'answer')} in {self._journal.path}.")
        elif self._journal.answers:
            say(f"note: the answers in {self._journal.path} are for other inputs or settings")
        try:
            with progress_bar("Reranking") as advance:
                unanswered = [topic for topic in topics if topic.name not in self._answers]
                run_until_stopped(self._ask_all(iter(unanswered), advance))
        except BaseException:
            self._say_warnings()
            self.say_how_far()
            raise
        self._say_warnings()
        return {topic.name: self._answers[topic.name] for topic in topics}

    def say_how_far(self) -> None:
        if self._reranker.bill.requests:
            say(bill_line(self._reranker.bill))
        if saved := sum(answer.stop_reason != "source_error" for answer in self._answers.values()):
            say(
                f"The answers to {saved:,} of {counted(self._total, 'query', 'queries')} are kept in "
                f"{self._journal.path}. Run the same command again to go on."
            )

    async def _ask_all(self, topics: Iterator[Topic], advance: Advance) -> None:
        await asyncio.gather(*(self._ask_in_turn(topics, advance) for _ in range(self._concurrency)))
        if isinstance(self._failure, ArgumentError) and self._reranker.bill.requests:
            # The exit code for bad input promises that nothing was spent.
            raise TopKError(str(self._failure)) from self._failure
        if self._failure is not None:
            raise self._failure

    async def _ask_in_turn(self, topics: Iterator[Topic], advance: Advance) -> None:
        """After a failure no query is started, but those that are running are finished and kept."""
        for topic in topics:
            # A batch would outrun the first fit, and be read in full.
            await asyncio.to_thread(self._reranker.wait)
            if self._failure is not None:
                return
            try:
                await self._ask(topic)
            except TopKError as error:
                error.args = (f"query {topic.name}: {error}",)
                self._failure = self._failure or error
            done, spent = len(self._answers), amount(self._reranker.bill.cost)
            advance(done / self._total, f"{done:,} of {self._total:,}, spent {spent}")

    async def _ask(self, topic: Topic) -> None:
        hits = await self._reranker.arank(
            topic.question,
            self._documents(topic),
            scores=topic.scores,
            on_error=self._on_error,
            **self._settings,
        )
        ids, result = list(topic.texts), hits.result
        winners = {ids[hit.index]: hit.score for hit in hits}
        answer = Answer(winners, result.stop_reason, result.cost, result.cost_fraction)
        # An answer that a failed service spoiled is asked for again in the next run.
        if answer.stop_reason != "source_error":
            self._journal.add(self._digest(topic), answer)
        self._answers[topic.name] = answer
        for warning in result.warnings:
            self._warnings[re.sub(r"\d+", "", warning)].append(warning)

    def _say_warnings(self) -> None:
        """Of the warnings that differ only in their numbers, the last stands for all."""
        for alike in self._warnings.values():
            repeats = f" ({len(alike):,} like this)" if len(alike) > 1 else ""
            say(f"warning: {alike[-1]}{repeats}")

    def _documents(self, topic: Topic) -> list[dict[str, object]]:
        where = f"query {topic.name} of the run"
        return [
            {"id": as_id(id_, where, self._integer_ids), "text": text} for id_, text in topic.texts.items()
        ]

    def _digest(self, topic: Topic) -> str:
        return digest_of(self._setup, topic.name, topic.question, topic.texts, topic.scores)


def _scoring_of(config: Config) -> list[object]:
    """Returns all that a passage's score depends on in the config."""
    parts: list[object] = []
    for attribute in config.attributes:
        identity = attribute._traits.history_key
        field = attribute.source.name if isinstance(attribute.source, Field) else None
        parts.append(
            [attribute.name, attribute.weight, attribute.missing, attribute.version, identity, field]
        )
    if config._score_file is not None:
        parts.append(Path(config._score_file).read_bytes().hex())
    return parts
