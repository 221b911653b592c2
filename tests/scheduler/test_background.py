"""Audits and learning that run after the answer has gone out."""

import asyncio

import numpy as np
import pytest

from async_topk import ArgumentError, BlockingClient, Client, Exhaustive, Limits, SelfTuning, read_history
from async_topk._scheduler.tuner import Choice, Receipt, Tuner
from tests.scheduler.services import FULL_COST, ROWS, K, Services, ask, fitted, matrix_of, recall
from tests.scheduler.world import now, other_tasks

pytestmark = pytest.mark.looptime


async def timed_stream(limits, pause, **options):
    services, seconds = Services(), []
    async with Client(services.attributes(limits=limits), **options) as client:
        for number in range(30):
            started = now()
            await ask(client, number, strategy=fitted("adaptive"))
            seconds.append(now() - started)
            await asyncio.sleep(pause)
        await client.wait()
    assert client.bill.cost == pytest.approx(services.bill)
    return np.array(seconds), services.bill


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limits", "pause"),
    [
        (None, 0),
        (Limits(batch_size=25, concurrency=8), 0),
        (Limits(concurrency=1), 0),
        (Limits(concurrency=1), 1),
    ],
)
async def test_no_caller_waits_for_an_audit(limits, pause):
    plain, _ = await timed_stream(limits, pause)
    audited, bill = await timed_stream(limits, pause, audit=1, background_allowance=1)
    assert np.quantile(audited, 0.99) <= 1.3 * np.quantile(plain, 0.99)
    assert bill == 30 * FULL_COST


async def test_an_audit_afterwards_is_recorded_and_measures_the_answer_that_went_out(tmp_path):
    events, path, strategy = [], tmp_path / "history.jsonl", fitted("adaptive", recall=0.7)
    options = {"audit": 1, "background_allowance": 1, "record": path, "on_event": events.append}
    async with Client(Services().attributes(), **options) as client:
        results = [await ask(client, n, strategy=strategy, budget=0.3 * FULL_COST) for n in range(10)]
        await client.wait()
    assert max(result.cost for result in results) <= 0.3 * FULL_COST
    assert not any(result.recorded for result in results)
    measured = [event.message for event in events if event.kind == "audit"]
    assert measured == [f"recall {recall(result, n):.3g}" for n, result in enumerate(results)]
    np.testing.assert_array_equal(
        list(read_history(path, Services().attributes())), [*map(matrix_of, range(10))]
    )


@pytest.mark.parametrize("share", [0, 0.1, 0.3])
async def test_the_allowance_is_a_cap(share):
    async with Client(Services().attributes(), audit=1, background_allowance=share) as client:
        own = [(await ask(client, number, strategy=fitted("adaptive"))).cost for number in range(40)]
        await client.wait()
    allowance = share * 40 * FULL_COST
    assert allowance - 2 * FULL_COST <= client.bill.cost - sum(own) <= allowance


@pytest.mark.parametrize("seconds", [0, 0.01, 0.07, 0.3])
async def test_the_bill_is_the_services_own_after_a_cancellation_and_a_close(seconds):
    services = Services()
    async with Client(
        services.attributes(limits=Limits(batch_size=10)), audit=1, background_allowance=1
    ) as client:
        await asyncio.gather(*(ask(client, number, strategy=fitted("adaptive")) for number in range(4)))
        cancelled = asyncio.create_task(ask(client, 5, strategy=fitted("adaptive")))
        await asyncio.sleep(seconds)
        cancelled.cancel()
        await asyncio.gather(cancelled, return_exceptions=True)
    assert client.bill.cost == pytest.approx(services.bill)
    assert services.bill < 4 * FULL_COST
    assert not other_tasks()


@pytest.mark.parametrize("limit", [{"budget": 0.4 * FULL_COST}, {"timeout": 1.1}])
async def test_self_tuning_learns_afterwards_what_a_query_had_no_room_for(limit):
    services, strategy = Services(), SelfTuning(None, K)
    attributes = services.attributes(limits=Limits(batch_size=10, concurrency=2))
    async with Client(attributes, background_allowance=1) as client:
        for number in range(20):
            result = await ask(client, number, strategy=strategy, **limit)
            assert result.cost <= limit.get("budget", FULL_COST)
            await client.wait()
            strategy.wait()
    assert result.stop_reason == "complete"
    assert strategy.status().queries == 20
    assert strategy.status().cost == pytest.approx(services.bill)


