import asyncio
import logging
import traceback

import pytest

from async_topk import (
    BadIdError,
    BatchTooLargeError,
    Client,
    Exhaustive,
    Limits,
    QueryError,
    RetryPolicy,
    SourceError,
    ThrottledError,
    TransientError,
)
from tests.scheduler.world import World, now, other_tasks

pytestmark = pytest.mark.looptime


def failing(fault, when=lambda call: True):
    async def behave(call):
        if when(call):
            raise fault

    return behave


async def read_all(world, on_error="raise", timeout=None, **options):
    async with Client(world.attributes(**options)) as client:
        return await client.top_k(world.ids, strategy=Exhaustive(), on_error=on_error, timeout=timeout)


@pytest.mark.parametrize(
    "fault", [TransientError("busy"), ConnectionResetError(), TimeoutError(), KeyError()]
)
async def test_a_transient_fault_is_retried_under_one_key_and_billed_as_possibly_charged(fault):
    world = World(10, 1)
    world.behave = failing(fault, lambda call: len(world.calls) < 3)
    result = await read_all(world, retry=RetryPolicy(retry_on=(TransientError, KeyError)))
    line = result.bill.attributes["a0"]
    assert result.exact
    assert len({call.key for call in world.calls}) == 1
    assert (line.requests, line.retries, line.possibly_charged, line.cells) == (3, 2, 2, 30)
    assert (line.cost, line.possibly_charged_cost, line.latency) == (30, 20, pytest.approx(0.01))


async def test_a_refused_attempt_is_counted_and_not_charged():
    world = World(10, 1)
    world.behave = failing(ThrottledError(), lambda call: len(world.calls) == 1)
    bill = (await read_all(world, request_cost=5)).bill
    assert (bill.requests, bill.cost, bill.possibly_charged) == (2, 15, 0)


@pytest.mark.parametrize(
    "fault", [SourceError("no such model"), ZeroDivisionError(), asyncio.CancelledError()]
)
async def test_a_permanent_fault_is_not_retried_and_carries_the_partial_result(fault):
    world = World(10, behave=failing(fault, lambda call: call.column == 2))
    with pytest.raises(QueryError, match="attribute 'a2' failed") as caught:
        await read_all(world)
    result = caught.value.result
    assert len(world.calls_to(2)) == 1
    assert (result.stop_reason, result.exact, result.cost) == ("source_error", False, world.asked_cost())
    assert result.failed == {"a2": world.ids}
    assert all(item.estimated and set(item.values) == {"a0", "a1"} for item in result.items)


async def test_concurrent_batches_each_get_all_their_attempts_and_their_own_key():
    world = World(50, 1)
    world.behave = failing(TransientError(), lambda call: sum(c.ids == call.ids for c in world.calls) < 3)
    retry = RetryPolicy(attempts=3, breaker_failures=100)
    result = await read_all(world, limits=Limits(batch_size=10), retry=retry)
    assert (result.ids, result.bill.retries) == (world.best(10), 10)
    assert len({call.key for call in world.calls}) == 5


async def test_attempts_are_bounded_and_waits_are_jittered_and_grow():
    world = World(10, 1, behave=failing(TransientError("busy")))
    with pytest.raises(QueryError, match="busy"):
        await read_all(world, retry=RetryPolicy(attempts=6, wait_initial=1, wait_max=8))
    waits = [later.at - call.at for call, later in zip(world.calls, world.calls[1:], strict=False)]
    assert len(set(waits)) == 5
    assert all(0 <= wait <= cap for wait, cap in zip(waits, [1, 2, 4, 8, 8], strict=True))


async def test_the_attempt_timeout_starts_when_the_request_is_sent():
    world = World(50, 1, latency=0.9)
    limits = Limits(batch_size=10, requests_per_period=1, period=5)
    assert (await read_all(world, limits=limits, retry=RetryPolicy(timeout=1))).bill.retries == 0


async def test_a_stalled_attempt_times_out_and_is_retried():
    world = World(10, 1)
    world.behave = lambda call: asyncio.sleep(999 if len(world.calls) == 1 else 0)
    result = await read_all(world, retry=RetryPolicy(timeout=2))
    assert (result.exact, result.cost, result.bill.possibly_charged_cost) == (True, 20, 10)
    assert 2 < now() < 2.1


async def test_each_attempt_has_its_own_time_limit():
    world = World(5, 1, behave=lambda call: asyncio.sleep(99 * (call.ids[0] % 2)))

    async def ended_at(id):
        await asyncio.sleep(id)
        result = await client.top_k([id], on_error="degrade")
        return round(now()), result.stop_reason

    async with Client(world.attributes(retry=RetryPolicy(timeout=10, attempts=1))) as client:
        ends = await asyncio.gather(*map(ended_at, range(4)))
    assert ends == [(0, "complete"), (11, "source_error"), (2, "complete"), (13, "source_error")]


