"""Strategies by the names that the command line gives them."""

import os
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

from async_topk._attribute import Attribute
from async_topk._deciding.adaptive import Adaptive
from async_topk._deciding.cascade import Cascade
from async_topk._deciding.exhaustive import Exhaustive
from async_topk._deciding.paper import PR, UB, MPro
from async_topk._deciding.strategy import Strategy
from async_topk._errors import ArgumentError
from async_topk._history import History
from async_topk._storage import load_strategy

DEFAULT_K = 10
DEFAULT_RECALL = 0.95

_UNFITTED: dict[str, Callable[[], Strategy]] = {"exhaustive": Exhaustive, "mpro": MPro, "ub": UB}
_SETTINGS = {
    "adaptive": ("recall", "confidence", "max_rounds"),
    "cascade": ("recall",),
    "pr": ("recall", "schedule", "alpha"),
    "mpro": ("schedule",),
    "ub": ("schedule",),
}


def saved_or_unfitted(given: str) -> Strategy:
    if given.lower() in _UNFITTED:
        return _UNFITTED[given.lower()]()
    if given.lower() in _SETTINGS and not os.path.exists(given):
        raise ArgumentError(
            f"{given} learns from history: run `async-topk fit`, then give the file that it saves"
        )
    return load_strategy(given)


def k_for(given: int | None, strategies: Sequence[Strategy | None]) -> int:
    return (
        given
        if given is not None
        else next((k for each in strategies if (k := getattr(each, "k", None))), DEFAULT_K)
    )


def settings_for(kinds: Sequence[str], options: Namespace) -> dict[str, Any]:
    """The fitting options that were given. One that none of `kinds` takes is refused."""
    keys = dict.fromkeys(key for keys in _SETTINGS.values() for key in keys)
    given = {key: value for key in keys if (value := getattr(options, key)) is not None}
    for key in given:
        if not any(key in _SETTINGS[kind] for kind in kinds):
            takers = ", ".join(kind for kind, keys in _SETTINGS.items() if key in keys)
            raise ArgumentError(f"--{key.replace('_', '-')} applies only to fitting {takers}")
    return given


def fit_kind(
    kind: str,
    history: History,
    attributes: Sequence[Attribute],
    k: int,
    settings: dict[str, Any],
    progress: Callable[[float], object],
) -> Strategy:
    own: dict[str, Any] = {
        key: value for key, value in ({"recall": DEFAULT_RECALL} | settings).items() if key in _SETTINGS[kind]
    }
    if "," in own.get("schedule", ""):
        own["schedule"] = [name.strip() for name in own["schedule"].split(",")]
    if kind == "adaptive":
        return Adaptive.fit(history, attributes, k, progress=progress, **own)
    if kind == "cascade":
        return Cascade.fit(history, attributes, k, progress=progress, **own)
    if kind == "pr":
        recall = own.pop("recall")
        return PR.fit(
            history, attributes, k, min_accuracy=None if "alpha" in own else recall, progress=progress, **own
        )
    return (MPro if kind == "mpro" else UB).fit(history, attributes, **own)
