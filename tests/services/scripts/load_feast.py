"""Fills the Feast store in the current folder from rows.json. Runs in Feast's environment."""

import json
from pathlib import Path

import pandas as pd
from feast import Entity, FeatureService, FeatureStore, FeatureView, Field, FileSource, ValueType
from feast.on_demand_feature_view import on_demand_feature_view
from feast.types import Bool, Float64, Int64, String

Path("feature_store.yaml").write_text(
    "project: flights\n"
    "provider: local\n"
    "registry: registry.db\n"
    "online_store: {type: sqlite, path: online.db}\n"
    "entity_key_serialization_version: 3\n"
)
store = FeatureStore(".")
now = pd.Timestamp.now(tz="UTC")
flight = Entity(name="flight", join_keys=["flight_id"], value_type=ValueType.STRING)
item = Entity(name="item", join_keys=["item_id"], value_type=ValueType.INT64)
user = Entity(name="user", join_keys=["user_id"], value_type=ValueType.STRING)


def view(name, entities, schema, rows):
    feature_view = FeatureView(
        name=name,
        entities=entities,
        schema=[Field(name=column, dtype=dtype) for column, dtype in schema.items()],
        source=FileSource(name=name, path=f"{name}.parquet", timestamp_field="time"),
    )
    store.apply([*entities, feature_view])
    store.write_to_online_store(name, pd.DataFrame({"time": now, **rows}))
    return feature_view


flights = json.loads(Path("rows.json").read_text())
view("flights", [flight], dict.fromkeys(flights, Float64) | {"flight_id": String}, flights)
stats = view(
    "stats",
    [item],
    {"item_id": Int64, "ctr": Float64, "sold": Int64, "new": Bool, "title": String},
    {
        "item_id": [1, 2, 3, 4, 5],
        "ctr": [0.25, 0.5, None, 0.75, float("inf")],
        "sold": [10, 20, 30, 40, 50],
        "new": [True, False, True, False, True],
        "title": list("abcde"),
        "time": [now, now, now, now - pd.Timedelta(days=10), now],
    },
)
view(
    "affinity",
    [item, user],
    {"item_id": Int64, "user_id": String, "ctr": Float64},
    {"item_id": [1, 2, 1], "user_id": ["u1", "u1", "u2"], "ctr": [0.1, 0.2, 0.9]},
)


@on_demand_feature_view(sources=[stats], schema=[Field(name="doubled", dtype=Float64)], mode="python")
def lift(inputs: dict) -> dict:
    return {"doubled": [2.0 * (ctr or 0.0) for ctr in inputs["ctr"]]}


store.apply(
    [
        lift,
        FeatureService(name="lifted", features=[lift]),
        FeatureService(name="ranking", features=[stats[["ctr", "sold"]]]),
    ]
)
