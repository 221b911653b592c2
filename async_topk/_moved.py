"""Lets old pickles load. A pickle names the module that each class was in when it was made."""

import sys
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

# Each module that a released pickle can name, and where its classes and functions are to be found.
_SAME_FILE = "adaptive.calibration adaptive.plan adaptive.predictor adaptive.schedule adaptive.strategy"
_SAME_FILE += " cascade exhaustive paper.bounded paper.estimators paper.pr sample"
_HOMES = {f"_deciding.{name}": f"_strategies.{name}" for name in _SAME_FILE.split()} | {
    "_attempt": "_source",
    "_bill": "_result",
    "_deciding.cascade_tuning": "_strategies.cascade.tuning",
    "_deciding.layout": "_search.layout",
    "_deciding.strategy": "_search.strategy",
    "_errors": "_result",
    "_evaluation_report": "_evaluation.report",
    "_evidence": "_search.evidence",
    "_paying.replies": "_source",
    "_retry_policy": "_limits",
    "_storage": "_strategies.loading",
    "sources._tokens": "sources._bearer",
}


def keep_old_names() -> None:
    for old, home in _HOMES.items():
        module = sys.modules.setdefault(f"async_topk.{old}", ModuleType(f"async_topk.{old}"))
        vars(module)["__getattr__"] = partial(_find, home)


def _find(home: str, name: str) -> Any:
    if name.startswith("__"):
        raise AttributeError(name)
    return getattr(import_module(f"async_topk.{home}"), name)
