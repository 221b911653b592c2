"""SelfTuning when the traffic changes, queries are cut short, or an operator steps in."""

import asyncio
from dataclasses import replace

import numpy as np
import pytest

from async_topk import Attribute, BadIdError, Client, Limits, SelfTuning
from async_topk._tuning import changes
from async_topk._tuning.archive import Archive
from async_topk._tuning.review import Review
from benchmarks import bad_days
from tests.tuning.world import ask, attributes, bill, matrix, read_in_full, run, said, useless


@pytest.mark.slow
@pytest.mark.parametrize(
    "shift", [{"shifted": True}, {"change": lambda values: values * [-30, 1, 1]}], ids=["unseen", "drift"]
)
async def test_recall_is_back_soon_after_a_shift(tuned, shift):
    await run(tuned, 10, seed=1)
    results, recalls = await run(tuned, 80, **shift)
    assert recalls[0] < 0.7
    assert said(results, "gone stale") == 1
    assert recalls[10:].mean() >= 0.88
    assert bill(results[40:]) < 0.35


@pytest.mark.slow
@pytest.mark.parametrize("length", [2, 10, 40])
async def test_after_an_outage_the_promise_and_the_bill_are_back(tuned, length):
    await run(tuned, 15, seed=1)
    cost = tuned.status().expected_cost
    await run(tuned, length, seed=2, change=useless)
    results, recalls = await run(tuned, 50, seed=3)
    assert tuned.status().phase == "promised"
    assert tuned.status().expected_cost < 1.2 * cost
    assert bill(results[30:]) < 0.35
    assert recalls.mean() >= 0.9


async def test_a_harmless_change_costs_a_cheap_plan_two_audits():
    strategy = SelfTuning(None, k=3)
    strategy.learn_from([matrix(np.random.default_rng(seed)) for seed in range(60)], attributes())
    await run(strategy, 40, seed=100, k=3)
    # The predictor becomes perfect.
    results, recalls = await run(strategy, 15, seed=101, k=3, change=lambda values: values[:, [2, 1, 2]])
    assert read_in_full(results) in (2, 3)
    assert recalls.mean() >= 0.95


async def test_a_plan_that_was_learned_during_an_outage_is_found_too_careful(strategy):
    during, _ = await run(strategy, 20, change=useless)
    assert "The plan reads" in strategy.status().reason
    results, recalls = await run(strategy, 70, seed=1)
    assert said(results, "more careful than they need") == 1
    assert bill(results[40:]) < 0.35 < 0.8 < bill(during)
    assert recalls.mean() >= 0.9


async def test_queries_at_another_k_are_audited_and_ring_the_alarm(tuned):
    await run(tuned, 10, seed=1, k=4)
    before = tuned.status().audits
    results, recalls = await run(tuned, 50, shifted=True, k=4)
    assert said(results, "gone stale") == 1
    assert tuned.status().audits - before == sum(result.audited_recall is not None for result in results)
    assert recalls[20:].mean() >= 0.85


async def test_it_learns_from_the_candidates_that_are_not_refused(strategy):
    async def picky(ids, context):
        if 7 in ids:
            raise BadIdError("the passage is empty", may_be_charged=False)
        return context["matrix"][ids, 2]

    given = [*attributes()[:2], Attribute("picky", 1, 10, picky)]
    results, _ = await run(strategy, 40, given=given, on_error="degrade")
    assert all(result.recorded for result in results[:5])
    assert strategy.status().history > 5
    assert bill(results[20:]) < 0.4


async def test_a_loose_budget_teaches_an_estimate_and_a_tight_one_says_that_it_teaches_nothing(strategy):
    results, _ = await run(strategy, 8, budget=300)
    assert max(result.cost for result in results) <= 300
    assert said(results, "nothing was learned") >= 5
    assert "budget" in strategy.status().reason

    results, recalls = await run(strategy, 100, seed=1, budget=600)
    assert max(result.cost for result in results) <= 600
    assert bill(results[-30:]) < 0.35
    assert recalls.mean() >= 0.9
    assert not results[-1].calibrated
    assert "read only in part" in results[-1].warnings[-1]


async def test_audits_that_teach_nothing_thin_out(strategy):
    await run(strategy, 5)
    results, _ = await run(strategy, 120, seed=1, budget=300)
    assert sum(result.cost == 300 for result in results[60:]) <= 5


async def test_under_a_tight_budget_a_stale_plan_is_flagged_and_comes_back(tuned):
    await run(tuned, 10, seed=1)
    during, _ = await run(tuned, 30, seed=2, budget=350, change=useless)
    assert not any(result.calibrated for result in during[10:])
    after, recalls = await run(tuned, 40, seed=3, budget=350)
    assert all(result.calibrated for result in after[-10:])
    assert recalls.mean() >= 0.9


