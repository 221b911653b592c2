"""What every library's module says of a model: its features, and a way to call it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import numpy as np

from async_topk._categories import Categories, value_of
from async_topk._errors import ArgumentError
from async_topk._types import Floats, Ints

WRAP_IT = "give score= a function that takes a matrix and calls the model"
SEVERAL_OUTPUTS = f"the model has several outputs, and so no one score; {WRAP_IT}"

Predict = Callable[[Floats], Any]


@dataclass(frozen=True)
class Features:
    """What a model says of its features. Each mapping is keyed by a feature's position.

    Attributes:
        names: Their names, or None if it takes them by position.
        width: How many there are, or None if it does not say.
        categories: Those of each categorical feature.
        used: The features that can change a score, or None if all can.
        landmarks: Values near which a score changes, such as a tree's thresholds.
        integers: Whole numbers that the model knows by their spelling, as in a column called `brand_7`.
    """

    names: Sequence[str] | None = None
    width: int | None = None
    categories: Mapping[int, Categories] = field(default_factory=dict)
    used: Ints | None = None
    landmarks: Mapping[int, Sequence[float]] = field(default_factory=dict)
    integers: Sequence[int] = ()


@dataclass(frozen=True)
class ModelCall:
    """A model call is one way to call a model. Its functions take a matrix with a column for each feature.

    Attributes:
        features: The model's features.
        predict: Scores rows for a search.
        own: Scores rows as the model's user would. It is None where `predict` does just that.
        with_all_trees: For the file of a model that stopped early, scores rows as release 0.1 did.
    """

    features: Features
    predict: Predict
    own: Predict | None = None
    with_all_trees: Predict | None = None


def library_of(model: object) -> str | None:
    """The library of boosted trees that a model's class, or one of its bases, comes from."""
    packages = {kind.__module__.partition(".")[0] for kind in type(model).__mro__}
    return next((name for name in ("lightgbm", "xgboost", "catboost") if name in packages), None)


def refuse_many_classes(count: int) -> None:
    if count > 2:
        raise ArgumentError(f"the model has {count} classes, and so no one score; {WRAP_IT}")


def positive_class(predictions: Any) -> Any:
    """The last column of a classifier's predictions, if it gives one for each class."""
    array = np.asarray(predictions)
    return array[:, -1] if array.ndim == 2 else array


def public_prediction(model: Any) -> Callable[..., Any]:
    """The method by which an estimator's user scores. A classifier scores by its positive class."""
    classes = getattr(model, "classes_", None)
    if classes is not None and len(classes):
        refuse_many_classes(len(classes))
        if np.ndim(classes[0]):
            raise ArgumentError(SEVERAL_OUTPUTS)
        if hasattr(model, "predict_proba"):
            return lambda rows, **options: positive_class(model.predict_proba(rows, **options))
        if hasattr(model, "decision_function"):
            return model.decision_function  # type: ignore[no-any-return]
    return model.predict  # type: ignore[no-any-return]


def has_pandas() -> bool:
    return find_spec("pandas") is not None


def coded(rows: Floats, categories: Mapping[int, Categories]) -> Floats:
    """The rows with the model's own code in place of each category."""
    if not categories:
        return rows
    rows = rows.copy()
    for place, own in categories.items():
        rows[:, place] = own.codes(rows[:, place])
    return rows


def labels(numbers: Floats, categories: Categories) -> list[Any]:
    """Each category as the model was trained on it, or else as it was given."""
    found: dict[float, Any] = {}
    for number in np.unique(numbers[~np.isnan(numbers)]).tolist():
        code = categories.code_of(number)
        if code is not None:
            found[number] = categories.known[code]
        elif isinstance(value := value_of(number), float) and value.is_integer():
            found[number] = int(value)
        else:
            found[number] = value
    return [found.get(number, np.nan) for number in numbers.tolist()]


def category_column(numbers: Floats, categories: Categories) -> Any:
    """A pandas column of the model's categories, in which any other is missing."""
    codes = np.nan_to_num(categories.codes(numbers), nan=-1).astype(np.intp)
    return import_module("pandas").Categorical.from_codes(codes, list(categories.known))


def data_frame(rows: Floats, names: Sequence[str] | None, columns: Mapping[int, Any]) -> Any:
    """The rows as a pandas frame, with `columns` in place of some of their own."""
    pandas = import_module("pandas")
    frame = pandas.DataFrame(rows, columns=names)
    for place, column in columns.items():
        # Left to infer the type, pandas would turn None into NaN, which an encoder tells apart.
        frame.isetitem(place, pandas.Series(column, dtype=column.dtype))
    return frame


def category_frame(rows: Floats, names: Sequence[str] | None, categories: Mapping[int, Categories]) -> Any:
    columns = {place: category_column(rows[:, place], own) for place, own in categories.items()}
    return data_frame(rows, names, columns)
