"""Attributes from a `name,weight,cost` table, which is all that fitting and evaluating need."""

import math
from typing import Any

from async_topk._attribute import Attribute, checked_attributes
from async_topk._errors import ArgumentError, FormatError
from async_topk._files.columns import Wanted
from async_topk._files.delimited import delimited_table, find_dialect
from async_topk._files.rows import read_rows
from async_topk._files.text import TextFile, undecoded

_OPTIONAL = ("request_cost", "token_cost", "output_token_cost", "cached_token_cost", "missing", "low", "high")


def read_attribute_table(file: TextFile, *, weighted: bool = True) -> tuple[Attribute, ...]:
    needed = ("weight", "cost") if weighted else ("cost",)
    if not file.read().strip():
        raise FormatError(f"{file.name} is empty")
    header = find_dialect(file, ("name", *needed)).header
    keys = (*needed, *(key for key in _OPTIONAL if header.count([key])))
    (rows,) = read_rows([delimited_table(file, Wanted(keys, id="name"))], None)
    attributes = []
    names = rows.ids or [""] * len(rows.values)
    for line, name, numbers in zip(rows.places, names, rows.values.tolist(), strict=True):
        given = {key: number for key, number in zip(keys, numbers, strict=True) if not math.isnan(number)}
        try:
            attributes.append(_attribute(name, given, needed))
        except ArgumentError as error:
            raise FormatError(f"{file.name}, line {line}: {error}") from None
    try:
        return checked_attributes(attributes)
    except ArgumentError as error:
        raise FormatError(f"{file.name}: {error}") from None


def _attribute(name: str, given: dict[str, Any], needed: tuple[str, ...]) -> Attribute:
    if cause := undecoded(name):
        raise ArgumentError(f"{cause}; save the file as UTF-8")
    if given.keys() & {"low", "high"}:
        needed += ("low", "high")
    if absent := [key for key in needed if key not in given]:
        raise ArgumentError(f"attribute {name!r} has no {absent[0]}")
    bounds = (given.pop("low"), given.pop("high")) if "low" in given else None
    return Attribute(name, bounds=bounds, **given)
