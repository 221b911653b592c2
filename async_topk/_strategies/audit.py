"""Chooses what an audit reads, and measures the recall that it shows."""

import numpy as np

from async_topk._search.pricing import spendable
from async_topk._search.replay import recall_of
from async_topk._search.search import FAILED, READ, UNREAD, Search
from async_topk._strategies.exhaustive import ExhaustiveSearch


def audit_search(finished: Search, money: float) -> Search:
    """Reads what a finished search left unread, or else the rows that are cheapest to finish.

    Those came closest to winning. The others are marked as failed, so that they are not asked for.
    """
    layout, state = finished.layout, finished.state
    columns = [group[0] for group in layout.in_full]
    unread = state[:, columns] == UNREAD
    if layout.prices.costs(columns, unread.sum(axis=0)).sum() > spendable(money):
        prices = unread @ layout.prices.amortized(finished.rows)[columns]
        order = np.lexsort((np.random.default_rng().random(finished.rows), prices))
        # A row's share of a request is only a mean, so one request of each kind is kept in hand.
        left_out = order[np.cumsum(prices[order]) > money - layout.prices.per_request[columns].sum()]
        finished.state = state.copy()
        finished.state[left_out] = np.where(state[left_out] == UNREAD, FAILED, state[left_out])
    search = ExhaustiveSearch.continuing(finished)
    finished.state = state
    return search


def audited_recall(own: Search, audit: Search) -> float:
    """The recall of the strategy's own answer among the rows whose scores are known."""
    known = np.ravel((audit.state[:, audit.layout.needed] >= READ).all(axis=1))
    winners = own.winners()
    scores = np.full(audit.rows, -np.inf)
    scores[known] = audit.scores_of(np.flatnonzero(known))
    # A winner that was accepted unfinished, and still is, gets the benefit of the doubt.
    scores[winners[~known[winners]]] = np.inf
    return recall_of(winners, scores, own.k, own.problem.min_score)
