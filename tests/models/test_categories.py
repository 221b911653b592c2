"""Sources, known values, caches and results all give the categories themselves."""

import pickle
import subprocess
import sys

import lightgbm
import numpy as np
import pandas as pd
import pytest
from sklearn import linear_model, preprocessing
from sklearn.pipeline import make_pipeline

from async_topk import (
    Adaptive,
    ArgumentError,
    Attribute,
    BadIdError,
    Cascade,
    Client,
    MemoryCache,
    QueryError,
    SQLiteCache,
    top_k_blocking,
)
from async_topk._categories import number_of
from async_topk.sources import FeastSource, FunctionSource, HttpSource, InferenceSource
from tests.models import shops
from tests.models.shops import TARGET, TRAIN, as_objects, cells, kinds, offers, our_scores, trained
from tests.sources.peer import Peer
from tests.sources.test_feast import answer, column

CANDIDATES = offers(60, 2)
IDS = range(60)
SHOP_OF = [None if pd.isna(shop) else shop for shop in cells(CANDIDATES["shop"])]
KNOWN = {name: CANDIDATES[name] for name in CANDIDATES if name != "shop"}


async def shop_of(ids, context):
    return [SHOP_OF[id] for id in ids]


def attributes(source=shop_of, **options):
    return [Attribute("shop", cost=1, source=source, **options), *(Attribute(name, cost=0) for name in KNOWN)]


def check_whole_ranking(result, kind="lightgbm ranker"):
    items = sorted(result.items, key=lambda item: item.id)
    assert [item.score for item in items] == pytest.approx(trained(kind).own(CANDIDATES))
    assert [None if pd.isna(item.values["shop"]) else item.values["shop"] for item in items] == SHOP_OF


def reply_of_http(request):
    return {"values": [{"shop": SHOP_OF[id]} for id in request.json["ids"]]}


def reply_of_feast(request):
    ids = request.json["entities"]["id"]
    return answer(id=column(ids), shop=column([SHOP_OF[id] for id in ids]))


def reply_of_inference(request):
    ids = request.json["inputs"][0]["data"]
    return {"outputs": [{"name": "shop", "shape": [len(ids)], "data": [SHOP_OF[id] for id in ids]}]}


SOURCES = {
    "function": (lambda url: shop_of, None),
    "series": (lambda url: FunctionSource(lambda ids: CANDIDATES["shop"].astype("string").loc[ids]), None),
    "per id": (lambda url: FunctionSource(lambda id: CANDIDATES["shop"][id], per_id=True), None),
    "http": (lambda url: HttpSource(url, value="shop"), reply_of_http),
    "http field": (lambda url: HttpSource(url, fields=["shop"])["shop"], reply_of_http),
    "feast": (lambda url: FeastSource(url, "offers:shop", entity="id"), reply_of_feast),
    "feast field": (lambda url: FeastSource(url, ["offers:shop"], entity="id")["shop"], reply_of_feast),
    "inference": (lambda url: InferenceSource(url, "shops"), reply_of_inference),
    "inference field": (lambda url: InferenceSource(url, "m", outputs=["shop"])["shop"], reply_of_inference),
}


@pytest.mark.parametrize("name", SOURCES)
async def test_every_source_gives_the_names(name):
    async with Peer().serving() as peer:
        make, peer.answer = SOURCES[name]
        async with Client(attributes(make(peer.url)), score=trained("lightgbm ranker").model) as client:
            result = await client.top_k(IDS, 60, known=KNOWN)
    check_whole_ranking(result)
    assert result.bill.attributes["shop"].missing == SHOP_OF.count(None)


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame.convert_dtypes(),
        lambda frame: frame.astype(object).where(frame.notna(), None),
        lambda frame: frame.astype(object).where(frame.notna(), pd.NA),
        lambda frame: frame.assign(brand=frame["brand"].cat.rename_categories(str)),
    ],
    ids=["nullable", "None", "NA", "numbers as text"],
)
def test_known_values_may_have_any_of_pandas_types(convert):
    model, own = trained("lightgbm ranker")
    assert our_scores(model, convert(CANDIDATES)) == pytest.approx(own(CANDIDATES))


@pytest.mark.parametrize(
    ("name", "values", "message"),
    [
        ("brand", ["acme"] * 60, "category like the model's 30, 2, 10, not 'acme'"),
        ("brand", [[2]] * 60, r"must be a category.*not \[2\]"),
        ("price", ["cheap"] * 60, "must be a number"),
    ],
)
def test_a_known_value_of_the_wrong_kind_is_refused(name, values, message):
    with pytest.raises(ArgumentError, match=message):
        top_k_blocking(
            attributes(), IDS, known=KNOWN | {name: values}, score=trained("lightgbm ranker").model
        )


def test_a_source_that_gives_codes_for_names_fails():
    model = trained("lightgbm ranker").model
    with pytest.raises(QueryError, match="must be a category like the model's 'zeta'"):
        top_k_blocking(attributes(FunctionSource(lambda ids: [1] * len(ids))), IDS, known=KNOWN, score=model)


def test_a_stated_missing_category_reaches_the_model():
    model, own = trained("lightgbm ranker")
    result = top_k_blocking(attributes(missing="mart"), IDS, 60, known=KNOWN, score=model)
    scores = [item.score for item in sorted(result.items, key=lambda item: item.id)]
    assert scores == pytest.approx(own(CANDIDATES.fillna({"shop": "mart"})))
    with pytest.raises(ArgumentError, match="missing of attribute 'shop' must be a number"):
        Client(attributes(missing="mart"), score=lambda rows: rows[:, 0])


