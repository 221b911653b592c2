"""A query fits its round trips into its timeout."""

import asyncio
from statistics import fmean

import numpy as np
import pytest

from async_topk import Client, Exhaustive, Limits, SelfTuning, load_strategy, read_history
from tests.scheduler.services import COSTS, FULL_COST, ROWS, K, Services, ask, fitted, recall
from tests.scheduler.world import now
from tests.storage import fixtures

pytestmark = pytest.mark.looptime


async def run(services, strategy, timeout, queries=30, limits=None, **options):
    async with Client(services.attributes(limits=limits)) as client:
        results = [
            await ask(client, n, strategy=strategy, timeout=timeout, **options) for n in range(queries)
        ]
    assert client.bill.cost == pytest.approx(services.bill)
    return results


def completed(results):
    return fmean(result.stop_reason == "complete" for result in results)


def mean_recall(results, first=0):
    return fmean(recall(results[number], number) for number in range(first, len(results)))


def mean_cost(results):
    return fmean(result.cost_fraction for result in results)


@pytest.mark.parametrize("kind", ["adaptive", "cascade"])
async def test_a_shorter_deadline_costs_more_and_keeps_the_recall(kind):
    free = await run(Services(), fitted(kind), None)
    costs = []
    for rounds in (1, 2, 3, 12):
        results = await run(Services(), fitted(kind), 0.05 * rounds + 0.02)
        assert completed(results) == 1
        assert mean_recall(results) >= mean_recall(free)
        assert all(result.calibrated for result in results[10:] if kind == "adaptive")
        costs.append(mean_cost(results[15:]))
    assert costs[0] == 1
    assert costs[1] < 0.5
    assert costs == sorted(costs, reverse=True)
    assert costs[-1] == pytest.approx(mean_cost(free[15:]))


async def test_a_strategy_saved_in_the_first_format_meets_the_deadline():
    matrix, strategy = fixtures.queries(1, 1)[0], load_strategy(fixtures.FOLDER / "adaptive.json")

    def served(column, attribute):
        async def read(ids, context):
            await asyncio.sleep(0.05)
            return matrix[ids, column]

        return type(attribute)(
            attribute.name, attribute.weight, attribute.cost, read, bounds=attribute.bounds
        )

    async with Client([served(*each) for each in enumerate(fixtures.ATTRIBUTES)]) as client:
        results = [await client.top_k(range(60), 3, strategy=strategy, timeout=0.12) for _ in range(12)]
        started = now()
        await client.top_k(range(60), 3, strategy=strategy)
        assert now() - started > 0.12
    assert completed(results) == 1
    assert results[-1].cost_fraction < 0.8


def lognormal(column, ids, query):
    return 0.05 * np.random.default_rng([query, column]).lognormal(0, 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("latency", "timeout", "most_cost"),
    [
        (lognormal, 0.12, 1),
        (lognormal, 0.5, 0.5),
        (lambda column, ids, query: 0.5 if column == 0 else 0.05, 0.52, 1),
        (lambda column, ids, query: 0.5 if column == 0 else 0.05, 0.7, 0.5),
        (lambda column, ids, query: 0.5 if column == 4 else 0.05, 0.7, 0.5),
    ],
)
async def test_it_finishes_about_as_often_as_a_gather(latency, timeout, most_cost):
    gather = await run(Services(latency), Exhaustive(), timeout, queries=60)
    ours = await run(Services(latency), fitted("adaptive"), timeout, queries=60)
    assert completed(ours) >= 0.95 * completed(gather)
    assert mean_cost(ours[20:]) <= most_cost


async def test_it_follows_sources_that_slow_down_and_recover():
    services = Services(lambda column, ids, query: 0.15 if 20 <= query < 40 else 0.05)
    results = await run(services, fitted("adaptive"), 0.2, queries=70)
    assert completed(results[23:]) == 1
    assert mean_cost(results[23:40]) == 1
    assert mean_cost(results[55:]) < 0.4


async def test_it_allows_for_the_queue_at_a_busy_source():
    services = Services()
    async with Client(services.attributes(limits=Limits(concurrency=10))) as client:
        for number in range(10):
            await ask(client, number, strategy=Exhaustive())

        async def keep_asking(first):
            return [
                await ask(client, n, strategy=fitted("adaptive"), timeout=0.33)
                for n in range(first, first + 8)
            ]

        results = await asyncio.gather(*(keep_asking(10 * caller) for caller in range(10)))
    assert completed([result for own in results for result in own]) >= 0.9


