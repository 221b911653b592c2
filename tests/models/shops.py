"""Offers from shops, and models of every library that are trained on them."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import NamedTuple

import lightgbm
import numpy as np
import pandas as pd
import pytest
import xgboost
from sklearn import calibration, compose, ensemble, impute, linear_model, model_selection, preprocessing
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.pipeline import make_pipeline

from async_topk import Attribute, top_k_blocking

# Neither list is sorted, so no category is its own code or has the code that sorting would give it.
SHOPS = {"zeta": 2.0, "acme": -1.0, "NA": 0.5, "007": 1.2, "mart": -2.0}
BRANDS = {30: 1.0, 2: -0.5, 10: 0.0}
CATEGORICAL = ["shop", "brand"]


def offers(count, seed, missing=0.1):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "click rate": rng.normal(size=count),
            "shop": pd.Categorical(rng.choice(list(SHOPS), count), list(SHOPS)),
            "constant": 1.0,
            "price": rng.uniform(5, 500, count),
            "brand": pd.Categorical(rng.choice(list(BRANDS), count), list(BRANDS)),
        }
    )
    for name in ("click rate", "shop", "brand"):
        frame.loc[rng.random(count) < missing, name] = np.nan
    return frame


def appeal(frame):
    shop = frame["shop"].astype(object).map(SHOPS).astype(float).fillna(3)
    brand = frame["brand"].astype(object).map(BRANDS).astype(float).fillna(-2)
    noise = np.random.default_rng(len(frame)).normal(size=len(frame))
    return (shop + brand + 2 * frame["click rate"].fillna(1) - frame["price"] / 200 + noise).to_numpy()


def as_text(frame):
    """The frame as CatBoost takes it, with no missing category."""
    return frame.assign(**{name: [str(cell) for cell in cells(frame[name])] for name in CATEGORICAL})


def as_objects(frame):
    return frame.astype({"shop": object, "brand": float})


def cells(column):
    return column.astype(object).tolist()


TRAIN, HELD_OUT = offers(400, 0), offers(100, 1)
TARGET, HELD_OUT_TARGET = appeal(TRAIN), appeal(HELD_OUT)
LIGHTGBM = {"n_estimators": 60, "learning_rate": 0.7, "min_data_per_group": 5, "verbose": -1, "n_jobs": 1}
XGBOOST = {"n_estimators": 60, "early_stopping_rounds": 4, "enable_categorical": True, "n_jobs": 1}
CATBOOST = {"iterations": 60, "learning_rate": 0.7, "depth": 4, "early_stopping_rounds": 4, "verbose": 0}
CATBOOST |= {"cat_features": CATEGORICAL, "thread_count": 1, "allow_writing_files": False}


class Trained(NamedTuple):
    """A model, and its library's own way to score a frame of offers."""

    model: object
    own: Callable


def chance(model, prepare=lambda frame: frame):
    return Trained(model, lambda frame: model.predict_proba(prepare(frame))[:, 1])


def prediction(model, prepare=lambda frame: frame):
    return Trained(model, lambda frame: model.predict(prepare(frame)))


def lightgbm_booster():
    rows = lightgbm.Dataset(TRAIN, TARGET)
    options = {"learning_rate": 0.7, "min_data_per_group": 5, "verbose": -1, "early_stopping_round": 4}
    held_out = [rows.create_valid(HELD_OUT, HELD_OUT_TARGET)]
    booster = lightgbm.train(options, rows, 60, held_out, keep_training_booster=True)
    assert booster.best_iteration < booster.num_trees()
    return prediction(booster)


def lightgbm_ordered():
    def prepare(frame):
        return frame.assign(shop=frame["shop"].cat.as_ordered())

    return prediction(lightgbm.LGBMRegressor(**LIGHTGBM).fit(prepare(TRAIN), TARGET), prepare)


def lightgbm_plain_codes():
    def prepare(frame):
        return frame.astype({"brand": float})

    model = lightgbm.LGBMRegressor(**LIGHTGBM).fit(prepare(TRAIN), TARGET, categorical_feature=CATEGORICAL)
    return prediction(model, prepare)


