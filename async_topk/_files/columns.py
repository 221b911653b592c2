"""Finds the wanted columns among those that a table has."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from async_topk._checks import folded, listing, suggestion
from async_topk._errors import FormatError
from async_topk._files.text import ENCODING_HINT, undecoded

QUERY_NAMES = ("query_id", "qid", "query")
ID_NAMES = ("id", "doc_id", "docno", "item_id", "candidate_id")
LABEL, TOKENS = "label", "tokens"
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp932", "gbk", "cp949", "big5", "mac_roman")


@dataclass(frozen=True)
class Wanted:
    """This names the columns that are to be read from a table.

    columns: one name for each attribute.
    query, id: the columns of the queries' names and of the ids. None is looked for under the usual names.
    extras: further columns of numbers, such as relevance labels.
    chosen: the columns and extras that the user named. Any other extra may be absent or hold text.
    categorical: the places among `columns` of those that hold categories, which are kept as written.
    undecided: the places of those that hold categories if their cells are mostly text.
    """

    columns: tuple[str, ...]
    query: str | None = None
    id: str | None = None
    extras: tuple[str, ...] = ()
    chosen: frozenset[str] = frozenset()
    categorical: frozenset[int] = frozenset()
    undecided: frozenset[int] = frozenset()

    @property
    def numeric(self) -> tuple[str, ...]:
        return (*self.columns, *self.extras)

    @property
    def needed(self) -> tuple[str, ...]:
        extras = (name for name in self.extras if name in self.chosen)
        return (*self.columns, *extras, *filter(None, (self.query, self.id)))


class Positions(NamedTuple):
    """This says where the wanted columns are. `columns` follows `Wanted.numeric`, with -1 for one absent."""

    columns: list[int]
    query: int | None
    id: int | None


class Header:
    """A header holds the names of a table's columns, and finds the wanted ones.

    A name matches as written if it can, and otherwise without regard to case and word separators.
    """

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
        found = dict(zip(wanted.numeric, positions.columns, strict=True))
        if lacking := [name for name in wanted.needed if found.get(name) == -1 or self.find(name) is None]:
            raise self.lacks(lacking, wanted.needed)
        return positions

    def locate_present(self, wanted: Wanted) -> Positions:
        found = {name: self.find(name) for name in wanted.needed}
        for name in set(wanted.extras) - found.keys():
            near = self._by_fold.get(folded(name), [])
            found[name] = near[0] if len(near) == 1 else None
        # Where `rate` and `Rate` are both attributes, one column must not stand for the two.
        readers = Counter(found[name] for name in set(wanted.columns) - wanted.chosen)
        for name in set(wanted.columns) - wanted.chosen:
            if (at := found[name]) is not None and readers[at] > 1 and self.cells[at] != name:
                found[name] = None
        taken = list(found.values())
        return Positions(
            [-1 if (at := found[name]) is None else at for name in wanted.numeric],
            self._named(wanted.query, QUERY_NAMES, taken),
            self._named(wanted.id, ID_NAMES, taken),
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

    def _named(self, stated: str | None, usual: Sequence[str], taken: list[int | None]) -> int | None:
        if stated is not None:
            return self.find(stated)
        return next((at for name in usual if (at := self.find(name)) is not None and at not in taken), None)

    def lacks(self, lacking: Sequence[str], named: Sequence[str]) -> FormatError:
        taken = set(map(folded, named))
        spare = [cell for cell in self.cells if cell and folded(cell) not in taken]
        if cause := undecoded("".join(spare)):
            advice = f"{cause}; {ENCODING_HINT}"
        elif all(name.isdecimal() for name in lacking):
            advice = f"columns are found by name, not by position, and it has {listing(self.cells)}"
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
