"""Turns a search's cells into items and explanations."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from async_topk._categories import remember, texts_in, values_of
from async_topk._errors import ArgumentError, TopKError
from async_topk._result import Explanation, Item, StopReason
from async_topk._search.scoring import Scorer
from async_topk._search.search import FAILED, MISSING, READ, UNREAD, Search, best_rows
from async_topk._types import Bools, Floats, Id, Ints


class _AbsentModel(Scorer):
    """Stands for the model in a pickled result, which holds every score and needs no model."""

    def __init__(self, needed: Bools) -> None:
        self.needed = needed

    def __call__(self, values: Floats) -> Floats:
        raise TopKError("a pickled result does not carry its model")


class Evidence:
    """What was known about every candidate when a search was looked at.

    A search that is not `whole` went on with stand-ins for cells that failed. Those are estimated here as
    unread cells are, so that the answer follows whatever predictors were read.
    """

    caveats: tuple[str, ...] = ()
    _k = 0
    _min_score = -np.inf

    def __init__(self, search: Search, ids: Sequence[Id], *, bounds_hold: bool, whole: bool = True) -> None:
        self.layout = search.layout
        self.ids = ids
        self.values = search.values
        self.state = search.state
        self._bounds_hold = bounds_hold
        # Estimating every row takes a pass over the matrix, and most results never need it.
        self._estimates: Floats | Search = search
        self.winners = search.winners() if whole else self._despite_failures(search)
        if not whole or not search.done:
            self._break_blind_ties(search)
        self._k, self._min_score = search.k, search.problem.min_score
        scores = None if isinstance(self._estimates, Search) else self._estimates
        self.winners = search.winners_that_reach(self.winners, scores)

    def __getstate__(self) -> dict[str, Any]:
        # Every score is at hand, so the model need not travel.
        layout = self.layout
        if not layout.scorer.linear:
            layout = layout.replacing(scorer=_AbsentModel(layout.needed))
        texts = texts_in(self.values)
        return vars(self) | {"_estimates": self._estimated_scores(), "layout": layout, "texts": texts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        remember(state.pop("texts", ()))
        vars(self).update(state)

    def items(self, rows: Ints) -> list[Item]:
        read = self.state[rows] >= READ
        full = np.ravel(read[:, self.layout.needed].all(axis=1))
        if isinstance(self._estimates, Search) and full.all():
            scores = self._estimates.scores_of(rows)
        else:
            scores = self._estimated_scores()[rows]
        values = values_of(self.values[rows])
        lines = zip(rows.tolist(), scores.tolist(), values, read.tolist(), full, strict=True)
        return [
            Item(self.ids[row], score, self._named(own, known), not is_full)
            for row, score, own, known, is_full in lines
        ]

    def failed_ids(self) -> dict[str, list[Id]]:
        rows_by_name = {name: np.flatnonzero(cells == FAILED).tolist() for name, cells in self._columns()}
        return {name: [self.ids[row] for row in rows] for name, rows in rows_by_name.items() if len(rows)}

    def explain(self, id: Id, stop_reason: StopReason) -> Explanation:
        if id not in self.ids:
            raise ArgumentError(f"id {id!r} was not a candidate of this query")
        row, winners = self.ids.index(id), self.winners.tolist()
        (item,), best_possible = self.items(np.array([row])), self._best_possible(row)
        if len(winners) < self._k:
            # A place is open, so the score to reach is the minimum.
            threshold, ruled_out = self._min_score, best_possible < self._min_score
        else:
            (last,) = self.items(self.winners[-1:])
            threshold = last.score
            ruled_out = not last.estimated and (best_possible, -row) < (last.score, -winners[-1])
        verdict: Literal["won", "outscored", "ruled_out", "unlikely", "unfinished"]
        if row in winners:
            verdict = "won"
        elif not item.estimated:
            verdict = "outscored"
        elif ruled_out:
            verdict = "ruled_out"
        else:
            verdict = "unlikely" if stop_reason == "complete" else "unfinished"
        return Explanation(
            item=item,
            verdict=verdict,
            rank=winners.index(row) + 1 if row in winners else None,
            best_possible=best_possible,
            threshold=threshold,
            missing=self._names_where(row, MISSING),
            failed=self._names_where(row, FAILED),
            unread=self._names_where(row, *range(FAILED)),
        )

    def _despite_failures(self, search: Search) -> Ints:
        contenders = search.finished_rows() if search.done else np.arange(search.rows)
        contenders = contenders if len(contenders) >= search.k else np.arange(search.rows)
        failed = search.state == FAILED
        # Stand-ins rest on what happened to be read when their cells failed.
        stand_ins = search._stand_ins
        search.state[failed], search._stand_ins = UNREAD, {}
        try:
            self._estimates = search.estimates()
        finally:
            search.state[failed], search._stand_ins = FAILED, stand_ins
        # A true score wins a tie with a guess.
        contenders = contenders[np.argsort(failed[contenders].any(axis=1), kind="stable")]
        return contenders[best_rows(self._estimates[contenders], search.k)]

    def _break_blind_ties(self, search: Search) -> None:
        """With nothing read that the score needs, an attribute of weight zero is all there is to go by."""
        if not (predictors := search.predictors()) or (search.state[:, self.layout.needed] >= READ).any():
            return
        if not np.ptp(self._estimated_scores()) and (order := search.guesses().by_predictors()) is not None:
            self.winners = order[: search.k]
            names = " and ".join(repr(self.layout.names[column]) for column in predictors)
            self.caveats = (
                f"no value that the score needs was read, so the order is by {names}, highest first unless "
                "the candidates came sorted lowest first",
            )

    def _best_possible(self, row: int) -> float:
        layout, unknown = self.layout, self.state[row] < READ
        if (unknown & layout.needed).any() and not self._bounds_hold:
            return np.inf
        if not (unknown & layout.needed).any():
            return self.items(np.array([row]))[0].score
        return layout.scorer.best_possible(self.values[row], unknown, layout.low, layout.high)

    def _names_where(self, row: int, *states: int) -> tuple[str, ...]:
        return tuple(name for name, cells in self._columns() if cells[row] in states)

    def _columns(self) -> "zip[tuple[str, Any]]":
        return zip(self.layout.names, self.state.T, strict=True)

    def _named(self, values: list[Any], known: list[bool]) -> dict[str, Any]:
        return {
            name: value for name, value, read in zip(self.layout.names, values, known, strict=True) if read
        }

    def _estimated_scores(self) -> Floats:
        if isinstance(self._estimates, Search):
            self._estimates = self._estimates.estimates()
        return self._estimates
