"""What must hold after any schedule, judged by brute force and by the server's own log."""

import math
from collections import Counter

import numpy as np
import pytest

from async_topk import RetryPolicy
from tests.faults.schedules import EXACT_STRATEGIES

ROUNDING = 1e-9
# A stopped query may wait this long for its cancelled requests to end.
LONGEST_STOP = 0.051


def check_run(run):
    check_nothing_is_left(run)
    check_the_client_bill(run)
    check_the_caps(run)
    for outcome in run.outcomes:
        check_the_spending(run, outcome)
        check_a_healthy_query_finishes(run, outcome)
        if outcome.result is not None:
            truth = Truth(run.schedule, outcome.plan)
            check_the_query_bill(run, outcome)
            check_the_items(outcome.result, truth)
            check_right_or_flagged(run.schedule, outcome, truth)
            check_the_flag_has_a_cause(run, outcome)
            check_the_snapshots(run.schedule, outcome, truth)


class Truth:
    """One query's right answer, by brute force."""

    def __init__(self, schedule, plan):
        self.weights = {attribute.name: attribute.weight for attribute in schedule.attributes}
        missing = [attribute.missing for attribute in schedule.attributes]
        table = schedule.tables[plan.table]
        table = np.where(np.isnan(table), missing, table)
        rows = dict(zip(schedule.ids, table.tolist(), strict=True))
        self.values = {id: dict(zip(schedule.names, rows[id], strict=True)) for id in plan.ids}
        self.scores = {
            id: sum(self.weights[name] * value for name, value in values.items())
            for id, values in self.values.items()
        }
        self.ranking = sorted(plan.ids, key=lambda id: -self.scores[id])
        self.top = self.ranking[: plan.k]


def requests_of(run, name):
    return [entry for entry in run.server_bill.log if entry.query == name]


def check_nothing_is_left(run):
    assert run.tasks_after_close == set()
    assert run.connections_after_close == 0
    assert run.seconds_to_close <= LONGEST_STOP
    if run.recovery is not None:
        assert run.tasks_after_queries == set()
        quotas = {attribute.limits for attribute in run.schedule.attributes}
        assert run.free_slots == sum(limits.concurrency for limits in quotas)
        arrived = {entry.endpoint for entry in requests_of(run, "recovery")}
        assert arrived == set(run.schedule.endpoints), run.recovery.warnings


def check_the_client_bill(run):
    bill, server = run.client_bill, run.server_bill
    assert bill.cost - bill.possibly_charged_cost - ROUNDING <= server.cost <= bill.cost + ROUNDING
    assert 0 <= bill.requests - server.requests <= bill.possibly_charged
    probes = [event for event in run.events if event.kind == "probe"]
    assert len(probes) == bill.requests
    assert math.fsum(event.cost for event in probes) == pytest.approx(bill.cost)
    if run.schedule.cache in ("memory", "slow") and not bill.possibly_charged:
        cut_short = any(
            plan.timeout is not None or plan.cancel_after is not None for plan in run.schedule.plans
        )
        if not (run.schedule.hedged or cut_short):
            tables = {plan.name: plan.table for plan in run.schedule.plans}
            assert_bought_once(server.log, lambda entry: tables.get(entry.query))


def assert_bought_once(entries, table_of):
    paid = (entry for entry in entries if entry.outcome in ("served", "stall"))
    cells = Counter((table_of(entry), entry.endpoint, id) for entry in paid for id in entry.ids)
    assert [cell for cell, count in cells.items() if count > 1] == []


def check_the_caps(run):
    outcomes = Counter(entry.outcome for entry in run.server_bill.log)
    assert outcomes["invalid"] == 0
    if run.schedule.caps == "known":
        assert (outcomes["over_cap"], outcomes["too_large"]) == (0, 0)


def check_the_spending(run, outcome):
    """These hold for cancelled queries too, which have no result."""
    plan, requests = outcome.plan, requests_of(run, outcome.plan.name)
    events = [event for event in run.events if event.query == outcome.number]
    counted = math.fsum(event.cost for event in events if event.kind == "probe")
    assert math.fsum(entry.cost for entry in requests) <= counted + ROUNDING
    assert counted <= (math.inf if plan.budget is None else plan.budget) + ROUNDING
    assert all(entry.time <= outcome.ended + 1e-5 for entry in requests)
    assert sum(event.kind == "stop" for event in events) == (outcome.number is not None)
    for limit in (plan.timeout, plan.cancel_after):
        assert limit is None or outcome.ended - outcome.started <= limit + LONGEST_STOP


