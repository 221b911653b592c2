"""The public surface as plain data. `python -m tests.released.surface FILE` writes it down at a release."""

import argparse
import dataclasses
import importlib
import inspect
import json
import sys
from pathlib import Path

from async_topk._cli.parser import build_parser
from tests.released.pickles import returned_values

PACKAGES = ("async_topk", "async_topk.sources", "async_topk.mock_server", "async_topk.redis")
ADAPTERS = {
    "async_topk.integrations.langchain": "TopKCompressor",
    "async_topk.integrations.llama_index": "TopKPostprocessor",
    "async_topk.integrations.pyterrier": "TopKReranker",
}


def parameters(function):
    """Each parameter's name, kind and default. Private fields are left out."""
    return [
        [name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for name, each in inspect.signature(function).parameters.items()
        if not name.startswith("_")
    ]


def is_ours(value):
    return (getattr(value, "__module__", None) or "").startswith("async_topk")


def described(name, value):
    """Maps the name, and each public member's, to its parameters, or to None if it takes none."""
    if not inspect.isclass(value):
        return {name: parameters(value) if inspect.isfunction(value) else None}
    found = {name: parameters(value) if is_ours(value.__init__) else None}
    found |= {f"{name}<{base.__name__}>": None for base in value.__mro__[1:] if issubclass(base, Exception)}
    own = [member for base in value.__mro__ if is_ours(base) for member in vars(base)]
    own += [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    for member in own:
        if not member.startswith("_"):
            method = getattr(value, member, None)
            found[f"{name}.{member}"] = parameters(method) if inspect.isroutine(method) else None
    return found


def names():
    found = {}
    for package in map(importlib.import_module, PACKAGES):
        for name in package.__all__:
            found |= described(f"{package.__name__}.{name}", getattr(package, name))
    for kind in {type(value) for value in returned_values().values() if is_ours(type(value))}:
        found |= described(kind.__name__, kind)
    return found


def adapters():
    """These need their frameworks, and so are kept apart from the other names."""
    found = {}
    for module, name in ADAPTERS.items():
        kind = getattr(importlib.import_module(module), name)
        # Pydantic gives a class a signature of its own, which hides that of its constructor.
        found |= described(f"{module}.{name}", kind) | {f"{module}.{name}": parameters(kind.__init__)}
    # The frameworks add members of their own to a subclass.
    return {name: entry for name, entry in found.items() if ".model_" not in name}


def commands():
    """For each command, its flags and positional arguments, with their choices."""
    (table,) = (each for each in build_parser()._actions if isinstance(each, argparse._SubParsersAction))
    return {
        command: {
            flag: sorted(action.choices or ())
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for command, parser in table.choices.items()
    }


if __name__ == "__main__":
    sections = []
    for title, entries in (("names", names()), ("adapters", adapters()), ("commands", commands())):
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(entries[key])}" for key in sorted(entries))
        sections.append(f'"{title}": {{\n{lines}\n}}')
    Path(sys.argv[1]).write_text("{" + ",\n".join(sections) + "}\n")
