"""Scores by the user's own model or function. No model library is imported, apart from reading a file."""

import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from async_topk._checks import listing, suggestion
from async_topk._errors import ArgumentError, FormatError, ScoreError
from async_topk._files.text import FilePath, TextFile
from async_topk._search.scoring import Scorer
from async_topk._source import describe
from async_topk._types import Floats, Ints

_MAX_BYTES = 2 << 30
# Under this many rows, waking a library's threads takes longer than the work.
_ROWS_WORTH_THREADS = 2000
_WRAP_IT = "give score= a function that takes a matrix and calls the model"
_PLAIN_TREES = ("sklearn.tree._classes", "sklearn.ensemble._forest", "sklearn.ensemble._gb")


class _Model(NamedTuple):
    """`names`, `width` and `used` describe its features, and are None where it does not say."""

    predict: Callable[[Floats], Any]
    names: Sequence[str] | None = None
    width: int | None = None
    used: Ints | None = None


class ModelScorer(Scorer):
    def __init__(self, score: Any, names: Sequence[str]) -> None:
        model = _adapted(score)
        self._predict = model.predict
        self._columns = _matched(model, names)
        self.linear_part = np.zeros(len(names))
        self.needed = np.zeros(len(names), np.bool_)
        self.needed[self._columns if model.used is None else self._columns[model.used]] = True
        self._unused = np.flatnonzero(~self.needed[self._columns])

    def __call__(self, values: Floats) -> Floats:
        scores = self._scores(values)
        if not np.isfinite(scores).all():
            raise ScoreError("the score function gave NaN or an infinite score")
        return scores

    def estimate(self, values: Floats) -> Floats:
        scores = self._scores(values)
        finite = np.isfinite(scores)
        if finite.all():
            return scores
        return np.where(finite, scores, scores[finite].min()) if finite.any() else self(values)

    def _scores(self, values: Floats) -> Floats:
        if not len(values):
            return np.empty(0)
        features = values.take(self._columns, axis=1)
        # These are not bought, so they must not matter, even to a model that refuses NaN.
        features[:, self._unused] = 0
        try:
            scores = np.array(self._predict(features), np.float64)
        except Exception as error:
            raise ScoreError(f"the score function failed: {describe(error)}") from error
        if scores.shape not in ((len(values),), (len(values), 1)):
            raise ScoreError(f"the score function gave shape {scores.shape} for {len(values)} candidates")
        return scores.ravel()


def _matched(model: _Model, names: Sequence[str]) -> Ints:
    """The column of each of the model's features. Further attributes can only serve as predictors."""
    if model.names is None:
        if model.width not in (None, len(names)):
            raise ArgumentError(
                f"the model has {model.width} features without names, so it needs that many attributes, "
                f"in the same order, and not {len(names)}"
            )
        return np.arange(len(names))
    # LightGBM writes an underscore for each space.
    columns = {name.replace(" ", "_"): column for column, name in enumerate(names)}
    columns |= {name: column for column, name in enumerate(names)}
    if absent := [name for name in model.names if name not in columns]:
        spare = [name for name in names if name not in model.names]
        hint = f"; {suggestion(absent[0], spare)}" if spare else ""
        raise ArgumentError(f"the model has features that are no attributes: {listing(absent)}{hint}")
    return np.array([columns[name] for name in model.names], np.intp)


def _adapted(score: Any) -> _Model:
    if isinstance(score, type | str) or hasattr(score, "__fspath__"):
        raise ArgumentError(f"score must be a loaded, trained model or a function, not {score!r}")
    libraries = {kind.__module__.partition(".")[0] for kind in type(score).__mro__}
    try:
        if "lightgbm" in libraries:
            return _lightgbm(score)
        if "xgboost" in libraries:
            return _xgboost(score)
        if hasattr(score, "fit") and hasattr(score, "get_params"):
            return _estimator(score)
    except ArgumentError:
        raise
    except Exception as error:
        raise ArgumentError(f"the model given as score cannot be used: {describe(error)}") from error
    if not callable(score):
        kind = type(score).__name__
        raise ArgumentError(
            f"score must be a LightGBM, XGBoost or scikit-learn model, or a function of a matrix, not {kind}"
        )
    return _Model(score)


def _refuse_classes(count: int) -> None:
    if count > 2:
        raise ArgumentError(f"the model has {count} classes, and so no one score; {_WRAP_IT}")


def _refuse_categories(found: object) -> None:
    # The model knows a category by its position among those in training, which a value does not show.
    if found:
        raise ArgumentError(f"the model was trained on a data frame's categories; {_WRAP_IT}")


