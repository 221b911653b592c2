"""With room for many probes, the searches fill it, waste little and wait for no single request."""

from dataclasses import replace

import numpy as np
import pytest

from async_topk import PR, UB, Attribute, Limits, MPro
from async_topk._search.layout import Layout
from async_topk._search.problem import Problem
from async_topk._search.replay import replay
from async_topk._search.search import READ
from benchmarks.paper_sequential import sequential
from benchmarks.workloads import random_workload
from tests.strategies.driving import brute_force
from tests.strategies.paper.cases import plain_case


def requests_of(search, slots):
    layout, sent = search.layout, []
    while batch := search.next_batch(slots * layout.batch_sizes):
        size = layout.batch_sizes[batch.column]
        for start in range(0, len(batch.rows), size):
            sent.append((batch.column, batch.rows[start : start + size]))
            slots[batch.column] -= 1
    return sent


def run_with_a_stall(search, matrix, stalled):
    """Answers in the order asked, all but the request numbered `stalled`. Returns that one."""
    slots = search.layout.concurrency.copy()
    sent = requests_of(search, slots)
    for number, (column, rows) in enumerate(sent):
        if number != stalled:
            search.tell(column, rows, matrix[rows, column, None])
            slots[column] += 1
            sent += requests_of(search, slots)
    return sent[stalled] if stalled < len(sent) else None


@pytest.mark.parametrize("rows", [120, 350])
@pytest.mark.parametrize("stalled", range(9))
def test_a_stalled_request_holds_up_only_its_own_rows(rows, stalled):
    attributes, [past, matrix] = plain_case(np.random.default_rng(rows), rows=rows, queries=2)
    layout = Layout(attributes)
    for strategy in (MPro(), UB(), PR.fit([past], attributes, k=5, alpha=1e-9)):
        search = strategy._start(Problem(layout, rows, 5))
        column, held = run_with_a_stall(search, matrix, stalled)
        others = [row for row in brute_force(layout, matrix, rows) if row not in held]
        assert (search.state[others[:5]] == READ).all()
        assert search.open_rows() == search.still_wanted(column, held).sum()
        assert search.done == (search.open_rows() == 0)


def test_rows_pruned_while_they_wait_are_no_longer_wanted():
    layout = Layout([Attribute("a", 1, bounds=(0, 9)), Attribute("b", 1, 0, bounds=(0, 1))])
    matrix = np.array([[9, 1], [8.5, 1], [3, 1], [9, 0.0]])
    search = MPro(schedule=["a", "b"])._start(Problem(layout, 4, 2))
    slots = layout.concurrency.copy()
    [(_, rows)] = requests_of(search, slots)
    search.tell(0, rows, matrix[rows, :1])
    [(_, rows)] = requests_of(search, slots)
    assert search.still_wanted(1, rows).all()
    search.tell(1, np.array([0, 1]), matrix[:2, 1:])
    assert search.still_wanted(1, np.array([2, 3])).tolist() == [False, True]
    assert search.proven().tolist() == [0]


@pytest.mark.parametrize("kind", [UB, MPro, PR])
@pytest.mark.parametrize("rows", [120, 1000])
def test_little_is_wasted_in_few_round_trips(kind, rows):
    extra_costs, lost_recalls, rounds, requests = [], [], [], []
    for seed in range(6):
        _, attributes, train, [matrix], *_ = random_workload(seed, rows=rows, width=6, train=3)
        strategy, layout = kind.fit(train, attributes), Layout(attributes)
        alone, together = sequential(strategy, layout, matrix, 10), replay(strategy, layout, matrix, 10)
        extra_costs.append(together.cost_fraction - alone.cost)
        lost_recalls.append(alone.accuracy - together.recall)
        rounds.append(together.rounds)
        requests.append(together.requests)
    assert np.mean(extra_costs) <= 0.05
    assert np.mean(lost_recalls) <= 0.02
    # A sequential run takes hundreds of each.
    assert np.mean(rounds) <= 6 * (5 if kind is PR else 2)
    assert np.mean(requests) <= 6 * (5 + rows / 100)


def test_requests_that_cost_the_same_however_full_are_filled():
    attributes, [matrix] = plain_case(np.random.default_rng(0), rows=90, width=6)
    layout = Layout([replace(attribute, cost=0, request_cost=1) for attribute in attributes])
    outcome = replay(MPro(), layout, matrix, 5)
    assert (outcome.requests, outcome.recall) == (6, 1)


def test_a_price_per_request_brings_fewer_requests():
    attributes, [matrix] = plain_case(
        np.random.default_rng(0), rows=400, width=6, limits=Limits(batch_size=50)
    )
    priced = Layout([replace(attribute, request_cost=100) for attribute in attributes])
    outcome = replay(MPro(), priced, matrix, 5)
    assert outcome.requests < replay(MPro(), Layout(attributes), matrix, 5).requests
    assert outcome.cost_fraction < 1


def test_a_priced_request_does_not_leave_a_few_rows_for_another():
    layout = Layout([Attribute(f"a{j}", 1, 1, request_cost=50, bounds=(-6, 6)) for j in range(5)])
    matrix = np.random.default_rng(0).normal(size=(100, 5))
    assert replay(MPro(), layout, matrix, 10).cost <= layout.prices.full_cost(100)
