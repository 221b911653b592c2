"""The bundled flights: a query is a day, and its score finds that day's most disrupted flights.

README.md credits the data and describes the file.
"""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from async_topk._attribute import Attribute
from async_topk._history.history import History, Query

SLICE = Path(__file__).parent / "flights.npz"

# Name, weight, cost and bounds. The bounds hold for every flight of the year, not only for the slice.
_TERMS = (
    ("distance", 0.004, 1, (0, 5000)),
    ("seats", 0.15, 2, (0, 450)),
    ("wind_speed", 0.5, 3, (0, 45)),
    ("precip", 40, 3, (0, 1.25)),
    ("visib", -2, 3, (0, 10)),
    ("dep_delay", 0.4, 8, (-45, 1310)),
    ("air_time", 0.04, 20, (0, 700)),
    ("arr_delay", 0.6, 20, (-90, 1280)),
)
_DAYS_PER_TEST_DAY = 5


class Flights(NamedTuple):
    """Each history has `.queries` (dates) and `.ids`, with NaN where a value is missing."""

    attributes: list[Attribute]
    train: History
    test: History


def flight_attributes() -> list[Attribute]:
    return [Attribute(name, weight, cost, bounds=bounds) for name, weight, cost, bounds in _TERMS]


def load_flights() -> Flights:
    attributes = flight_attributes()
    names = [attribute.name for attribute in attributes]
    with np.load(SLICE) as arrays:
        day, ids, *columns = (
            arrays[f"{name}.levels"][np.dot([256, 1], arrays[f"{name}.codes"])]
            for name in ("day", "id", *names)
        )
    values = np.column_stack(columns)
    train: list[Query] = []
    test: list[Query] = []
    for number, date in enumerate(np.unique(day)):
        rows = np.flatnonzero(day == date)
        query = Query(date.decode(), tuple(ids[rows].astype(str).tolist()), values[rows])
        (test if number % _DAYS_PER_TEST_DAY == 2 else train).append(query)
    return Flights(attributes, History(names, train), History(names, test))
