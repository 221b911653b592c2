"""Type aliases that the layers share."""

from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Id = str | int
Context = Mapping[str, Any]
Source = Callable[[list[Any], Any], Awaitable[Any]]
Known = Mapping[str, Iterable[float] | Mapping[Any, float]]
Texts = Iterable[str] | Mapping[Any, str]

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
