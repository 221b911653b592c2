"""Against a real Feast feature server and a real MLServer, which the fixtures install and start."""

import json
import math
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import aiohttp
import lightgbm
import numpy as np
import pandas as pd
import pytest

from async_topk import (
    Adaptive,
    Attribute,
    BadIdError,
    Client,
    Exhaustive,
    Limits,
    MPro,
    ReplyError,
    RetryPolicy,
    SourceError,
    TransientError,
)
from async_topk._data import load_flights
from async_topk.sources import FeastSource, InferenceSource
from tests.services.servers import FEAST_COLUMNS, MLSERVER_COLUMNS, feast_server, mlserver_server, served_days
from tests.sources.peer import attempts

pytestmark = pytest.mark.services

# A worker can take a minute to start on a busy machine.
PATIENT = RetryPolicy(timeout=300)
EXAMPLE = Path(__file__).parents[2] / "examples" / "feast_lightgbm.py"
WEATHER = ("wind_speed", "precip", "visib")


@pytest.fixture(scope="module")
def feast(tmp_path_factory):
    with feast_server(tmp_path_factory.mktemp("feast")) as server:
        yield server


@pytest.fixture(scope="module")
def mlserver(tmp_path_factory):
    with mlserver_server(tmp_path_factory.mktemp("mlserver")) as server:
        yield server


@pytest.fixture(scope="module")
def days():
    return served_days()


@pytest.fixture
def attributes(feast, mlserver):
    weather = FeastSource(feast.url, [f"flights:{name}" for name in WEATHER], entity="flight_id")

    def source(name):
        if name in MLSERVER_COLUMNS:
            return InferenceSource(mlserver.url, name)
        return (
            weather[name]
            if name in WEATHER
            else FeastSource(feast.url, f"flights:{name}", entity="flight_id")
        )

    return [replace(each, source=source(each.name), retry=PATIENT) for each in load_flights().attributes]


def true_scores(day, attributes):
    return {
        id_: sum(
            each.weight * (each.missing if math.isnan(row[each.name]) else row[each.name])
            for each in attributes
        )
        for id_, row in day.items()
    }


def assert_is_the_top_ten(result, day, attributes):
    scores = true_scores(day, attributes)
    assert result.exact
    assert result.ids == sorted(scores, key=lambda id_: -scores[id_])[:10]
    assert [item.score for item in result.items] == pytest.approx([scores[id_] for id_ in result.ids])


async def test_mpro_equals_brute_force_and_its_bill_equals_the_servers(attributes, days, mlserver):
    served = InferenceSource(mlserver.url, "bill")
    before = await served(MLSERVER_COLUMNS)
    async with Client(attributes) as client:
        result = await client.top_k(list(days[0]), k=10, strategy=MPro())
    assert_is_the_top_ten(result, days[0], attributes)
    for name, earlier, later in zip(MLSERVER_COLUMNS, before, await served(MLSERVER_COLUMNS), strict=True):
        line = result.bill.attributes[name]
        unanswered = line.possibly_charged * Limits().batch_size
        assert 0 < line.cells - unanswered <= later - earlier <= line.cells


async def test_adaptive_saves_cost(attributes, days):
    strategy = Adaptive.fit(load_flights().train, attributes, k=10, recall=0.95)
    found = 0
    async with Client(attributes) as client:
        for day in days:
            result = await client.top_k(list(day), k=10, strategy=strategy)
            scores = true_scores(day, attributes)
            found += len(set(result.ids) & set(sorted(scores, key=scores.get)[-10:]))
            assert [item.score for item in result.items] == pytest.approx([scores[id_] for id_ in result.ids])
            assert result.cost_fraction < 0.5
    assert found >= 0.8 * 10 * len(days)


async def test_a_query_survives_feasts_worker_restart(attributes, days, feast):
    # Feast replaces its worker after at most 1,050 requests, and this query makes more.
    small_batches = [replace(each, limits=Limits(batch_size=2)) for each in attributes[:6]] + attributes[6:]
    boots = feast.log.read_text().count("Booting worker")
    async with Client(small_batches) as client:
        result = await client.top_k(list(days[1]), k=10, strategy=Exhaustive())
    assert feast.log.read_text().count("Booting worker") > boots
    assert_is_the_top_ten(result, days[1], attributes)
    assert result.cost - result.bill.possibly_charged_cost == len(days[1]) * sum(
        each.cost for each in attributes
    )


async def alternate(source, good, expected, rounds):
    """A request that draws a 500, then at once a good one."""
    for _ in range(rounds):
        with pytest.raises(SourceError, match="HTTP 500"):
            await source(["abc"])
        assert await source([good]) == expected


@pytest.mark.parametrize("service", ["feast", "mlserver"])
async def test_the_connection_dropped_after_a_500_fails_no_good_request(service, feast, mlserver, days):
    def make(**options):
        if service == "feast":
            return FeastSource(feast.url, "stats:ctr", entity="item_id", **options)
        return InferenceSource(mlserver.url, "air_time", **options)

    good = 1 if service == "feast" else next(iter(days[0]))
    expected = [0.25 if service == "feast" else days[0][good]["air_time"]]

    # A plain session reuses the doomed connection, which shows that the server does drop it.
    async with aiohttp.ClientSession() as session:
        with pytest.raises(TransientError, match="dropped"):
            await alternate(make(session=session), good, expected, rounds=500)

    async with attempts():
        await alternate(make(), good, expected, rounds=20)


