"""Spans and counters, as the real OpenTelemetry SDK receives them."""

import contextlib

import pytest
from opentelemetry import metrics, trace
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from async_topk import Attribute, Client, QueryError, Sample, SourceError, TransientError
from async_topk._scheduler.telemetry import instruments

pytestmark = pytest.mark.looptime

IDS = [f"private-id-{number}" for number in range(40)]
QUERY = {"texts": ["private text"] * 40, "context": {"query": "private question"}}


@pytest.fixture
def sdk(monkeypatch):
    """The global providers can be set only once in a process, so these take their place."""
    spans, reader, tracers = InMemorySpanExporter(), InMemoryMetricReader(), TracerProvider()
    tracers.add_span_processor(SimpleSpanProcessor(spans))
    meters = MeterProvider([reader])
    monkeypatch.setattr(trace, "get_tracer_provider", lambda: tracers)
    monkeypatch.setattr(metrics, "get_meter", meters.get_meter)
    instruments.cache_clear()
    yield tracers.get_tracer("application"), spans, reader
    instruments.cache_clear()


def totals(reader):
    (scope,) = reader.get_metrics_data().resource_metrics[0].scope_metrics
    return {each.name: sum(point.value for point in each.data.data_points) for each in scope.metrics}


async def test_a_query_is_a_span_between_its_callers_and_its_sources(sdk):
    tracer, spans, reader = sdk
    faults = [TransientError("private fault")]

    async def source(ids, context, texts):
        with tracer.start_as_current_span("request", record_exception=False, set_status_on_exception=False):
            if faults:
                raise faults.pop()
            return [IDS.index(id) for id in ids]

    async with Client([Attribute("a", 1, 2, source)], audit=1) as client:
        with tracer.start_as_current_span("handler"):
            result = await client.top_k(IDS, strategy=Sample(0.5), **QUERY)
    *requests, query, handler = spans.get_finished_spans()
    assert (query.name, query.parent.span_id) == ("async_topk.query", handler.context.span_id)
    assert {each.parent.span_id for each in requests} == {query.context.span_id}
    assert query.attributes["async_topk.cost"] == result.cost == 2 * (20 + 40)
    counted = totals(reader)
    assert [counted[f"async_topk.{name}"] for name in ("cost", "cells", "retries", "audits")] == [
        120,
        60,
        1,
        1,
    ]
    assert counted["async_topk.audited_recall"] == result.audited_recall < 1
    assert "private" not in query.to_json() + reader.get_metrics_data().to_json()


async def test_a_failed_or_abandoned_query_ends_its_span_and_is_counted(sdk):
    _, spans, reader = sdk

    async def source(ids, context):
        if context:
            raise SourceError("private fault")
        return [0] * len(ids)

    async with Client([Attribute("a", 1, 1, source)]) as client:
        with contextlib.suppress(QueryError):
            await client.top_k(IDS, **QUERY)
        async with client.stream(range(5000)) as snapshots:
            await anext(snapshots)
    failed, abandoned = spans.get_finished_spans()
    assert (failed.attributes["error.type"], failed.status.is_ok) == ("QueryError", False)
    assert "private" not in failed.to_json()
    assert abandoned.attributes["async_topk.stop_reason"] == "cancelled"
    assert totals(reader)["async_topk.cost"] == client.bill.cost > 40
