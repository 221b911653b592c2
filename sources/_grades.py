"""The answers that a judge may give, and their values."""

import re
from collections.abc import Mapping, Sequence

from async_topk._checks import real_number
from async_topk._errors import ArgumentError

NUMBER = r"-?(?:[0-9]{1,6}(?:\.[0-9]{1,9})?|\.[0-9]{1,9})"

_YES_OR_NO = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}
_UP_TO = r"(?:\.0+)?(?: *\([^()]*\))? *(?:to|and|through|[-\u2013,]|\.\.+) *"
_FROM_0_TO_1 = re.compile(rf"(?<![\w.])0{_UP_TO}1(?:\.0+)?(?![.,]? ?[0-9]|,? or\b)", re.IGNORECASE)
_UP_TO_100 = re.compile(rf"(?<![\w.])[01]{_UP_TO}100(?![0-9])|out of 100(?![0-9])", re.IGNORECASE)


class Grades:
    """The answers that a judge may give, each with its value. By default they are yes, no or any number.

    Attributes:
        values: The value of each answer that is listed, by its name in lower case.
        prompted_top: 1 or 100 where no grades are listed and the prompt asks for a number up to that.
    """

    prompted_top: int | None = None

    def __init__(self, given: Sequence[float] | Mapping[str, float] | None, prompt: str = "") -> None:
        self._any_number = given is None
        if given is None:
            given = _YES_OR_NO
            if _UP_TO_100.search(prompt):
                self.prompted_top = 100
            elif _FROM_0_TO_1.search(prompt):
                self.prompted_top = 1
        elif isinstance(given, list | tuple | range):
            given = {f"{real_number('each of grades', grade):g}": grade for grade in given}
        if not isinstance(given, Mapping) or len(given) < 2:
            raise ArgumentError(
                'grades must list two or more numbers, or map answers to them: {"yes": 1, "no": 0}'
            )
        self.values = {str(name).casefold(): real_number(f"grades.{name}", given[name]) for name in given}

    @property
    def are_listed(self) -> bool:
        return not self._any_number

    @property
    def may_span_tokens(self) -> bool:
        """Whether a listed grade is one that tokenizers may cut, unlike a yes, a no or a whole number."""
        return not all(name in _YES_OR_NO or name.isdecimal() for name in self.values)

    @property
    def highest_number(self) -> float | None:
        """The top of a listed scale of numbers."""
        return max((float(name) for name in self.values if is_number(name)), default=None)

    def value_of(self, name: str) -> float | None:
        if name in self.values or not is_number(name):
            return self.values.get(name)
        return float(name) if self._any_number else self.values.get(f"{float(name):g}")

    def names_longer_than(self, start: str) -> list[str]:
        """The grades that begin with `start` and go on, as far as the scale is known."""
        names = list(self.values)
        if self.prompted_top == 1:
            names += [f"0.{tenths}" for tenths in range(1, 10)]
        elif self._any_number:
            names += map(str, range(10, (self.prompted_top or 10) + 1))
        return [name for name in names if name.startswith(start) and name != start]


def is_number(name: str) -> bool:
    return re.fullmatch(NUMBER, name) is not None
