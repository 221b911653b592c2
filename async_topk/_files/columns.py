"""Finds the wanted columns among those that a table has."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from async_topk._checks import folded, listing, suggestion
from async_topk._errors import FormatError
from async_topk._files.text import ENCODING_HINT, undecoded

QUERY_NAMES = ("query_id", "qid", "query")
ID_NAMES = ("id", "doc_id", "docno", "item_id", "candidate_id")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "big5", "mac_roman")


@dataclass(frozen=True)
class Wanted:
    """`columns` has one name per attribute. A `query` or `id` of None is looked for under its usual names."""

    columns: tuple[str, ...]
    query: str | None = None
    id: str | None = None


class Positions(NamedTuple):
    columns: list[int]
    query: int | None
    id: int | None


class Header:
    """A name matches as written if it can, and otherwise without regard to case and word separators."""

    def __init__(self, cells: Iterable[str], where: str) -> None:
        self.cells = [cell.strip(" \t\ufeff") for cell in cells]
        self._where = where
        self._by_fold: dict[str, list[int]] = defaultdict(list)
        for position, cell in enumerate(self.cells):
            for spelling in _spellings(cell):
                self._by_fold[spelling].append(position)

    def count(self, names: Iterable[str]) -> int:
        return sum(folded(name) in self._by_fold for name in names)

    def locate(self, wanted: Wanted) -> Positions:
        positions = self.locate_present(wanted)
        named = [*wanted.columns, *filter(None, (wanted.query, wanted.id))]
        found = [*positions.columns, *(self.find(name) for name in named[len(wanted.columns) :])]
        lacking = [name for name, position in zip(named, found, strict=True) if position in (None, -1)]
        if lacking:
            raise self.lacks(lacking, named)
        return positions

    def locate_present(self, wanted: Wanted) -> Positions:
        """As `locate`, with -1 for an attribute that has no column."""
        found = [self.find(name) for name in wanted.columns]
        # Where `rate` and `Rate` are both attributes, one column must not stand for the two.
        for at, (name, position) in enumerate(zip(wanted.columns, list(found), strict=True)):
            if position is not None and self.cells[position] != name and found.count(position) > 1:
                found[at] = None
        columns = [-1 if position is None else position for position in found]
        return Positions(
            columns,
            self._label(wanted.query, QUERY_NAMES, columns),
            self._label(wanted.id, ID_NAMES, columns),
        )

    def find(self, name: str) -> int | None:
        near = self._by_fold.get(folded(name), [])
        matches = [position for position in near if self.cells[position] == name] or near
        if len(matches) > 1:
            raise FormatError(
                f"{self._where}: columns {matches[0] + 1} and {matches[1] + 1} are both named {name!r}; "
                "rename or remove one"
            )
        return matches[0] if matches else None

    def _label(self, stated: str | None, usual: Sequence[str], taken: list[int]) -> int | None:
        if stated is not None:
            return self.find(stated)
        return next((at for name in usual if (at := self.find(name)) is not None and at not in taken), None)

    def lacks(self, lacking: Sequence[str], named: Sequence[str]) -> FormatError:
        taken = set(map(folded, named))
        spare = [cell for cell in self.cells if cell and folded(cell) not in taken]
        if cause := undecoded("".join(spare)):
            advice = f"{cause}; {ENCODING_HINT}"
        elif len(lacking) == 1 and (nearest := suggestion(lacking[0], spare)).endswith("?"):
            advice = nearest
        else:
            advice = f"it has {listing(filter(None, self.cells))}"
        return FormatError(f"{self._where}: no column is named {listing(lacking)}; {advice}")


def _spellings(cell: str) -> set[str]:
    if not undecoded(cell):
        return {folded(cell)}
    # The code page is unknown, but a reading that spells a wanted name is no accident.
    raw = cell.encode("utf-8", "surrogateescape")
    return {folded(raw.decode(page, "replace")) for page in _CODE_PAGES}
