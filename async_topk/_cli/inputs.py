"""Turns the flags that several commands share into the objects that they name."""

import json
import math
import os
import re
from argparse import Namespace
from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

from async_topk._checks import real_number
from async_topk._cli.flags import DEFAULT_CONFIG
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
from async_topk._search.layout import Layout
from async_topk._search.models import load_model

# Excel may start a CSV with `sep=;`, which is no key of a config.
_STARTS_AS_TOML = re.compile(r"\[|(?!sep=)[\w.]+\s*=")
_PLOT_FORMATS = (".png", ".svg", ".pdf")
_TABLE_FLAGS = ("query_column", "id_column", "column", "label_column", "tokens_column", "encoding", "decimal")


def config_of(options: Namespace) -> Config:
    return load_config(_config_path(options, "`async-topk mock --init` writes one to start from"))


def offline_config_of(options: Namespace) -> Config:
    """Reads a config without its secrets, or a `name,weight,cost` table."""
    path = _config_path(options, "a CSV with the columns name, weight and cost will do")
    file = TextFile(path, max_bytes=MAX_BYTES)
    score_file = getattr(options, "score", None)
    if path.lower().endswith(".toml") or _STARTS_AS_TOML.match(first_line(file)):
        return config_from(file, offline=True, score_file=score_file)
    attributes = read_attribute_table(file, weighted=score_file is None)
    score = None if score_file is None else load_model(score_file)
    return Config(attributes, cache=None, id_type="text", score=score)


def text_categories(config: Config) -> list[str]:
    """Returns the attributes whose cells must be kept as written, such as a shop that is called 007."""
    return Layout(config.attributes, config.score).text_categories


def histories_of(sources: Sequence[Any], config: Config, options: Namespace) -> list[History]:
    """Missing cells are NaN, which fitting and the mock server each treat in their own way."""
    by_attribute = [entry for entry in options.tokens_column if "=" in entry]
    if len(options.tokens_column) > max(1, len(by_attribute)):
        raise ArgumentError("--tokens-column takes one NAME, or ATTRIBUTE=NAME for each attribute")
    reader = HistoryReader(
        config.attributes,
        options.query_column,
        options.id_column,
        dict(_pairs(options.column, "--column")),
        options.label_column,
        dict(_pairs(by_attribute, "--tokens-column")) or next(iter(options.tokens_column), None),
        options.encoding,
        options.decimal,
        text_categories(config),
    )
    histories = reader.read(*sources)
    for source, history in zip(sources, histories, strict=True):
        if len(history) == 1:
            name = source if isinstance(source, str) else " ".join(source)
            say(f"note: {name} is read as one query; if a column tells several apart, give --query-column")
    return [history._with_gaps() for history in histories]


def refuse_table_options(options: Namespace, reason: str) -> None:
    for key in _TABLE_FLAGS:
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


def min_score_of(options: Namespace, config: Config) -> float | None:
    """`--min-score=-inf` turns the config's off."""
    if options.min_score is None:
        return config.min_score
    if options.min_score == -math.inf:
        return None
    return real_number("--min-score", options.min_score)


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
    existing = [given for given in inputs if given and os.path.exists(given)]
    if os.path.exists(path) and any(os.path.samefile(path, given) for given in existing):
        raise ArgumentError(f"{path} is an input of this command, and would be overwritten")


def check_plot(path: str) -> None:
    if not path.lower().endswith(_PLOT_FORMATS):
        raise ArgumentError(f"--plot must name a file that ends in one of {', '.join(_PLOT_FORMATS)}")
    if find_spec("matplotlib") is None:
        raise ArgumentError("--plot needs matplotlib: pip install 'async-topk[plot]'")
    check_output(path)


def _config_path(options: Namespace, advice: str) -> str:
    if options.config is not None:
        return str(options.config)
    if not os.path.exists(DEFAULT_CONFIG):
        raise ArgumentError(f"there is no {DEFAULT_CONFIG} here, so name a file with --config; {advice}")
    return DEFAULT_CONFIG


def _pairs(entries: Sequence[str], option: str) -> list[tuple[str, str]]:
    pairs = []
    for entry in entries:
        name, equals, value = entry.partition("=")
        if not name or not equals:
            raise ArgumentError(f"{option} takes NAME=VALUE, and {entry!r} has no name before an '='")
        pairs.append((name, value))
    return pairs
