"""Calls scikit-learn's estimators and pipelines, and others that follow its conventions."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from importlib import import_module
from typing import Any

import numpy as np

from async_topk._categories import Categories
from async_topk._search.models.call import (
    Features,
    ModelCall,
    category_column,
    data_frame,
    has_pandas,
    labels,
    public_prediction,
)
from async_topk._search.models.pipelines import (
    Encoded,
    dropped_features,
    encoded_features,
    feature_names,
    spelled_integers,
)
from async_topk._types import Floats, Ints

_PLAIN_TREES = ("sklearn.tree._classes", "sklearn.ensemble._forest", "sklearn.ensemble._gb")


def calls(model: Any, attributes: Sequence[str]) -> Iterator[ModelCall]:
    with suppress(ImportError):
        if isinstance(model, import_module("sklearn.base").BaseEstimator):
            import_module("sklearn.utils.validation").check_is_fitted(model)
    width = getattr(model, "n_features_in_", None) or None
    for names in _possible_names(model, attributes, width):
        found = encoded_features(model, names, len(names or ()) or width or len(attributes))
        yield _call(model, names, width, found)
        # Behind the user's own code, an encoder's categories may be made from numbers, as bands of price are.
        doubtful = [place for place, each in found.items() if not each.categories.as_given]
        for left_out in [[place] for place in doubtful] + [doubtful]:
            if left_out:
                yield _call(model, names, width, {at: found[at] for at in found if at not in left_out})


def _possible_names(
    model: Any, attributes: Sequence[str], width: int | None
) -> Iterator[Sequence[str] | None]:
    """The columns to give the model. None stands for an array, with the attributes in their own order."""
    names = feature_names(model)
    if names is not None:
        # LightGBM writes an underscore for each space, but the steps before it know the true names.
        spelled = {name.replace(" ", "_"): name for name in attributes} | {name: name for name in attributes}
        names = [spelled.get(name, name) for name in names]
    if width is not None:
        yield names
        return
    # The first step does not say what it takes. It may have added columns to the frame, or dropped some.
    kept = [name for name in names or () if name in attributes]
    yield names
    yield [*kept, *(name for name in attributes if name not in kept)]
    if names is not None and not kept:
        yield None


def _call(
    model: Any, names: Sequence[str] | None, width: int | None, encoded: Mapping[int, Encoded]
) -> ModelCall:
    public = public_prediction(model)
    as_frame = has_pandas() and (names is not None or any(each.needs_dtype for each in encoded.values()))

    def given(rows: Floats) -> Any:
        columns = {place: _column(rows[:, place], each) for place, each in encoded.items()}
        if as_frame:
            return data_frame(rows, names, columns)
        cells = rows.astype(object if any(each.dtype == object for each in columns.values()) else float)
        for place, column in columns.items():
            cells[:, place] = column
        return cells

    def predict(rows: Floats) -> Any:
        return public(given(rows))

    def own(rows: Floats) -> Any:
        plain = [place for place in range(rows.shape[1]) if place not in encoded]
        whole = [place for place in plain if not (rows[:, place] % 1).any()]
        return _with_integers(public, given(rows), whole)

    categories = {place: each.categories for place, each in encoded.items()}
    used = _split_features(model)
    if width and (dropped := dropped_features(model)):
        # A column that is thrown away need not be bought, and may hold anything.
        used = np.setdiff1d(np.arange(width), dropped)
        categories |= {place: Categories() for place in dropped}
    features = Features(names, width, categories, used, integers=sorted(spelled_integers(model)))
    return ModelCall(features, predict, own if as_frame else None)


def _with_integers(public: Callable[[Any], Any], frame: Any, whole: Sequence[int]) -> Any:
    """The frame's scores, with its `whole` columns as integers if that changes them.

    An estimator does not say which columns were integers in training. The user's own code in a pipeline can
    tell, as when it writes 7.0 as text, and then there is no knowing which scores are right.
    """
    scores = public(frame.copy())

    def changed(places: Sequence[int]) -> Any:
        with suppress(Exception):
            others = public(frame.astype(dict.fromkeys(frame.columns[places], np.int64)))
            if not np.allclose(others, scores, equal_nan=True):
                return others
        return None

    all_at_once = changed(whole)
    if all_at_once is None:
        return scores
    if len(np.unique(all_at_once)) > len(np.unique(scores)):
        return all_at_once
    # Code that writes into an array of integers rounds, though floats are right. One float column stops that.
    one_by_one = (changed([place]) for place in whole)
    return next((others for others in one_by_one if others is not None), scores)


def _column(numbers: Floats, encoded: Encoded) -> Any:
    """A categorical feature's values, of the type that its encoder was trained on."""
    if encoded.needs_dtype:
        return category_column(numbers, encoded.categories)
    cells = labels(numbers, encoded.categories)
    takes_nan = isinstance(encoded.missing, float | np.floating)
    if takes_nan and encoded.categories.are_numbers and not any(isinstance(cell, str) for cell in cells):
        return np.array(cells)
    column = np.fromiter(cells, object, len(cells))
    column[np.isnan(numbers)] = encoded.missing
    return column


def _split_features(model: Any) -> Ints | None:
    """The features that scikit-learn's trees split on. Any other estimator may use them all."""
    kind = type(model)
    if kind.__module__ in _PLAIN_TREES and getattr(model, "init", None) in (None, "zero"):
        trees = np.ravel(np.array(getattr(model, "estimators_", None), object))
        features = [(model if tree is None else tree).tree_.feature for tree in trees]
    elif kind.__module__.startswith("sklearn.ensemble._hist") and model.is_categorical_ is None:
        nodes = [tree.nodes for trees in getattr(model, "_predictors", ()) for tree in trees]
        features = [each["feature_idx"][each["is_leaf"] == 0] for each in nodes]
    else:
        return None
    if not features:
        return None
    found = np.unique(np.concatenate(features)).astype(np.intp)
    return found[found >= 0]
