"""Reads cells as numbers, with a decimal point or a decimal comma."""

import math
import re
import unicodedata
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from async_topk._text import excerpt
from async_topk._types import Floats

DECIMAL_HINT = "say which mark is the decimal one with decimal=',' or decimal='.' (--decimal)"

_MISSING = ("", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "nil", "\\n", "-", "?", ".", "\u2014")
_WORDS = dict.fromkeys(_MISSING, "nan") | {"true": "1", "false": "0"}
_COMMON_WORDS = {
    spell(word): value for word, value in _WORDS.items() for spell in (str, str.upper, str.title)
}
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'"})
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?=\{mark}?\d)(\d*|[1-9]\d{{0,2}}([{other} '])\d{{3}}(\2\d{{3}})*)(\{mark}\d*)?(e[+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in (".,", ",.")
}


class CellError(Exception):
    def __init__(self, row: int, cause: str) -> None:
        self.row = row
        self.cause = cause


def parse_number(cell: str, decimal: str) -> float | None:
    """NaN for a cell that says it has no value; None for one that is not a number."""
    text = unicodedata.normalize("NFKC", cell).translate(_TYPOGRAPHY).strip().lower()
    if text in _WORDS:
        return float(_WORDS[text])
    if text.lstrip("+-") in ("inf", "infinity"):
        return math.inf
    if text.startswith("(") and text.endswith(")"):
        text = f"-{text[1:-1]}"
    match = _NUMBERS[decimal].fullmatch(text)
    if match is None:
        return None
    return float((text.replace(match[2], "") if match[2] else text).replace(",", "."))


def marks_that_fit(cell: str) -> str:
    """The decimal marks under which the cell is a number: `1,234` fits both."""
    return "".join(mark for mark in ".," if parse_number(cell, mark) is not None)


def parse_column(cells: Sequence[str], decimal: str) -> Floats:
    values = _plain_column(cells, decimal)
    if values is None:
        parsed = {cell: parse_number(cell, decimal) for cell in dict.fromkeys(cells)}
        for cell in (cell for cell, number in parsed.items() if number is None):
            cause = "is not a number; leave a cell empty, or write NA, where there is no value"
            if marks_that_fit(cell):
                cause = f"does not fit the decimal mark {decimal!r} that the other numbers have"
            raise CellError(cells.index(cell), f"{excerpt(cell)} {cause}")
        values = np.array([parsed[cell] for cell in cells])
    return values


def _plain_column(cells: Sequence[str], decimal: str) -> Floats | None:
    """The fast way, for columns with nothing but bare numbers and the usual words."""
    joined = "\n".join(cells)
    if "_" in joined or (decimal == "," and "." in joined):
        return None
    plain = joined.replace(",", ".").split("\n") if decimal == "," else cells
    if len(plain) == len(cells):
        for attempt in (plain, map(_COMMON_WORDS.get, plain, plain)):
            with suppress(ValueError):
                return np.fromiter(map(float, attempt), np.float64, len(cells))
    return None
