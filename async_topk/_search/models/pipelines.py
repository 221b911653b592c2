"""Follows the features of a scikit-learn model through its steps, to find their names and categories."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from async_topk._categories import Categories, is_missing
from async_topk._search.models import catboost, lightgbm, xgboost
from async_topk._search.models.call import Features, library_of


class Encoded(NamedTuple):
    """How a step takes a categorical feature.

    Attributes:
        categories: Those that the step knows.
        needs_dtype: Whether the column must be a pandas `Categorical`.
        missing: What the step knows a missing value as.
    """

    categories: Categories
    needs_dtype: bool = False
    missing: object = np.nan


class _Column(NamedTuple):
    """A column that a step is given. `feature` is the position of the model's feature that it holds, if any.

    It is not `as_given` once it has been through the user's own code, which may have changed it.
    """

    name: str | None = None
    feature: int | None = None
    as_given: bool = True


def feature_names(step: Any) -> list[str] | None:
    """The names that the first step to know any was trained on."""
    names = _tree_features(step).names if library_of(step) else getattr(step, "feature_names_in_", None)
    if names is not None:
        return list(names)
    # A step that counted its features and has no names for them was trained on an array.
    if _is_stock(step) and "n_features_in_" in vars(step):
        return None
    for inner in _steps(step) or _members(step):
        if (found := feature_names(inner)) or getattr(inner, "n_features_in_", None):
            return found
    return None


def encoded_features(model: Any, names: Sequence[str] | None, width: int) -> dict[int, Encoded]:
    found: dict[int, Encoded] = {}
    _follow(model, [_Column(names[place] if names else None, place) for place in range(width)], found)
    return found


def dropped_features(model: Any) -> list[int]:
    """The features that a pipeline's first step throws away."""
    while steps := _steps(model):
        model = steps[0]
    if not _is_column_transformer(model):
        return []
    kept = [name for name, span in model.output_indices_.items() if span.stop > span.start]
    read = {place for name in kept for place in model._transformer_to_input_indices[name]}
    return sorted(set(range(model.n_features_in_)) - read)


def spelled_integers(step: Any) -> set[int]:
    """The whole numbers in the names of the steps' columns, and in their categories that are text."""
    texts = [*_own_names(step)]
    for known in _known_categories(step):
        texts += [category for category in known if isinstance(category, str)]
    parts = [part for _, part, _ in step.transformers_] if _is_column_transformer(step) else []
    own = {int(digits) for text in texts for digits in re.findall(r"[0-9]{1,15}", str(text))}
    return own.union(*map(spelled_integers, _steps(step) + _members(step) + parts))


def _own_names(step: Any) -> Sequence[str]:
    names = getattr(step, "feature_names_in_", None)
    return () if names is None else names


def _follow(step: Any, columns: list[_Column], found: dict[int, Encoded]) -> list[_Column]:
    """Notes the categories that a step knows. Returns the columns that it gives, if they can be followed."""
    if steps := _steps(step):
        for inner in steps:
            columns = _follow(inner, columns, found)
        return columns
    if members := _members(step):
        for member in members:
            _follow(member, columns, found)
        return []
    columns = _as_named_by(step, columns)
    if _is_column_transformer(step):
        return _follow_columns(step, columns, found)
    if encodings := _encodings(step):
        for place, encoded in encodings.items():
            if place < len(columns):
                _note(columns[place], encoded, found)
        return []
    if not _is_stock(step) or getattr(step, "func", None) is not None:
        return [column._replace(as_given=False) for column in columns]
    if type(step).__name__ == "FunctionTransformer":
        return columns
    if type(step).__name__ == "SimpleImputer" or hasattr(step, "get_support"):
        names = getattr(step, "feature_names_in_", [f"x{place}" for place in range(len(columns))])
        by_name = dict(zip(names, columns, strict=False))
        return [by_name.get(name, _Column()) for name in step.get_feature_names_out()]
    return []


def _follow_columns(step: Any, columns: list[_Column], found: dict[int, Encoded]) -> list[_Column]:
    """Follows each part of a `ColumnTransformer`."""
    outputs: list[_Column] = []
    for name, part, _ in step.transformers_:
        given = [columns[place] for place in step._transformer_to_input_indices[name] if place < len(columns)]
        span = step.output_indices_[name]
        width = span.stop - span.start
        if width:
            kept = given if isinstance(part, str) else _follow(part, given, found)
            outputs += kept if len(kept) == width else [_Column()] * width
    return outputs


