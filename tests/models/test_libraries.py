"""Our scores equal each library's own, and a model for which they cannot is refused before any purchase."""

import gzip
import re

import joblib
import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn import compose, linear_model, preprocessing
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.pipeline import make_pipeline

from async_topk import ArgumentError, Attribute, Client, FormatError
from async_topk._search.models import load_model
from tests.models import shops
from tests.models.shops import TARGET, TRAIN, kinds, offers, our_scores, trained

CANDIDATES = offers(80, 2)
FORMATS = {"lightgbm": ["txt"], "xgboost": ["json", "ubj"], "catboost": ["cbm", "json"]}


def save(kind, folder):
    """The model's file in each of its library's formats."""
    model, library = trained(kind).model, kind.split()[0]
    for form in FORMATS[library]:
        path = folder / f"model.{form}"
        options = {"format": form} if library == "catboost" else {}
        getattr(model, "booster_", model).save_model(str(path), **options)
        yield path


@pytest.mark.parametrize("kind", kinds(shops.KINDS))
def test_an_object_scores_as_its_library_does(kind):
    model, own = trained(kind)
    assert our_scores(model, CANDIDATES) == pytest.approx(own(CANDIDATES), abs=1e-6)


@pytest.mark.parametrize("kind", ["histogram trees", "pipeline of lightgbm", "one-hot pipeline"])
def test_a_scikit_learn_model_scores_alike_after_its_own_file(kind, tmp_path):
    model, own = trained(kind)
    joblib.dump(model, tmp_path / "model.joblib")
    assert our_scores(joblib.load(tmp_path / "model.joblib"), CANDIDATES) == pytest.approx(own(CANDIDATES))


@pytest.mark.parametrize("kind", kinds(shops.SAVED_AS_FILES))
def test_a_file_scores_as_the_object_that_saved_it(kind, tmp_path):
    for path in save(kind, tmp_path):
        path.write_bytes(gzip.compress(path.read_bytes()))
        assert our_scores(load_model(path), CANDIDATES) == pytest.approx(
            trained(kind).own(CANDIDATES), abs=1e-6
        )


