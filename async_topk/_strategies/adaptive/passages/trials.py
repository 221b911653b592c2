"""Replays past queries with the search's own decisions, by models that have not seen them."""

import math
from typing import NamedTuple

import numpy as np

from async_topk._search.replay import recall_of
from async_topk._search.search import NO_ROWS, best_rows
from async_topk._strategies.adaptive.passages.belief import Belief
from async_topk._strategies.adaptive.passages.buying import Offer, Tariff
from async_topk._strategies.adaptive.passages.inputs import FirstStage, Inputs
from async_topk._strategies.adaptive.passages.model import Model, Prior
from async_topk._strategies.adaptive.passages.plan import buying_rounds, stages
from async_topk._strategies.adaptive.training_set import ScoredQuery


class Terms(NamedTuple):
    """The terms of a replay are the most round trips, and the score that a winner must reach."""

    rounds: int
    min_score: float = -math.inf


class Ending(NamedTuple):
    """An ending is how one replay went. `forecast` is the recall that the model expects to have lost."""

    recall: float
    cost: float
    rounds: float
    forecast: float


class Replay:
    """A replay makes the search's purchases for one past query. Runs that begin alike share their work."""

    def __init__(self, first: FirstStage, model: Model, inputs: Inputs, query: ScoredQuery, k: int) -> None:
        layout, rows = query.layout, len(query.scores)
        early, late = stages(first, layout)
        self._first, self._query, self._k = first, query, k
        self._tariff = Tariff(layout.prices, late, rows, query.row_prices)
        self._first_cost = float(layout.prices.costs(early, rows).sum())
        self._full_cost = layout.prices.full_cost(rows) or 1.0
        self._unread = Belief.of(Prior(model, inputs))
        # The key is the minimum score, followed by the size of each round so far.
        self._states: dict[tuple[float, ...], tuple[Belief, Offer]] = {}

    def run(self, least_chance: float, terms: Terms) -> Ending:
        scores, rounds_left = self._query.scores, buying_rounds(terms.rounds, self._first, self._query.layout)
        if not least_chance:
            everything = self._first_cost + self._tariff.cost(np.arange(len(scores)))
            return Ending(1.0, everything / self._full_cost, terms.rounds - rounds_left + 1, 0.0)
        path: tuple[float, ...] = (terms.min_score,)
        belief, rows, bought = self._unread, NO_ROWS, NO_ROWS
        cost, missed = self._first_cost, 0.0
        while rounds_left:
            if path not in self._states:
                belief = belief.given(rows, scores[rows])
                stakes = belief.stakes(self._k, terms.min_score)
                self._states[path] = belief, Offer(stakes, np.isnan(belief.scores), self._tariff, self._k)
            belief, offer = self._states[path]
            rows = offer.purchase(offer.wanted(least_chance), rounds_left)
            missed = float(offer.gains[-1] - offer.gains[len(rows)])
            if not len(rows):
                break
            bought, cost = np.concatenate([bought, rows]), cost + self._tariff.cost(rows)
            path, rounds_left = (*path, len(rows)), rounds_left - 1
        recall = recall_of(bought[best_rows(scores[bought], self._k)], scores, self._k, terms.min_score)
        return Ending(recall, cost / self._full_cost, terms.rounds - rounds_left, missed / self._k)
