"""Finds the one grade that a judge's answer states.

An answer may mention many grades: in its scale, in a list of steps, in a reason or in a quotation. So what
is plainly no verdict is blanked out first, and each mention that is left is classed by the words around it.
The answer has a grade only if all the mentions that state one agree.
"""

import re
from collections.abc import Iterator
from enum import IntEnum
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from async_topk.sources._grades import NUMBER, Grades, is_number

# The words that class a mention are sought within this many characters before it.
_NEARBY = 160
_MARKS = r" \t\"'`*_#$\\\[\](){}\u201c\u201d"
_MARKUP = f"[{_MARKS}]"
# Blanked text leaves long gaps, so a pattern must never backtrack into one.
_GAP = rf"[{_MARKS}\s]*+"
_GRADE_NOUN = (
    r"(?:grade|score|rating|relevanc[ey]|verdict|judge?ment|label|answer|result|decision|assessment"
    r"|evaluation|conclusion|classification|category|output|response|overall|final)"
)

# What is blanked out.
_RANGE = re.compile(
    rf"(?:\b(?:from|between) |(?<![\w.])){NUMBER}(?: *\([^()\n]*\))? *"
    rf"(?:to|through|or|and|[-\u2013~]|\.\.+) *(?:an? )?{NUMBER}"
    rf"|(?<![\w.]){NUMBER}(?:(?:, *|,? or |,? and ){NUMBER}){{2,}}"
)
_SCALE = re.compile(
    rf"\b(?:on|in|using) (?:an?|the|this|your) (?:(?:{NUMBER}[- ]point|given) +| *)scale"
    rf"(?: (?:of|from|between)\b)?(?: {NUMBER})?"
)
_OUT_OF = re.compile(
    rf"(?<=[0-9]){_MARKUP}*(?:(?:point|star)s? )?(?:/|out of|of|\(max\w*:?) *(?:a )?"
    rf"(?:(?:possible|maximum|max|total)(?: of)? )?({NUMBER})(?: possible)?"
)
_LIST_MARK = re.compile(rf"(?<![\w.])(?<!\w )({NUMBER})\**([.):]| ?=| -) [ *]*(?=[^\W\d])")
_QUOTATION = re.compile(r'"([^"\n]*)"(?! *:)|"[^"\n]*"|\u201c([^\u201d\n]*)\u201d')

