"""One query: reads the first stage for every row, and then buys scores in rounds, learning from each.

A round is planned only when all the replies to the last are in. So a query's course depends on its values
alone, and is the one that was calibrated.
"""

import math
from collections.abc import Sequence

import numpy as np

from async_topk._search.pricing import spendable
from async_topk._search.problem import Problem
from async_topk._search.search import FAILED, NO_ROWS, READ, Batch, Search
from async_topk._strategies.adaptive.passages.belief import Belief
from async_topk._strategies.adaptive.passages.buying import Offer, Tariff
from async_topk._strategies.adaptive.passages.model import Prior
from async_topk._strategies.adaptive.passages.plan import PassagePlan, buying_rounds, stages
from async_topk._strategies.adaptive.search import AdaptiveSearch
from async_topk._types import Floats, Ints

# Estimates beyond the scores of history are cut off, and this share of that range keeps them in order.
_NUDGE = 1e-9


def obstacle(plan: PassagePlan, problem: Problem) -> str | None:
    """Why a query's passages cannot guide its search, if they cannot."""
    passages, layout = problem.passages, problem.layout
    if passages is None:
        return "the query has no texts"
    if not passages.has_question:
        return 'the query has no question in context["query"]'
    if not passages.has_hits:
        return "no passage has a word of the question"
    if buying_rounds(plan.rounds, plan.first, layout) < 1:
        return "reading the predictors takes the only round trip"
    early, _ = stages(plan.first, layout)
    if layout.prices.costs(early, problem.rows).sum() > spendable(problem.budget) / 2:
        return "the predictors alone would take most of the budget"
    return None


class SearchWithoutPassages(AdaptiveSearch):
    """This search serves a query that meets an `obstacle`, and names it."""

    reason = ""

    def caveats(self) -> list[str]:
        return [
            *super().caveats(),
            f"{self.reason}, so a plan that reads no passages served it, at more cost",
        ]


class PassageSearch(Search):
    """This search buys the rows whose chance of winning is worth their price. It meets no `obstacle`."""

    def __init__(self, problem: Problem, plan: PassagePlan) -> None:
        super().__init__(problem)
        self._plan = plan
        early, self._late = stages(plan.first, self.layout)
        self._tariff = Tariff(self.layout.prices, self._late, self.rows, problem.row_prices)
        self._rounds = buying_rounds(plan.rounds, plan.first, self.layout)
        self._given_up = 0
        # A list that is longer than any in history leaves more rows unread, so each may risk less.
        self._caution = min(plan.coverage.most_rows / self.rows, 1.0)
        self._for_sale = np.ones(self.rows, np.bool_)
        self._belief: Belief | None = None
        self._bought = NO_ROWS
        self._ended = self._cut_short = False
        # The rows of this round that are still to be asked for, and how many of its cells have not come.
        self._queues: dict[int, Ints] = {}
        self._lacking = 0
        self._ask(early, np.arange(self.rows))

    @property
    def done(self) -> bool:
        # With a budget, a round must wait for `next_batch`, the only time when `budget_left` is current.
        if self.budget == math.inf:
            self.work()
        return self._ended and not self._cut_short

    @property
    def work_due(self) -> bool:
        return not self._lacking and not self._ended

    def work(self) -> None:
        if not self.work_due:
            return
        self._belief = self._updated_belief()
        self._bought = self._next_purchase(self._belief) if self._rounds else NO_ROWS
        self._for_sale[self._bought] = False
        self._ask(self._late, self._bought)
        self._ended = not len(self._bought)

    def estimates(self) -> Floats:
        normal, means = self._plan.model.scale.normal, self._updated_belief().means
        nudges = _NUDGE * (np.ptp(normal.values) or 1) * (np.tanh(means / 4) - 1)
        estimates: Floats = normal.back(means) + nudges
        finished = self.finished_rows()
        estimates[finished] = self.scores_of(finished)
        return estimates

    def _next_purchase(self, belief: Belief) -> Ints:
        offer = Offer(belief.stakes(self.k, self.problem.min_score), self._for_sale, self._tariff, self.k)
        affordable = offer.affordable(self.money)
        rounds = self._rounds_in_time(offer)
        wanted = self._wanted(offer, rounds)
        rows = offer.purchase(min(wanted, affordable), rounds)[:affordable]
        self._given_up += self._rounds - rounds
        self._rounds = rounds - 1
        self._cut_short = len(rows) < wanted
        return rows

    def _wanted(self, offer: Offer, rounds: int) -> int:
        """How many rows are worth their price, if only so many of the rounds that are left are taken."""
        rounds_in_all = self._plan.rounds - self._given_up - (self._rounds - rounds)
        return offer.wanted(self._caution * self._plan.least_chance(rounds_in_all, self.problem.min_score))

    def _rounds_in_time(self, offer: Offer) -> int:
        """The most rounds that fit before the deadline, or else the number that is quickest.

        Fewer rounds buy more rows, so they are quicker only where a round trip takes time whatever its size.
        """
        deadline = self.problem.deadline
        if deadline is None:
            return self._rounds
        seconds = {}
        for rounds in range(self._rounds, 0, -1):
            rows = math.ceil(self._wanted(offer, rounds) / rounds)
            if not rows or self.rounds_left(self._late, rows) >= rounds:
                return rounds
            seconds[rounds] = rounds * deadline.seconds_for(self._late, rows)
        return min(seconds, key=seconds.__getitem__)

    def _updated_belief(self) -> Belief:
        """The belief, given the rows of the latest round that have come. A failed row teaches nothing."""
        belief = self._belief or Belief.of(self._prior())
        rows = self._bought[(self.state[self._bought][:, self.layout.needed] >= READ).all(axis=1)]
        return belief.given(rows, self.scores_of(rows)) if len(rows) else belief

    def _prior(self) -> Prior:
        assert self.problem.passages is not None
        values = self.values.copy()
        for column in self._plan.first.columns:
            values[self.state[:, column] < FAILED, column] = self._typical_value(column)
        inputs = self._plan.first.inputs(
            self.problem.passages, values, self.layout.scorer, np.arange(self.rows)
        )
        return Prior(self._plan.model, inputs)

    def _ask(self, columns: Sequence[int], rows: Ints) -> None:
        self._queues = dict.fromkeys(columns, rows)
        self._lacking = len(rows) * sum(len(self.layout.group_of[column]) for column in columns)

    def _choose(self, room: Ints) -> Batch | None:
        self.work()
        for column, rows in self._queues.items():
            if len(rows) and room[column]:
                self._queues[column] = rows[room[column] :]
                return Batch(column, rows[: room[column]])
        return None

    def _absorb(self, column: int, rows: Ints) -> None:
        self._lacking -= len(rows)

    def _take_back(self, column: int, rows: Ints) -> None:
        first = self.layout.group_of[column][0]
        self._queues[first] = np.concatenate([rows, self._queues[first]])