async def test_an_empty_or_exact_query_needs_no_follow_up():
    async with Client(Services().attributes(), audit=1, background_allowance=1) as client:
        assert (await client.top_k([], strategy=fitted("adaptive"))).ids == []
        await ask(client, 0, strategy=Exhaustive())
        await client.wait()
    assert client.bill.cost == FULL_COST


def test_a_blocking_client_can_wait_for_its_audits():
    attributes = Services(lambda *request: 0).attributes()
    with BlockingClient(attributes, audit=1, background_allowance=1) as client:
        result = client.top_k(range(ROWS), K, strategy=fitted("adaptive"), context={"query": 0})
        client.wait()
        assert result.cost < client.bill.cost == FULL_COST


@pytest.mark.parametrize("share", [-0.1, 2, "all"])
def test_an_allowance_that_is_no_share_is_refused(share):
    with pytest.raises(ArgumentError, match="background_allowance"):
        Client(Services().attributes(), background_allowance=share)


async def test_callers_do_not_outrun_a_slow_tuner_without_bound():
    disk, backlog, most = asyncio.Lock(), 0, 0

    class OnSlowDisk(Tuner):
        async def _choose(self, setup, problem):
            return Choice(fitted("adaptive"))

        async def _observe(self, setup, observation):
            nonlocal backlog, most
            backlog += 1
            most = max(most, backlog)
            async with disk:
                await asyncio.sleep(10)
            backlog -= 1
            return Receipt()

        async def _close(self, setup):
            pass

    async with Client(Services().attributes(), background_allowance=1) as client:
        for number in range(300):
            await ask(client, number % 30, strategy=OnSlowDisk())
        await client.wait()
    assert backlog == 0
    assert 32 < most < 150


class AlwaysReading(Tuner):
    """Wants every query read in full, and notes how many had been chosen when each full read was reported."""

    def __init__(self, stance):
        self.stance, self.choices, self.observed, self.lags = stance, [], [], []

    async def _choose(self, setup, problem):
        if self.stance == "learning":
            self.choices.append(Choice(Exhaustive()))
        else:
            doubt = "in doubt" if self.stance == "doubting" else None
            self.choices.append(Choice(fitted("adaptive"), audit=True, doubt=doubt))
        return self.choices[-1]

    async def _observe(self, setup, observation):
        number = [id(choice) for choice in self.choices].index(id(observation.choice))
        self.observed.append((number, observation.cost))
        if observation.coverage == 1:
            self.lags.append(len(self.choices) - number)
        return Receipt()

    async def _close(self, setup):
        pass


@pytest.mark.slow
@pytest.mark.parametrize("slots", [1, 4])
@pytest.mark.parametrize(
    ("stance", "seconds", "reads", "longest_lag"),
    [
        ("calm", 0.001, range(2, 4), 160),
        ("calm", 0.5, range(3, 41), 160),
        ("doubting", 0.001, range(8, 41), 40),
        ("learning", 0.001, range(8, 41), 40),
    ],
)
async def test_a_client_that_is_always_busy_still_reads_recent_queries(
    slots, stance, seconds, reads, longest_lag
):
    services, tuner, numbers = Services(lambda *request: seconds), AlwaysReading(stance), iter(range(320))

    async def caller():
        for number in numbers:
            await ask(client, number % 30, strategy=tuner, budget=0.5 * FULL_COST)

    attributes = services.attributes(limits=Limits(concurrency=slots))
    async with Client(attributes, background_allowance=1) as client:
        await asyncio.gather(*(caller() for _ in range(8)))
        lags = list(tuner.lags)
        await client.wait()
    assert len(lags) in reads
    assert max(lags) <= longest_lag
    numbers, costs = zip(*tuner.observed, strict=True)
    assert sorted(numbers) == list(range(320))
    assert sum(costs) == pytest.approx(client.bill.cost) == pytest.approx(services.bill)