# What stands before a mention.
_OPENING = re.compile(rf"(?:\s*+(?:```\w+\n|[>-] ))?{_GAP}")
_START_OF_LINE = re.compile(rf"\n{_MARKUP}*+$")
_LABEL = re.compile(
    rf"(?<![a-z])(?:{_GRADE_NOUN}|relevant)(?:[ _](?:level|value))?{_MARKUP}*(?:\([^()]*\){_MARKUP}*)?"
    rf"(?:[:=\uff1a\u2013\u2014]|-?>|- |is:){_GAP}$"
)
_ONLY_A_LABEL = re.compile(rf"(?:\W*+json)?\W*+(?:\w++ ){{0,2}}\w*{_GRADE_NOUN}(?: is)?\W*+")
_FINAL = re.compile(
    rf"\b(?:final|overall|revised)(?:[ _]\w+){{0,2}}{_MARKUP}*[:=]{_GAP}$|(?:boxed{{|\[\[){_GAP}$"
)
_AWARD = re.compile(
    r"\b(?:(?:give|giving|rate|rating|grade|score|assign|award|rank|mark|put)(?: (?:it|this|that|the)"
    r"(?: \w+)??)?|deserves|merits|earns|gets|scores|rates|receives|warrants|rated|graded|scored|say|choose"
    rf"|pick|go with)(?: (?:as|at))?(?: an?(?: \w+)??)?(?: {_GRADE_NOUN} of)?{_GAP}$"
)
_LINK = re.compile(
    rf"(?:\b{_GRADE_NOUN}\b.*\b(?:is|be|of|at)|\b(?:{_GRADE_NOUN}|level)|\b(?:it|this|that|passage|document|text)"
    rf"(?:['\u2019]s| is| would be)|\b(?:is|be|it|as|like) an?(?: \w+)?)(?: an?)?{_GAP}$"
)
_CONCLUSION = re.compile(
    rf"(?:[.!?\n\u2192\u3002]|[-=\w]>|\b(?:so|thus|hence|therefore),?)(?:{_GAP}an?)?{_GAP}$"
)
_AFTERTHOUGHT = re.compile(
    r"(?:[,;=\u2013\u2014\uff0c]|- |\b(?:maybe|perhaps|probably|possibly|likely|or|but|actually|rather"
    rf"|make that|think|guess))(?:{_GAP}an?)?{_GAP}$"
)
_INDEX = re.compile(
    r"\b(?:part|section|chapter|paragraph|sentence|line|item|point|figure|table|version|passage|document"
    rf"|id|in|out of){_GAP}$"
)
_OTHER_LABEL = re.compile(rf"(?:[:\uff1a]|\b(?:est|ist|es)){_GAP}$")
_CLAUSE_START = re.compile(r"[.,;:!?\n{]\W*(?=\w)|\b(?=(?:so|thus|hence|therefore|but)\b)")
_CONCESSION = re.compile(rf"^\W*(?:(?:al)?though|while|since|because)\b.*?\b(?=i\b|my |the {_GRADE_NOUN})")
_LOOSE_LINK = re.compile(rf"(?:\(|\b(?:\w+ly|an?|as|it|option|comes to)){_GAP}$")
_DENIAL = re.compile(
    r"n['\u2019]t\b|\b(?:not|non|no|never|cannot|neither|nor|unable|hardly|barely|scarcely|partly|partially"
    r"|somewhat|slightly|marginally|less|least|than|far from|if|whether|unless)\b"
)
_SOMETHING_ELSE = re.compile(
    r"(?<![a-z])(?:max|maximum|min|minimum|highest|lowest|confidence|certainty|example|steps?|count"
    r"|number of|pages?|words?|year|initial|tempt\w+|like to|with more|others|some (?:say|would|may|might)"
    r"|(?:answer to the query is|(?:passage|document|text) (?:says|states)|^(?:error|penalty|reference))\W*$"
    rf"|(?:best|top|perfect|ideal) (?:possible )?(?:{_GRADE_NOUN}|level|is)"
    r"|^\W*an? \w+ (?:passage|answer|document|one))(?![a-z])"
)
_DELIBERATION = re.compile(r"\b(?:let me|let's|wait|hmm+|the user|(?:i|we) (?:need|must|should|have) to)\b")

# What stands after it.
_UNIT = rf"(?:%| points?| stars?)?(?:{_MARKUP}|</\w+>)*+"
_END_OF_ANSWER = re.compile(rf"{_UNIT}(?:[{_MARKS}\s.!\u3002]|</\w+>)*+")
_END_OF_LINE = re.compile(rf"{_UNIT}\.?{_MARKUP}*(?:\r?\n|$)")
_END_OF_PHRASE = re.compile(
    r"(?:%| points?| stars?)?(?:\s*$|\s*\n| *(?![?+%=/]|[\])] *[0-9]|['\u2019]\w|[*_`\"']+\?)[^\w\s-]| +- "
    r"| +(?:because|since|as|but|it|this|the|there|i|for|due|given|overall|here)\b)"
)
# A number that comes before any other word counts something, as in "2 boots".
_COUNTED = re.compile(
    r"[ -](?!(?:is|was|seems?|fits|feels|sounds|looks|would|will|should|only|at|from|in|on|to|or|and|over|out"
    r"|rather|instead|not|whereas|while|though|although|so|then|which|with|if|now|today|points?)\b)[^\W\d]"
)