def check_a_healthy_query_finishes(run, outcome):
    """Whatever its neighbours did: were cancelled, ran out of time or money, or left it a shared request."""
    plan, schedule = outcome.plan, run.schedule
    unhindered = plan.budget is plan.timeout is plan.cancel_after is schedule.close_after is None
    faults = [event for event in run.events if event.kind == "probe" and event.outcome != "answered"]
    if unhindered and all(event.message == "cancelled in flight" for event in faults):
        assert outcome.result.stop_reason == "complete"
    # With the default policy, neither a cap that the client was not told of nor a slow reply is a fault.
    patient = all(attribute.retry == RetryPolicy() for attribute in schedule.attributes)
    if unhindered and patient and not schedule.faulty:
        assert outcome.result.stop_reason == "complete"


def check_the_query_bill(run, outcome):
    schedule, result = run.schedule, outcome.result
    requests = requests_of(run, outcome.plan.name)
    assert outcome.plan.budget is None or result.cost <= outcome.plan.budget
    assert result.cost == pytest.approx(sum(line.cost for line in result.bill.attributes.values()))
    for endpoint in schedule.endpoints:
        lines = [result.bill.attributes[name] for name in schedule.groups.get(endpoint, [endpoint])]
        arrived = [entry for entry in requests if entry.endpoint == endpoint]
        at_most = sum(line.cost for line in lines)
        at_least = at_most - sum(line.possibly_charged_cost for line in lines)
        assert at_least - ROUNDING <= math.fsum(entry.cost for entry in arrived) <= at_most + ROUNDING
        never_arrived = sum(line.requests for line in lines) - len(arrived)
        assert 0 <= never_arrived <= sum(line.possibly_charged for line in lines)
    if not result.bill.possibly_charged and not result.bill.hedges:
        assert_bought_once(requests, lambda _: None)


def check_the_items(result, truth):
    assert len(set(result.ids)) == len(result.ids) == len(truth.top)
    scores = [item.score for item in result.items]
    assert all(map(math.isfinite, scores))
    assert scores == sorted(scores, reverse=True)
    for item in result.items:
        check_the_item(item, truth)
        assert result.explain(item.id).verdict == "won"
    for name, ids in result.failed.items():
        assert all(name not in item.values for item in result.items if item.id in ids)


def check_the_item(item, truth):
    assert item.values == {name: truth.values[item.id][name] for name in item.values}
    assert item.estimated == any(weight and name not in item.values for name, weight in truth.weights.items())
    if not item.estimated:
        assert item.score == pytest.approx(truth.scores[item.id], abs=ROUNDING)


def check_right_or_flagged(schedule, outcome, truth):
    result, strategy = outcome.result, outcome.plan.strategy
    complete = result.stop_reason == "complete"
    assert complete or not result.exact
    if complete:
        assert not any(item.estimated for item in result.items)
    if complete and schedule.bounds_hold and strategy in EXACT_STRATEGIES:
        assert result.exact
    # A value outside its bounds that was never read cannot be noticed.
    relied_on_false_bounds = not schedule.bounds_hold and strategy in ("default", "UB", "MPro")
    if result.exact and not relied_on_false_bounds:
        assert result.ids == truth.top
    if result.audited_recall is not None or (complete and strategy == "Exhaustive"):
        assert result.ids == truth.top
    if result.audited_recall is not None and schedule.bounds_hold and strategy in EXACT_STRATEGIES:
        assert result.audited_recall == 1
    if any(is_out_of_bounds(schedule, item) for item in result.items):
        assert not result.exact
        assert any("bounds" in warning for warning in result.warnings)


def is_out_of_bounds(schedule, item):
    read = [(each, item.values[each.name]) for each in schedule.attributes if each.name in item.values]
    return any(
        value != each.missing and not each.bounds[0] <= value <= each.bounds[1] for each, value in read
    )


def check_the_flag_has_a_cause(run, outcome):
    """Flagging everything would pass the other checks."""
    plan, result = outcome.plan, outcome.result
    failed = result.stop_reason == "source_error"
    assert (outcome.ending == "raised") == (failed and plan.on_error == "raise")
    assert bool(result.failed) == failed
    if failed:
        assert run.server_bill.faults or run.server_bill.refusals or run.client_bill.possibly_charged
        assert any("failed" in warning for warning in result.warnings)
    if result.stop_reason == "timeout":
        assert plan.timeout is not None
        assert outcome.ended - outcome.started >= plan.timeout - 1e-5
    if result.stop_reason == "budget":
        assert plan.budget is not None
        attributes = run.schedule.attributes
        if not (
            result.bill.possibly_charged or result.bill.hedges or any(a.request_cost for a in attributes)
        ):
            assert plan.budget < len(plan.ids) * sum(attribute.cost for attribute in attributes)


def check_the_snapshots(schedule, outcome, truth):
    for progress in outcome.snapshots:
        assert outcome.plan.budget is None or progress.cost <= outcome.plan.budget
        for item in progress.items + progress.proven:
            check_the_item(item, truth)
        if schedule.bounds_hold:
            assert [item.id for item in progress.proven] == truth.top[: len(progress.proven)]
