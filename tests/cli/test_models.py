"""Ranking by a model file, from the config and the command line."""

import asyncio
import csv
import io
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from aiohttp import web
from aiohttp.test_utils import RawTestServer

from async_topk import Attribute

lightgbm = pytest.importorskip("lightgbm")

MODEL = Path(__file__).parents[1] / "config" / "fixtures" / "ranker.txt"
# An older LightGBM cannot read the training parameters of a newer one.
BOOSTER = lightgbm.Booster(model_str=MODEL.read_text().partition("\nparameters:")[0])
ATTRIBUTES = [Attribute("ctr", 1, 1), Attribute("returns", 1, 5)]
VALUES = np.random.default_rng(0).random((400, 2))
SHOPS = pd.DataFrame({"shop": pd.Categorical(["007", "NA", "=x", "7"] * 50)})


@pytest.fixture(autouse=True)
def server(serve):
    shutil.copy(MODEL, "ranker.txt")
    pd.DataFrame(VALUES, columns=["ctr", "returns"]).assign(qid=np.arange(400) // 40).to_csv("past.csv")
    server = serve(ATTRIBUTES, VALUES, top='score = "ranker.txt"\nid_type = "integer"')
    Path("topk.toml").write_text(Path("topk.toml").read_text().replace("weight = 1.0\n", ""))
    return server


@pytest.mark.parametrize("kind", ["adaptive", "cascade"])
def test_winners_carry_the_models_own_scores(cli, kind):
    assert cli(f"fit past.csv -k 3 -s {kind}").code == cli("check --id 0").code == 0
    scores = BOOSTER.predict(VALUES[:40])
    exact, fitted = (
        json.loads(cli(f"query --json {given}", str([*range(40)])).out) for given in ("-k 3", "-s plan.json")
    )
    assert [item["score"] for item in exact["items"]] == sorted(scores)[:-4:-1]
    assert [item["score"] for item in fitted["items"]] == scores[fitted["ids"]].tolist()


def test_evaluate_fits_only_what_can_follow_a_model(cli):
    Path("prices.csv").write_text("name,cost\nctr,1\nreturns,5\n")
    report = json.loads(cli("evaluate past.csv -k 3 -c prices.csv --score ranker.txt --json").out)
    assert list(report["strategies"]) == ["Adaptive", "Cascade"]
    assert "pr needs a weighted sum" in cli("fit past.csv -s pr").err
    assert "would be overwritten" in cli("fit past.csv -o ranker.txt").err


def test_a_pickle_is_refused(cli, server):
    Path("ranker.txt").write_bytes(pickle.dumps(BOOSTER))
    code, _, err = cli("query", "[0]")
    assert code == 2
    assert server.bill.requests == 0
    assert "topk.toml: score: " in err
    assert "pickle" in err


@pytest.fixture
def shop_model():
    settings = {"verbose": -1, "min_data_per_group": 1, "max_cat_to_onehot": 8, "num_threads": 1}
    model = lightgbm.train(settings, lightgbm.Dataset(SHOPS, [3, 2, 1, 0] * 50), num_boost_round=5)
    model.save_model("shops.txt")
    return model


def test_categories_stay_as_written_from_a_table_to_the_csv(cli, shop_model):
    Path("topk.toml").write_text('score = "shops.txt"\nattributes.shop.cost = 0')
    out = cli("query -f csv", "id,shop\na,007\nb,NA\nc,=x\nd,7\n").out
    rows = sorted(csv.DictReader(io.StringIO(out)), key=lambda row: row["id"])
    assert [row["shop"] for row in rows] == ['="007"', "NA", '="=x"', "7"]
    assert [float(row["score"]) for row in rows] == shop_model.predict(SHOPS[:4]).tolist()
    assert len({row["score"] for row in rows}) == 4


async def test_check_shows_a_category_that_a_service_gives(cli, shop_model):
    async def shop(request):
        return web.json_response({"shop": "007"})

    async with RawTestServer(shop) as service:
        source = f'{{ url = "{service.make_url("/")}{{id}}", fields = ["shop"] }}'
        config = f'score = "shops.txt"\nattributes.shop = {{ cost = 1, missing = "NA", source = {source} }}'
        await asyncio.to_thread(Path("topk.toml").write_text, config)
        code, out, _ = await asyncio.to_thread(cli, "check --id a")
    assert code == 0
    assert out.splitlines()[2].split()[:2] == ["shop", "007"]
