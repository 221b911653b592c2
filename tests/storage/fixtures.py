"""Saved strategies of each format version, each beside the decisions that it made when it was saved.

`python -m tests.storage.fixtures NAME...` writes the named ones. A released one is never written again.
"""

import hashlib
import json
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np

from async_topk import PR, UB, Adaptive, Attribute, Cascade, Exhaustive, Limits, MPro, Sample
from async_topk._search.layout import Layout
from tests.passages import world
from tests.strategies.driving import drive

FOLDER = Path(__file__).parent / "v1"
# Decisions are recorded with one probe in flight, so that better batching does not count as a change.
ONE_AT_A_TIME = Limits(batch_size=1, concurrency=1)
ATTRIBUTES = [
    Attribute(name, weight, cost, bounds=(0, 2))
    for name, weight, cost in [("text", 1.0, 1), ("age", -0.4, 2), ("größe", 0.1, 3), ("model", 1.5, 12)]
]


def queries(count, seed):
    # Unlike a Generator's methods, a bit generator gives the same stream in every release of NumPy.
    cells = (np.random.PCG64(seed).random_raw((count, 60, 4)) >> np.uint64(44)) / 2**20
    cells[..., 3] += cells[..., 0]
    return list(cells)


def product(rows):
    return rows[:, 0] * rows[:, 3] - rows[:, 1] / 4


def grade(rows):
    return np.minimum(np.floor(3 * rows[:, 3]), 4)


RECIPES = {
    "adaptive": lambda: Adaptive.fit(queries(30, 0), ATTRIBUTES, k=3, recall=0.9),
    "cascade": lambda: Cascade.fit(queries(30, 0), ATTRIBUTES, k=3, recall=0.9),
    "cascade-direct": lambda: Cascade(first=["text"], complete=12),
    "exhaustive": Exhaustive,
    "mpro": MPro,
    "mpro-fitted": lambda: MPro.fit(queries(5, 0), ATTRIBUTES),
    "pr": lambda: PR.fit(queries(5, 0), ATTRIBUTES, k=3),
    "sample": lambda: Sample(0.3, seed=7),
    "ub": UB,
    "adaptive-unranked": lambda: Adaptive.fit(queries(30, 0), ATTRIBUTES, k=3, recall=0.9, ranked=False),
    "adaptive-weights": lambda: Adaptive.fit(
        queries(30, 0), ATTRIBUTES, 3, 0.9, weights=[{"age": -1}, {"age": 0}]
    ),
    "adaptive-model": lambda: Adaptive.fit(queries(30, 0), ATTRIBUTES, k=3, recall=0.9, score=product),
    "adaptive-grades-model": lambda: Adaptive.fit(queries(30, 0), ATTRIBUTES, k=3, recall=0.9, score=grade),
    "cascade-model": lambda: Cascade.fit(queries(30, 0), ATTRIBUTES, k=3, recall=0.9, score=product),
    "adaptive-passages": lambda: world.fitted(10),
}


def decisions(strategy, name=""):
    attributes, k, asked = ATTRIBUTES, 3, [(matrix, None) for matrix in queries(3, 1)]
    if name.endswith("passages"):
        attributes, k = world.ATTRIBUTES, world.K
        asked = [(each.values, each.passages) for each in world.unseen(3)]
    score = None
    if name.endswith("model"):
        score = grade if "grades" in name else product
    layout = Layout([replace(attribute, limits=ONE_AT_A_TIME) for attribute in attributes], score)
    strategy._check(layout)
    made = []
    for matrix, passages in asked:
        search, probes, cost = drive(strategy, layout, matrix, k, np.random.default_rng(0), passages=passages)
        cells = sorted((int(row), int(column)) for row, column in probes)
        digest = hashlib.sha256(json.dumps(cells).encode()).hexdigest()[:16]
        made.append({"winners": search.winners().tolist(), "cost": cost, "cells": digest})
    return made


if __name__ == "__main__":
    for name in sys.argv[1:]:
        strategy = RECIPES[name]()
        path = FOLDER.with_name(f"v{strategy._format_version()}") / f"{name}.json"
        path.parent.mkdir(exist_ok=True)
        strategy.save(path)
        path.with_suffix(".decisions").write_text(json.dumps(decisions(strategy, name)) + "\n")
