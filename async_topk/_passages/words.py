"""Splits texts into words in any script, with no list of one language's words and no object for a word.

A word is a run of letters or of digits, and a capital after a small letter starts a new one, so `parseHeader`
and `max_size` are two words each. Its stem is its first few letters, without case or accents. Where a script
has no spaces, each pair of neighbouring characters is a word.
"""

import unicodedata
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from async_topk._types import Ints

Hashes = NDArray[np.uint64]

# On English, five letters come within a few per cent of a real stemmer.
_STEM_LETTERS = 5
_ROOT_LETTERS = 3
# No single step over this many characters holds the interpreter lock for much over a millisecond.
_CHARACTERS_AT_ONCE = 1 << 18
_MULTIPLIER = np.uint64(0x9E3779B97F4A7C15)

_UNSEEN, _GAP, DIGIT, _UNSPACED, CAPITAL, _SMALL = range(6)
_KIND_BITS = 3
# These begin the Unicode names of the scripts that do not put a space after each word. Korean has spaces,
# but joins particles to its words.
_UNSPACED_SCRIPTS = (
    *("CJK", "IDEOGRAPHIC", "HIRAGANA", "KATAKANA", "HALFWIDTH KATAKANA", "HANGUL", "BOPOMOFO", "YI "),
    *("THAI", "LAO", "KHMER", "MYANMAR", "TIBETAN", "TAI ", "JAVANESE", "BALINESE"),
)
# For each code point that has been met: its plain form, followed by the bits of its kind. Threads may fill it
# at the same time, since they write the same entries.
_CHARACTERS = np.zeros(0x110000, np.uint32)


class Words(NamedTuple):
    """These are the words of some texts, in order. Only `counts` has an entry for each text.

    roots, stems, forms: hashes that tell words apart ever more finely. A root is three letters, or one
        character of a script with no spaces. A form is the stem with the word's length and last letter.
    lengths: in letters. A pair of characters counts as a word of middling length.
    kinds: the kind of each word's first character, such as `DIGIT` or `CAPITAL`.
    counts: how many words each text has.
    """

    roots: Hashes
    stems: Hashes
    forms: Hashes
    lengths: Ints
    kinds: NDArray[np.uint8]
    counts: Ints


def split(texts: Sequence[str]) -> Words:
    """The words of at least one text."""
    parts = [_split_together(group) for group in _groups(texts)]
    if len(parts) == 1:
        return parts[0]
    return Words(*map(np.concatenate, zip(*parts, strict=True)))


def _groups(texts: Sequence[str]) -> Iterator[list[str]]:
    group: list[str] = []
    size = 0
    for text in texts:
        if size > _CHARACTERS_AT_ONCE:
            yield group
            group, size = [], 0
        group.append(unicodedata.normalize("NFC", text))
        size += len(group[-1]) + 1
    yield group


def _split_together(texts: list[str]) -> Words:
    joined = " " + " ".join(texts) + " " * _STEM_LETTERS
    entries = _look_up(np.frombuffer(joined.encode("utf-32-le", "surrogatepass"), np.uint32))
    kinds = entries.astype(np.uint8) & ((1 << _KIND_BITS) - 1)
    before, after = kinds[:-1], kinds[1:]
    continues = (before == after) | ((before == CAPITAL) & (after == _SMALL))
    borders = np.flatnonzero(~continues | (after == _UNSPACED)) + 1
    in_word = np.flatnonzero(kinds[borders] != _GAP)
    starts = borders[in_word]
    lengths = borders[in_word + 1] - starts
    first_kinds = kinds[starts].astype(np.uint8, copy=False)
    unspaced = np.flatnonzero(first_kinds == _UNSPACED)
    lengths[unspaced] += kinds[starts[unspaced] + 1] == _UNSPACED

    hashes = [np.zeros(len(starts), np.uint64)]
    for place in range(_STEM_LETTERS):
        letters = (entries[place:].take(starts) >> _KIND_BITS) * (lengths > place)
        hashes.append((hashes[-1] + letters) * _MULTIPLIER)
    roots, stems = hashes[_ROOT_LETTERS], hashes[_STEM_LETTERS]
    roots[unspaced] = hashes[1][unspaced]
    last_letters = entries.take(starts + lengths - 1) >> _KIND_BITS
    forms = (stems + last_letters) * _MULTIPLIER + lengths.astype(np.uint64)
    lengths[unspaced] = _STEM_LETTERS
    ends = np.cumsum([len(text) + 1 for text in texts])
    return Words(roots, stems, forms, lengths, first_kinds, np.diff(np.searchsorted(starts, ends), prepend=0))


def _look_up(code_points: NDArray[np.uint32]) -> NDArray[np.uint32]:
    entries = _CHARACTERS.take(code_points)
    if entries.all():
        return entries
    for code_point in np.unique(code_points[entries == _UNSEEN]).tolist():
        character = chr(code_point)
        kind = _kind(character)
        _CHARACTERS[code_point] = ord(_plain(character, kind)) << _KIND_BITS | kind
    return _CHARACTERS.take(code_points)


def _kind(character: str) -> int:
    category = unicodedata.category(character)
    if category == "Nd":
        return DIGIT
    if category[0] not in "LMN":
        return _GAP
    if unicodedata.name(character, "").startswith(_UNSPACED_SCRIPTS):
        return _UNSPACED
    if character.isupper():
        return CAPITAL
    return _SMALL


def _plain(character: str, kind: int) -> str:
    """The character without its case, its width or, in an alphabet, its accent."""
    if kind == _UNSPACED:
        return unicodedata.normalize("NFKC", character)[0]
    return unicodedata.normalize("NFKD", character.casefold())[0]
