"""Python data as the input tensors of the Open Inference Protocol."""

from typing import Any

import numpy as np

from async_topk._errors import BadIdError, SourceError
from async_topk._types import Id

_NUMPY_TYPES = {
    "BOOL": "bool",
    **{f"INT{bits}": f"int{bits}" for bits in (8, 16, 32, 64)},
    **{f"UINT{bits}": f"uint{bits}" for bits in (8, 16, 32, 64)},
    **{f"FP{bits}": f"float{bits}" for bits in (16, 32, 64)},
}
_BY_NUMPY_TYPE = {numpy_type: datatype for datatype, numpy_type in _NUMPY_TYPES.items()}
DATATYPES = (*_NUMPY_TYPES, "BYTES")


def tensor(name: str, data: Any, datatype: str | None, ids: set[Id]) -> dict[str, Any]:
    # As objects, so that numpy does not round large integers or turn numbers into text.
    array = np.atleast_1d(np.array(data, dtype=object))
    values = [value.item() if isinstance(value, np.generic) else value for value in array.ravel()]
    if not all(isinstance(value, str | int | float) for value in values):
        message = f"input {name!r} must be text or numbers, in rows of equal length"
        raise SourceError(message, may_be_charged=False)
    datatype = datatype or _BY_NUMPY_TYPE.get(str(getattr(data, "dtype", ""))) or _datatype_of(values)
    try:
        converted = _converted(values, datatype, ids)
    except (ValueError, OverflowError):
        raise BadIdError(f"input {name!r} has a value that is no {datatype}", may_be_charged=False) from None
    return {"name": name, "shape": list(array.shape), "datatype": datatype, "data": converted}


def _datatype_of(values: list[Any]) -> str:
    if any(isinstance(value, str) for value in values):
        return "BYTES"
    if any(isinstance(value, float) for value in values):
        return "FP64"
    return "BOOL" if all(isinstance(value, bool) for value in values) else "INT64"


def _converted(values: list[Any], datatype: str, ids: set[Id]) -> list[Any]:
    """Raises rather than wrap, truncate or round, which would score another id."""
    if datatype == "BYTES":
        return [str(value) for value in values]
    if datatype.startswith("FP"):
        floats = [float(value) for value in values]
        largest_exact = 2 ** (np.finfo(_NUMPY_TYPES[datatype]).nmant + 1)
        rounded = any(abs(float(id_)) >= largest_exact for id_ in ids.intersection(values))
        if rounded or not np.isfinite(floats).all():
            raise ValueError
        return floats
    whole = [int(value) for value in values]
    limits = None if datatype == "BOOL" else np.iinfo(_NUMPY_TYPES[datatype])
    low, high = (0, 1) if limits is None else (limits.min, limits.max)
    for value, number in zip(values, whole, strict=True):
        if not low <= number <= high or (isinstance(value, float) and value != number):
            raise ValueError
    return [bool(number) for number in whole] if limits is None else whole
