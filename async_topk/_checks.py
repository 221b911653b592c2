"""Argument checks whose errors name the argument, and the wording that such errors share."""

import difflib
import math
import re
import unicodedata
from collections.abc import Callable, Iterable
from numbers import Integral, Real

from async_topk._errors import ArgumentError

# Products and sums of weights and values of this size cannot overflow.
LARGEST_MAGNITUDE = 1e100
# A separator between digits is kept, so that `f1_1` is not `f11`.
_SEPARATORS = re.compile(r"(?<!\d)[\s_.\-]+|[\s_.\-]+(?!\d)|[\ufeff\u200b]")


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


def folded(name: str) -> str:
    """A name without its case, width and word separators."""
    return _SEPARATORS.sub("", unicodedata.normalize("NFKC", name).casefold())


def suggestion(name: str, known: Iterable[str]) -> str:
    """A clause that offers the nearest known name, or else lists them."""
    by_fold = {folded(option): option for option in known}
    if close := difflib.get_close_matches(folded(name), by_fold, n=1, cutoff=0.65):
        return f"did you mean {by_fold[close[0]]!r}?"
    return f"the choices are {listing(by_fold.values())}" if by_fold else "there are none"


def listing(names: Iterable[object], most: int = 16) -> str:
    shown = [excerpt(name) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def excerpt(value: object) -> str:
    text = repr(value)
    return text if len(text) <= 70 else f"{text[:67]}..."


def checked_min_score(value: object) -> float:
    """With no minimum, every score reaches minus infinity."""
    if value is None or (isinstance(value, float) and value == -math.inf):
        return -math.inf
    return real_number("min_score", value)
