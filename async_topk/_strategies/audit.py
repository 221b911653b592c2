"""Chooses what an audit reads, and measures the recall that it shows."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from async_topk._search.deadline import Quantile
from async_topk._search.pricing import spendable
from async_topk._search.problem import Problem
from async_topk._search.replay import recall_of
from async_topk._search.search import FAILED, PENDING, READ, UNREAD, Search
from async_topk._search.strategy import Strategy
from async_topk._strategies.exhaustive import ExhaustiveSearch

# Plans take up to about ten round trips. With time for more, a failure in the audit cannot spoil the answer.
_AMPLE_ROUNDS = 16


def audit_search(finished: Search, money: float, *, replies_are_lost: bool = False) -> Search:
    """Reads what a search left unread, or else the rows that are cheapest to finish.

    Those came closest to winning. The others are marked as failed, so that they are not asked for.
    `replies_are_lost` says that the search's query has stopped, so that its pending cells will never come.
    """
    layout, state = finished.layout, finished.state.copy()
    if replies_are_lost:
        state[state == PENDING] = UNREAD
    columns = [group[0] for group in layout.in_full]
    unread = state[:, columns] == UNREAD
    if layout.prices.costs(columns, unread.sum(axis=0)).sum() > spendable(money):
        prices = unread @ layout.prices.amortized(finished.rows)[columns]
        order = np.lexsort((np.random.default_rng().random(finished.rows), prices))
        # A row's share of a request is only a mean, so one request of each kind is kept in hand.
        left_out = order[np.cumsum(prices[order]) > money - layout.prices.per_request[columns].sum()]
        state[left_out] = np.where(state[left_out] == UNREAD, FAILED, state[left_out])
    return ExhaustiveSearch.continuing(finished, state)


def audits_at_once(problem: Problem) -> bool:
    """Whether an audit should read everything in one round trip, in place of following the strategy."""
    deadline, columns = problem.deadline, [group[0] for group in problem.layout.in_full]
    if deadline is None or problem.layout.prices.costs(columns, problem.rows).sum() > spendable(
        problem.budget
    ):
        return False
    return deadline.is_measured and 1 <= deadline.rounds_left(columns, problem.rows) < _AMPLE_ROUNDS


def audit_fits(finished: Search) -> bool:
    """Whether the rest can be expected before the deadline. An audit that is cut off is paid for in vain."""
    deadline, columns = finished.problem.deadline, [group[0] for group in finished.layout.in_full]
    if deadline is None:
        return True
    unread = np.count_nonzero(finished.state[:, columns] == UNREAD, axis=0)
    return deadline.fits(np.compress(unread, columns).tolist(), int(unread.max()), Quantile.MEDIAN)


def replayed(strategy: Strategy, read: Search) -> Search:
    """The search that the strategy would have made, as far as the cells of `read` let it go."""
    search, layout = strategy._start(replace(read.problem, budget=math.inf, deadline=None)), read.layout
    values = np.where(read.state == READ, read.values, np.nan)
    room = layout.batch_sizes * layout.concurrency
    while not search.done:
        # All that can be asked for goes out before any reply, as it does in a client.
        if not (batches := list(iter(partial(search.next_batch, room), None))):
            break
        for column, rows in batches:
            if (read.state[rows, column] < FAILED).any():
                return search
            failed = read.state[rows, column] == FAILED
            if not failed.all():
                search.tell(column, rows[~failed], values[rows[~failed, None], layout.group_of[column]])
            if failed.any():
                search.fail(column, rows[failed])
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
