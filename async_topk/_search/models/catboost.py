"""Calls CatBoost's models."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from async_topk._categories import Categories
from async_topk._errors import ArgumentError
from async_topk._search.models.call import Features, ModelCall, data_frame, labels, public_prediction
from async_topk._types import Floats


def calls(model: Any) -> Iterator[ModelCall]:
    features = read(model)
    public = public_prediction(model)

    def texts(rows: Floats) -> dict[int, Any]:
        # CatBoost takes no missing category. This writes one as "nan", as its manual advises.
        return {
            place: np.array([str(label) for label in labels(rows[:, place], own)], object)
            for place, own in features.categories.items()
        }

    def quick(rows: Floats) -> Any:
        cells = rows.astype(object) if features.categories else rows
        for place, column in texts(rows).items():
            cells[:, place] = column
        return public(cells, thread_count=1)

    def own(rows: Floats) -> Any:
        return public(data_frame(rows, features.names, texts(rows)))

    yield ModelCall(features, quick, own)
    yield ModelCall(Features(features.names, features.width, features.categories), own)


def read(model: Any) -> Features:
    if not model.is_fitted():
        raise ArgumentError("the model given as score is not fitted")
    names = model.feature_names_
    if others := [*model.get_text_feature_indices(), *model.get_embedding_feature_indices()]:
        raise ArgumentError(
            f"feature {names[others[0]]!r} of the model is a text or an embedding, and an attribute is a "
            "number or a category"
        )
    # CatBoost keeps only digests of its categories, so none is known.
    categories = {place: Categories() for place in model.get_cat_feature_indices()}
    borders = {place: each for place, each in model.get_borders().items() if each}
    unnamed = names == [str(place) for place in range(len(names))]
    used = np.array(sorted({*borders, *categories}), np.intp)
    return Features(None if unnamed else names, len(names), categories, used, borders)
