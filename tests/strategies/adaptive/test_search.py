import asyncio

import numpy as np
import pytest

from async_topk import Adaptive, Attribute, Client, Field, Limits, RetryPolicy
from async_topk._search.layout import Layout
from async_topk._search.replay import replay
from async_topk._search.search import READ
from async_topk._strategies.adaptive import search as search_module
from async_topk._strategies.adaptive.calibration import try_plan
from tests.scheduler.world import World
from tests.strategies.adaptive.worlds import COSTS, WEIGHTS, attributes, fitted, mean_outcome, queries, scored
from tests.strategies.driving import brute_force, drive

ROOMY = Layout(attributes())


async def never_called(ids, context):
    raise AssertionError


def grouped(members, **options):
    return [
        Attribute(f"a{j}", w, c, Field(never_called, f"a{j}") if j in members else None, **options)
        for j, (w, c) in enumerate(zip(WEIGHTS, COSTS, strict=True))
    ]


def finished_when_undisturbed(strategy, matrix, k):
    search, _, _ = drive(
        strategy,
        Layout(attributes(limits=Limits(batch_size=10**6, concurrency=1))),
        matrix,
        k,
        np.random.default_rng(0),
    )
    return set(search.finished_rows().tolist())


@pytest.mark.slow
def test_calibration_measures_what_the_search_does():
    matrices = queries(4, 1)
    strategy = fitted()
    trials = try_plan(strategy._plan, scored(matrices, ROOMY), 5)
    for setting in strategy._sweep():
        outcomes = [replay(setting, ROOMY, matrix, 5) for matrix in matrices]
        knob = setting._calibration.knob
        assert [outcome.recall for outcome in outcomes] == trials.recalls[:, knob].tolist()
        assert [outcome.cost_fraction for outcome in outcomes] == pytest.approx(trials.costs[:, knob])


@pytest.mark.parametrize("seed", range(40))
def test_any_limits_prices_and_reply_order_finish_every_row_that_calibration_counted_on(seed):
    rng = np.random.default_rng(seed)
    (matrix,) = queries(1, seed, rows=int(rng.choice([1, 4, 30, 120])))
    k = int(rng.choice([1, 5, 5, 12]))
    limits = Limits(batch_size=int(rng.choice([1, 3, 16, 50])), concurrency=int(rng.choice([1, 2, 9])))
    members = rng.choice(5, rng.choice([0, 2, 4]), replace=False).tolist()
    layout = Layout(grouped(members, limits=limits, request_cost=float(rng.choice([0, 0, 0.5, 1e5]))))

    search, _, _ = drive(fitted(), layout, matrix, k, rng, withdraw=0.2)

    assert search.done
    assert search.open_rows() == 0
    assert finished_when_undisturbed(fitted(), matrix, k) <= set(search.finished_rows().tolist())
    assert len(search.winners()) == min(k, len(matrix))
    assert (search.state[search.winners()] == READ).all()


def test_running_ahead_wastes_little():
    layout = Layout([Attribute(a.name, a.weight, a.cost, limits=Limits(batch_size=8)) for a in attributes()])
    matrices, rng = queries(30, 2), np.random.default_rng(0)
    disturbed = sum(drive(fitted(), layout, matrix, 5, rng)[2] for matrix in matrices)
    assert disturbed <= 1.06 * sum(replay(fitted(), ROOMY, matrix, 5).cost for matrix in matrices)


@pytest.mark.parametrize("share", [0.2, 1.0])
def test_failed_cells_do_not_stop_the_search(share):
    layout = Layout(attributes(limits=Limits(batch_size=7, concurrency=3)))
    search, _, _ = drive(fitted(), layout, queries(1, 3)[0], 5, np.random.default_rng(0), fail=share)
    assert search.done
    assert len(search.winners()) == 5
    assert np.isfinite(search.estimates()).all()


@pytest.mark.looptime
@pytest.mark.parametrize("stalled", [{0}, {0, 50}])
async def test_other_rows_finish_while_a_request_stalls(stalled):
    (matrix,) = queries(1, 4)
    loop, first = asyncio.get_running_loop(), fitted().schedule[0]
    early = {attribute.name: set() for attribute in attributes()}

    def source(column):
        async def read(ids, context):
            await asyncio.sleep(1000 if f"a{column}" == first and stalled & set(ids) else 1)
            if loop.time() < 1000:
                early[f"a{column}"].update(ids)
            return matrix[ids, column].tolist()

        return read

    live = [
        Attribute(
            a.name, a.weight, a.cost, source(j), limits=Limits(batch_size=10), retry=RetryPolicy(timeout=5000)
        )
        for j, a in enumerate(attributes())
    ]
    async with Client(live) as client:
        result = await client.top_k(range(120), k=5, strategy=fitted())
    assert len(set.intersection(*early.values()) & set(result.ids)) >= 2