async def test_retry_after_pauses_the_whole_endpoint_and_no_other():
    world = World(100, 2)
    world.behave = failing(ThrottledError(retry_after=7), lambda call: call is world.calls[0])
    attributes = [world.attributes(limits=Limits(batch_size=10, concurrency=2))[j] for j in range(2)]
    async with Client(attributes) as client:
        assert (await client.top_k(world.ids, strategy=Exhaustive())).exact
    assert not [call for call in world.calls_to(0) if 0 < call.at < 7]
    assert all(call.at < 1 for call in world.calls_to(1))


async def test_retry_after_is_not_waited_past_the_deadline():
    world = World(10, 1, behave=failing(ThrottledError(retry_after=60)))
    assert (await read_all(world, timeout=2)).stop_reason == "timeout"
    assert now() == pytest.approx(2)


async def test_an_absurd_retry_after_fails_at_once_and_is_forgotten_in_time():
    world = World(10, 1)
    world.behave = failing(ThrottledError(retry_after=1e9), lambda call: len(world.calls) == 1)
    async with Client(world.attributes()) as client:
        with pytest.raises(QueryError, match="retry_after_max"):
            await client.top_k(world.ids)
        assert now() < 1
        await asyncio.sleep(120)
        assert (await client.top_k(world.ids)).exact


@pytest.mark.slow
async def test_the_retry_allowance_stops_a_storm_that_the_breaker_does_not_see():
    world = World(1000, 1, behave=failing(TransientError(), lambda call: call.ids[0] % 2))
    retry = RetryPolicy(breaker_failures=1000)
    async with Client(world.attributes(retry=retry)) as client:
        for id in world.ids:
            await client.top_k([id], on_error="degrade")
    assert 1300 < len(world.calls) <= 1000 * 1.4 + 28


async def test_the_breaker_fails_fast_on_a_dead_endpoint_and_recovers_by_itself():
    world = World(400, 1, behave=failing(TransientError("refused"), lambda call: call.at < 30))
    async with Client(world.attributes()) as client:
        with pytest.raises(QueryError, match=r"'a0' failed.*refused"):
            await client.top_k(world.ids)
        with pytest.raises(QueryError):
            await client.top_k(world.ids)
        seen, opened = len(world.calls), now()
        with pytest.raises(QueryError, match="circuit is open") as caught:
            await client.top_k(world.ids)
        assert (len(world.calls), now(), caught.value.result.cost) == (seen, opened, 0)
        await asyncio.sleep(30)
        assert (await client.top_k(world.ids)).ids == world.best(10)


async def test_a_short_burst_of_faults_opens_the_breaker_and_fails_nothing():
    world = World(1600, 1, behave=failing(TransientError(), lambda call: call.at < 3.5))
    assert (await read_all(world)).exact
    assert len([call for call in world.calls if call.at < 3.5]) == 11


async def test_one_query_that_the_service_chokes_on_does_not_shut_out_the_others():
    world = World(800, 1, behave=failing(TransientError(), lambda call: call.ids[0] < 700))
    async with Client(world.attributes()) as client:
        with pytest.raises(QueryError):
            await client.top_k(world.ids[:700])
        assert (await client.top_k(world.ids[700:])).exact


@pytest.mark.parametrize(("most", "period", "retry_after"), [(2, 1, 1), (10, 5, None), (20, 30, None)])
async def test_a_rate_that_the_client_was_not_told_of_only_slows_it(most, period, retry_after):
    served = []

    async def throttle(call):
        if sum(call.at - at < period for at in served) >= most:
            raise ThrottledError(retry_after=retry_after)
        served.append(call.at)

    world = World(600, 1, behave=throttle)
    result = await read_all(world, limits=Limits(batch_size=10))
    assert (result.ids, result.cost) == (world.best(10), 600)


async def test_endless_throttling_ends_in_an_error():
    world = World(800, 1, behave=failing(ThrottledError("slow down")))
    with pytest.raises(QueryError, match="slow down"):
        await read_all(world)
    assert now() < 130


async def test_a_batch_that_is_always_throttled_fails_in_time_while_others_are_answered():
    world = World(2, 1, behave=failing(ThrottledError(retry_after=5), lambda call: call.ids == [0]))
    async with Client(world.attributes()) as client:
        doomed = asyncio.create_task(client.top_k([0], on_error="degrade"))
        while not doomed.done() and now() < 200:
            await client.top_k([1])
            await asyncio.sleep(1)
    assert doomed.result().stop_reason == "source_error"


