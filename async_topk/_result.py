"""What a query gives back: its answer and its bill."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, Protocol

from async_topk._errors import ArgumentError, TopKError
from async_topk._types import Id


@dataclass(frozen=True, kw_only=True)
class AttributeBill:
    """One attribute's line in a bill.

    Attributes that share requests show the counts of requests, tokens and units on the first of them.

    Attributes:
        cells: The values that were or may have been charged.
        missing: The values that the service said it lacks.
        requests: Every attempt sent, with `retries`, `hedges` and refused ones.
        retries: The attempts that repeated a failed one.
        hedges: The second copies of slow requests.
        cache_hits: The values that came free, from the cache or from another query's request.
        cost: What was or may have been charged.
        possibly_charged: The attempts that gave no answer but may have been served, such as those that
            timed out, were cut off or cancelled, or got most 5xx statuses.
        possibly_charged_cost: The part of `cost` that is in doubt. It is that of those attempts, of
            tokens that were reserved and that no reply reported, and of cached tokens with no stated price.
        latency: The mean seconds of an answered request.
        tokens: The input tokens that replies reported, or else those that were reserved.
        output_tokens: The same for output tokens.
        units: What `request_cost` was charged for: one for each request, unless replies report units.
        cached_tokens: Those of `tokens` that came from the service's prompt cache.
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
    cached_tokens: int = 0


@dataclass(frozen=True, kw_only=True)
class Bill:
    """What was bought. The services charged at most `cost`, and at least `cost - possibly_charged_cost`.

    Attributes:
        attributes: An `AttributeBill` for each attribute's name. The other fields are their totals.
    """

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
    cached_tokens: int = 0


StopReason = Literal["complete", "budget", "timeout", "source_error", "score_error"]


@dataclass(frozen=True)
class Item:
    """A candidate with its score.

    Attributes:
        id: The id that the query gave it.
        score: Its score.
        values: The values that were read, by attribute name. Each is a float, or the text of a category.
        estimated: False when `score` is the true, full one.
    """

    id: Id
    score: float
    values: dict[str, Any]
    estimated: bool


@dataclass(frozen=True, kw_only=True)
class Explanation:
    """Why a candidate won or was left. `str()` says it in a sentence.

    Attributes:
        item: The candidate, with what was read of it.
        verdict: `"won"`, `"outscored"` with its full score, `"ruled_out"` by its bounds, `"unlikely"` in the
            strategy's judgement, or `"unfinished"` when the query stopped early.
        rank: Its place among the winners, from 1, or None.
        best_possible: Its highest score under the declared bounds, which is infinite without them.
        threshold: The score of the last winner, or `min_score` if fewer than k reached it.
        missing: The attributes for which the service has no value.
        failed: The attributes whose requests failed.
        unread: The attributes that were not bought.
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
        bar = f"the {self.threshold:.6g} that it took to win"
        reason = {
            "won": f"won rank {self.rank} with {score}",
            "outscored": f"was left: {score} does not beat {bar}",
            "ruled_out": f"was left: at best it scores {self.best_possible:.6g}, which does not beat {bar}",
            "unlikely": f"was left, without proof: {score} against {bar} was not worth reading further",
            "unfinished": f"was undecided when the query stopped, with {score} against {bar}",
        }[self.verdict]
        lists = (("No value for", self.missing), ("Failed:", self.failed), ("Not read:", self.unread))
        notes = "".join(f" {label} {', '.join(names)}." for label, names in lists if names)
        return f"{self.item.id!r} {reason}.{notes}"


class Explainer(Protocol):
    """An explainer holds what was read of every candidate."""

    def explain(self, id: Id, stop_reason: StopReason) -> Explanation: ...


@dataclass(frozen=True, kw_only=True)
class Result:
    """The answer to a query, and its bill.

    It keeps every value that was read, for `explain`. To store many results, keep `ids` or `to_dict()`.

    Attributes:
        items: The winners, best first, with equal scores in the order given.
        stop_reason: `"complete"` if the strategy finished. Otherwise `"budget"`, `"timeout"`,
            `"source_error"`, or `"score_error"` if the model failed.
        exact: True only when the answer is proven.
        cost_fraction: `cost` as a share of the cost of reading everything.
        bill: What was bought, by attribute.
        warnings: A sentence for each thing that went wrong or makes the answer doubtful.
        failed: For each attribute whose requests failed for good, the ids affected.
        calibrated: False when the query lies outside what the strategy was fitted for. `warnings` says how.
        audited_recall: For a query that was audited in full, the recall of the strategy's own answer.
        recorded: Whether the query was added to a history.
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
        """The ids of `items`."""
        return [item.id for item in self.items]

    @property
    def cost(self) -> float:
        """The most that the services charged for this query."""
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
    """A snapshot of a running query.

    Attributes:
        items: The best k so far.
        proven: The leading winners that are already certain.
        cost: What has been spent, with the requests in flight.
        cost_fraction: `cost` as a share of the cost of reading everything.
        open_rows: How many candidates may still be read.
        result: The query's `Result`, in the last snapshot only.
    """

    items: list[Item]
    proven: list[Item]
    cost: float
    cost_fraction: float
    open_rows: int
    result: Result | None = None

    @property
    def ids(self) -> list[Id]:
        """The ids of `items`."""
        return [item.id for item in self.items]


class QueryError(TopKError):
    """A source or the model failed for good. `result` holds the best answer so far and the bill."""

    def __init__(self, message: str, result: Result) -> None:
        super().__init__(message)
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        # Cluster workers send errors back by pickle, and the bill must survive the trip.
        return type(self), (str(self), self.result)
