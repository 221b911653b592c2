"""Rebuilds the bundled flights: python -m benchmarks.flights_slice WORKLOADS/flights

Every fifth day of the year is kept, which goes round the weekdays and the seasons.
"""

import argparse
from pathlib import Path

import numpy as np

from async_topk import read_history
from async_topk._data import SLICE, flight_attributes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="holds train.csv.gz and test.csv.gz, the whole of 2013")
    folder = parser.parse_args().folder
    names = [attribute.name for attribute in flight_attributes()]
    days = {}
    for part in ("train", "test"):
        history = read_history(folder / f"{part}.csv.gz", flight_attributes())._with_gaps()
        days |= zip(history.queries, zip(history.ids, history, strict=True), strict=True)
    kept = sorted(days)[::5]
    columns = {
        "day": np.concatenate([[day] * len(days[day][0]) for day in kept]).astype("S"),
        "id": np.concatenate([days[day][0] for day in kept]).astype("S"),
        **dict(zip(names, np.concatenate([days[day][1] for day in kept]).T, strict=True)),
    }
    # One flight's days lie together, and high bytes apart from low ones, because that packs best.
    order = np.lexsort((columns["day"], columns["id"]))
    arrays = {}
    for name, column in columns.items():
        arrays[f"{name}.levels"], codes = np.unique(column[order], return_inverse=True)
        arrays[f"{name}.codes"] = np.array(np.divmod(codes, 256), np.uint8)
    np.savez_compressed(SLICE, **arrays)
    print(f"{SLICE.name}: {len(kept)} days, {len(order)} flights, {SLICE.stat().st_size} bytes")


if __name__ == "__main__":
    main()
