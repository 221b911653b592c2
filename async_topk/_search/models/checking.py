"""Finds a way to call a model that gives its own public prediction, before anything is bought."""

import logging
from collections.abc import Iterator, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from async_topk._checks import listing, suggestion
from async_topk._errors import ArgumentError
from async_topk._search.models import catboost, estimators, lightgbm, xgboost
from async_topk._search.models.call import WRAP_IT, Features, ModelCall, library_of
from async_topk._source import describe
from async_topk._types import Floats, Ints

_LIBRARIES = {"lightgbm": lightgbm.calls, "xgboost": xgboost.calls, "catboost": catboost.calls}
_TRIAL_ROWS = 32
# The values of a feature that the model says nothing of. A pipeline may take a logarithm, or want a flag or
# a share, so each set is tried until the model takes one.
_TRIAL_VALUES = ((1.0, 2.0, 3.0, 4.0), (0.0, 1.0), (0.25, 0.5, 0.75), (1.0,), (2000.0, 2020.0))
# XGBoost works in single precision, which holds about seven digits.
_TOLERANCE = 1e-5


class Matched(NamedTuple):
    """A way to call a model, and the attribute's column for each of the model's features."""

    call: ModelCall
    columns: Ints


def matched(score: Any, attributes: Sequence[str]) -> Matched:
    """Raises `ArgumentError`, with the cause, for a model that cannot be called as its user calls it."""
    if isinstance(score, type | str) or hasattr(score, "__fspath__"):
        raise ArgumentError(f"score must be a loaded, trained model or a function, not {score!r}")
    if not is_model(score):
        return _function(score, attributes)
    library, faults = library_of(score), []
    calls = _LIBRARIES[library](score) if library else estimators.calls(score, attributes)
    try:
        for call in calls:
            try:
                columns = _columns(call.features, attributes)
                _check(call, len(columns))
            except ArgumentError as fault:
                faults.append(fault)
            else:
                return Matched(call, columns)
    except ArgumentError:
        raise
    except Exception as error:
        raise ArgumentError(f"the model given as score cannot be used: {_reason(error)}") from error
    raise faults[0]


def is_model(score: object) -> bool:
    return bool(library_of(score)) or (hasattr(score, "fit") and hasattr(score, "get_params"))


def with_unused_blank(rows: Floats, features: Features) -> Floats:
    """Unused features are not bought, so they must not matter, even to a model that refuses NaN."""
    if features.used is not None and len(features.used) < rows.shape[1]:
        unused = np.ones(rows.shape[1], np.bool_)
        unused[features.used] = False
        rows[:, unused] = 0
    return rows


def _function(score: Any, attributes: Sequence[str]) -> Matched:
    if not callable(score):
        raise ArgumentError(
            "score must be a LightGBM, XGBoost, CatBoost or scikit-learn model, or a function of a matrix, "
            f"not {type(score).__name__}"
        )
    owner = getattr(score, "__self__", None)
    names = getattr(owner, "feature_names_in_", getattr(owner, "feature_names_", attributes))
    booster = getattr(owner, "_Booster", owner)
    has_codes = getattr(booster, "pandas_categorical", None) or "c" in (
        getattr(booster, "feature_types", "") or ""
    )
    if has_codes or (list(names) != list(attributes) and set(names) == set(attributes)):
        logging.getLogger("async_topk").warning(
            "score= is a method of a model, so it is given the attributes by position and categories are not "
            "turned into the model's codes; give the model itself"
        )
    return Matched(ModelCall(Features(), score), np.arange(len(attributes)))


def _columns(features: Features, attributes: Sequence[str]) -> Ints:
    """The column of each of the model's features. Further attributes can only serve as predictors."""
    if features.names is None:
        if features.width not in (None, len(attributes)):
            raise ArgumentError(
                f"the model has {features.width} features without names, so it needs that many attributes, "
                f"in the same order, and not {len(attributes)}"
            )
        return np.arange(len(attributes))
    # LightGBM writes an underscore for each space.
    columns = {name.replace(" ", "_"): column for column, name in enumerate(attributes)}
    columns |= {name: column for column, name in enumerate(attributes)}
    if absent := [name for name in features.names if name not in columns]:
        spare = [name for name in attributes if name not in features.names]
        hint = f"; {suggestion(absent[0], spare)}" if spare else ""
        raise ArgumentError(f"the model has features that are no attributes: {listing(absent)}{hint}")
    return np.array([columns[name] for name in features.names], np.intp)


def _check(call: ModelCall, width: int) -> None:
    errors = []
    for rows in _trial_rows(call.features, width):
        try:
            with np.errstate(all="ignore"):
                ours = np.array(call.predict(with_unused_blank(rows.copy(), call.features)), np.float64)
                own = ours if call.own is None else np.array(call.own(rows), np.float64)
        except Exception as error:
            errors.append(error)
        else:
            return _compare(ours, own, len(rows))
    raise ArgumentError(
        f"the model fails on rows of numbers and of its own categories ({_reason(errors[0])}); {WRAP_IT}"
    ) from errors[0]


def _compare(ours: Floats, own: Floats, rows: int) -> None:
    for scores in (ours, own):
        if scores.shape not in ((rows,), (rows, 1)):
            raise ArgumentError(f"the model gives shape {scores.shape} for {rows} rows, not one score each")
    ours, own = ours.ravel(), own.ravel()
    scale = np.abs(own[np.isfinite(own)]).max(initial=0)
    agree = np.isclose(ours, own, rtol=0, atol=_TOLERANCE * scale, equal_nan=True)
    if not agree.all():
        row = agree.argmin()
        raise ArgumentError(
            f"the model scores a row {ours[row]:.6g} from a matrix of floats, but {own[row]:.6g} from a data "
            f"frame, so it depends on the types of its columns; {WRAP_IT}"
        )


def _trial_rows(features: Features, width: int) -> Iterator[Floats]:
    rng = np.random.default_rng(0)
    spelled = [features.integers, ()] if features.integers else [()]
    for integers, plain_values in product(spelled, _TRIAL_VALUES):
        rows = rng.choice([*plain_values, *integers], (_TRIAL_ROWS, width))
        for place, landmarks in features.landmarks.items():
            near = rng.choice(landmarks, _TRIAL_ROWS)
            rows[:, place] = near + rng.choice([-0.01, 0.01], _TRIAL_ROWS) * np.maximum(np.abs(near), 1e-6)
        for place, categories in features.categories.items():
            rows[:, place] = rng.choice(categories.numbers if categories.known else [0, 1, 2], _TRIAL_ROWS)
        if features.landmarks:
            # Only the libraries of boosted trees give landmarks, and they all take missing values.
            rows[rng.random(rows.shape) < 0.1] = np.nan
        yield rows


def _reason(error: Exception) -> str:
    """A library's message without the stack trace that XGBoost adds."""
    return describe(error).partition("\nStack trace")[0]