@pytest.mark.parametrize("kind", kinds(["lightgbm booster", "xgboost regressor", "catboost regressor"]))
def test_a_file_that_is_cut_off_is_refused(kind, tmp_path):
    for path in save(kind, tmp_path):
        whole = path.read_bytes()
        for size in (5, len(whole) // 3, len(whole) - 20):
            path.write_bytes(whole[:size])
            with pytest.raises(FormatError, match=path.name):
                load_model(path)


@pytest.mark.frameworks
@pytest.mark.parametrize("key", ["leaf_values", "scale_and_bias", "split_index"])
@pytest.mark.parametrize("damage", [r'"\2"', "null"])
def test_a_catboost_file_with_no_number_where_one_belongs_is_refused(key, damage, tmp_path):
    _, path = save("catboost regressor", tmp_path)
    first_number = rf'("{key}":[\s\[]*)([-+.e0-9]+)'
    path.write_text(re.sub(first_number, rf"\1{damage}", path.read_text(), count=1))
    with pytest.raises(FormatError, match=f"{key} holds .* not a number"):
        load_model(path)


def test_a_note_at_the_end_of_a_lightgbm_file_does_not_hide_its_categories(tmp_path):
    [path] = save("lightgbm booster", tmp_path)
    path.write_text(path.read_text() + "\n# trained in May\n# by the nightly job\n")
    assert our_scores(load_model(path), CANDIDATES) == pytest.approx(
        trained("lightgbm booster").own(CANDIDATES)
    )


@pytest.mark.parametrize("kind", kinds(["lightgbm ranker", "xgboost regressor", "histogram trees"]))
def test_trees_take_a_new_category_as_missing(kind):
    model, own = trained(kind)
    lacking = CANDIDATES.assign(shop=pd.Categorical([None] * 80, list(shops.SHOPS)))
    assert our_scores(model, CANDIDATES.assign(shop="new")) == pytest.approx(own(lacking), abs=1e-6)


@pytest.mark.frameworks
def test_catboost_is_given_a_new_category_as_it_is():
    model, own = trained("catboost regressor")
    renamed = CANDIDATES.assign(shop="münchen")
    assert our_scores(model, renamed) == pytest.approx(own(renamed))


@pytest.mark.parametrize("seed", range(6))
def test_lightgbm_finds_each_list_of_categories_among_columns_in_any_order(seed):
    rng = np.random.default_rng(seed)
    frame = TRAIN.assign(
        constant=pd.Categorical(["only"] * 400),
        price=pd.qcut(TRAIN["price"], 4, labels=["s", "m", "l", "xl"]),
    )[rng.permutation(TRAIN.columns)]
    model = lightgbm.LGBMRegressor(**shops.LIGHTGBM | {"n_estimators": 5}).fit(frame, TARGET)
    assert our_scores(model, frame[:50]) == pytest.approx(model.predict(frame[:50]))


def two_readings():
    frame = pd.DataFrame({"a": pd.Categorical([5, 9] * 50, ordered=True), "b": [0, 0, 1, 1] * 25})
    return lightgbm.LGBMRegressor(verbose=-1, n_estimators=2).fit(frame, frame.b + frame.a.cat.codes)


def codes_without_categories():
    rows = xgboost.DMatrix(np.eye(2), [0, 1], feature_names=["a", "b"], feature_types=["c", "q"])
    return xgboost.train({}, rows, 1)


def of_words():
    frame = pd.DataFrame({"a": ["red shoe", "blue hat"], "b": [1, 2]})
    return make_pipeline(compose.make_column_transformer((CountVectorizer(), "a")), linear_model.Ridge()).fit(
        frame, [0, 1]
    )


def crossed(frame):
    return (frame.a.astype(str) + "-" + frame.b.astype(str)).to_frame("both")


def of_integers_as_text():
    frame = pd.DataFrame(np.random.default_rng(0).integers(1000, 1005, (200, 2)), columns=["a", "b"])
    steps = preprocessing.FunctionTransformer(crossed), preprocessing.OneHotEncoder(handle_unknown="ignore")
    return make_pipeline(*steps, linear_model.Ridge()).fit(frame, frame.a * frame.b)


def of_columns_chosen_by_type():
    def logs_of_counts(frame):
        return frame.assign(**{name: np.log1p(frame[name]) for name in frame.select_dtypes("int")})

    frame = pd.DataFrame({"a": [1, 5, 9], "b": [0.5, 0.1, 0.2]})
    step = preprocessing.FunctionTransformer(logs_of_counts)
    return make_pipeline(step, linear_model.Ridge()).fit(frame, frame.a)


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (two_readings, "those of 'a' or of 'b'"),
        (codes_without_categories, "does not hold the categories"),
        (of_words, "fails on rows of numbers"),
        (of_columns_chosen_by_type, "depends on the types of its columns"),
        (of_integers_as_text, "depends on the types of its columns"),
        (lambda: linear_model.Ridge().fit(np.eye(2), np.eye(2)), "not one score each"),
        (lambda: xgboost.XGBRegressor(n_estimators=1).fit(np.eye(2), np.eye(2)), "several outputs"),
    ],
)
def test_a_model_that_cannot_be_matched_is_refused_as_the_client_is_made(make, cause):
    with pytest.raises(ArgumentError, match=cause):
        Client([Attribute("a", cost=0), Attribute("b", cost=0)], score=make())


def test_xgboost_with_categories_beyond_ascii_is_right_or_refused():
    frame = TRAIN.assign(shop=TRAIN["shop"].cat.rename_categories({"zeta": "münchen"}))
    model = xgboost.XGBRegressor(n_estimators=5, enable_categorical=True).fit(frame, TARGET)
    try:
        outcome = our_scores(model, frame[:50])
    except ArgumentError as error:
        outcome = str(error)
    assert "not ASCII" in outcome or outcome == pytest.approx(model.predict(frame[:50]))


def test_a_models_own_method_as_the_score_draws_a_warning(caplog):
    Client(shops.free_attributes(), score=trained("lightgbm ranker").model.predict)
    assert "give the model itself" in caplog.text
