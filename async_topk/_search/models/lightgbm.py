"""Calls LightGBM's boosters and estimators."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from async_topk._categories import Categories
from async_topk._checks import listing
from async_topk._errors import ArgumentError
from async_topk._search.models.call import (
    Features,
    ModelCall,
    category_frame,
    coded,
    has_pandas,
    positive_class,
    public_prediction,
    refuse_many_classes,
)
from async_topk._types import Floats

# Under this many rows, waking LightGBM's threads takes longer than the work.
_ROWS_WORTH_THREADS = 2000


class _Seen(NamedTuple):
    """What one feature held in training: its least and greatest value, or its categories' codes."""

    values: list[float]
    categorical: bool


class Reading(NamedTuple):
    """A model's features, and the categories of those that were a data frame's category columns."""

    features: Features
    from_pandas: dict[int, Categories]


def calls(model: Any) -> Iterator[ModelCall]:
    booster = _booster(model)
    refuse_many_classes(booster.num_model_per_iteration())
    features, from_pandas = read(model)
    public = public_prediction(model)

    def quick(rows: Floats) -> Any:
        threads = 1 if len(rows) < _ROWS_WORTH_THREADS else 0
        return positive_class(booster.predict(coded(rows, from_pandas), num_threads=threads))

    def own(rows: Floats) -> Any:
        if has_pandas() and (from_pandas or hasattr(model, "feature_names_in_")):
            return positive_class(public(category_frame(rows, booster.feature_name(), from_pandas)))
        return positive_class(public(coded(rows, from_pandas)))

    yield ModelCall(features, quick, own)
    yield ModelCall(Features(features.names, features.width, features.categories), own)


def read(model: Any) -> Reading:
    booster = _booster(model)
    names = booster.feature_name()
    header = booster.model_to_string(num_iteration=1).partition("\nfeature_infos=")[2]
    seen = [_seen(info) for info in header.partition("\n")[0].split()]
    lists = [Categories(each) for each in booster.pandas_categorical or ()]
    from_pandas = dict(zip(_category_columns(lists, seen, names), lists, strict=True))
    # These were named in `categorical_feature` and given as whole numbers, which are their own codes.
    plain = {
        place: Categories(sorted(int(code) for code in each.values if code >= 0))
        for place, each in enumerate(seen)
        if each.categorical
    }
    # A feature that never varied cannot be told from a category column, and changes no score.
    idle = {place: Categories() for place, each in enumerate(seen) if lists and not each.values}
    unnamed = names == [f"Column_{place}" for place in range(len(names))]
    features = Features(
        names=None if unnamed else names,
        width=len(names),
        categories=plain | from_pandas | idle,
        used=np.flatnonzero(booster.feature_importance()),
        landmarks=dict(_landmarks(seen)),
    )
    return Reading(features, from_pandas)


def _booster(model: Any) -> Any:
    return model.booster_ if hasattr(model, "fit") else model


def _seen(info: str) -> _Seen:
    """Reads `[least:greatest]`, `code:code:...` or `none`."""
    if info == "none":
        return _Seen([], categorical=False)
    return _Seen([float(part) for part in info.strip("[]").split(":")], not info.startswith("["))


def _landmarks(seen: Sequence[_Seen]) -> Iterator[tuple[int, list[float]]]:
    """Values all over the range of each numeric feature."""
    for place, each in enumerate(seen):
        if each.values and not each.categorical and np.isfinite(each.values).all():
            yield place, np.linspace(min(each.values), max(each.values), 9).tolist()


def _category_columns(lists: Sequence[Categories], seen: Sequence[_Seen], names: Sequence[str]) -> list[int]:
    """The feature that each list of categories belongs to.

    LightGBM keeps the lists in the order of the frame's columns, but not their names. An ordered or constant
    column is no categorical feature to it. So the lists go to the features whose values fit them best.
    """
    fits = np.array([[_fit(own, each) for each in seen] for own in lists]).reshape(len(lists), len(seen))
    earliest = _best_places(fits)
    latest = [len(seen) - 1 - place for place in reversed(_best_places(fits[::-1, ::-1]))]
    for own, first, last in zip(lists, earliest, latest, strict=True):
        if first != last and (seen[first].values or seen[last].values):
            raise ArgumentError(
                f"the model does not say whether its categories {listing(own.known, 3)} are those of "
                f"{names[first]!r} or of {names[last]!r}; train it with every category column, and no other, "
                "as a categorical feature, or turn ordered categories into codes yourself"
            )
    return earliest


def _fit(categories: Categories, seen: _Seen) -> float:
    """How well a feature's values suit the codes of these categories. Only the order of the marks matters."""
    if not seen.values:
        return 1 if len(categories.known) <= 1 else 0
    last_code = len(categories.known) - 1
    if seen.categorical:
        return 4 if max(seen.values) <= last_code else -np.inf
    least, greatest = seen.values
    if not (least.is_integer() and greatest.is_integer() and least >= 0 and greatest <= last_code):
        return -np.inf
    # Taking a wrong feature for one of texts is found out with the first value, so a close fit may decide.
    return 2 if (least, greatest) == (0, last_code) and not categories.are_numbers else 1


def _best_places(fits: Floats) -> list[int]:
    """A rising column for each row, such that their fits add up to the most. Ties go to early columns."""
    totals = fits.copy()
    for row in range(1, len(fits)):
        totals[row] += np.concatenate([[-np.inf], np.maximum.accumulate(totals[row - 1])[:-1]])
    if len(fits) and totals[-1].max() == -np.inf:
        raise ArgumentError("the model's lists of categories do not fit its features")
    places, end = [], fits.shape[1]
    for row_totals in totals[::-1]:
        end = int(row_totals[:end].argmax())
        places.append(end)
    return places[::-1]
