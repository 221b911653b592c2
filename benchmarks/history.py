"""Times `read_history` on ten million cells in each format, as a ratio to pandas reading the same CSV."""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from async_topk import Attribute, read_history
from async_topk._history import append_query

ROWS_PER_QUERY = 1000
NAMES = [f"f{number}" for number in range(1, 11)]


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def write_files(folder: Path, rows: int) -> list[Path]:
    random = np.random.default_rng(0)
    values = random.normal(size=(rows, len(NAMES))).round(5)
    values[random.random(values.shape) < 0.02] = np.nan
    frame = pd.DataFrame(values, columns=NAMES)
    frame.insert(0, "id", [f"doc{row}" for row in range(rows)])
    frame.insert(0, "query", np.arange(rows) // ROWS_PER_QUERY)
    frame.to_csv(folder / "plain.csv", index=False)
    frame.to_csv(folder / "decimal-commas.csv", index=False, sep=";", decimal=",")
    frame.to_json(folder / "rows.jsonl", orient="records", lines=True)
    frame.to_parquet(folder / "table.parquet")
    pairs = " ".join(f"{number}:%g" for number in range(1, len(NAMES) + 1))
    np.savetxt(folder / "svmlight.txt", frame[["query", *NAMES]].to_numpy(), fmt=f"0 qid:%d {pairs}")
    for _, query in frame.groupby("query"):
        append_query(folder / "recorded.jsonl", query["id"].tolist(), NAMES, query[NAMES].to_numpy())
    return sorted(folder.iterdir())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=10_000_000)
    rows = parser.parse_args().cells // len(NAMES)
    attributes = [Attribute(name, 1) for name in NAMES]
    with tempfile.TemporaryDirectory() as folder:
        paths = write_files(Path(folder), rows)
        reference = cpu_seconds(partial(pd.read_csv, Path(folder, "plain.csv")))
        print(f"{'pandas, plain.csv':20} {reference:6.1f} s of CPU")
        for path in paths:
            seconds = cpu_seconds(partial(read_history, path, attributes))
            print(f"{path.name:20} {seconds:6.1f} s of CPU {seconds / reference:6.1f}x")


if __name__ == "__main__":
    main()