def xgboost_estimator(kind, labels=lambda target: target, **options):
    model = kind(**XGBOOST | options)
    model.fit(TRAIN, labels(TARGET), eval_set=[(HELD_OUT, labels(HELD_OUT_TARGET))], verbose=False)
    assert model.best_iteration + 1 < model.get_booster().num_boosted_rounds()
    return model


def xgboost_booster():
    booster = xgboost_estimator(xgboost.XGBRegressor).get_booster()
    return prediction(booster, lambda frame: xgboost.DMatrix(frame, enable_categorical=True))


def catboost_model(kind, labels=lambda target: target, **options):
    model = getattr(import_module("catboost"), kind)(**CATBOOST | options)
    return model.fit(as_text(TRAIN), labels(TARGET), eval_set=(as_text(HELD_OUT), labels(HELD_OUT_TARGET)))


def catboost_ranker():
    model = import_module("catboost").CatBoostRanker(**CATBOOST | {"iterations": 10})
    return prediction(model.fit(as_text(TRAIN), TARGET, group_id=np.arange(400) // 20), as_text)


def is_good(target):
    return (target > 0).astype(int)


def one_hot(*before, **options):
    encoder = make_pipeline(*before, preprocessing.OneHotEncoder(sparse_output=False, **options))
    return compose.make_column_transformer((encoder, CATEGORICAL), remainder=impute.SimpleImputer())


def fitted_pipeline(*steps, prepare=as_objects):
    return prediction(make_pipeline(*steps).fit(prepare(TRAIN), TARGET), prepare)


class WithBargain(TransformerMixin, BaseEstimator):
    """A user's own step, which adds a column and does not say what it was trained on."""

    def fit(self, frame, target=None):
        # scikit-learn's own steps mean other things by these names.
        self.steps, self.categories_ = 3, {"shop": 5}
        return self

    def transform(self, frame):
        return frame.assign(bargain=frame["click rate"] / frame["price"])


class Unchanged(WithBargain):
    """This step hands the frame on, and hides the names that the next one was trained on."""

    def transform(self, frame):
        return frame


class Doubled(lightgbm.LGBMRegressor):
    """This model's own prediction is not its booster's."""

    def predict(self, rows, **options):
        return 2 * super().predict(rows, **options)


def in_bands(frame):
    return frame.assign(price=pd.cut(frame["price"], [-np.inf, 100, np.inf], labels=["low", "high"]))


def with_none(frame):
    return as_objects(frame).assign(shop=frame["shop"].astype(object).where(frame["shop"].notna(), None))


def narrowed(frame):
    return frame.assign(brand=frame["brand"].cat.rename_categories(pd.Index(list(BRANDS), dtype="int32")))


def roots(frame):
    rows = frame.to_numpy(copy=True)
    rows[:, 0] = np.sqrt(rows[:, 0])
    return rows


def banded_pipeline():
    encode = compose.make_column_transformer((preprocessing.OneHotEncoder(), [*CATEGORICAL, "price"]))
    return fitted_pipeline(preprocessing.FunctionTransformer(in_bands), encode, linear_model.Ridge())


def scaled_before_lightgbm():
    scale = compose.make_column_transformer(
        (preprocessing.StandardScaler(), ["price"]), remainder="passthrough"
    ).set_output(transform="pandas")
    return fitted_pipeline(scale, lightgbm.LGBMRegressor(**LIGHTGBM), prepare=lambda frame: frame)


def searched():
    inner = make_pipeline(one_hot(), linear_model.LogisticRegression(solver="liblinear"))
    model = model_selection.GridSearchCV(calibration.CalibratedClassifierCV(inner, cv=2), {"cv": [2]}, cv=2)
    return chance(model.fit(as_objects(TRAIN), is_good(TARGET)), as_objects)


SAVED_AS_FILES = {
    "lightgbm booster": lightgbm_booster,
    "lightgbm ranker": lambda: prediction(
        lightgbm.LGBMRanker(**LIGHTGBM).fit(TRAIN, np.digitize(TARGET, [0, 2]), group=[20] * 20)
    ),
    "lightgbm classifier": lambda: chance(lightgbm.LGBMClassifier(**LIGHTGBM).fit(TRAIN, is_good(TARGET))),
    "lightgbm softmax": lambda: chance(
        lightgbm.LGBMClassifier(objective="multiclass", num_class=2, **LIGHTGBM).fit(TRAIN, is_good(TARGET))
    ),
    "lightgbm ordered categories": lightgbm_ordered,
    "lightgbm plain codes": lightgbm_plain_codes,
    "xgboost regressor": lambda: prediction(xgboost_estimator(xgboost.XGBRegressor)),
    "xgboost dart": lambda: prediction(xgboost_estimator(xgboost.XGBRegressor, booster="dart")),
    "xgboost classifier": lambda: chance(xgboost_estimator(xgboost.XGBClassifier, is_good)),
    "xgboost softmax": lambda: chance(
        xgboost_estimator(xgboost.XGBClassifier, is_good, objective="multi:softmax", num_class=2)
    ),
    "xgboost booster": xgboost_booster,
    "catboost regressor": lambda: prediction(catboost_model("CatBoostRegressor"), as_text),
    "catboost poisson": lambda: prediction(
        catboost_model("CatBoostRegressor", is_good, loss_function="Poisson"), as_text
    ),
    "catboost classifier": lambda: chance(catboost_model("CatBoostClassifier", is_good), as_text),
    "catboost ranker": catboost_ranker,
}
KINDS = SAVED_AS_FILES | {
    "subclass of lightgbm": lambda: prediction(Doubled(**LIGHTGBM).fit(TRAIN, TARGET)),
    "histogram trees": lambda: prediction(
        ensemble.HistGradientBoostingRegressor(
            max_iter=20, early_stopping=True, categorical_features="from_dtype", random_state=0
        ).fit(TRAIN, TARGET)
    ),
    "one-hot pipeline": lambda: fitted_pipeline(one_hot(), linear_model.Ridge()),
    "imputing pipeline": lambda: fitted_pipeline(
        one_hot(impute.SimpleImputer(strategy="most_frequent")), linear_model.Ridge()
    ),
    "pipeline that writes text": lambda: fitted_pipeline(
        one_hot(preprocessing.FunctionTransformer(as_text), handle_unknown="ignore"),
        linear_model.Ridge(),
        prepare=lambda frame: frame,
    ),
    "pipeline that makes bands": banded_pipeline,
    "pipeline that adds a column": lambda: fitted_pipeline(WithBargain(), one_hot(), linear_model.Ridge()),
    "pipeline of lightgbm": scaled_before_lightgbm,
    "pipeline of xgboost": lambda: fitted_pipeline(
        Unchanged(), xgboost.XGBRegressor(n_estimators=9, enable_categorical=True), prepare=lambda rows: rows
    ),
    "pipeline of catboost": lambda: fitted_pipeline(
        import_module("catboost").CatBoostRegressor(**CATBOOST | {"iterations": 9}), prepare=as_text
    ),
    "pipeline that knows None": lambda: fitted_pipeline(one_hot(), linear_model.Ridge(), prepare=with_none),
    "pipeline that drops the shop": lambda: fitted_pipeline(
        compose.make_column_transformer((impute.SimpleImputer(), ["price", "brand"])), linear_model.Ridge()
    ),
    "pipeline that works in place": lambda: fitted_pipeline(
        compose.make_column_transformer((preprocessing.FunctionTransformer(roots), ["price", "constant"])),
        linear_model.Ridge(),
    ),
    "xgboost with narrow integers": lambda: prediction(
        xgboost.XGBRegressor(n_estimators=9, enable_categorical=True).fit(narrowed(TRAIN), TARGET), narrowed
    ),
    "searched and calibrated pipeline": searched,
}


@cache
def trained(kind):
    return KINDS[kind]()


def kinds(names):
    """Parameters for a test, with those that need CatBoost marked."""
    frameworks = [pytest.mark.frameworks]
    return [pytest.param(name, marks=frameworks if "catboost" in name else []) for name in names]


def free_attributes():
    """They are in another order than the models' features."""
    return [Attribute(name, cost=0) for name in sorted(TRAIN)]


def our_scores(score, frame):
    known = {name: frame[name] for name in frame}
    result = top_k_blocking(free_attributes(), range(len(frame)), len(frame), known=known, score=score)
    assert result.exact
    return [item.score for item in sorted(result.items, key=lambda item: item.id)]
