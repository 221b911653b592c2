"""History holds the categories themselves, and strategies are fitted on it."""

import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xgboost

from async_topk import (
    Adaptive,
    ArgumentError,
    Attribute,
    Cascade,
    Exhaustive,
    FormatError,
    evaluate,
    read_history,
    top_k_blocking,
)
from async_topk._categories import values_of
from async_topk._search.layout import Layout
from async_topk._search.matrices import checked_matrices
from async_topk._search.models import load_model
from tests.models.shops import free_attributes, kinds, offers, trained

PAST = offers(200, 5).assign(qid=np.arange(200) // 50)
COSTS = {"click rate": 1, "shop": 5, "constant": 5, "price": 1, "brand": 10}
PRICED = [Attribute(name, cost=cost) for name, cost in COSTS.items()]


def scores_of(history, model):
    layout = Layout(free_attributes(), model)
    return np.concatenate([layout.scores(matrix) for matrix in checked_matrices(history, layout)])


def python_json(frame, path):
    path.write_text("\n".join(map(json.dumps, frame.to_dict("records"))))


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "decimal commas": lambda frame, path: frame.to_csv(path, index=False, sep=";", decimal=","),
    "json lines": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "json with NaN": python_json,
    "parquet": lambda frame, path: frame.to_parquet(path),
}


@pytest.mark.parametrize("form", WRITERS)
def test_a_table_gives_the_models_own_scores(form, tmp_path):
    model, own = trained("lightgbm ranker")
    WRITERS[form](PAST, tmp_path / "past")
    history = read_history(tmp_path / "past", free_attributes(), categories=["shop"])
    assert scores_of(history, model) == pytest.approx(own(PAST.drop(columns="qid")))


@pytest.mark.parametrize("form", WRITERS)
def test_a_column_of_text_needs_no_declaring(form, tmp_path):
    model, own = trained("lightgbm ranker")
    past = PAST[PAST["shop"] != "NA"]
    WRITERS[form](past, tmp_path / "past")
    history = read_history(tmp_path / "past", free_attributes())
    assert scores_of(history, model) == pytest.approx(own(past.drop(columns="qid")))


@pytest.mark.parametrize("dtype", ["category", object, "string"])
def test_frames_give_the_models_own_scores(dtype):
    (model, own), past = trained("lightgbm ranker"), PAST.astype({"shop": dtype}).convert_dtypes()
    expected = pytest.approx(own(PAST.drop(columns="qid")))
    assert scores_of(read_history(past, free_attributes()), model) == expected
    assert scores_of([part.drop(columns="qid") for _, part in past.groupby("qid")], model) == expected


def test_words_for_no_value_are_missing_unless_the_column_is_declared(tmp_path):
    (tmp_path / "past.csv").write_text("id,shop\n1,acme \n2,NA\n3,\n4,?\n5,007\n6,mart\n")
    found, declared = (
        values_of(read_history(tmp_path / "past.csv", [Attribute("shop")], categories=names)[0].ravel())
        for names in ([], ["shop"])
    )
    assert list(map(str, found)) == ["acme", "nan", "nan", "?", "007", "mart"]
    assert list(map(str, declared)) == ["acme ", "NA", "nan", "?", "007", "mart"]


def test_text_among_numbers_is_still_a_mistake(tmp_path):
    (tmp_path / "past.csv").write_text("price\n1\n2\nthree\n")
    with pytest.raises(FormatError, match=r"line 4.*is not a number.*categories="):
        read_history(tmp_path / "past.csv", [Attribute("price")])


def test_text_is_refused_where_the_score_takes_a_number():
    history = read_history(PAST, PRICED)
    with pytest.raises(ArgumentError, match="of 'shop', which the score takes as a number"):
        Cascade.fit(history, PRICED, score=lambda rows: rows[:, 0])


def test_a_recorded_query_holds_the_names_and_serves_another_model(tmp_path):
    candidates, path = PAST.drop(columns="qid"), tmp_path / "past.jsonl"
    options = {"known": dict(candidates.items()), "strategy": Exhaustive(), "record": path}
    top_k_blocking(free_attributes(), range(200), score=trained("lightgbm ranker").model, **options)
    record = json.loads(path.read_text())
    shops = pd.DataFrame(record["values"], columns=record["names"])["shop"]
    assert shops.fillna("").tolist() == candidates["shop"].astype(object).fillna("").tolist()
    model, own = trained("one-hot pipeline")
    assert scores_of(read_history(path, free_attributes()), model) == pytest.approx(own(candidates))


@pytest.mark.slow
@pytest.mark.parametrize("kind", kinds(["lightgbm booster", "catboost regressor"]))
def test_fitted_strategies_keep_their_recall_and_save(kind):
    model = trained(kind).model
    train, test = ([offers(100, seed) for seed in seeds] for seeds in (range(10, 40), range(40, 70)))
    both = [strategy.fit(train, PRICED, 5, 0.9, score=model) for strategy in (Adaptive, Cascade)]
    for report in evaluate(both, test, PRICED, 5, score=model, round_trips=False).values():
        assert report.recall.mean >= 0.86
        assert report.cost_at(0.9) < 0.6


OTHER_PROCESS = """
import pickle, sys
from async_topk import evaluate, load_strategy
from async_topk._search.layout import Layout

model, attributes, history = pickle.load(sys.stdin.buffer)
strategy = load_strategy(sys.argv[1])
strategy._check(Layout(attributes, model))
[report] = evaluate([strategy], pickle.loads(history), attributes, 5, score=model).values()
print(report.recall.mean)
"""


@pytest.mark.slow
@pytest.mark.frameworks
def test_a_strategy_knows_its_catboost_model_in_another_process(tmp_path):
    model, history = trained("catboost regressor").model, read_history(PAST, PRICED)
    strategy = Cascade.fit(history, PRICED, 5, 0.8, score=model)
    strategy.save(tmp_path / "plan.json")
    command = [sys.executable, "-c", OTHER_PROCESS, tmp_path / "plan.json"]
    given = pickle.dumps((model, PRICED, pickle.dumps(history)))
    printed = subprocess.run(command, input=given, stdout=subprocess.PIPE, check=True).stdout
    [report] = evaluate([strategy], history, PRICED, 5, score=model).values()
    assert float(printed) == report.recall.mean


def test_a_strategy_that_was_fitted_to_all_the_trees_of_a_file_runs_with_a_warning(tmp_path):
    rows = np.random.default_rng(0).normal(size=(10, 60, 2))
    flat = rows.reshape(-1, 2)
    target = flat[:, 0] + np.random.default_rng(1).normal(size=600)
    model = xgboost.XGBRegressor(n_estimators=30, early_stopping_rounds=10, n_jobs=1)
    model.fit(flat[:400], target[:400], eval_set=[(flat[400:], target[400:])], verbose=False)
    model.save_model(tmp_path / "model.json")
    attributes, known = [Attribute(name, cost=0) for name in "ab"], {"a": rows[0, :, 0], "b": rows[0, :, 1]}
    for fitted_to, warns in ((model.get_booster(), True), (model, False)):
        options = {"known": known, "strategy": Cascade.fit(rows, attributes, 5, score=fitted_to)}
        result = top_k_blocking(
            attributes, range(60), 5, score=load_model(tmp_path / "model.json"), **options
        )
        assert any("after the model's best round" in warning for warning in result.warnings) == warns
        assert result.items[0].score == pytest.approx(model.predict(rows[0]).max())
