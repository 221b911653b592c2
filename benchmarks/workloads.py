"""The data that benchmarks run on."""

import csv
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from async_topk import Attribute, read_history
from async_topk._search.layout import Layout
from async_topk._search.matrices import checked_matrices
from async_topk._search.models import load_model
from async_topk._types import Floats

_DRAWS = 10
_LONE_PREDICTORS = (("dl100", "minilm", True), ("dl1000", "splade", True), ("dl1000", "bm25", False))


class Workload(NamedTuple):
    """A workload has one matrix for each query. A missing value stays NaN if there is a `score`."""

    name: str
    attributes: list[Attribute]
    train: list[Floats]
    test: list[Floats]
    score: object = None
    weight_spread: float = 0.0

    def weights(self, part: Literal["train", "test"]) -> list[dict[str, float]] | None:
        """For each query, every weight times its own log-normal draw."""
        if not self.weight_spread:
            return None
        rng = np.random.default_rng(["train", "test"].index(part))
        return [
            {each.name: (each.weight or 0) * rng.lognormal(0, self.weight_spread) for each in self.attributes}
            for _ in getattr(self, part)
        ]


def load_workload(folder: str | os.PathLike[str], score: object = None) -> Workload:
    """Reads `attributes.csv` (name,weight,cost), `train.csv.gz` and `test.csv.gz` (query,id,values)."""
    folder = Path(folder)
    with open(folder / "attributes.csv", newline="", encoding="utf-8-sig") as file:
        attributes = [
            Attribute(row["name"], float(row["weight"]), float(row["cost"])) for row in csv.DictReader(file)
        ]
    train, test = (_matrices(folder / f"{part}.csv.gz", attributes, score) for part in ("train", "test"))
    return Workload(folder.resolve().name, attributes, train, test, score)


def load_workloads(folder: str | os.PathLike[str]) -> list[Workload]:
    """The workload in `folder`, or one for each of its subfolders."""
    found = sorted(path.parent for path in Path(folder).glob("**/attributes.csv"))
    if not found:
        raise SystemExit(f"no attributes.csv in or under {folder}")
    return [load_workload(path) for path in found]


def variants(folder: str | os.PathLike[str], workloads: Sequence[Workload]) -> Iterator[Workload]:
    """The workloads with one predictor, under their models, and with weights that vary by query."""
    by_name = {workload.name: workload for workload in workloads}
    for name, predictor, free in _LONE_PREDICTORS:
        if name in by_name:
            attributes, train, test = by_name[name][1:4]
            at = [[each.name for each in attributes].index(kept) for kept in (predictor, "monot5_3b")]
            pair = [replace(attributes[at[0]], cost=0) if free else attributes[at[0]], attributes[at[1]]]
            parts = ([matrix[:, at] for matrix in part] for part in (train, test))
            yield Workload(f"{name}, {predictor} only", pair, *parts)
    for path in sorted(Path(folder).glob("**/*")):
        if path.name in ("lightgbm.txt", "xgboost.json"):
            yield load_workload(path.parent, load_model(path))._replace(
                name=f"{path.parent.name}, {path.stem}"
            )
    for name in sorted(by_name.keys() & {"mslr20", "scifact"}):
        # One draw of weights for each of a few test queries would be mostly luck.
        test = by_name[name].test * _DRAWS
        yield by_name[name]._replace(name=f"{name}, varying weights", test=test, weight_spread=0.5)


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


def _matrices(path: Path, attributes: Sequence[Attribute], score: object) -> list[Floats]:
    return checked_matrices(read_history(path, attributes), Layout(attributes, score))
