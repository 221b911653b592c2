"""Keeps ids as they are in a spreadsheet, which would make 007 a 7, MAR1 a date and =A1 a formula."""

import re

# Text that starts with a letter is left alone, and so is a whole number that is too short to be rounded.
_UNCHANGED = re.compile(
    r"(?!(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\s\d,./-]+$)[^\W\d].*"
    r"|0|[1-9][0-9]{0,10}",
    re.IGNORECASE | re.DOTALL,
)
_LONGEST_LITERAL = 250
_LITERAL = r'"((?:[^"]|"")*)"'


def for_spreadsheet(text: str) -> str:
    """`007` becomes `="007"`, a formula whose value is that text."""
    if not text or _UNCHANGED.fullmatch(text):
        return text
    parts = (text[start : start + _LONGEST_LITERAL] for start in range(0, len(text), _LONGEST_LITERAL))
    return "=" + "&".join('"' + part.replace('"', '""') + '"' for part in parts)


def from_spreadsheet(cell: str) -> str:
    if not cell.startswith('="') or not re.fullmatch(f"={_LITERAL}(&{_LITERAL})*", cell):
        return cell
    return "".join(re.findall(_LITERAL, cell)).replace('""', '"')