def _as_named_by(step: Any, columns: list[_Column]) -> list[_Column]:
    """The columns in the order in which a step was trained on them."""
    names = feature_names(step)
    if names is None:
        width = getattr(step, "n_features_in_", None) or len(columns)
        return columns if width == len(columns) else []
    if len(names) == len(columns) and all(column.as_given for column in columns):
        return [column._replace(name=name) for column, name in zip(columns, names, strict=True)]
    # The user's own code may have added, dropped or moved columns. LightGBM writes a space as an underscore.
    by_name = {(column.name or "").replace(" ", "_"): column for column in columns}
    return [by_name.get(name.replace(" ", "_"), _Column(name)) for name in names]


def _note(column: _Column, encoded: Encoded, found: dict[int, Encoded]) -> None:
    if column.feature is not None and (column.feature not in found or encoded.needs_dtype):
        categories = Categories(encoded.categories.known, as_given=column.as_given)
        found[column.feature] = encoded._replace(categories=categories)


def _encodings(step: Any) -> dict[int, Encoded]:
    """The categories that an encoder or a model of trees knows, by the position of its own features."""
    library = library_of(step)
    if library == "lightgbm":
        features, from_pandas = lightgbm.read(step)
        plain = {place: Encoded(own) for place, own in features.categories.items() if own.known}
        return plain | {place: Encoded(own, needs_dtype=True) for place, own in from_pandas.items()}
    if library:
        # CatBoost takes no missing category, and knows none of its categories.
        missing = "nan" if library == "catboost" else np.nan
        categories = _tree_features(step).categories
        return {place: Encoded(own, bool(own.known), missing) for place, own in categories.items()}
    places: Any = range(len(_known_categories(step)))
    if _has_stock_base(step, "sklearn.ensemble") and getattr(step, "is_categorical_", None) is not None:
        places = np.flatnonzero(step.is_categorical_).tolist()
        step = step._preprocessor.named_transformers_["encoder"]
    return {
        place: Encoded(Categories(known.tolist()), missing=next(filter(is_missing, known), np.nan))
        for place, known in zip(places, _known_categories(step), strict=True)
    }


def _known_categories(step: Any) -> Sequence[Any]:
    """An encoder's categories for each of its columns. Other libraries use the same name for other things."""
    return getattr(step, "categories_", ()) if _has_stock_base(step, "sklearn.preprocessing") else ()


def _tree_features(step: Any) -> Features:
    library = library_of(step)
    if library == "lightgbm":
        return lightgbm.read(step).features
    return xgboost.read(step) if library == "xgboost" else catboost.read(step)


def _is_column_transformer(step: Any) -> bool:
    return _has_stock_base(step, "sklearn.compose._column_transformer")


def _is_stock(step: Any) -> bool:
    return type(step).__module__.startswith("sklearn.")


def _has_stock_base(step: Any, module: str) -> bool:
    return any(kind.__module__.startswith(module) for kind in type(step).__mro__)


def _steps(step: Any) -> list[Any]:
    """The steps of a pipeline, each of which is given what the one before it gave."""
    if not hasattr(type(step), "named_steps"):
        return []
    return [inner for _, inner in step.steps if not isinstance(inner, str | None)]


def _members(step: Any) -> list[Any]:
    """The trained models inside a search, an ensemble or a wrapper, which are all given the same columns."""
    return [member for member in _inner_models(step) if not isinstance(member, str | None)]


def _inner_models(step: Any) -> Iterator[Any]:
    if not _has_stock_base(step, "sklearn.base"):
        return
    fields = vars(step)
    yield from (fields.get(name) for name in ("best_estimator_", "regressor_"))
    yield from (part for _, part in fields.get("transformer_list", ()))
    yield from (each.estimator for each in fields.get("calibrated_classifiers_", ()))
    if "named_estimators_" in fields or "label_binarizer_" in fields:
        yield from fields.get("estimators_", ())
    if type(step).__name__ == "FrozenEstimator":
        yield step.estimator
    if type(step).__name__.endswith(("ThresholdClassifier", "ThresholdClassifierCV")):
        yield fields.get("estimator_")
