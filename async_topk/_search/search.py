"""One query's state: which cells are known, and which to read next.

A driver (the live scheduler or a replay) calls `next_batch` until it gives None, and again after
anything changes. Each cell it was given comes back once, through `tell`, `fail` or `withdraw`, in any
order and any split. The query ends when `done` is true. If nothing is in flight and `next_batch`
gives None before that, the budget has run out, or the search is `out_of_time`.

`tell`, `fail`, `withdraw` and `still_wanted` take time in proportion to their rows. Anything that takes a
pass over all rows, or calls the scorer, is `work`: a driver that must not be held up does it in a thread
whenever `work_due` says so, and leaves the search alone meanwhile. `done` and `next_batch` do whatever
work is still due themselves. The constructor, `estimates`, `winners` and `proven` may always take long.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from async_topk._search.guesses import Guesses
from async_topk._search.pricing import spendable
from async_topk._search.problem import Problem
from async_topk._types import Bools, Floats, Ints

# A cell's state. From FAILED up it has an entry in `values`; from READ up that entry is true.
UNREAD, PENDING, FAILED, READ, MISSING = range(5)

NO_ROWS: Ints = np.empty(0, np.intp)
_ROWS_AT_ONCE = 1 << 15


class Batch(NamedTuple):
    """A batch is some rows of one column, which a search wants read."""

    column: int
    rows: Ints


def best_rows(scores: Floats, k: int) -> Ints:
    """The positions of the k highest scores, best first, equal scores in the order given."""
    if len(scores) <= 8 * k:
        return np.argsort(-scores, kind="stable")[:k]
    contenders = np.flatnonzero(scores >= np.partition(scores, -k)[-k])
    return contenders[np.argsort(-scores[contenders], kind="stable")[:k]]


class Search(ABC):
    """A search keeps the cells of one query, and its subclasses decide which to read.

    `budget_left` is the money neither spent nor promised to requests in flight. The driver keeps it
    current, and never offers more room than it pays for. It sets `replies_are_slow` while waiting takes
    long enough that work done meanwhile saves time.
    """

    replies_are_slow = False
    # A search sets this when it gives up rows that it has no time for, and so can never be done.
    out_of_time = False
    # A search sets this while it has asked for all that it ever will, so that a reply needs no decision.
    only_waits = False

    def __init__(self, problem: Problem) -> None:
        layout, rows = problem.layout, problem.rows
        self.problem = problem
        self.layout = layout
        self.rows = rows
        self.k = problem.k
        self.budget = self.budget_left = problem.budget
        self.values: Floats = np.zeros((rows, layout.width))
        self.state = np.zeros((rows, layout.width), np.int8)
        self.pending = 0
        self._latest_column = 0
        self._stand_ins: dict[int, float] = {}
        self._scores: Floats | None = None
        # A result asks for these several times. They hold until another cell arrives.
        self._finished_when_done: Ints | None = None
        self._final_winners: Ints | None = None

    @abstractmethod
    def _choose(self, room: Ints) -> Batch | None:
        """The most urgent UNREAD cells of one column, best first, at most `room[column]` of them."""

    def _absorb(self, column: int, rows: Ints) -> None:  # noqa: B027
        """These cells have entries in `values` now. Called for each column of a group, once all do."""

    def _take_back(self, column: int, rows: Ints) -> None:  # noqa: B027
        """These chosen cells were not bought and are UNREAD again. Offer them anew if still wanted."""

    @property
    @abstractmethod
    def done(self) -> bool:
        """Whether the strategy's own rule says stop. Then every winner's needed cells have entries."""

    def open_rows(self) -> int:
        """How many rows may still be probed."""
        return 0 if self.done else self.rows - len(self.finished_rows())

    @property
    def work_due(self) -> bool:
        return False

    def work(self) -> None:  # noqa: B027
        """Does all the work that is due. `budget_left` is current."""

    @property
    def money(self) -> float:
        """`budget_left`, with room for rounding."""
        return spendable(self.budget, self.budget_left)

    def affordable(self, room: Ints, money: float, free_rows: Ints | int = 0) -> Ints:
        """As much of the room as the money covers at mean prices, beside the rows that are at hand."""
        covered: Ints = np.minimum(room, self.layout.prices.affordable(money) + free_rows)
        return covered

    def rounds_left(self, columns: Sequence[int], rows: int) -> float:
        """How many round trips, each for so many rows of these columns, still fit before the deadline."""
        deadline = self.problem.deadline
        return math.inf if deadline is None else deadline.rounds_left(columns, rows)

    def still_wanted(self, column: int, rows: Ints) -> Bools:
        """Which of these PENDING cells are still worth sending, after a wait."""
        return np.ones(len(rows), np.bool_)

    def proven(self) -> Ints:
        """The leading winners, best first, that are certain if the declared bounds hold."""
        return self.winners() if self.done and len(self._final_rows()) == self.rows else NO_ROWS

    def caveats(self) -> list[str]:
        """A sentence for each thing that the values read have shown to be doubtful."""
        return []

    def next_batch(self, room: Ints) -> Batch | None:
        """`room` holds, per column, how many ids can be sent right now, over all its free slots."""
        batch = self._choose(room)
        if batch is not None:
            self._mark(batch.column, batch.rows, PENDING)
            self.pending += len(batch.rows)
        return batch

    def tell(self, column: int, rows: Ints, values: Floats) -> None:
        """`values` has one column for each of the group's, with NaN where the service has no value."""
        group = self.layout.group_of[column]
        for place, member in enumerate(group):
            cells = values[:, place]
            # NumPy is twice as quick when it is given the column first, and then the rows.
            self.values[:, member][rows] = cells
            self.state[:, member][rows] = READ
            if np.count_nonzero(lacking := np.isnan(cells)):
                self.values[rows[lacking], member] = self.layout.missing[member]
                self.state[rows[lacking], member] = MISSING
        self._arrived(group, rows)

    def fail(self, column: int, rows: Ints) -> None:
        """Lets the search go on with a typical value, which no result shows as read."""
        group = self.layout.group_of[column]
        for member in group:
            if member not in self._stand_ins:
                self._stand_ins[member] = self._typical_value(member)
            self.values[rows, member] = self._stand_ins[member]
        self._mark(column, rows, FAILED)
        self._arrived(group, rows)

    def withdraw(self, column: int, rows: Ints) -> None:
        self._mark(column, rows, UNREAD)
        self.pending -= len(rows)
        self._take_back(column, rows)

    def scores_of(self, rows: Ints) -> Floats:
        """The scores of finished rows. A slow scorer is called only once for each row that was read."""
        if not self.layout.scorer.slow:
            whole = 2 * len(rows) > self.rows
            return self.layout.scores(self.values)[rows] if whole else self.layout.scores(self.values[rows])
        if self._scores is None:
            self._scores = np.full(self.rows, np.nan)
        scores = self._scores[rows]
        if (new := np.isnan(scores)).any():
            scores[new] = self.layout.scores(self.values[rows[new]])
            read = (self.state[rows][:, self.layout.needed] >= READ).all(axis=1)
            self._scores[rows[read]] = scores[read]
        return scores

    def estimates(self) -> Floats:
        """Each row's best guess of its score; exactly `layout.scores` for a row read in full."""
        return self.scores_with(self.guesses())

    def guesses(self) -> Guesses:
        typical = np.array([self._typical_value(column) for column in range(self.layout.width)])
        return Guesses(self.layout, self.values, self.state >= READ, self.predictors(), typical)

    def scores_with(self, guesses: Guesses) -> Floats:
        """Each row's score, with a guess for each cell that has no entry."""
        scores = np.empty(self.rows)
        for start in range(0, self.rows, _ROWS_AT_ONCE):
            part = slice(start, start + _ROWS_AT_ONCE)
            filled = np.where(self.state[part] >= FAILED, self.values[part], guesses.of(part))
            scores[part] = self.layout.scores(filled)
        return scores

    def predictors(self) -> list[int]:
        """The columns read for most rows that the score does not need, or that a model gets for free."""
        layout = self.layout
        aside = ~layout.needed if layout.scorer.linear else ~layout.needed | (layout.prices.amortized() == 0)
        columns = np.flatnonzero(aside).tolist()
        return [
            column for column in columns if 2 * np.count_nonzero(self.state[:, column] == READ) > self.rows
        ]

    def finished_rows(self) -> Ints:
        """The rows, in order, with an entry for every attribute that the score needs."""
        needed = self.layout.needed
        # The column that was told last is most often the one that the fewest rows have.
        if needed[self._latest_column]:
            (rows,) = (self.state[:, self._latest_column] >= FAILED).nonzero()
            if 8 * len(rows) < self.rows:
                return rows.compress((self.state.take(rows, axis=0)[:, needed] >= FAILED).all(axis=1))
        finished = np.ones(self.rows, np.bool_)
        for column in np.flatnonzero(needed).tolist():
            finished &= self.state[:, column] >= FAILED
        return np.flatnonzero(finished)

    def winners(self) -> Ints:
        """The best k rows so far, best first: by score when `done`, otherwise by estimate."""
        if not self.done:
            return best_rows(self.estimates(), self.k)
        if self._final_winners is None:
            finished = self._final_rows()
            self._final_winners = finished[best_rows(self.scores_of(finished), self.k)]
        return self._final_winners

    def _final_rows(self) -> Ints:
        if self._finished_when_done is None:
            self._finished_when_done = self.finished_rows()
        return self._finished_when_done

    def winners_that_reach(self, winners: Ints, scores: Floats | None = None) -> Ints:
        """The winners whose score is at least the minimum. An unfinished one goes by its estimate."""
        if self.problem.min_score == -math.inf:
            return winners
        if scores is not None:
            own = scores[winners]
        elif (self.state[winners][:, self.layout.needed] >= READ).all():
            own = self.scores_of(winners)
        else:
            own = self.estimates()[winners]
        return winners.compress(own >= self.problem.min_score)

    def _prior_value(self, column: int) -> float:
        """A guess for a column of which nothing is read. Fitted searches know better."""
        low, high = self.layout.low[column], self.layout.high[column]
        guess = float(low / 2 + high / 2 if math.isfinite(low) else self.layout.missing[column])
        # Not every model takes NaN, and 1 is safe in a product, a ratio and a logarithm.
        return 1.0 if math.isnan(guess) else guess

    def _typical_value(self, column: int) -> float:
        if column in self._stand_ins:
            return self._stand_ins[column]
        read = self.values[:, column][self.state[:, column] >= READ]
        if len(read) and not self.layout.scorer.linear:
            # A model may take only values that occur, such as the codes of categories.
            return float(np.sort(read)[(len(read) - 1) // 2])
        if not len(read):
            return self.layout.scorer.possible_value(column, self._prior_value(column))
        # A mean can round to just outside the values it comes from, and so outside the bounds.
        return float(np.clip(read.mean(), read.min(), read.max()))

    def _mark(self, column: int, rows: Ints, state: int) -> None:
        for member in self.layout.group_of[column]:
            self.state[:, member][rows] = state

    def _arrived(self, group: tuple[int, ...], rows: Ints) -> None:
        self.pending -= len(rows)
        self._latest_column = group[0]
        self._finished_when_done = self._final_winners = None
        for member in group:
            self._absorb(member, rows)
