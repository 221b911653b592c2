"""Scores by real LightGBM, XGBoost and scikit-learn models, and by plain functions."""

import asyncio
import pickle
import threading
from functools import cache

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn import ensemble, linear_model, pipeline, preprocessing, svm

from async_topk import (
    UB,
    Adaptive,
    ArgumentError,
    Attribute,
    Cascade,
    Client,
    FormatError,
    MPro,
    QueryError,
    SourceError,
    evaluate,
    load_strategy,
    top_k_blocking,
)
from async_topk._search.models import load_model

NAMES = ["text", "click rate", "price", "deep", "constant"]
COSTS = [1, 3, 6, 40, 25]
SMALL = {"n_estimators": 15, "max_depth": 3}
QUIET = {**SMALL, "verbose": -1, "n_jobs": 1}


def queries(count, seed, missing=0.0):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(count, 100, 1)) + 0.6 * rng.normal(size=(count, 100, 5))
    values[..., 4] = 1
    values[..., 1][rng.random((count, 100)) < missing] = np.nan
    return values


def relevance(rows):
    return rows[:, 3] + np.maximum(rows[:, 0], 0) * np.nan_to_num(rows[:, 1], nan=2) - np.abs(rows[:, 2])


def attributes(matrix=None, order=range(5), **options):
    def source(column):
        async def read(ids, context):
            return matrix[ids, column]

        return None if matrix is None else read

    return [Attribute(NAMES[j], cost=COSTS[j], source=source(j), **options) for j in order]


def frame(rows):
    return pd.DataFrame(rows, columns=NAMES)


def takes_nan(kind):
    return kind.startswith(("lightgbm", "xgboost", "hist"))


@cache
def trained(kind):
    """The model, and its own way to score a data frame."""
    rows = frame(queries(10, 9, missing=0.1 if takes_nan(kind) else 0).reshape(-1, 5))
    target = relevance(rows.to_numpy())
    if kind == "lightgbm booster":
        model = lightgbm.LGBMRegressor(**QUIET).fit(rows, target).booster_
        return model, model.predict
    if kind == "xgboost booster":
        model = xgboost.XGBRegressor(**SMALL).fit(rows, target).get_booster()
        return model, lambda given: model.predict(xgboost.DMatrix(given))
    if kind == "xgboost stopped early":
        model = xgboost.XGBRegressor(early_stopping_rounds=3)
        return model.fit(rows[:60], target[:60], eval_set=[(rows, target)], verbose=False), model.predict
    if kind == "lightgbm ranker":
        model = lightgbm.LGBMRanker(**QUIET).fit(rows, np.digitize(target, [0, 1]), group=[100] * 10)
        return model, model.predict
    model = ESTIMATORS[kind]()
    if "classifier" not in kind:
        return model.fit(rows, target), model.predict
    model.fit(rows, np.where(target > 0.5, "relevant", "junk"))
    if "margin" in kind:
        return model, model.decision_function
    return model, lambda given: model.predict_proba(given)[:, 1]