class Firmness(IntEnum):
    """How plainly a mention states the verdict."""

    NONE = 0  # "it lists 2 steps", "not a 2"
    UNCLEAR = 1  # "2 seems fair", which is never the verdict but may contradict one in prose
    POSSIBLE = 2  # "Note: 2" at the end
    IN_PROSE = 3  # "it is a 2", "I give it 2"
    STATED = 4  # "2." at the start, "Grade: 2", or "so 2" at the end
    FINAL = 5  # "Final grade: 2", which overrules what came before


class Mention(NamedTuple):
    """A grade's name, and its place in the answer."""

    name: str
    start: int
    end: int


def verdict_in(answer: str, grades: Grades, *, cut_off: bool) -> Mention | None:
    """The mention that gives the grade, or None unless the answer can be read in one way only."""
    text = _without_asides(answer, grades)
    mentions = list(_mentions(text, grades))
    firmness = {mention: _firmness(text, mention) for mention in mentions}
    if cut_off:
        return _verdict_before_cut(text, grades, firmness)
    if finals := [mention for mention in mentions if firmness[mention] is Firmness.FINAL]:
        mentions = mentions[mentions.index(finals[0]) :]
    stating = [mention for mention in mentions if firmness[mention] >= Firmness.IN_PROSE]
    stating = stating or [mention for mention in mentions if firmness[mention] is Firmness.POSSIBLE]
    if not stating:
        return None
    verdict = max(stating, key=firmness.__getitem__)
    least = Firmness.IN_PROSE if firmness[verdict] >= Firmness.STATED else Firmness.UNCLEAR
    rivals = [mention for mention in mentions if firmness[mention] >= least]
    if not is_number(verdict.name):
        # Beside a yes, a number in prose is a fact from the passage.
        rivals = [each for each in rivals if not is_number(each.name) or firmness[each] >= Firmness.STATED]
    return _agreed(stating[:1] + rivals, grades)


def _agreed(mentions: list[Mention], grades: Grades) -> Mention | None:
    """The first mention is the one at which the model made up its mind."""
    return mentions[0] if len({grades.value_of(mention.name) for mention in mentions}) == 1 else None


def _verdict_before_cut(text: str, grades: Grades, firmness: dict[Mention, Firmness]) -> Mention | None:
    """Text that was cut off may be reasoning that has no marks, so only a grade at its head counts."""
    stating = [mention for mention in firmness if firmness[mention] >= Firmness.STATED]
    if not stating or _DELIBERATION.search(text):
        return None
    name, start, end = stating[0]
    before, after = text[:start], text[end:].rstrip()
    is_labelled = _OPENING.fullmatch(before) is None
    if is_labelled and not _ONLY_A_LABEL.fullmatch(before):
        return None
    begins_a_list = name == "1" and re.match(r"\**[.)] +\S", after) and not is_labelled
    lost_its_fraction = (name, after) == ("0", ".") and (not grades.are_listed or grades.may_span_tokens)
    lost_its_end = is_labelled and not after and grades.names_longer_than(name)
    if begins_a_list or lost_its_fraction or lost_its_end:
        return None
    return _agreed(stating, grades)


def _mentions(text: str, grades: Grades) -> Iterator[Mention]:
    for match in _patterns(tuple(grades.values)).grade.finditer(text):
        if grades.value_of(match[0]) is not None:
            yield Mention(match[0], *match.span())


