"""Spends a budget that cannot cover a strategy's own plan. Needs no history and no bounds.

1. The *screen* reads the free attributes for every row, and the cheap ones that only predict the score.
2. A small *pilot* shows how each of the others varies, and how it goes with the screen.
3. The rest of the money goes out in *instalments*, each to the cells that remove most variance per unit of
   price from the rows likeliest to lie near the k-th score.
"""

import math

import numpy as np

from async_topk._search.guesses import Guesses
from async_topk._search.problem import Problem
from async_topk._search.search import FAILED, READ, UNREAD, Batch, Search, best_rows
from async_topk._types import Floats, Ints

_SCREEN_SHARE = 0.25
# A predictor is worth buying for every row only in front of something this many times as expensive.
_PRICE_RATIO = 4
_PILOT_SHARE = 0.15
_PILOT_ROWS = 24
_MOST_INSTALMENTS = 10
_INSTALMENTS_PER_GROUP = 2
_SURVEY_ROWS = 4096
# A model is asked about this many rows for each group, in each instalment.
_TRIAL_ROWS = 16
_TAIL = 4.0

Queues = dict[int, Ints]


class BudgetSearch(Search):
    """This search is `done` only once every needed cell is read, so it usually runs out of money or time.

    It sizes its steps for the budget, or for the `planned` sum if the time will run out at that.
    """

    def __init__(self, problem: Problem, planned: float = math.inf) -> None:
        super().__init__(problem)
        layout, rows, budget = problem.layout, problem.rows, problem.budget
        # Arrays below have one entry for each group that the score needs.
        self._columns = np.array([group[0] for group in layout.needed_groups()], np.intp)
        self._is_needed = set(self._columns.tolist())
        self._prices = layout.prices.amortized(rows)[self._columns]
        self._unknown = rows * len(self._columns)
        self._money = min(budget, planned, layout.prices.full_cost(rows))
        self._planned = planned
        self._openings = [BudgetSearch._screen, BudgetSearch._pilot]
        self._queues: Queues = {}
        self._stragglers = math.inf
        self._idle_at: tuple[int, int, float] | None = None

    def take_over(self, earlier: Search, known: int) -> None:
        """Goes on with the very cells of `earlier`, which has `known` entries for needed groups."""
        self.values, self.state, self._stand_ins = earlier.values, earlier.state, earlier._stand_ins
        self.budget = earlier.budget
        self._unknown -= known

    @property
    def done(self) -> bool:
        return self._unknown == 0

    @property
    def work_due(self) -> bool:
        if self.pending > self._stragglers or self.done or self._idle_at == self._position:
            return False
        return not (self._queues and self.layout.prices.affordable(self.money)[list(self._queues)].any())

    def work(self) -> None:
        if not self.work_due:
            return
        self._queues = {}
        while self._openings and not self._queues:
            self._queues = self._openings.pop(0)(self)
        self._queues = self._queues or self._instalment()
        # A few slow replies do not hold up the next step.
        self._stragglers = sum(map(len, self._queues.values())) // 8 if self._queues else math.inf
        self._idle_at = None if self._queues else self._position

    @property
    def _position(self) -> tuple[int, int, float]:
        return self._unknown, self.pending, self.budget_left

    def _choose(self, room: Ints) -> Batch | None:
        self.work()
        for column, rows in self._queues.items():
            if count := room[column]:
                self._queues[column] = rows[count:]
                if count >= len(rows):
                    del self._queues[column]
                return Batch(column, rows[:count])
        return None

    def _absorb(self, column: int, rows: Ints) -> None:
        if column in self._is_needed:
            self._unknown -= len(rows)

    def _take_back(self, column: int, rows: Ints) -> None:
        first = self.layout.group_of[column][0]
        self._queues[first] = np.concatenate([rows, self._queues.get(first, rows[:0])])

    def _screen(self) -> Queues:
        """Groups are taken cheapest first, up to the last cheap one that is free or only a predictor."""
        prices, columns = self.layout.prices, np.array([group[0] for group in self.layout.groups])
        money = min(self.money, self._planned)
        if prices.costs(self._columns, self.rows).sum() <= money:
            return self._queued({column: np.arange(self.rows) for column in self._columns.tolist()})
        costs = prices.costs(columns, self.rows)
        only_predicts = ~np.isin(columns, self._columns)
        order = np.lexsort((only_predicts, costs))
        cheap = np.cumsum(costs[order]) <= _SCREEN_SHARE * max(money, 0)
        cheap &= costs[order] * _PRICE_RATIO <= costs[~only_predicts].max()
        count = np.flatnonzero(cheap & (only_predicts | (costs == 0))[order]).max(initial=-1) + 1
        return self._queued({column: np.arange(self.rows) for column in columns[order[:count]].tolist()})

    def _pilot(self) -> Queues:
        """Equal money for each group, on rows spread over the list, or at both ends of the predictors."""
        affordable, each = self.layout.prices.affordable, min(self._money, self.money) / len(self._columns)
        counts = np.minimum(affordable(each * _PILOT_SHARE), min(_PILOT_ROWS, self.rows))
        order = self.guesses().by_predictors() if self.predictors() else None
        queues = {}
        for column in self._columns.tolist():
            if order is not None:
                count = max(counts[column], min((affordable(each)[column] + 1) // 2, 3, self.rows))
                # A few of the worst rows show soonest whether the predictors point the right way.
                worst = min((count + 2) // 4, 3)
                best = self._filled(column, count, self.rows) - worst
                queues[column] = np.concatenate([order[:best], order[self.rows - worst :]])
            elif counts[column] > 2:
                count = self._filled(column, counts[column], self.rows)
                queues[column] = np.arange(count) * self.rows // count
        return self._queued(queues)

    def _queued(self, wanted: Queues) -> Queues:
        unread = {column: rows[self.state[rows, column] == UNREAD] for column, rows in wanted.items()}
        return {column: rows for column, rows in unread.items() if len(rows)}

    def _filled(self, column: int, count: int, most: int) -> int:
        """Tops up the last request while the added ids cost less than sending another would."""
        prices, spare = self.layout.prices, -count % int(self.layout.batch_sizes[column])
        if prices.per_row[column]:
            spare = min(spare, int(prices.rows_worth_a_request(column)))
        return min(count + spare, most)

    def _instalment(self) -> Queues:
        affordable = self.layout.prices.affordable(self.money)
        unread = (self.state[:, self._columns] == UNREAD) & (affordable[self._columns] > 0)
        if not unread.any():
            return {}
        guesses = self.guesses()
        means = self.scores_with(guesses)
        variances = self._variances(guesses, means)
        urgencies = self._urgencies(means, variances)
        yields = np.log(variances) - np.log(np.maximum(self._prices, 1e-300))

        # A survey of the open rows finds the merit at which the instalment is used up.
        open_rows = np.flatnonzero(unread.any(axis=1))
        stride = -(-len(open_rows) // _SURVEY_ROWS)
        rows, places = np.nonzero(unread[open_rows[::stride]])
        merits = urgencies[open_rows[::stride][rows]] + yields[places]
        order = np.argsort(-merits)
        # With few groups there is little to learn from one instalment for the next.
        share = self._money / np.clip(
            _INSTALMENTS_PER_GROUP * np.count_nonzero(self._prices), 1, _MOST_INSTALMENTS
        )
        money = min(share, max(self.budget_left / 2, share / 2))
        last = np.searchsorted(np.cumsum(self._prices[places[order]]) * stride, money)
        cutoff = merits[order[min(int(last), len(order) - 1)]]

        queues = {}
        for place in np.argsort(-yields, kind="stable"):
            column, rows = int(self._columns[place]), np.flatnonzero(unread[:, place])
            if count := int((urgencies[rows] + yields[place] >= cutoff).sum()):
                queues[column] = rows[best_rows(urgencies[rows], self._filled(column, count, len(rows)))]
        return queues

    def _variances(self, guesses: Guesses, means: Floats) -> Floats:
        """What each group leaves unknown of a score, pulled towards a typical amount while little is read."""
        changes = self._changes(guesses, means)
        scatter = np.array([change @ change for change in changes])
        freedom = np.array([max(len(change) - 1, 0) for change in changes]) * guesses.freedom[self._columns]
        varying = (scatter > 0) & (freedom > 0)
        if not varying.any():
            return np.ones(len(scatter))
        typical = np.sqrt(scatter[varying] / freedom[varying]).mean() ** 2
        variances: Floats = (scatter + typical) / (freedom + 1)
        return variances

    def _changes(self, guesses: Guesses, means: Floats) -> list[Floats]:
        """For each group and some rows that have read it, how far that moved their scores from the guess."""
        scorer = self.layout.scorer
        most = _SURVEY_ROWS if scorer.linear else _TRIAL_ROWS
        groups = [list(self.layout.group_of[column]) for column in self._columns]
        samples = [np.flatnonzero(self.state[:, column] >= READ) for column in self._columns]
        samples = [rows[:: -(-len(rows) // most) or 1] for rows in samples]
        rows = np.unique(np.concatenate(samples))
        guessed, places = guesses.of(rows), [rows.searchsorted(sample) for sample in samples]
        filled = np.where(self.state[rows] >= FAILED, self.values[rows], guessed)
        if scorer.linear:
            residuals = filled - guessed
            return [scorer.partial(residuals, group)[at] for group, at in zip(groups, places, strict=True)]
        trials = [filled[at] for at in places]
        for trial, group, at in zip(trials, groups, places, strict=True):
            trial[:, group] = guessed[at[:, None], group]
        changes = means[np.concatenate(samples)] - scorer(np.concatenate(trials))
        return np.split(changes, np.cumsum([*map(len, samples)])[:-1])

    def _urgencies(self, means: Floats, variances: Floats) -> Floats:
        """Each row's log density at the k-th score, with tails heavier than a normal's."""
        doubts = np.full(self.rows, variances.min() * 1e-6)
        for column, variance in zip(self._columns, variances, strict=True):
            doubts += (self.state[:, column] < READ) * variance
        spreads = np.sqrt(doubts)
        # One draw from each row's distribution places the k-th score well enough.
        draws = means + spreads * np.random.default_rng(0).standard_normal(self.rows)
        # Rows above it count as on it, so that spare money gives the winners their true scores.
        gaps = np.maximum(np.partition(draws, -self.k)[-self.k] - means, 0) / spreads
        urgencies: Floats = -np.log(spreads) - (_TAIL + 1) / 2 * np.log1p(gaps**2 / _TAIL)
        # Of rows that look alike, the better goes first, and then the earlier.
        urgencies[np.argsort(-means, kind="stable")] -= np.linspace(0, 1e-6, self.rows)
        return urgencies
