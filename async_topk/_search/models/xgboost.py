"""Calls XGBoost's boosters and estimators."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from importlib import import_module
from itertools import islice, pairwise
from typing import Any

import numpy as np
from scipy.special import softmax

from async_topk._categories import Categories
from async_topk._errors import ArgumentError
from async_topk._search.models.call import (
    SEVERAL_OUTPUTS,
    Features,
    ModelCall,
    category_frame,
    coded,
    has_pandas,
    public_prediction,
    refuse_many_classes,
)
from async_topk._types import Floats

# A booster with this attribute was read from an estimator's file, and scores as that estimator does.
FROM_ESTIMATOR = "async_topk_from_estimator"
# The thresholds of this many trees are enough to make the rows of the check differ.
_TREES_WITH_LANDMARKS = 16
# XGBoost takes categories only in the type that it was trained on, and saves that type by these numbers.
_NUMBER_TYPES = dict(enumerate(["f4", "f8", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], start=7))


def calls(model: Any) -> Iterator[ModelCall]:
    is_estimator = hasattr(model, "fit")
    original = _booster(model)
    learner = json.loads(original.save_config())["learner"]
    classes = int(learner["learner_model_param"]["num_class"])
    refuse_many_classes(classes)
    if int(learner["learner_model_param"].get("num_target", 1)) > 1:
        raise ArgumentError(SEVERAL_OUTPUTS)
    features = read(model)
    from_pandas = {place: own for place, own in features.categories.items() if own.known}
    is_linear = learner["gradient_booster"]["name"] == "gblinear"
    missing = model.missing if is_estimator else np.nan
    rounds = (0, 0)
    stops_early = not is_linear and (is_estimator or original.attr(FROM_ESTIMATOR))
    if stops_early and (best := original.attr("best_iteration")) is not None:
        rounds = (0, int(best) + 1)
    # With several classes, the prediction may be a mere label, so the chances come from the margins.
    by_margins = classes == 2
    matrix = import_module("xgboost").DMatrix
    booster = original.copy()
    booster.set_param({"nthread": 1})

    def score(predictions: Any) -> Any:
        return softmax(predictions, axis=1)[:, -1] if by_margins else predictions

    def quick(rows: Floats) -> Any:
        rows = coded(rows, from_pandas)
        options = {"validate_features": False, "iteration_range": rounds}
        if is_linear:
            given = matrix(rows, missing=missing, nthread=1)
            return score(booster.predict(given, output_margin=by_margins, **options))
        kind = "margin" if by_margins else "value"
        return score(booster.inplace_predict(rows, missing=missing, predict_type=kind, **options))

    def own(rows: Floats) -> Any:
        by_name = has_pandas() and bool(features.names or from_pandas)
        given = category_frame(rows, features.names, from_pandas) if by_name else coded(rows, from_pandas)
        if is_estimator:
            return public_prediction(model)(given)
        options = {"validate_features": by_name, "iteration_range": rounds, "output_margin": by_margins}
        return score(original.predict(matrix(given, enable_categorical=True), **options))

    with_all_trees = None
    if rounds != (0, 0) and not is_estimator and not from_pandas and not by_margins:
        with_all_trees = partial(booster.inplace_predict, validate_features=False)
    yield ModelCall(features, quick, own, with_all_trees)
    yield ModelCall(Features(features.names, features.width, features.categories), own)


def read(model: Any) -> Features:
    booster = _booster(model)
    names, width = booster.feature_names, booster.num_features()
    # Parsing all of a large model would take seconds, so only the parts that are needed are picked out.
    saved = booster.save_raw("json").decode()
    categories = _categories(booster, saved)
    if '"trees":' not in saved:
        return Features(names, width, categories)
    split_on = booster.get_score(importance_type="weight")
    used = np.flatnonzero([name in split_on for name in names or (f"f{place}" for place in range(width))])
    landmarks = defaultdict(list)
    trees = zip(_entries(saved, "split_indices"), _entries(saved, "split_conditions"), strict=False)
    for places, thresholds in islice(trees, _TREES_WITH_LANDMARKS):
        for place, threshold in zip(places, thresholds, strict=True):
            landmarks[place].append(threshold)
    return Features(names, width, categories, used, landmarks)


def _booster(model: Any) -> Any:
    return model.get_booster() if hasattr(model, "fit") else model


def _entries(saved: str, key: str) -> Iterator[Any]:
    """Each value that the model's JSON holds under this key."""
    for match in re.finditer(f'"{key}":', saved):
        yield json.JSONDecoder().raw_decode(saved, match.end())[0]


def _categories(booster: Any, saved: str) -> dict[int, Categories]:
    places = [place for place, kind in enumerate(booster.feature_types or ()) if kind == "c"]
    if not places:
        return {}
    stored = next(_entries(saved, "cats"), None)
    if stored and stored["enc"]:
        return {place: Categories(_decoded(stored["enc"][place])) for place in places}
    if booster.feature_names:
        raise ArgumentError(
            "the model has categorical features, but does not hold the categories that its codes stand for; "
            "train it on a data frame with XGBoost 3.1 or later, or give score= a function that turns "
            "categories into codes"
        )
    # It was trained on an array, whose values are the codes themselves.
    return {place: Categories() for place in places}


def _decoded(stored: dict[str, Any]) -> list[Any]:
    """One feature's categories: numbers as they are, or texts as bytes with the offset of each."""
    if "offsets" not in stored:
        return list(np.array(stored["values"]).astype(_NUMBER_TYPES[stored["type"]]))
    joined = bytes(value % 256 for value in stored["values"])
    if not joined.isascii() and _cuts_texts_off():
        raise ArgumentError(
            "this version of XGBoost cuts off categories that are not ASCII as it stores them, so the "
            "model's own cannot be read; train it on ASCII names or on numbers"
        )
    return [joined[start:stop].decode() for start, stop in pairwise(stored["offsets"])]


def _cuts_texts_off() -> bool:
    """Whether XGBoost counts a text's characters where it should count its bytes, as 3.1 and 3.2 do."""
    xgboost = import_module("xgboost")
    frame = import_module("pandas").DataFrame({"text": ["é"]}, dtype="category")
    booster = xgboost.train({"nthread": 1}, xgboost.DMatrix(frame, [0], enable_categorical=True), 1)
    [stored] = next(_entries(booster.save_raw("json").decode(), "cats"))["enc"]
    return len(stored["values"]) < len("é".encode())