def _firmness(text: str, mention: Mention) -> Firmness:
    name, start, end = mention
    before = text[:start].rstrip(" ")[-_NEARBY:] + " "
    clause = _CONCESSION.sub("", _CLAUSE_START.split(before)[-1])
    ends_phrase = _END_OF_PHRASE.match(text, end) is not None
    is_last = _END_OF_ANSWER.fullmatch(text, end) is not None
    follows_colon = _OTHER_LABEL.search(clause) is not None
    if ends_phrase and _OPENING.fullmatch(text, 0, start):
        return Firmness.STATED
    if is_last and not follows_colon and _CONCLUSION.search(clause):
        return Firmness.STATED
    if is_last and _AFTERTHOUGHT.search(clause) and not _LABEL.search(clause):
        return Firmness.IN_PROSE
    # In "not relevant: 0" and "not relevant (0)", the denial is the grade's meaning.
    is_glossed = is_number(name) and (follows_colon or clause.endswith(("( ", "- ")))
    if _SOMETHING_ELSE.search(clause) or (_DENIAL.search(clause) and not is_glossed):
        return Firmness.NONE
    if not ends_phrase:
        may_count = is_number(name) or name in ("no", "a")
        return Firmness.NONE if may_count and _COUNTED.match(text, end) else Firmness.UNCLEAR
    if _FINAL.search(clause):
        return Firmness.FINAL
    if _LABEL.search(clause):
        return Firmness.STATED
    has_own_line = _START_OF_LINE.search(before) and _END_OF_LINE.match(text, end)
    if has_own_line or _AWARD.search(clause) or _LINK.search(clause):
        return Firmness.IN_PROSE
    if is_number(name) and _INDEX.search(clause):
        return Firmness.NONE
    if is_last and (not is_number(name) or follows_colon or _LOOSE_LINK.search(clause)):
        return Firmness.POSSIBLE
    return Firmness.UNCLEAR


def _without_asides(answer: str, grades: Grades) -> str:
    """Blanks out quotations, scales, ranges and the marks of lists. The rest keeps its place."""

    def quotation(match: re.Match[str]) -> str:
        quoted = (match[1] or match[2] or "").strip(" .")
        before = answer[: match.start()]
        is_the_answer = _OPENING.fullmatch(before) or _LABEL.search(before[-_NEARBY:])
        is_prose = " " in quoted and grades.value_of(quoted) is None
        return _blank(match) if is_prose and not is_the_answer else match[0]

    def out_of(match: re.Match[str]) -> str:
        if grades.highest_number in (None, float(match[1])):
            return _blank(match)
        # A grade on another scale is none of ours. Letters that touch it keep it from being read.
        return "x" * len(match[0])

    text = _QUOTATION.sub(quotation, answer)
    for pattern in (_RANGE, _SCALE, _patterns(tuple(grades.values)).choice):
        text = pattern.sub(_blank, text)
    return _without_list_marks(_OUT_OF.sub(out_of, text))


def _without_list_marks(text: str) -> str:
    """Numbers that count steps, as in "1. Read. 2. Grade.", or explain a scale, as in "0 = bad, 1 = good"."""
    letters = list(text)
    for style in (".", ")", ":", "=", "-"):
        marks = [mark for mark in _LIST_MARK.finditer(text) if mark[2].strip() == style]
        for pair in pairwise(marks):
            step = float(pair[1][1]) - float(pair[0][1])
            if step == 1 or (step and style not in ".)"):
                for mark in pair:
                    letters[mark.start() : mark.end(1)] = "x" * len(mark[1])
    return "".join(letters)


def _blank(match: re.Match[str]) -> str:
    return " " * len(match[0])


class _Patterns(NamedTuple):
    """The patterns for one grade of a scale, and for a choice among its words, such as "yes or no"."""

    grade: re.Pattern[str]
    choice: re.Pattern[str]


@lru_cache(maxsize=64)
def _patterns(names: tuple[str, ...]) -> _Patterns:
    words = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True) if not is_number(name))
    word = f"(?:{words or '(?!)'})"
    grade = rf"(?<![^\W_])(?<![0-9][.,:/])(?<!\w-)(?:{word}|{NUMBER})(?![^\W_]|[.,:]?[0-9])"
    choice = rf"(?<!\w){word}(?:{_MARKUP}*(?:,? or |,? and |/|\|){_MARKUP}*{word}(?!\w))+"
    return _Patterns(re.compile(grade), re.compile(choice))
