"""Argument checks whose errors name the argument."""

import math
from collections.abc import Callable
from numbers import Integral, Real

from async_topk._errors import ArgumentError

# Products and sums of weights and values of this size cannot overflow.
LARGEST_MAGNITUDE = 1e100


def whole_number(name: str, value: object, *, minimum: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise ArgumentError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)


def real_number(
    name: str,
    value: object,
    *,
    minimum: float = -math.inf,
    above: float = -math.inf,
    maximum: float = math.inf,
) -> float:
    """Returns `value` as a finite float within the given range."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ArgumentError(f"{name} must be a finite number, not {value!r}")
    number = float(value)
    if number < minimum:
        rule = "must not be negative" if minimum == 0 else f"must be at least {minimum:g}"
        raise ArgumentError(f"{name} {rule}, but is {value!r}")
    if number <= above:
        raise ArgumentError(f"{name} must be above {above:g}, but is {value!r}")
    if number > maximum:
        raise ArgumentError(f"{name} must be at most {maximum:g}, but is {value!r}")
    return number


def progress_reporter(progress: Callable[[float], object] | None) -> Callable[[float], object]:
    if not (progress is None or callable(progress)):
        raise ArgumentError(f"progress must be a function of the fraction done, not {progress!r}")
    return progress or (lambda _: None)
