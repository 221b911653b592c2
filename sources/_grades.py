"""Reads a judge's score from its answer and the log-probabilities of its tokens."""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from async_topk._checks import real_number
from async_topk._errors import ArgumentError

_YES_OR_NO = {"yes": 1.0, "true": 1.0, "no": 0.0, "false": 0.0}
_NUMBER = r"-?[0-9]{1,6}(?:\.[0-9]{1,9})?"
_THINKING = re.compile(r"<think>.*?(?:</think>|$)", re.DOTALL)
_MARKUP = " \t\r\n\"'`*_#[](){}.,:;!\u2581\u0120"
_OUT_OF = r"(?:\s*(?:/|out of)\s*[0-9]+)?"
# An answer that is no grade is scored by the grades among its alternatives only if they have this chance.
_LEAST_CHANCE = 0.1


class Grades:
    """The answers that a judge may give, each with its value. By default: yes, no or any number."""

    def __init__(self, given: Sequence[float] | Mapping[str, float] | None) -> None:
        self._any_number = given is None
        if given is None:
            given = _YES_OR_NO
        elif isinstance(given, list | tuple | range):
            given = {f"{real_number('each of grades', grade):g}": grade for grade in given}
        if not isinstance(given, Mapping) or len(given) < 2:
            raise ArgumentError(
                'grades must list two or more numbers, or map answers to them: {"yes": 1, "no": 0}'
            )
        self.values = {str(name).casefold(): real_number(f"grades.{name}", given[name]) for name in given}
        words = "|".join([_NUMBER, *map(re.escape, sorted(self.values, key=len, reverse=True))])
        self._opening = re.compile(
            rf"[\s\"'`*#\[(]*({words}){_OUT_OF}(?![.,]?[0-9])(?:\s*$| *[^\w\s-]| +- |\s*\n)"
        )
        self._closing = re.compile(rf"(?<![\w.,/-])({words}){_OUT_OF}[\s\"'`*.!\])}}]*$")

    def score(self, answer: str, tokens: Sequence[Any], *, cut_off: bool) -> float | None:
        """None if the answer cannot be read. `tokens` are the entries of OpenAI's `logprobs.content`."""
        text = _THINKING.sub("", answer).casefold().strip()
        opening, closing = self._opening.match(text), None if cut_off else self._closing.search(text)
        found = {match[1] for match in (opening, closing) if match and self._value(match[1]) is not None}
        name = found.pop() if len(found) == 1 else None
        grade = None if name is None else self._value(name)
        spoken = [token for token in tokens if _bare(token["token"])]
        if name is None:
            return (
                self._expected(spoken[0], None)
                if spoken and not found and text == answer.casefold().strip()
                else None
            )
        # Some tokenizers spell 10 as a 1 and a 0.
        saying = [token for token in spoken if _bare(token["token"]) in (name, "1" if name == "10" else name)]
        if grade is None or not saying:
            return grade
        expected = self._expected(saying[0 if opening and "</think>" not in answer else -1], name)
        return grade if expected is None else expected

    def _value(self, name: str) -> float | None:
        if self._any_number and re.fullmatch(_NUMBER, name):
            return float(name)
        return self.values.get(name, self.values.get(name.removesuffix(".0")))

    def _expected(self, token: Mapping[str, Any], chosen: str | None) -> float | None:
        alternatives = {
            each["token"]: each["logprob"] for each in (token, *(token.get("top_logprobs") or ()))
        }
        chances = {spelling: math.exp(min(logprob, 0)) for spelling, logprob in alternatives.items()}
        by_name: defaultdict[str, float] = defaultdict(float)
        for spelling, chance in chances.items():
            if self._value(name := _bare(spelling)) is not None:
                by_name[name] += chance
        if sum(by_name.values()) < (1e-300 if chosen else _LEAST_CHANCE):
            return None
        chosen = chosen or max(by_name, key=by_name.__getitem__)
        if self._any_number:
            # A stray digit is no part of a yes or no, nor a stray yes of a grade.
            by_name = defaultdict(
                float, {n: c for n, c in by_name.items() if n.isalpha() == chosen.isalpha()}
            )
        if chosen in ("7", "8", "9", "10") and "10" not in by_name and self._value("10") is not None:
            by_name["10"] = by_name.pop("1", 0.0)
        by_value: defaultdict[float, float] = defaultdict(float)
        for name, chance in by_name.items():
            by_value[self._value(name) or 0.0] += chance
        if chosen in self.values and len(both := set(self.values.values())) == 2:
            # The other answer is not listed, so it has at most the chance that is left. That avoids ties.
            for value in both - by_value.keys():
                by_value[value] = max(min(1 - sum(chances.values()), *chances.values()), 0)
        return sum(value * chance for value, chance in by_value.items()) / sum(by_value.values())


def _bare(token: str) -> str:
    return token.strip(_MARKUP).casefold()
