"""What a query gives back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from async_topk._bill import Bill
from async_topk._types import Id

if TYPE_CHECKING:
    from async_topk._evidence import Evidence

StopReason = Literal["complete", "budget", "timeout", "source_error"]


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
    _evidence: Evidence | None = field(repr=False, compare=False)

    @property
    def ids(self) -> list[Id]:
        return [item.id for item in self.items]

    @property
    def cost(self) -> float:
        return self.bill.cost

    def explain(self, id: Id) -> Explanation:
        """Why this candidate won or was left."""
        from async_topk._evidence import explain  # Evidence builds this module's types.

        return explain(self._evidence, id, self.stop_reason)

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