@pytest.mark.parametrize("kind", ["adaptive", "exhaustive"])
async def test_where_the_requests_are_too_many_the_best_values_come_first(kind):
    strategy = Exhaustive() if kind == "exhaustive" else fitted(kind)
    services = Services(lambda column, ids, query: 0.002 + 0.0001 * COSTS[column] * len(ids))
    attributes = services.attributes(limits=Limits(batch_size=20, concurrency=1))[::-1]
    async with Client(attributes if kind == "exhaustive" else attributes[::-1]) as client:
        await ask(client, 99, strategy=Exhaustive())
        await ask(client, 98, strategy=fitted("adaptive") if kind == "adaptive" else None, budget=500)
        results = [await ask(client, number, strategy=strategy, timeout=0.1) for number in range(10)]
    # A twelfth of the whole time would give a random sample a recall of as much.
    assert mean_recall(results) >= 0.7
    for result in results:
        assert result.stop_reason in ("complete", "timeout")
        assert result.warnings or not any(item.estimated for item in result.items)


@pytest.mark.parametrize("slow", [0, 4])
async def test_a_source_that_cannot_answer_in_time_is_only_probed_until_it_recovers(slow):
    services = Services(lambda column, ids, query: 5 if column == slow and 10 <= query < 30 else 0.05)
    async with Client(services.attributes()) as client:
        results = [await ask(client, n, strategy=fitted("adaptive"), timeout=0.3) for n in range(50)]
    for result in results[15:30]:
        assert result.bill.attributes[f"a{slow}"].cells <= 2 * K
        assert "scores are guesses" in result.warnings[0]
        assert all(len(item.values) == len(COSTS) - 1 for item in result.items)
    assert completed(results[35:]) == 1


async def test_a_budget_and_a_deadline_both_hold():
    results = await run(Services(), fitted("adaptive"), 0.12, budget=0.1 * FULL_COST)
    assert max(result.cost for result in results) <= 0.1 * FULL_COST
    assert {result.stop_reason for result in results} <= {"budget", "complete"}
    assert mean_recall(results, first=15) > 0.7


async def test_an_audit_under_a_deadline_reads_at_once_and_measures_the_plan(tmp_path):
    own = await run(Services(), fitted("adaptive", recall=0.7), None, queries=20)
    async with Client(Services().attributes(), audit=1, record=tmp_path / "history.jsonl") as client:
        await ask(client, 99, strategy=Exhaustive())
        for number in range(20):
            started = now()
            result = await ask(client, number, strategy=fitted("adaptive", recall=0.7), timeout=0.2)
            assert now() - started < 0.06
            assert result.exact
            assert result.audited_recall == recall(own[number], number)
    assert mean_recall(own) < 1
    assert len(read_history(tmp_path / "history.jsonl", Services().attributes())) == 21


async def test_an_audit_that_stalls_on_a_loser_leaves_the_plans_answer():
    (own,) = await run(Services(), fitted("adaptive"), None, queries=1)
    unread = next(id for id in range(ROWS) if "a4" in own.explain(id).unread)
    services = Services(lambda column, ids, query: 9 if (column, query) == (4, 0) and unread in ids else 0.05)
    attributes = services.attributes()
    attributes[4] = type(attributes[4])(
        **vars(attributes[4]) | {"limits": Limits(batch_size=1, concurrency=ROWS)}
    )
    async with Client(attributes, audit=1) as client:
        await ask(client, 1, strategy=Exhaustive())
        result = await ask(client, 0, strategy=fitted("adaptive"), timeout=0.3)
    assert (result.stop_reason, result.ids) == ("complete", own.ids)
    assert "the audit could not finish" in result.warnings[0]


async def test_self_tuning_from_nothing_finishes_and_saves():
    services, strategy, results = Services(), SelfTuning(None, K), []
    async with Client(services.attributes()) as client:
        for number in range(60):
            results.append(await ask(client, number, strategy=strategy, timeout=0.2))
            strategy.wait()
    assert completed(results) == 1
    assert mean_recall(results) >= 0.95
    assert mean_cost(results[20:]) < 0.5
    assert strategy.status().cost == pytest.approx(services.bill)
