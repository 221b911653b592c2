"""Turns the log-probabilities of a grade's own tokens into the expected grade.

Each alternative that is listed for a token begins another grade, or none. A grade of several tokens is
worked out from its last token back to its first, so that each token is weighed against its own alternatives.
"""

import math
from collections.abc import Sequence

from async_topk.sources._completion import Position, plain_spelling
from async_topk.sources._grades import Grades, is_number

_MARKUP = " \t\r\n\"'`*_#[](){}.,:;!=<>"
# A word that is no grade is scored by the grades among its alternatives only if they have this chance.
_LEAST_CHANCE = 0.1
# Chances that add up to more than this are placeholders, such as a log-probability of 0 for every token.
_MOST_TOTAL_CHANCE = 1.5
# These are whole words more often than they begin a grade.
_WORDS = ("a", "i", "in", "an")


def expected_grade(name: str, positions: Sequence[Position], grades: Grades) -> float | None:
    """The mean of the grades that the model might have written in place of `name`, if its tokens tell."""
    expected = grades.value_of(name)
    chances = [_chances(position) for position in positions]
    if expected is None or not chances or not all(chances) or _has_unknown_scale(name, positions, grades):
        return None
    seen = {expected}
    for place in reversed(range(len(positions))):
        stem = "".join(plain_spelling(position.written) for position in positions[:place])
        own = (stem + plain_spelling(positions[place].written)).lstrip(_MARKUP)
        weighted = []
        for spelling, chance in chances[place].items():
            begun = (stem + plain_spelling(spelling)).lstrip(_MARKUP)
            if begun == own:
                weighted.append((expected, chance))
            elif (value := _value_begun_by(begun, name, grades)) is not None:
                weighted.append((value, chance))
                seen.add(value)
        if place == 0 and name in grades.values and len(both := set(grades.values.values())) == 2:
            # The other answer is not listed, so it has at most the chance that is left. That avoids ties.
            left = max(min(1 - sum(chances[0].values()), *chances[0].values()), 0)
            weighted += [(value, left) for value in both - seen]
        if (expected := _mean(weighted)) is None:
            return None
    return expected


def expected_in_place_of(position: Position, grades: Grades) -> float | None:
    """The mean of the grades among the alternatives of an answer that is one word and no grade."""
    named = [(plain_spelling(each).strip(_MARKUP), chance) for each, chance in _chances(position).items()]
    named = [(name, chance) for name, chance in named if grades.value_of(name) is not None]
    if sum(chance for _, chance in named) < _LEAST_CHANCE:
        return None
    likeliest, _ = max(named, key=lambda pair: pair[1])
    return expected_grade(likeliest, [position._replace(written=likeliest)], grades)


def _chances(position: Position) -> dict[str, float]:
    """The chance of each spelling, or none if the log-probabilities are not usable."""
    chances = {spelling: math.exp(min(logprob, 0)) for spelling, logprob in position.logprobs.items()}
    return chances if sum(chances.values()) <= _MOST_TOTAL_CHANCE else {}


def _has_unknown_scale(name: str, positions: Sequence[Position], grades: Grades) -> bool:
    """In place of the 8 of 85, a 9 may begin 9, 90 or 900 unless the scale is known."""
    whole_part = name.lstrip("-").partition(".")[0]
    is_cut = whole_part not in "".join(position.written for position in positions[:1])
    return not grades.are_listed and is_number(name) and is_cut and not grades.prompted_top and name != "10"


def _value_begun_by(begun: str, chosen: str, grades: Grades) -> float | None:
    """The value of the grade that the model would have gone on to write, where it wrote `chosen`."""
    start = begun.rstrip(_MARKUP)
    if not start or (not grades.are_listed and is_number(start) != is_number(chosen)):
        # A stray digit is no part of a yes or no, nor a stray yes of a number.
        return None
    whole = grades.value_of(start)
    longer = grades.names_longer_than(start) if begun in (start, start + ".") else []
    if not is_number(chosen):
        values = {grades.value_of(name) for name in longer}
        if whole is None and len(values) == 1 and start not in _WORDS:
            return values.pop()
        return whole
    if whole is not None and grades.prompted_top and whole > grades.prompted_top:
        return None
    # A model wavers between grades that are close: beside a 9 a "1" begins 10, and beside a 2 it is 1.
    distances = {name: abs(float(name) - float(chosen)) for name in longer if is_number(name)}
    nearest = min(distances, key=distances.__getitem__, default=None)
    if nearest is None or (whole is not None and 2 * distances[nearest] > abs(float(start) - float(chosen))):
        return whole
    return grades.value_of(nearest)


def _mean(weighted: list[tuple[float, float]]) -> float | None:
    total = sum(chance for _, chance in weighted)
    return sum(value * chance for value, chance in weighted) / total if total > 0 else None
