"""Finds the files of a table that comes in parts, and what their paths and neighbours say of its queries."""

import glob
import os
import re
from pathlib import Path
from urllib.parse import unquote

from async_topk._checks import excerpt
from async_topk._errors import FormatError
from async_topk._files.rows import parse_number
from async_topk._files.text import FilePath, TextFile

# LightGBM and XGBoost keep the number of rows of each query in a file beside the data.
_GROUP_ENDINGS = (".query", ".group")
_MAX_GROUP_BYTES = 256 << 20


def part_paths(path: FilePath) -> list[str]:
    """The files in a folder or matched by a pattern, in the order of the numbers in their names."""
    name = os.path.expanduser(path)
    if os.path.isdir(name):
        found = _inside(name)
    elif not os.path.exists(name) and re.search(r"[*?\[]", name):
        matches = filter(_is_data, glob.glob(name, recursive=True))
        found = [file for match in matches for file in (_inside(match) if os.path.isdir(match) else [match])]
    else:
        return [os.fspath(path)]
    if not found:
        raise FormatError(f"there is no file of data at {name}")
    return sorted(found, key=lambda file: re.sub(r"\d+", lambda digits: digits[0].zfill(20), file))


def _inside(folder: str) -> list[str]:
    found = []
    for root, folders, files in os.walk(folder):
        if "_delta_log" in folders:
            raise FormatError(
                f"{root} is a Delta table, which keeps rows that were replaced; export it first"
            )
        folders[:] = filter(_is_data, folders)
        found += [os.path.join(root, file) for file in filter(_is_data, files)]
    return found


def _is_data(path: str) -> bool:
    """Writers leave marks and checksums beside their parts, under names such as `_SUCCESS`."""
    name = os.path.basename(path)
    return not (name.startswith(("_", ".")) or name.endswith(_GROUP_ENDINGS))


def partition_of(path: str) -> dict[str, str]:
    """The columns that a partitioned table keeps in the names of its folders, as in `qid=7/part-0.csv`."""
    pairs = (folder.partition("=") for folder in Path(path).parent.parts)
    return {unquote(key): unquote(value) for key, _, value in pairs if key and value}


def group_sizes(path: str, rows: int) -> list[int] | None:
    """How many rows each query has, if a file beside this one says so."""
    beside = (stem + ending for stem in (path, path.removesuffix(".gz")) for ending in _GROUP_ENDINGS)
    if not path or (found := next(filter(os.path.isfile, beside), None)) is None:
        return None
    sizes = []
    for number, line in enumerate(TextFile(found, max_bytes=_MAX_GROUP_BYTES).read().split("\n"), 1):
        if line.strip():
            # NumPy writes 3 as 3.000e+00.
            size = parse_number(line, ".")
            if size is None or not (size >= 0 and size.is_integer()):
                raise FormatError(f"{found}, line {number}: {excerpt(line)} is not a number of rows")
            sizes.append(int(size))
    if sum(sizes) != rows:
        raise FormatError(f"the queries in {found} have {sum(sizes):,} rows in all, but {path} has {rows:,}")
    return sizes
