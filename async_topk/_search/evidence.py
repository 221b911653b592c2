"""Turns a search's cells into items and explanations."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from async_topk._errors import ArgumentError
from async_topk._result import Explanation, Item, StopReason
from async_topk._search.search import FAILED, MISSING, READ, Search
from async_topk._types import Floats, Id, Ints


class Evidence:
    """What was known about every candidate when a search was looked at."""

    def __init__(self, search: Search, ids: Sequence[Id], *, bounds_hold: bool) -> None:
        self.layout = search.layout
        self.ids = ids
        self.values = search.values
        self.state = search.state
        self.winners = search.winners()
        self._bounds_hold = bounds_hold
        # Estimating every row takes a pass over the matrix, and most results never need it.
        self._estimates: Floats | Search = search

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_estimates": self._estimated_scores()}

    def items(self, rows: Ints) -> list[Item]:
        read = self.state[rows] >= READ
        full = np.ravel(read[:, self.layout.needed].all(axis=1))
        scores = self.layout.scores(self.values[rows])
        guessed = (self.state[rows] < FAILED)[:, self.layout.needed].any(axis=1)
        if guessed.any():
            scores[guessed] = self._estimated_scores()[rows[guessed]]
        lines = zip(
            rows.tolist(), scores.tolist(), self.values[rows].tolist(), read.tolist(), full, strict=True
        )
        return [
            Item(self.ids[row], score, self._named(values, known), not is_full)
            for row, score, values, known, is_full in lines
        ]

    def failed_ids(self) -> dict[str, list[Id]]:
        rows_by_name = {name: np.flatnonzero(cells == FAILED).tolist() for name, cells in self._columns()}
        return {name: [self.ids[row] for row in rows] for name, rows in rows_by_name.items() if len(rows)}

    def explain(self, id: Id, stop_reason: StopReason) -> Explanation:
        if id not in self.ids:
            raise ArgumentError(f"id {id!r} was not a candidate of this query")
        row, winners = self.ids.index(id), self.winners.tolist()
        item, last = self.items(np.array([row, winners[-1]]))
        best_possible = self._best_possible(row)
        verdict: Literal["won", "outscored", "ruled_out", "unlikely", "unfinished"]
        if row in winners:
            verdict = "won"
        elif not item.estimated:
            verdict = "outscored"
        elif not last.estimated and (best_possible, -row) < (last.score, -winners[-1]):
            verdict = "ruled_out"
        else:
            verdict = "unlikely" if stop_reason == "complete" else "unfinished"
        return Explanation(
            item=item,
            verdict=verdict,
            rank=winners.index(row) + 1 if row in winners else None,
            best_possible=best_possible,
            threshold=last.score,
            missing=self._names_where(row, MISSING),
            failed=self._names_where(row, FAILED),
            unread=self._names_where(row, *range(FAILED)),
        )

    def _best_possible(self, row: int) -> float:
        layout, unknown = self.layout, self.state[row] < READ
        if (unknown & layout.needed).any() and not self._bounds_hold:
            return np.inf
        return layout.scorer.best_possible(self.values[row], unknown, layout.low, layout.high)

    def _names_where(self, row: int, *states: int) -> tuple[str, ...]:
        return tuple(name for name, cells in self._columns() if cells[row] in states)

    def _columns(self) -> "zip[tuple[str, Any]]":
        return zip(self.layout.names, self.state.T, strict=True)

    def _named(self, values: list[float], known: list[bool]) -> dict[str, float]:
        return {
            name: value for name, value, read in zip(self.layout.names, values, known, strict=True) if read
        }

    def _estimated_scores(self) -> Floats:
        if isinstance(self._estimates, Search):
            self._estimates = self._estimates.estimates()
        return self._estimates