@pytest.mark.parametrize("budget", [None, 10])
async def test_cached_names_serve_a_model_with_other_codes(budget):
    frame = TRAIN.assign(shop=TRAIN["shop"].cat.set_categories(["new", *sorted(shops.SHOPS)]))
    retrained, cache = lightgbm.LGBMRegressor(**shops.LIGHTGBM).fit(frame, TARGET), MemoryCache()
    async with Client(attributes(), score=trained("lightgbm ranker").model, cache=cache) as client:
        await client.top_k(IDS, known=KNOWN)
    async with Client(attributes(), score=retrained, cache=cache) as client:
        result = await client.top_k(IDS, 60, known=KNOWN, budget=budget)
    assert result.cost == 0
    assert [item.score for item in result.items] == pytest.approx(
        np.sort(retrained.predict(CANDIDATES))[::-1]
    )


async def test_a_cached_name_is_never_summed_as_a_number():
    cache = MemoryCache()
    async with Client(attributes(), score=trained("lightgbm ranker").model, cache=cache) as client:
        await client.top_k(IDS, known=KNOWN)
    async with Client([Attribute("shop", 1, source=shop_of)], cache=cache) as client:
        with pytest.raises(QueryError, match="is a str, not a number"):
            await client.top_k(IDS)


OTHER_PROCESS = """
import pickle, sys
from async_topk import Attribute, SQLiteCache, top_k_blocking

model, known, earlier, folder = pickle.load(sys.stdin.buffer)
attributes = [Attribute("shop", source=print, version="1"), *(Attribute(name, cost=0) for name in known)]
options = {"known": known, "score": model, "cache": SQLiteCache(folder / "cache.db")}
results = [earlier.explain(1), top_k_blocking(attributes, range(60), 60, **options)]
sys.stdout.buffer.write(pickle.dumps(results))
"""


@pytest.mark.slow
@pytest.mark.parametrize("kind", kinds(["catboost regressor"]))
def test_another_process_gets_the_names_from_the_cache(kind, tmp_path):
    model, cache = trained(kind).model, SQLiteCache(tmp_path / "cache.db")
    earlier = top_k_blocking(attributes(version="1"), IDS, known=KNOWN, score=model, cache=cache)
    given = pickle.dumps((model, KNOWN, earlier, tmp_path))
    ran = subprocess.run(
        [sys.executable, "-c", OTHER_PROCESS], input=given, stdout=subprocess.PIPE, check=True
    )
    explanation, result = pickle.loads(ran.stdout)
    assert explanation.item.values["shop"] == SHOP_OF[1]
    assert result.cost == 0
    check_whole_ranking(result, kind)


@pytest.mark.parametrize("strategy", [None, Cascade, pytest.param(Adaptive, marks=pytest.mark.slow)])
async def test_a_guess_is_a_category_that_occurs(strategy):
    """The encoder raises for any other."""

    async def brand_of(ids, context):
        if context["bad"].intersection(ids):
            raise BadIdError("no such offer")
        return candidates["brand"][ids].tolist()

    train, candidates = as_objects(offers(400, 3, missing=0)), offers(60, 4, missing=0)
    model = make_pipeline(shops.one_hot(), linear_model.Ridge()).fit(train, shops.appeal(train))
    names = FunctionSource(lambda ids: candidates["shop"][ids].tolist())
    known = {name: candidates[name] for name in ("click rate", "price", "constant")}
    priced = [Attribute("shop", cost=2, source=names), Attribute("brand", cost=1, source=brand_of)]
    priced += [Attribute(name, cost=0) for name in known]
    if strategy is not None:
        history = [offers(60, seed, missing=0) for seed in range(10, 18)]
        strategy = strategy.fit(history, priced, 5, 0.8, score=model)
    ranks = np.argsort(np.argsort(-model.predict(as_objects(candidates))))
    async with Client(priced, score=model) as client:
        for budget, bad in [(0, set()), (50, set()), (None, {7}), (None, set(IDS))]:
            options = {"budget": budget, "context": {"bad": bad}, "on_error": "degrade"}
            result = await client.top_k(IDS, 5, strategy=strategy, known=known, **options)
            assert ranks[result.ids].mean() < 15


def test_categories_that_no_float_holds_stay_apart():
    sellers = pd.DataFrame({"seller": [2**62 + 1, 2**62 + 2], "day": pd.to_datetime(["2020-01", "2020-02"])})
    for name in sellers:
        model = make_pipeline(preprocessing.OneHotEncoder(), linear_model.Ridge()).fit(
            sellers[[name]], [0, 1]
        )
        if sellers[name].dtype == "M8[ns]":
            # This is the default of pandas 2. Such dates cannot be matched, so the model must be refused.
            with pytest.raises(ArgumentError, match="give score= a function"):
                top_k_blocking([Attribute(name, cost=0)], ["a"], known={name: [None]}, score=model)
            continue
        result = top_k_blocking(
            [Attribute(name, cost=0)], ["a", "b"], 2, known=sellers[[name]].to_dict("list"), score=model
        )
        assert [item.score for item in result.items] == pytest.approx(model.predict(sellers[[name]])[::-1])


def test_a_texts_number_never_changes_since_saved_strategies_hold_it():
    assert number_of("café") == 2.3476536244127782e100