@pytest.mark.parametrize("own_session", [False, True])
async def test_feasts_500_for_a_bad_id_is_narrowed_to_that_id(feast, own_session):
    async with aiohttp.ClientSession() as session:
        source = FeastSource(
            feast.url, "stats:sold", entity="item_id", session=session if own_session else None
        )
        async with Client([Attribute("sold", 1, source=source, retry=PATIENT)]) as client:
            result = await client.top_k([1, 2, "abc", 3, 4, 5], k=3, on_error="degrade")
    assert (result.stop_reason, list(result.failed["sold"]), result.ids) == (
        "source_error",
        ["abc"],
        [5, 4, 3],
    )


async def test_feast_unknown_null_repeated_and_stale_values(feast):
    ids = [2, 99, 3, "1", 2, 4, 2**53 + 1]
    source = FeastSource(feast.url, ["stats:new", "stats:ctr"], entity="item_id")
    assert await source(ids) == {
        "stats:ctr": [0.5, None, None, 0.25, 0.5, 0.75, None],
        "stats:new": [False, None, True, True, False, False, None],
    }
    assert await FeastSource(feast.url, "stats:ctr", entity="item_id", max_age=86400)([1, 4]) == [0.25, None]


async def test_feast_composite_keys_and_feature_services(feast):
    entities = {"user_id": "{context.user}"}
    source = FeastSource(feast.url, ["affinity:ctr", "stats:ctr"], entity="item_id", entities=entities)
    assert await source([2, 1], {"user": "u2"}) == {"affinity:ctr": [None, 0.9], "stats:ctr": [0.5, 0.25]}
    assert await FeastSource(feast.url, "stats:sold", entity="item_id", feature_service="ranking")([2]) == [
        20
    ]


@pytest.mark.parametrize(
    ("feature", "entity", "id_", "kind", "cause"),
    [
        ("stats:zz", "item_id", 1, SourceError, "Feature zz not found"),
        ("zz:ctr", "item_id", 1, SourceError, "view zz does not exist"),
        ("stats:ctr", "zz", 1, SourceError, "Missing join key"),
        ("stats:ctr", "item_id", "1.7", BadIdError, "invalid literal"),
        ("stats:ctr", "item_id", 2**63, BadIdError, "out of range"),
        ("stats:ctr", "item_id", 5, ReplyError, "Infinity"),
        ("stats:title", "item_id", 1, ReplyError, "should be a number"),
    ],
)
async def test_feast_mistakes_are_named_and_not_retried(feast, feature, entity, id_, kind, cause):
    with pytest.raises(SourceError, match=cause) as caught:
        await FeastSource(feast.url, feature, entity=entity)([id_])
    assert type(caught.value) is kind


async def test_mlserver_tensors_outputs_and_versions(mlserver):
    def rows(ids, context):
        return {"x": [[id_, 10.0] for id_ in ids]}

    ids = list(range(2000))
    source = InferenceSource(
        mlserver.url, "arithmetic", version="v1", outputs=["largest", "total"], inputs=rows
    )
    assert await source(ids) == {"largest": [max(id_, 10) for id_ in ids], "total": [id_ + 10 for id_ in ids]}
    assert await InferenceSource(mlserver.url, "arithmetic", outputs="same", column=0, inputs=rows)(
        [3, 4]
    ) == [3, 4]
    with pytest.raises(SourceError, match=r"HTTP 404.*Model zz not found") as caught:
        await InferenceSource(mlserver.url, "zz")(["a"])
    assert (type(caught.value), caught.value.may_be_charged) == (SourceError, False)


@pytest.mark.parametrize("service", [None, "lifted"])
async def test_a_python_on_demand_feature_can_be_read(feast, service):
    source = FeastSource(feast.url, "lift:doubled", entity="item_id", feature_service=service)
    async with Client([Attribute("lift", 1, 1, source, retry=PATIENT)]) as client:
        assert [(item.id, item.score) for item in (await client.top_k([2, 1])).items] == [(2, 1), (1, 0.5)]


@pytest.mark.parametrize("item", [None, "guest"])
async def test_a_bad_join_key_from_the_context_fails_at_once(feast, item):
    source = FeastSource(feast.url, "affinity:ctr", entity="user_id", entities={"item_id": "{context.item}"})
    async with Client([Attribute("ctr", 1, 1, source, retry=PATIENT)]) as client:
        result = await client.top_k([f"u{n}" for n in range(50)], context={"item": item}, on_error="degrade")
    assert (result.stop_reason, result.bill.requests) == ("source_error", 1)


def test_the_lightgbm_example_ranks_by_the_models_own_scores(feast, days, tmp_path):
    flights = load_flights()
    past = pd.DataFrame(np.concatenate(flights.train[:20]), columns=flights.train.names)
    columns = list(FEAST_COLUMNS)
    model = lightgbm.LGBMRegressor(n_estimators=30, verbose=-1).fit(past[columns], past["arr_delay"]).booster_
    model.save_model(tmp_path / "model.txt")
    served = pd.DataFrame.from_dict({id_: row for day in days for id_, row in day.items()}, orient="index")
    scores = dict(zip(served.index, model.predict(served[columns]), strict=True))
    queries = [list(served.index[start::16]) for start in range(16)]
    (tmp_path / "queries.jsonl").write_text("\n".join(map(json.dumps, queries)))
    command = [sys.executable, EXAMPLE, feast.url, "flights", "flight_id", "model.txt", "queries.jsonl"]
    lines = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, check=True
    ).stdout.splitlines()
    answers = list(map(json.loads, lines))
    assert all(score == scores[id_] for answer in answers for id_, score in answer["winners"].items())
    borders = [sorted(map(scores.get, ids))[-10] for ids in queries]
    found = [
        np.mean([*answer["winners"].values()] >= border)
        for answer, border in zip(answers, borders, strict=True)
    ]
    assert np.mean(found) >= 0.9
    assert np.median([answer["cost_fraction"] for answer in answers[5:]]) < 0.5
