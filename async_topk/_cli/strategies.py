"""Loads or fits the strategy that a command's flags name."""

import os
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

from async_topk._attribute import Attribute
from async_topk._cli.id_files import open_input
from async_topk._cli.query_files import read_weights
from async_topk._errors import ArgumentError
from async_topk._history import History
from async_topk._search.strategy import Strategy
from async_topk._strategies.adaptive import Adaptive
from async_topk._strategies.cascade.strategy import Cascade
from async_topk._strategies.exhaustive import Exhaustive
from async_topk._strategies.loading import load_strategy
from async_topk._strategies.paper import PR, UB, MPro

# These are the defaults of `top_k` and of `Adaptive.fit`.
DEFAULT_K = 10
DEFAULT_RECALL = 0.95
# The other kinds need a weighted sum.
FOR_MODELS = ("adaptive", "cascade")

_UNFITTED: dict[str, Callable[[], Strategy]] = {"exhaustive": Exhaustive, "mpro": MPro, "ub": UB}
# Each kind of strategy is fitted with these flags.
_SETTINGS = {
    "adaptive": ("recall", "confidence", "max_rounds", "unranked", "weights"),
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


def k_for(given: int | None, strategies: Sequence[object]) -> int:
    """Returns the k that was given, or else that of the first strategy that has one."""
    if given is not None:
        return given
    for strategy in strategies:
        if k := getattr(strategy, "k", None):
            return int(k)
    return DEFAULT_K


def settings_for(kinds: Sequence[str], options: Namespace, always: Sequence[str] = ()) -> dict[str, Any]:
    """Returns the fitting flags that were given. One that no kind takes is refused, unless in `always`."""
    keys = dict.fromkeys(key for keys in _SETTINGS.values() for key in keys)
    given = {key: value for key in keys if (value := getattr(options, key)) is not None}
    for key in given:
        if key not in always and not any(key in _SETTINGS[kind] for kind in kinds):
            takers = ", ".join(kind for kind, keys in _SETTINGS.items() if key in keys)
            raise ArgumentError(f"--{key.replace('_', '-')} applies only to fitting {takers}")
    if "weights" in given:
        given["weights"] = read_weights(open_input(given["weights"], None))
    return given


def fit_kind(
    kind: str,
    history: History,
    attributes: Sequence[Attribute],
    k: int,
    settings: dict[str, Any],
    progress: Callable[[float], object],
    score: object = None,
) -> Strategy:
    if score is not None and kind not in FOR_MODELS:
        raise ArgumentError(f"{kind} needs a weighted sum; for a model, fit {' or '.join(FOR_MODELS)}")
    own: dict[str, Any] = {
        key: value for key, value in ({"recall": DEFAULT_RECALL} | settings).items() if key in _SETTINGS[kind]
    }
    if "," in own.get("schedule", ""):
        own["schedule"] = [name.strip() for name in own["schedule"].split(",")]
    if kind == "adaptive":
        ranked = not own.pop("unranked", False)
        return Adaptive.fit(history, attributes, k, ranked=ranked, score=score, progress=progress, **own)
    if kind == "cascade":
        return Cascade.fit(history, attributes, k, score=score, progress=progress, **own)
    if kind == "pr":
        recall = own.pop("recall")
        min_accuracy = None if "alpha" in own else recall
        return PR.fit(history, attributes, k, min_accuracy=min_accuracy, progress=progress, **own)
    if kind == "mpro":
        return MPro.fit(history, attributes, **own)
    return UB.fit(history, attributes, **own)