async def test_a_pinned_plan_stays_and_says_while_it_is_stale(tuned):
    await run(tuned, 10, seed=1)
    SelfTuning(tuned._root, recall=0.9).pin()
    cost = tuned.status().expected_cost
    results, _ = await run(tuned, 40, shifted=True)
    assert (tuned.status().pinned, tuned.status().expected_cost) == (True, cost)
    assert not any(result.calibrated for result in results[15:])
    assert "pinned plan is stale" in results[-1].warnings[-1]
    assert read_in_full(results[15:]) <= 3

    tuned.unpin()
    results, recalls = await run(tuned, 40, seed=2, shifted=True)
    assert recalls[15:].mean() >= 0.88


async def test_after_a_reset_by_another_process_it_learns_anew(tuned):
    await run(tuned, 2)
    SelfTuning(tuned._root, recall=0.9).reset()
    results, _ = await run(tuned, 12, seed=1)
    assert read_in_full(results[1:5]) == 4
    assert (tuned.status().phase, tuned.status().queries) == ("estimating", 19 + 2 + 12)


def test_a_change_is_placed_and_noise_is_rarely_taken_for_one():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(300, 40, 6))
    assert np.mean([changes.latest_change(series).chance < 0.05 for series in noise]) <= 0.05
    assert np.mean([changes.past_episode(series).chance < 0.05 for series in noise]) <= 0.05
    shifted, interrupted = noise[0].copy(), noise[1].copy()
    shifted[30:, 2] += 5
    interrupted[10:14, 0] -= 6
    assert changes.latest_change(shifted)[:2] == (30, 40)
    assert changes.past_episode(interrupted)[:2] == (10, 14)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 3, 7, 8, 11])
def test_a_simulated_bad_day_ends_well(seed):
    day, ratio = bad_days.bad_day(seed, undisturbed_runs=1)
    assert ratio <= bad_days.MOST_RATIO
    assert day.status_is_true
    assert np.mean(day.calibrated_recalls) >= bad_days.target_for(seed)


async def test_a_query_that_arrives_during_every_review_does_not_keep_the_fit_waiting(monkeypatch):
    strategy, rng, verdict = SelfTuning(None), np.random.default_rng(1), Review.verdict

    async def one_more():
        async with Client(attributes()) as client:
            await ask(client, strategy, matrix(rng))

    def verdict_under_load(review):
        asyncio.run(one_more())
        return verdict(review)

    monkeypatch.setattr(Review, "verdict", verdict_under_load)
    await run(strategy, 2)
    assert strategy.status().phase == "estimating"


async def test_a_record_that_makes_room_for_a_newer_one_during_a_fit_is_no_fault(monkeypatch, caplog):
    strategy, records = SelfTuning(None), Archive.records

    def with_one_gone(archive, entries):
        return records(archive, [entries[0]._replace(name="trimmed"), *entries])

    monkeypatch.setattr(Archive, "records", with_one_gone)
    await run(strategy, 6)
    assert strategy.status().phase == "estimating"
    assert "left out" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("allowance", [None, 1])
async def test_callers_that_never_pause_see_a_shift_flagged_and_the_recall_come_back(tuned, allowance):
    async def remote(ids, context):
        await asyncio.sleep(0.02)
        return context["matrix"][ids, 2]

    async def caller(client, shifted, answers):
        # How many queries a fit takes depends on the machine, so they go on until it has had its effect.
        while len(answers) < 5000 and not is_well(answers):
            answers.append(await ask(client, tuned, matrix(rng, shifted)))

    def is_well(answers):
        good = [
            result.calibrated and result.cost_fraction < 0.4 and recall > 0.5 for result, recall in answers
        ]
        return sum(good[-200:]) >= 160

    rng = np.random.default_rng(0)
    given = [*attributes()[:2], replace(attributes()[2], source=remote, limits=Limits(concurrency=4))]
    async with Client(given, background_allowance=allowance) as client:
        for shifted in (False, True, False):
            answers = []
            await asyncio.gather(*(caller(client, shifted, answers) for _ in range(16)))
            assert len(answers) < 5000
            assert sum(result.calibrated and recall < 0.5 for result, recall in answers) < 400


async def test_where_no_audit_can_run_a_doubt_lasts_as_long_as_the_change(tuned):
    async def stream(count, **traffic):
        results = []
        for _ in range(count):
            results.append((await ask(client, tuned, matrix(rng, **traffic)))[0])
            await client.wait()
        return [result.calibrated for result in results]

    rng = np.random.default_rng(0)
    async with Client(attributes(), background_allowance=0) as client:
        assert all(await stream(40))
        assert not any((await stream(220, shifted=True))[10:])
        assert "no audit fits" in tuned.status().warnings[-1]
        assert all((await stream(130))[-10:])
        assert "no audit fits" not in str(tuned.status().warnings)
