"""With one probe in flight, the searches make the paper's probes in the paper's order."""

import numpy as np
import pytest

from async_topk import PR, UB, Limits, MPro
from async_topk._search.layout import Layout
from async_topk._search.problem import Problem
from async_topk._search.replay import replay
from tests.strategies.driving import drive
from tests.strategies.paper import literal
from tests.strategies.paper.cases import plain_case

IN_ORDER = ["a0", "a1", "a2", "a3"]


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("reorder", [True, False])
def test_probes_are_the_papers(seed, reorder):
    rng = np.random.default_rng(seed)
    attributes, [past, matrix] = plain_case(rng, queries=2, limits=Limits(batch_size=1, concurrency=1))
    layout, k = Layout(attributes), seed % 5 + 1
    rows, weights, bounds = matrix.tolist(), layout.scorer.weights.tolist(), [(-1, 2)] * 4
    chance = literal.chance_model([past.tolist()], weights, 3)
    expectations = {
        MPro(schedule=IN_ORDER): literal.mpro(rows, weights, bounds, k),
        UB(schedule=IN_ORDER, reorder=reorder): literal.ub(rows, weights, bounds, k, reorder),
        PR.fit([past], attributes, k=k, schedule=IN_ORDER, alpha=0.1, reorder=reorder): literal.pr(
            rows, weights, chance, 0.1, k, reorder
        ),
    }
    default_limits = Layout(plain_case(np.random.default_rng(seed))[0])
    for strategy, (winners, probes) in expectations.items():
        search, made, cost = drive(strategy, layout, matrix, k, rng)
        assert (search.winners().tolist(), made) == (winners, probes)
        assert replay(strategy, default_limits, matrix, k, sequential=True).cost == pytest.approx(cost)


def test_mpro_proves_each_winner_when_the_paper_outputs_it():
    attributes, [matrix] = plain_case(np.random.default_rng(1), rows=80)
    layout = Layout(attributes)
    rows, weights, bounds = matrix.tolist(), layout.scorer.weights.tolist(), [(-1, 2)] * 4
    runs = [literal.mpro(rows, weights, bounds, k) for k in range(1, 7)]
    search = MPro(schedule=IN_ORDER)._start(Problem(layout, len(matrix), 6))
    probes = 0
    while not search.done:
        column, asked = search.next_batch(np.ones(4, np.intp))
        before = search.proven().tolist()
        search.tell(column, asked, matrix[asked, column, None])
        probes += 1
        assert before == runs[-1][0][: sum(len(made) < probes for _, made in runs)]
        assert search.proven().tolist() == runs[-1][0][: sum(len(made) <= probes for _, made in runs)]