@pytest.mark.looptime
async def test_other_rows_go_on_while_the_request_for_the_best_rows_stalls():
    world = World(1000)
    world.weights, world.costs = [1, -0.7, 0.5], [1, 3, 9]
    world.behave = lambda call: asyncio.sleep(20 if [call] == world.calls_to(1)[:1] else 0)
    live = world.attributes(limits=Limits(batch_size=50))
    strategy = Adaptive.fit([World(1000, seed=seed).matrix for seed in range(1, 9)], live)
    async with Client(live) as client:
        await client.top_k(world.ids, strategy=strategy)
    assert world.calls_to(2)[0].at < 1


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_query_is_not_given_up_when_its_first_attribute_tells_nothing(noise):
    matrices = np.array(queries(10, 13))
    matrices[..., ROOMY.names.index(fitted().schedule[0])] *= noise
    assert mean_outcome(fitted(), attributes(), matrices)[1] > 0.8


def test_k_or_fewer_rows_are_read_in_one_round():
    (matrix,) = queries(1, 5, rows=4)
    outcome = replay(fitted(), ROOMY, matrix, 5)
    assert (outcome.winners.tolist(), outcome.rounds) == (brute_force(ROOMY, matrix, 5), 1)


@pytest.mark.parametrize(("k", "rows"), [(1, 120), (20, 120), (5, 15), (5, 3000)])
def test_other_sizes_work_and_are_flagged(k, rows):
    cost, recall = mean_outcome(fitted(), attributes(), queries(40, 6, rows), k)
    assert recall > 0.8
    assert cost < 0.15 + 2 * k / rows
    (caveat,) = fitted()._caveats(ROOMY, rows, k)
    assert (f"not k={k}" if k != 5 else f"not {rows}") in caveat
    assert not fitted()._caveats(ROOMY, 150, 5)


def test_a_large_wave_predicted_in_parts_makes_the_same_cuts(monkeypatch):
    (matrix,) = queries(1, 7, rows=2000)
    whole = finished_when_undisturbed(fitted(), matrix, 5)
    monkeypatch.setattr(search_module, "ROWS_AT_ONCE", 64)
    layout = Layout(attributes(limits=Limits(batch_size=50, concurrency=1)))
    search, _, _ = drive(fitted(), layout, matrix, 5, np.random.default_rng(0))
    assert set(search.finished_rows().tolist()) == whole


@pytest.mark.slow
@pytest.mark.parametrize("max_rounds", [1, 2, 3])
def test_max_rounds_bounds_round_trips_and_keeps_the_recall(max_rounds):
    strategy = fitted(max_rounds=max_rounds)
    for budget in (np.inf, 700):
        outcomes = [replay(strategy, ROOMY, matrix, 5, budget=budget) for matrix in queries(10, 8)]
        assert max(outcome.rounds for outcome in outcomes) <= max_rounds
    cost, recall = mean_outcome(strategy, attributes(), queries(100, 8))
    assert recall >= 0.88
    assert cost == 1 if max_rounds == 1 else cost < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("fitted_batch", [20, 100])
def test_requests_are_full_where_one_id_costs_the_same_as_many(fitted_batch):
    def priced(batch_size):
        return attributes(costs=[0] * 5, request_cost=1, limits=Limits(batch_size=batch_size))

    strategy = Adaptive.fit(queries(30, 0, rows=300), priced(fitted_batch), k=5, recall=0.9)
    layout = Layout(priced(30 if fitted_batch == 100 else 20))
    for matrix in queries(5, 9, rows=300):
        _, probes, cost = drive(strategy, layout, matrix, 5, np.random.default_rng(0))
        assert len(probes) == cost * layout.batch_sizes[0]
        assert cost < layout.prices.full_cost(300)


def test_one_attribute_priced_by_the_request_is_filled():
    given = attributes()
    given[3] = Attribute("a3", 1.0, 0, request_cost=40, limits=Limits(batch_size=40))
    strategy = Adaptive.fit(queries(30, 0), given, k=5, recall=0.9)
    for matrix in queries(10, 10):
        _, probes, _ = drive(strategy, Layout(given), matrix, 5, np.random.default_rng(0))
        assert sum(column == 3 for _, column in probes) % 40 == 0


def test_a_group_is_planned_as_one_request():
    given = grouped({0, 4})
    strategy = Adaptive.fit(queries(60, 0), given, k=5, recall=0.9)
    place = strategy.schedule.index("a0")
    assert place > 0
    assert strategy.schedule[place + 1] == "a4"
    cost, recall = mean_outcome(strategy, given, queries(100, 11))
    assert cost == pytest.approx(strategy.expected_cost, rel=0.15)
    assert recall >= 0.88


def test_estimates_are_true_for_finished_rows_and_allow_for_the_query_offset():
    (matrix,) = queries(1, 12)
    matrix[:, 3] += 50
    search, _, _ = drive(fitted(), ROOMY, matrix, 5, np.random.default_rng(0))
    scores, estimates, finished = ROOMY.scores(matrix), search.estimates(), search.finished_rows()
    assert (estimates[finished] == scores[finished]).all()
    assert np.abs(estimates - scores).mean() < scores.std()
