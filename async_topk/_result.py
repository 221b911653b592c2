"""What a query gives back: its answer and its bill."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, Protocol

from async_topk._errors import ArgumentError, TopKError
from async_topk._types import Id


@dataclass(frozen=True, kw_only=True)
class AttributeBill:
    """One attribute's line. Attributes that share requests show those on the first of them.

    cells: the cells behind `cost`. missing: those that the service had no value for.
    requests: every attempt sent, `retries`, `hedges` and refused ones included.
    cache_hits: cells that came free, from the cache or from another query's request.
    possibly_charged: attempts that gave no answer but may have been billed. `cost` includes them.
    latency: the mean seconds of an answered request.
    """

    cells: int = 0
    missing: int = 0
    requests: int = 0
    retries: int = 0
    hedges: int = 0
    cache_hits: int = 0
    cost: float = 0.0
    possibly_charged: int = 0
    possibly_charged_cost: float = 0.0
    latency: float = 0.0
    tokens: int = 0
    output_tokens: int = 0
    units: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Bill:
    """The services charged at most `cost`, and at least `cost - possibly_charged_cost`."""

    cost: float
    possibly_charged_cost: float
    possibly_charged: int
    cells: int
    requests: int
    retries: int
    hedges: int
    cache_hits: int
    attributes: Mapping[str, AttributeBill]
    tokens: int = 0
    output_tokens: int = 0


StopReason = Literal["complete", "budget", "timeout", "source_error", "score_error"]


@dataclass(frozen=True)
class Item:
    """A candidate. `values` holds only what was read; `estimated` is False when `score` is the full one."""

    id: Id
    score: float
    values: dict[str, float]
    estimated: bool


@dataclass(frozen=True, kw_only=True)
class Explanation:
    """Why an id won or was left. `str()` says it in a sentence.

    rank: from 1 for a winner, otherwise None.
    best_possible: its highest score under the declared bounds; infinite without them.
    threshold: the score of the last winner.
    """

    item: Item
    verdict: Literal["won", "outscored", "ruled_out", "unlikely", "unfinished"]
    rank: int | None
    best_possible: float
    threshold: float
    missing: tuple[str, ...]
    failed: tuple[str, ...]
    unread: tuple[str, ...]

    def __str__(self) -> str:
        score = f"{'an estimated' if self.item.estimated else 'a full'} score of {self.item.score:.6g}"
        bar = f"the last winner's {self.threshold:.6g}"
        reason = {
            "won": f"won rank {self.rank} with {score}",
            "outscored": f"was left: {score} does not beat {bar}",
            "ruled_out": f"was left: at best it scores {self.best_possible:.6g}, which does not beat {bar}",
            "unlikely": f"was left, without proof: {score} against {bar} was not worth more probes",
            "unfinished": f"was undecided when the query stopped, with {score} against {bar}",
        }[self.verdict]
        lists = (("No value for", self.missing), ("Failed:", self.failed), ("Not read:", self.unread))
        notes = "".join(f" {label} {', '.join(names)}." for label, names in lists if names)
        return f"{self.item.id!r} {reason}.{notes}"


class Explainer(Protocol):
    def explain(self, id: Id, stop_reason: StopReason) -> Explanation: ...


@dataclass(frozen=True, kw_only=True)
class Result:
    """The answer, best first, and its bill.

    exact: True only when the answer is proven.
    cost_fraction: `cost` over the cost of reading every cell.
    failed: for each attribute with failed probes, the ids affected.
    calibrated: False when the query lies outside what the strategy was fitted for; `warnings` says how.
    audited_recall: for an audited query, the recall of the strategy's own answer.
    recorded: whether the query was added to the client's history file.
    """

    items: list[Item]
    stop_reason: StopReason
    exact: bool
    cost_fraction: float
    bill: Bill = field(repr=False)
    warnings: tuple[str, ...]
    failed: Mapping[str, list[Id]] = field(repr=False)
    calibrated: bool
    audited_recall: float | None
    recorded: bool
    _evidence: Explainer | None = field(repr=False, compare=False)

    @property
    def ids(self) -> list[Id]:
        return [item.id for item in self.items]

    @property
    def cost(self) -> float:
        return self.bill.cost

    def explain(self, id: Id) -> Explanation:
        """Why this candidate won or was left."""
        if self._evidence is None:
            raise ArgumentError(f"id {id!r} was not a candidate of this query")
        return self._evidence.explain(id, self.stop_reason)

    def to_dict(self) -> dict[str, Any]:
        """The result as plain JSON values."""
        return {
            "ids": self.ids,
            "items": [asdict(item) for item in self.items],
            "stop_reason": self.stop_reason,
            "exact": self.exact,
            "cost": self.cost,
            "cost_fraction": self.cost_fraction,
            "bill": asdict(self.bill),
            "warnings": list(self.warnings),
            "failed": dict(self.failed),
            "calibrated": self.calibrated,
            "audited_recall": self.audited_recall,
            "recorded": self.recorded,
        }


@dataclass(frozen=True, kw_only=True)
class Progress:
    """A running query: its best k so far, the winners already proven, and what it has spent.

    `cost` includes requests in flight. Only the last one has a `result`.
    """

    items: list[Item]
    proven: list[Item]
    cost: float
    cost_fraction: float
    open_rows: int
    result: Result | None = None

    @property
    def ids(self) -> list[Id]:
        return [item.id for item in self.items]


class QueryError(TopKError):
    """An endpoint stayed down. `result` holds the best answer so far and the bill."""

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        # Cluster workers send errors back by pickle, and the bill must survive the trip.
        return type(self), (str(self), self.result)
