"""Writes ids so that a spreadsheet keeps them as they are, and reads them back.

A spreadsheet would make 007 a 7, MAR1 a date and =A1 a formula.
"""

import re

# Text that starts with a letter is left alone, and so is a whole number that is too short to be rounded.
_UNCHANGED = re.compile(
    r"(?!(true|false)$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\s\d,./-]+$)[^\W\d].*"
    r"|0|[1-9][0-9]{0,10}",
    re.IGNORECASE | re.DOTALL,
)
# Excel refuses a formula with more than 255 characters between two quotes.
_LONGEST_LITERAL = 250
_LITERAL = r'"((?:[^"]|"")*)"'


def for_spreadsheet(text: str) -> str:
    """Turns `007` into `="007"`, a formula whose value is that text."""
    if not text or _UNCHANGED.fullmatch(text):
        return text
    parts = (text[start : start + _LONGEST_LITERAL] for start in range(0, len(text), _LONGEST_LITERAL))
    return "=" + "&".join('"' + part.replace('"', '""') + '"' for part in parts)


def from_spreadsheet(cell: str) -> str:
    if not cell.startswith('="') or not re.fullmatch(f"={_LITERAL}(&{_LITERAL})*", cell):
        return cell
    return "".join(re.findall(_LITERAL, cell)).replace('""', '"')


def unquoted(cell: str) -> str:
    if quoted := re.fullmatch(_LITERAL, cell):
        return quoted[1].replace('""', '"')
    return cell
