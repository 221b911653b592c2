"""The data that benchmarks run on."""

import csv
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from async_topk import Attribute, read_history
from async_topk._search.layout import Layout
from async_topk._search.matrices import checked_matrices
from async_topk._types import Floats


class Workload(NamedTuple):
    """`train` and `test` hold one matrix per query, with a missing cell at 0."""

    name: str
    attributes: list[Attribute]
    train: list[Floats]
    test: list[Floats]


def load_workload(folder: str | os.PathLike[str]) -> Workload:
    """Reads `attributes.csv` (name,weight,cost), `train.csv.gz` and `test.csv.gz` (query,id,values)."""
    folder = Path(folder)
    with open(folder / "attributes.csv", newline="", encoding="utf-8-sig") as file:
        attributes = [
            Attribute(row["name"], float(row["weight"]), float(row["cost"])) for row in csv.DictReader(file)
        ]
    train, test = (_matrices(folder / f"{part}.csv.gz", attributes) for part in ("train", "test"))
    return Workload(folder.resolve().name, attributes, train, test)


def load_workloads(folder: str | os.PathLike[str]) -> list[Workload]:
    """The workload in `folder`, or one for each of its subfolders."""
    found = sorted(path.parent for path in Path(folder).glob("**/attributes.csv"))
    if not found:
        raise SystemExit(f"no attributes.csv in or under {folder}")
    return [load_workload(path) for path in found]


def random_workload(
    seed: int,
    *,
    rows: int = 1000,
    width: int = 10,
    train: int = 1,
    test: int = 1,
    cost_is_weight: bool = False,
) -> Workload:
    """One trial of the paper's random data: half-normal values, weights and costs uniform on [0, 1]."""
    rng = np.random.default_rng(seed)
    weights, costs = rng.random((2, width))
    prices = weights if cost_is_weight else costs
    attributes = [Attribute(f"a{j}", float(weights[j]), float(prices[j])) for j in range(width)]
    matrices = [np.abs(rng.standard_normal((rows, width))) for _ in range(train + test)]
    return Workload("random", attributes, matrices[:train], matrices[train:])


def _matrices(path: Path, attributes: Sequence[Attribute]) -> list[Floats]:
    return checked_matrices(read_history(path, attributes), Layout(attributes))
