"""Type aliases that the layers share."""

from collections.abc import Awaitable, Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Id = str | int
Context = Mapping[str, Any]
Source = Callable[[list[Any], Any], Awaitable[Any]]

Floats = NDArray[np.float64]
Ints = NDArray[np.intp]
Bools = NDArray[np.bool_]
