"""The options that several commands share, as the objects that they name."""

import json
import os
import re
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

from async_topk._attribute import Attribute
from async_topk._cli.flags import DEFAULT_CONFIG
from async_topk._cli.id_files import open_input
from async_topk._cli.query_files import read_weights
from async_topk._cli.terminal import say
from async_topk._config import Config, load_config
from async_topk._config.attribute_table import read_attribute_table
from async_topk._config.document import MAX_BYTES
from async_topk._config.loading import config_from
from async_topk._errors import ArgumentError
from async_topk._files.keyed import first_line
from async_topk._files.text import TextFile
from async_topk._history import History
from async_topk._history.reading import HistoryReader
from async_topk._search.models import load_model
from async_topk._search.strategy import Strategy
from async_topk._strategies.adaptive import Adaptive
from async_topk._strategies.cascade.strategy import Cascade
from async_topk._strategies.exhaustive import Exhaustive
from async_topk._strategies.loading import load_strategy
from async_topk._strategies.paper import PR, UB, MPro


def config_of(options: Namespace) -> Config:
    return load_config(_config_path(options, "`async-topk mock --init` writes one to start from"))


def offline_config_of(options: Namespace) -> Config:
    """From a config, without its secrets, or from a `name,weight,cost` table."""
    path = _config_path(options, "a CSV with the columns name, weight and cost will do")
    file, score_file = TextFile(path, max_bytes=MAX_BYTES), getattr(options, "score", None)
    if path.lower().endswith(".toml") or re.match(r"\[|(?!sep=)[\w.]+\s*=", first_line(file)):
        return config_from(file, offline=True, score_file=score_file)
    attributes = read_attribute_table(file, weighted=score_file is None)
    return Config(attributes, None, "text", None, {}, None if score_file is None else load_model(score_file))


def histories_of(
    sources: Sequence[Any], attributes: Sequence[Attribute], options: Namespace
) -> list[History]:
    """Missing cells are NaN, which fitting and the mock server each treat in their own way."""
    by_attribute = [entry for entry in options.tokens_column if "=" in entry]
    if len(options.tokens_column) > max(1, len(by_attribute)):
        raise ArgumentError("--tokens-column takes one NAME, or ATTRIBUTE=NAME for each attribute")
    reader = HistoryReader(
        attributes,
        options.query_column,
        options.id_column,
        dict(_pairs(options.column, "--column")),
        options.label_column,
        dict(_pairs(by_attribute, "--tokens-column")) or next(iter(options.tokens_column), None),
        options.encoding,
        options.decimal,
    )
    histories = reader.read(*sources)
    for source, history in zip(sources, histories, strict=True):
        if len(history) == 1:
            name = source if isinstance(source, str) else " ".join(source)
            say(f"note: {name} is read as one query; if a column tells several apart, give --query-column")
    return [history._with_gaps() for history in histories]


def refuse_table_options(options: Namespace, reason: str) -> None:
    for key in (
        "query_column",
        "id_column",
        "column",
        "label_column",
        "tokens_column",
        "encoding",
        "decimal",
    ):
        if getattr(options, key):
            raise ArgumentError(f"--{key.replace('_', '-')} cannot apply, since {reason}")


def context_of(options: Namespace) -> dict[str, Any]:
    context: dict[str, Any] = {}
    for entry in options.context:
        if not entry.lstrip().startswith("{"):
            context.update(_pairs([entry], "--context"))
            continue
        try:
            context.update(json.loads(entry))
        except (ValueError, RecursionError) as error:
            raise ArgumentError(f"--context starts as JSON, but is not valid: {error}") from None
    return context


def weights_of(options: Namespace) -> dict[str, float]:
    pairs = _pairs(options.weight, "--weight")
    try:
        return {name: float(weight) for name, weight in pairs}
    except ValueError as error:
        raise ArgumentError(f"--weight takes ATTRIBUTE=NUMBER: {error}") from None


def check_output(path: str, *inputs: str | None) -> None:
    """Refuses a path that cannot be written, before the work, or that would overwrite an input."""
    folder = os.path.dirname(os.path.abspath(path))
    if os.path.isdir(path) or not os.path.isdir(folder) or not os.access(folder, os.W_OK):
        raise ArgumentError(
            f"cannot write {path}: it must name a file in a folder that exists and is writable"
        )
    if os.path.exists(path) and any(
        given and os.path.exists(given) and os.path.samefile(path, given) for given in inputs
    ):
        raise ArgumentError(f"{path} is an input of this command, and would be overwritten")


def _config_path(options: Namespace, advice: str) -> str:
    if options.config is None and not os.path.exists(DEFAULT_CONFIG):
        raise ArgumentError(f"there is no {DEFAULT_CONFIG} here, so name a file with --config; {advice}")
    return DEFAULT_CONFIG if options.config is None else str(options.config)


def _pairs(entries: Sequence[str], option: str) -> list[tuple[str, str]]:
    for entry in entries:
        if not re.match("[^=]+=", entry):
            raise ArgumentError(f"{option} takes NAME=VALUE, and {entry!r} has no name before an '='")
    return [(name, value) for name, _, value in (entry.partition("=") for entry in entries)]


DEFAULT_K = 10
DEFAULT_RECALL = 0.95
FOR_MODELS = ("adaptive", "cascade")

_UNFITTED: dict[str, Callable[[], Strategy]] = {"exhaustive": Exhaustive, "mpro": MPro, "ub": UB}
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


def k_for(given: int | None, strategies: Sequence[Strategy | None]) -> int:
    return (
        given
        if given is not None
        else next((k for each in strategies if (k := getattr(each, "k", None))), DEFAULT_K)
    )


def settings_for(kinds: Sequence[str], options: Namespace, always: Sequence[str] = ()) -> dict[str, Any]:
    """The fitting options that were given. One that none of `kinds` takes is refused, unless in `always`."""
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
        return PR.fit(
            history, attributes, k, min_accuracy=None if "alpha" in own else recall, progress=progress, **own
        )
    return (MPro if kind == "mpro" else UB).fit(history, attributes, **own)
