"""The contract between the client and `SelfTuning`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from async_topk._attribute import Attribute
from async_topk._history.history import Query as Record
from async_topk._result import StopReason
from async_topk._search.problem import Problem
from async_topk._search.strategy import Strategy


class Setup(NamedTuple):
    """What a client was made with."""

    attributes: tuple[Attribute, ...]
    score: object


@dataclass(frozen=True)
class Choice:
    """How one query is run. It is made before any value is seen, so that audits are a fair sample.

    audit: once the strategy is done, read the rest as far as the budget goes.
    caveats: sentences for the result, which then is not `calibrated`.
    """

    strategy: Strategy
    audit: bool = False
    caveats: tuple[str, ...] = ()


@dataclass(frozen=True)
class Observation:
    """What came of a query, also of one that failed or was cancelled (whose `stop_reason` is None).

    full_cost: what reading everything would have cost.
    drift: a sentence for each attribute whose values lay far outside the strategy's history.
    recall: that of the strategy's own answer, if the query was audited in full.
    recall_at_most: a bound on it, if the budget let the audit read only some rows.
    record: the query as history, if it was chosen to be read in full, and was.
    """

    choice: Choice
    k: int
    cost: float
    full_cost: float
    stop_reason: StopReason | None = None
    drift: tuple[str, ...] = ()
    recall: float | None = None
    recall_at_most: float | None = None
    record: Record | None = None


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
    async def _observe(self, setup: Setup, observation: Observation) -> Sequence[str]:
        """Returns warnings for the result. The query waits for it until its deadline, and then goes on."""