async def test_one_oversized_id_does_not_shrink_later_batches():
    world = World(300, 1, behave=failing(BatchTooLargeError(), lambda call: 40 in call.ids))
    async with Client(world.attributes()) as client:
        assert (await client.top_k(world.ids[:100], on_error="degrade")).failed == {"a0": [40]}
        assert (await client.top_k(world.ids[100:], strategy=Exhaustive())).bill.requests == 2
    assert len(world.calls) <= 17


async def test_quick_faults_among_slow_answers_do_not_open_the_breaker():
    world = World(100, 1, latency=1)
    world.behave = failing(TransientError(), lambda call: call.at == 0 and call.ids[0] % 5 == 0)
    assert (await read_all(world, limits=Limits(batch_size=1, concurrency=100))).exact
    assert now() < 1.1


async def test_a_batch_that_is_too_large_is_split_and_the_size_remembered():
    world = World(800, 1, behave=failing(BatchTooLargeError(), lambda call: len(call.ids) > 30))
    result = await read_all(world, limits=Limits(concurrency=1))
    assert (result.ids, result.cost) == (world.best(10), 800)
    assert [len(call.ids) for call in world.calls] == [100, 50] + [25] * 32
    assert len({call.key for call in world.calls}) == len(world.calls)


async def test_a_bad_id_is_narrowed_down_and_spoils_only_itself():
    world = World(100, 1)
    bad = world.best(100)[-1]
    world.behave = failing(BadIdError(may_be_charged=False), lambda call: bad in call.ids)
    result = await read_all(world, on_error="degrade")
    assert (result.ids, result.failed, result.cost) == (world.best(10), {"a0": [bad]}, 99)
    assert f"for id {bad}:" in result.warnings[0]
    assert len(world.calls) <= 15


@pytest.mark.parametrize(("fault", "most"), [(BadIdError(), 30), (SourceError(), 3)])
async def test_an_endpoint_that_rejects_everything_is_given_up(fault, most):
    world = World(5000, 2, behave=failing(fault, lambda call: call.column == 1))
    result = await read_all(world, on_error="degrade", limits=Limits(concurrency=1))
    assert len(world.calls_to(1)) <= most
    assert (result.stop_reason, result.failed) == ("source_error", {"a1": world.ids})
    assert result.ids == (-world.matrix[:, 0]).argsort()[:10].tolist()


@pytest.mark.parametrize("hedge_after", [0.05, "auto"])
async def test_a_hedge_overtakes_a_stall_and_both_are_billed(hedge_after):
    world = World(100, 1)
    world.behave = lambda call: asyncio.sleep(9 if world.calls.index(call) == 7 else 0)
    limits = Limits(batch_size=10, concurrency=2)
    result = await read_all(world, limits=limits, retry=RetryPolicy(hedge_after=hedge_after))
    assert (result.ids, result.bill.hedges, result.cost) == (world.best(10), 1, 110)
    assert (result.bill.possibly_charged_cost, world.peak, other_tasks()) == (10, 2, set())
    assert now() < 0.2


async def test_hedges_stay_a_small_share_when_every_request_is_slow():
    world = World(10, 1, latency=1)
    async with Client(world.attributes(retry=RetryPolicy(hedge_after=0.1))) as client:
        for _ in range(200):
            await client.top_k(world.ids)
    assert 15 <= client.bill.hedges <= 25


@pytest.mark.parametrize(
    "leak", ["GET https://me:s3cr3t-value@host/x", "url='/x?key=s3cr3t-value'", "Bearer s3cr3t-value"]
)
async def test_a_credential_in_a_functions_exception_is_not_repeated(leak, caplog):
    caplog.set_level(logging.DEBUG, "async_topk")
    world = World(10, 1, behave=failing(RuntimeError(leak)))
    with pytest.raises(QueryError, match="RuntimeError") as caught:
        await read_all(world)
    shown = "".join(traceback.format_exception(caught.value)) + repr(caught.value.result) + caplog.text
    assert "s3cr3t" not in shown


async def test_events_tell_the_whole_story_and_a_broken_hook_loses_nothing(caplog):
    world, events = World(10, 1), []
    world.behave = failing(TransientError("busy"), lambda call: len(world.calls) == 1)
    caplog.set_level(logging.DEBUG, "async_topk")

    def hook(event):
        events.append(event)
        raise RuntimeError

    async with Client(world.attributes(), on_event=hook) as client:
        result = await client.top_k(world.ids)
    assert [(event.kind, event.outcome, event.cost) for event in events] == [
        ("probe", "possibly_charged", 10),
        ("retry", "", 0),
        ("probe", "answered", 10),
        ("stop", "complete", result.cost),
    ]
    assert [record.event for record in caplog.records if hasattr(record, "event")] == events