def _lightgbm(model: Any) -> _Model:
    booster = model.booster_ if hasattr(model, "fit") else model
    _refuse_classes(booster.num_model_per_iteration())
    _refuse_categories(any(list(each) != [*range(len(each))] for each in booster.pandas_categorical or ()))
    names = booster.feature_name()
    unnamed = names == [f"Column_{place}" for place in range(len(names))]

    def predict(features: Floats) -> Any:
        return booster.predict(features, num_threads=int(len(features) < _ROWS_WORTH_THREADS))

    return _Model(
        predict, None if unnamed else names, len(names), np.flatnonzero(booster.feature_importance())
    )


def _xgboost(model: Any) -> _Model:
    is_estimator = hasattr(model, "fit")
    booster = (model.get_booster() if is_estimator else model).copy()
    booster.set_param({"nthread": 1})
    learner = json.loads(booster.save_config())["learner"]
    _refuse_classes(int(learner["learner_model_param"]["num_class"]))
    _refuse_categories("c" in (booster.feature_types or ()))
    names, width = booster.feature_names, booster.num_features()
    options: dict[str, Any] = {"validate_features": False}
    if is_estimator and (best := booster.attr("best_iteration")) is not None:
        options["iteration_range"] = (0, int(best) + 1)
    missing = model.missing if is_estimator else np.nan
    if learner["gradient_booster"]["name"] == "gblinear":
        matrix = import_module("xgboost").DMatrix
        return _Model(
            lambda rows: booster.predict(matrix(rows, missing=missing), validate_features=False), names, width
        )
    split_on = booster.get_score(importance_type="weight")
    used = np.flatnonzero([name in split_on for name in names or (f"f{place}" for place in range(width))])
    return _Model(lambda rows: booster.inplace_predict(rows, missing=missing, **options), names, width, used)


def _estimator(model: Any) -> _Model:
    """A classifier scores by its positive class."""
    with suppress(ImportError):
        if isinstance(model, import_module("sklearn.base").BaseEstimator):
            import_module("sklearn.utils.validation").check_is_fitted(model)
    classes = len(getattr(model, "classes_", ()))
    _refuse_classes(classes)
    methods = ("predict_proba", "decision_function", "predict")[0 if classes else 2 :]
    method = next((name for name in methods if hasattr(model, name)), methods[-1])
    call, names = getattr(model, method), getattr(model, "feature_names_in_", None)
    frame = None
    if names is not None:
        names = list(names)
        with suppress(ImportError):
            frame = import_module("pandas").DataFrame

    def predict(features: Floats) -> Any:
        scores = call(features if frame is None else frame(features, columns=names))
        return np.asarray(scores)[:, -1] if method == "predict_proba" else scores

    return _Model(predict, names, getattr(model, "n_features_in_", None) or None, _split_features(model))


def _split_features(model: Any) -> Ints | None:
    """The features that scikit-learn's trees split on. Any other estimator may use them all."""
    if type(model).__module__ in _PLAIN_TREES and getattr(model, "init", None) in (None, "zero"):
        trees = np.ravel(np.array(getattr(model, "estimators_", None), object))
        features = [(model if tree is None else tree).tree_.feature for tree in trees]
    elif type(model).__name__.startswith("HistGradientBoosting") and model.is_categorical_ is None:
        nodes = [tree.nodes for trees in getattr(model, "_predictors", ()) for tree in trees]
        features = [each["feature_idx"][each["is_leaf"] == 0] for each in nodes]
    else:
        return None
    found = np.unique(np.concatenate(features)).astype(np.intp) if features else None
    return None if found is None else found[found >= 0]


def load_model(path: FilePath) -> object:
    """Opens LightGBM's text format or XGBoost's JSON. Neither can hold code, as a pickle does."""
    file = TextFile(path, max_bytes=_MAX_BYTES)
    text = "\n".join(map(str.rstrip, file.read().strip().splitlines())) + "\n"
    library = "lightgbm" if text.startswith("tree\n") else "xgboost" if re.match(r'\{\s*"', text) else None
    if library is None:
        raise FormatError(
            f"{file.name} is not a LightGBM text model or an XGBoost JSON model, as save_model writes"
        )
    try:
        module = import_module(library)
    except ImportError:
        raise ArgumentError(f"{file.name} needs its library: pip install {library}") from None
    try:
        if library == "xgboost":
            return module.Booster(model_file=bytearray(json.dumps(json.loads(text)), "ascii"))
        if "\nend of parameters\n" not in text:
            raise ValueError("it is cut off")
        # With the sizes, LightGBM reads its trees in threads, where a damaged one ends the process.
        text = re.sub(r"(?m)^tree_sizes=.*\n", "", text)
        # Scores need no training parameters, and an older LightGBM fails or prints on those that it lacks.
        return module.Booster(model_str=re.sub(r"(?ms)^parameters:\n.*^end of parameters\n", "", text))
    except Exception as error:
        reason = str(error).partition("\n")[0]
        raise FormatError(f"{file.name} is damaged, or is not a model: {reason}") from None