ESTIMATORS = {
    "lightgbm classifier": lambda: lightgbm.LGBMClassifier(**QUIET),
    "xgboost regressor": lambda: xgboost.XGBRegressor(**SMALL),
    "forest classifier": lambda: ensemble.RandomForestClassifier(**SMALL, random_state=0),
    "boosted trees": lambda: ensemble.GradientBoostingRegressor(**SMALL),
    "histogram trees": lambda: ensemble.HistGradientBoostingRegressor(max_iter=15),
    "linear pipeline": lambda: pipeline.make_pipeline(preprocessing.StandardScaler(), linear_model.Ridge()),
    "linear margin classifier": lambda: svm.LinearSVC(dual=False),
}
KINDS = [*ESTIMATORS, "lightgbm booster", "lightgbm ranker", "xgboost booster", "xgboost stopped early"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_answer_is_the_models_own_whatever_the_order_of_attributes(kind):
    model, own = trained(kind)
    [matrix] = queries(1, 0, missing=0.2 if takes_nan(kind) else 0)
    result = top_k_blocking(attributes(matrix, [3, 4, 0, 2, 1]), range(100), 5, score=model)
    scores = own(frame(matrix))
    assert result.ids == np.argsort(-scores, kind="stable")[:5].tolist()
    assert result.exact
    assert [item.score for item in result.items] == pytest.approx(scores[result.ids], rel=1e-12)
    assert result.bill.attributes["constant"].cells == (100 if "linear" in kind else 0)
    assert result.cost_fraction == 1


def test_a_stated_missing_value_reaches_the_model_in_place_of_nan():
    seen = []
    [matrix] = queries(1, 0, missing=0.5)
    top_k_blocking(
        attributes(matrix, missing=-7), range(100), score=lambda rows: seen.append(rows) or rows[:, 0]
    )
    assert sorted(seen[0][:, 1]) == sorted(np.nan_to_num(matrix[:, 1], nan=-7))


@pytest.mark.parametrize(
    ("score", "message"),
    [
        (lambda: trained("lightgbm booster")[0], "no attributes: 'deep'"),
        (lambda: linear_model.Ridge().fit(np.eye(5), range(5)), "5 features without names"),
        (linear_model.Ridge, "not fitted"),
        (lightgbm.LGBMRanker, "cannot be used"),
        (lambda: linear_model.LogisticRegression().fit(np.eye(3), np.arange(3)), "3 classes"),
        (lambda: lightgbm.LGBMClassifier(**QUIET).fit(np.eye(3), np.arange(3)), "3 classes"),
        (lambda: xgboost.XGBClassifier(**SMALL).fit(np.eye(3), np.arange(3)), "3 classes"),
        (lambda: "model.txt", "loaded, trained model"),
    ],
)
def test_a_model_that_does_not_match_is_refused(score, message):
    with pytest.raises(ArgumentError, match=message):
        Client(attributes(np.zeros((1, 5)), range(3)), score=score())


@pytest.mark.parametrize("strategy", [MPro(), UB()], ids=repr)
def test_the_papers_algorithms_say_what_to_use(strategy):
    with pytest.raises(ArgumentError, match=r"use Adaptive\.fit or Cascade\.fit"):
        top_k_blocking(attributes(queries(1, 0)[0]), range(100), strategy=strategy, score=relevance)


def by_category(rows):
    """Takes only values that occur."""
    return np.array([{-1.0: 0, 1.0: 1}[sign] for sign in rows[:, 2]]) + rows[:, 3]


def history(name, count, seed):
    values = queries(count, seed, missing=0.1)
    if name == "categories":
        values[..., 2] = np.sign(values[..., 2])
    return values


SCORES = {
    "trees": lambda: trained("lightgbm booster")[0],
    "probabilities": lambda: lambda rows: 1 / (1 + np.exp(-3 * relevance(rows))),
    "categories": lambda: by_category,
}


@cache
def fitted(kind, name):
    return kind.fit(history(name, 50, 0), attributes(), 5, 0.9, score=SCORES[name]())


@pytest.mark.slow
@pytest.mark.parametrize("name", SCORES)
def test_fitted_strategies_keep_their_recall_and_adaptive_pays_least(name):
    both = [fitted(kind, name) for kind in (Adaptive, Cascade)]
    reports = evaluate(both, history(name, 60, 1), attributes(), 5, score=SCORES[name](), round_trips=False)
    assert min(report.recall.mean for report in reports.values()) >= 0.88
    assert reports["Adaptive"].cost_at(0.9) <= reports["Cascade"].cost_at(0.9) < 0.35


@pytest.mark.parametrize("kind", [Adaptive, Cascade])
async def test_a_saved_strategy_serves_its_model_and_no_other(kind, tmp_path):
    fitted(kind, "trees").save(tmp_path / "plan.json")
    strategy, (model, own) = load_strategy(tmp_path / "plan.json"), trained("lightgbm booster")
    [matrix] = history("trees", 1, 1)
    async with Client(attributes(matrix), score=model) as client:
        result = await client.top_k(range(100), 5, strategy=strategy)
        assert result.ids == (await client.top_k(range(100), 5, strategy=fitted(kind, "trees"))).ids
    assert [item.score for item in result.items] == own(matrix)[result.ids].tolist()
    assert result.calibrated
    assert result.bill.attributes["constant"].cost == 0
    assert "unlikely" in {result.explain(id).verdict for id in range(100)}
    assert pickle.loads(pickle.dumps(result)).explain(0) == result.explain(0)
    async with Client(attributes(matrix), score=trained("lightgbm ranker")[0]) as client:
        with pytest.raises(ArgumentError, match="another model"):
            await client.top_k(range(100), 5, strategy=strategy)
    assert client.bill.cost == 0


@pytest.mark.parametrize("kind", [Adaptive, Cascade])
async def test_budgets_audits_and_degraded_answers_follow_the_model(kind):
    async def down(ids, context):
        raise SourceError("down")

    (model, own), [matrix] = trained("lightgbm booster"), history("trees", 1, 1)
    ranks, options = np.argsort(np.argsort(-own(matrix), kind="stable")), {"strategy": fitted(kind, "trees")}
    async with Client(attributes(matrix), score=model) as client:
        own_answer = await client.top_k(range(100), 5, **options)
        tight = await client.top_k(range(100), 5, budget=400, **options)
    assert tight.stop_reason == "budget"
    assert tight.cost <= 400
    assert ranks[tight.ids].mean() < 20
    async with Client(attributes(matrix), score=model, audit=1) as client:
        audited = await client.top_k(range(100), 5, **options)
    assert audited.audited_recall == pytest.approx(np.mean(ranks[own_answer.ids] < 5))
    broken = [
        *attributes(matrix, [0, 1, 2]),
        Attribute("deep", cost=40, source=down),
        *attributes(matrix, [4]),
    ]
    async with Client(broken, score=model) as client:
        degraded = await client.top_k(range(100), 5, on_error="degrade", **options)
    assert degraded.stop_reason == "source_error"
    assert ranks[degraded.ids].mean() < 20


@pytest.mark.parametrize("kind", [None, Adaptive, Cascade])
async def test_the_model_never_runs_on_the_loop(kind):
    threads = set()

    def score(rows):
        threads.add(threading.get_ident())
        return SCORES["probabilities"]()(rows)

    strategy = kind and await asyncio.to_thread(fitted, kind, "probabilities")
    async with Client(attributes(history("trees", 1, 1)[0]), score=score, audit=0.5) as client:
        for _ in range(6):
            async with client.stream(range(100), 5, strategy=strategy, budget=9000) as snapshots:
                assert [snapshot async for snapshot in snapshots][-1].result.stop_reason == "complete"
    assert threads
    assert threading.get_ident() not in threads


@pytest.mark.parametrize(
    ("score", "message"),
    [
        (lambda rows: 1 / 0, "ZeroDivisionError"),
        (lambda rows: rows[:, 0] * np.nan, "NaN"),
        (lambda rows: rows, "shape"),
    ],
)
def test_a_failing_model_gives_an_error_with_the_bill(score, message):
    with pytest.raises(QueryError, match=message) as caught:
        top_k_blocking(attributes(queries(1, 0)[0]), range(100), score=score)
    assert (caught.value.result.cost, caught.value.result.stop_reason) == (100 * sum(COSTS), "score_error")


@pytest.mark.parametrize("kind", ["lightgbm booster", "xgboost booster"])
def test_a_model_file_survives_an_editor_but_not_damage(kind, tmp_path):
    (model, own), path, [matrix] = trained(kind), tmp_path / "model.json", queries(1, 0)
    model.save_model(path)
    text = path.read_text()
    path.write_text(text.replace("\n", " \n"), "utf-8-sig", newline="\r\n")
    result = top_k_blocking(attributes(matrix), range(100), 1, score=load_model(path))
    assert result.items[0].score == own(frame(matrix)).max()
    for damaged in (text[: len(text) // 2].encode(), pickle.dumps(model), b"", b'{"a": 1}'):
        path.write_bytes(damaged)
        with pytest.raises(FormatError, match=r"model\.json"):
            load_model(path)
