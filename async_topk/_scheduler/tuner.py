"""The contract between the client and `SelfTuning`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from async_topk._attribute import Attribute
from async_topk._history.history import Query as Record
from async_topk._passages import Passages
from async_topk._search.problem import Problem
from async_topk._search.strategy import Strategy
from async_topk._types import Floats, Ints


class Setup(NamedTuple):
    """A setup is what a client was made with."""

    attributes: tuple[Attribute, ...]
    score: object


@dataclass(frozen=True)
class Choice:
    """A choice says how one query is run. It is made before any value is seen, so audits are a fair sample.

    audit: once the strategy is done, read the rest as far as the budget goes.
    caveats: sentences for the result, which then is not `calibrated`.
    doubt: one more caveat, which an answer that was read in full does not need.
    rounds: how many round trips the query had time for, if that is known.
    """

    strategy: Strategy
    audit: bool = False
    caveats: tuple[str, ...] = ()
    doubt: str | None = None
    rounds: float | None = None


class ScoredRows(NamedTuple):
    """These are some rows of a query whose scores are known.

    values: NaN where one is unread or missing.
    rows: their places in the caller's order.
    matches: how well their texts match the question, or NaN if that is not known.
    """

    values: Floats
    scores: Floats
    rows: Ints
    matches: Floats

    @classmethod
    def of(cls, values: Floats, scores: Floats, rows: Ints, passages: Passages | None) -> Self:
        matches = np.full(len(rows), np.nan) if passages is None else passages.matches[rows]
        return cls(values, scores, rows, matches)


@dataclass(frozen=True)
class Observation:
    """An observation says what came of a query, also of one that failed or was cancelled.

    plain_cost: what reading every value that the score needs would have cost, with the same cache.
    finished: the strategy's own search came to its end.
    in_full: the query was chosen to be read in full, and that was tried.
    obstacle: "budget", "timeout" or "source_error", if one of them kept it from that.
    record: as history, the rows that such a query did read in full.
    coverage: their share of its rows, not counting a few that a source refused.
    drift: a sentence for each attribute whose values lay far outside the strategy's history.
    recall_at_most: the recall of the strategy's own answer among the rows that an audit read.
    sample: some of the rows that the strategy's own search read.
    """

    choice: Choice
    rows: int
    k: int
    budget: float
    cost: float
    plain_cost: float
    finished: bool = False
    in_full: bool = False
    obstacle: str = ""
    record: Record | None = None
    coverage: float = 0.0
    drift: tuple[str, ...] = ()
    recall_at_most: float | None = None
    sample: ScoredRows | None = None


@dataclass(frozen=True)
class Receipt:
    """A receipt is a tuner's answer to an observation. `recorded` says that its record has been written."""

    warnings: tuple[str, ...] = ()
    recorded: bool = False


@Strategy.register
class Tuner(ABC):
    """A tuner picks a strategy for each query, and learns from what comes of it.

    Callers give it as a strategy, so it is registered as one, but it starts no search of its own.
    Clients on any number of loops and threads may call it at once. It watches its own audits, so the
    client raises no `StaleStrategyWarning` for them.
    """

    @abstractmethod
    async def _choose(self, setup: Setup, problem: Problem) -> Choice:
        """`Exhaustive()` reads the query in full. The problem has no `passages` yet.

        If this is still waiting when half of the query's time is gone, the query runs as an exact one.
        """

    @abstractmethod
    async def _observe(self, setup: Setup, observation: Observation) -> Receipt:
        """The query waits for this until its deadline, and then goes on."""

    @abstractmethod
    async def _close(self, setup: Setup) -> None:
        """A client that the tuner has served is closing, and its process may be about to end."""
