"""The options that several commands share, as the objects that they name."""

import json
import os
import re
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from async_topk._attribute import Attribute
from async_topk._cli.parser import DEFAULT_CONFIG
from async_topk._cli.terminal import say
from async_topk._config import Config, load_config
from async_topk._config.attribute_table import read_attribute_table
from async_topk._config.document import MAX_BYTES
from async_topk._config.loading import config_from
from async_topk._errors import ArgumentError
from async_topk._history import History
from async_topk._history.keyed import first_line
from async_topk._history.reading import read_with_gaps
from async_topk._text import TextFile


def config_of(options: Namespace) -> Config:
    return load_config(_config_path(options, "`async-topk mock --init` writes one to start from"))


def attributes_of(options: Namespace) -> Sequence[Attribute]:
    """From a config, without its secrets, or from a `name,weight,cost` table."""
    path = _config_path(options, "a CSV with the columns name, weight and cost will do")
    file = TextFile(path, max_bytes=MAX_BYTES)
    if path.lower().endswith(".toml") or re.match(r"\[|(?!sep=)[\w.]+\s*=", first_line(file)):
        return config_from(file, offline=True).attributes
    return read_attribute_table(file)


def history_of(path: str, attributes: Sequence[Attribute], options: Namespace) -> History:
    """Missing cells are NaN, which fitting and the mock server each treat in their own way."""
    history = read_with_gaps(
        path,
        [attribute.name for attribute in attributes],
        query=options.query_column,
        id=options.id_column,
        columns=dict(_pairs(options.column, "--column")),
        encoding=options.encoding,
        decimal=options.decimal,
    )
    if len(history) == 1:
        say(f"note: {path} is read as one query; if a column tells several apart, give --query-column")
    return history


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
