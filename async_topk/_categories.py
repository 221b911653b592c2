"""Lets categories, such as shop names, travel in matrices of numbers.

A category that is a number stands for itself. One that is text stands as a digest of that text, in a range
above every value that is accepted as a number. The digest is the same in every process and for every model.
Values become numbers where they come in, and become text again in results, caches and recorded history.
Only a model's wrapper knows the model's own codes, so nothing that is stored depends on them. Saved
strategies hold digests, so the way to compute one must never change.
"""

import hashlib
import math
from collections.abc import Container, Iterable, Sequence
from contextvars import ContextVar
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, cast

import numpy as np

from async_topk._checks import LARGEST_MAGNITUDE, excerpt, listing
from async_topk._errors import TopKError
from async_topk._types import Bools, Floats

# This is the first power of two above LARGEST_MAGNITUDE. The 2**52 floats from it to its double are digests.
_FIRST_DIGEST = 2.0**333
_DIGEST_BITS = 52
_LARGEST_EXACT_INTEGER = 2**53

Value = float | str

# Like interned strings, the texts are kept for as long as the process lives.
_numbers: dict[str, float] = {}
_texts: dict[float, str] = {}

# Inside a source, the fields of its reply that hold categories, and so may be text. None is a lone field.
categorical_fields: ContextVar[Container[str | None]] = ContextVar("async_topk_fields", default=())


def number_of(value: Value) -> float:
    """The number that stands for a value in a matrix."""
    if not isinstance(value, str):
        return value
    if (number := _numbers.get(value)) is None:
        text = "".join(value)  # A subclass, such as NumPy's or an enum, becomes a plain string.
        digest = hashlib.blake2b(text.encode("utf-8", "surrogatepass"), digest_size=8).digest()
        fraction = (int.from_bytes(digest) >> (64 - _DIGEST_BITS)) / 2**_DIGEST_BITS
        number = _FIRST_DIGEST * (1 + fraction)
        if _texts.setdefault(number, text) != text:
            raise TopKError(f"the categories {listing([text, _texts[number]])} have one digest; rename one")
        _numbers[text] = number
    return number


def value_of(number: float) -> Value:
    """The value that a number in a matrix stands for."""
    return _texts.get(number, number)


def is_digest(numbers: Floats) -> Bools:
    return (numbers >= _FIRST_DIGEST) & (numbers < 2 * _FIRST_DIGEST)


def texts_in(numbers: Floats) -> list[str]:
    """The distinct texts that an array holds. Another process learns them by `remember`."""
    digests = np.unique(numbers[is_digest(numbers)]).tolist()
    return [_texts[digest] for digest in digests if digest in _texts]


def remember(texts: Iterable[str]) -> None:
    for text in texts:
        number_of(text)


def values_of(numbers: Floats) -> list[Any]:
    """Like `numbers.tolist()`, with each text in place of its digest."""
    if not is_digest(numbers).any():
        return list(numbers.tolist())
    return list(np.vectorize(value_of, [object])(numbers).tolist())


def is_missing(value: object) -> bool:
    """Whether this is None, NaN, or pandas' NA or NaT."""
    if isinstance(value, float | np.floating):
        return math.isnan(value)
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def category_number(category: object) -> float:
    """The number for any category. One that no float holds exactly, such as a date, goes by its text."""
    if isinstance(category, str):
        return number_of(category)
    if type(category) is float:
        return category
    if is_missing(category):
        return math.nan
    if isinstance(category, int | np.integer) and abs(int(category)) > _LARGEST_EXACT_INTEGER:
        return number_of(str(category))
    if isinstance(category, int | Real | Decimal | np.bool_):
        return float(category)
    return number_of(str(category))


class CategoryError(ValueError):
    """The value at `row` cannot be one of a feature's categories. The message reads on from its subject."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(cause)
        self.row = row


class Categories:
    """The categories of one of a model's features.

    Attributes:
        known: Those that it was trained on, in the order of its codes. It is empty if the model does not say.
        as_given: Whether `known` holds the values as they are given, which a pipeline's own code may change.
    """

    def __init__(self, known: Iterable[Any] = (), *, as_given: bool = True) -> None:
        self.known = tuple(each for each in known if not is_missing(each))
        self.as_given = as_given
        self.numbers: Floats = np.array([category_number(each) for each in self.known], np.float64)

    @property
    def are_numbers(self) -> bool:
        return bool(self.known) and not is_digest(self.numbers).any()

    def code_of(self, number: float) -> int | None:
        """The place of a category among the known ones."""
        return self._codes.get(number)

    def codes(self, numbers: Floats) -> Floats:
        """The place of each category, with NaN for one that is missing or unknown."""
        return np.array([self._codes.get(number, math.nan) for number in numbers.tolist()], np.float64)

    def encode(self, values: Sequence[Any]) -> Floats:
        """The numbers for values that a user gave. Raises `CategoryError` for one of the wrong kind."""
        numbers, checked = [], set()
        for row, value in enumerate(values):
            number = category_number(value)
            if number not in checked and not math.isnan(number):
                if number not in self._codes and not self._may_be_new(value):
                    examples = (
                        f" like the model's {listing(map(_plain, self.known), 3)}" if self.known else ""
                    )
                    raise CategoryError(row, f"must be a category{examples}, not {excerpt(value)}")
                checked.add(number)
            numbers.append(number)
        return np.array(numbers, np.float64)

    def nearest(self, guess: float) -> float:
        """The known category that is nearest to a guess. With none known, it is a whole number or a text."""
        if math.isnan(guess) or guess in self._codes or guess in _texts:
            return guess
        if self.known:
            return float(self.numbers[np.abs(self.numbers - guess).argmin()])
        return float(round(guess)) if guess < _FIRST_DIGEST else math.nan

    def _may_be_new(self, value: object) -> bool:
        """A code in place of a name, or the reverse, would make every value unknown with no sign of it."""
        strict = self.as_given and bool(self.known)
        if isinstance(value, str):
            return not (strict and self.are_numbers) or _spelled_number(value) is not None
        if isinstance(value, Real | Decimal | np.bool_):
            return -LARGEST_MAGNITUDE <= cast(float, value) <= LARGEST_MAGNITUDE and (
                not strict or self._most_spell_numbers
            )
        return type(value) in map(type, self.known)

    @cached_property
    def _most_spell_numbers(self) -> bool:
        return 2 * sum(_spelled_number(str(each)) is not None for each in self.known) >= len(self.known)

    @cached_property
    def _codes(self) -> dict[float, int]:
        """Files do not keep 7 apart from "7", or " a" from "a", so each stands for the other if need be."""
        codes: dict[float, int] = {}
        # Of "7" and "007", the shorter is written last, and so is the one that 7 stands for.
        for code, category in sorted(enumerate(self.known), key=lambda pair: -len(str(pair[1]))):
            text = str(category)
            codes[number_of(text.strip())] = code
            if (spelled := _spelled_number(text)) is not None:
                codes[spelled] = code
                if not isinstance(category, str) and spelled.is_integer():
                    codes[number_of(str(int(spelled)))] = code
        return codes | {number: code for code, number in enumerate(self.numbers.tolist())}


def _plain(category: object) -> object:
    return category.item() if isinstance(category, np.generic) else category


def _spelled_number(text: str) -> float | None:
    try:
        number = float({"true": "1", "false": "0"}.get(text.lower(), text))
    except ValueError:
        return None
    return number if abs(number) <= LARGEST_MAGNITUDE else None
