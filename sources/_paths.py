"""JMESPath that tells a null in the reply from a key that is not there.

Plain JMESPath gives null for both, so a misspelt path would make every value missing, silently.
"""

import json
from contextlib import suppress
from typing import Any

import jmespath
from jmespath.exceptions import JMESPathError, JMESPathTypeError
from jmespath.functions import Functions, signature
from jmespath.visitor import Options, TreeInterpreter

from async_topk._errors import ArgumentError, ReplyError
from async_topk.sources._base import nonempty_text
from async_topk.sources._json import Unreadable, kind_of


class Absent(ReplyError):
    """The reply has nothing at a path."""


class _Functions(Functions):
    """JMESPath's functions, with `zip` and a stricter `to_number`."""

    @signature({"types": ["array"], "variadic": True})
    def _func_zip(self, *lists: list[Any]) -> list[list[Any]]:
        if len(set(map(len, lists))) > 1:
            raise ReplyError(f"zip() was given lists of lengths {', '.join(str(len(one)) for one in lists)}")
        return [list(row) for row in zip(*lists, strict=True)]

    @signature({"types": []})
    def _func_to_number(self, given: Any) -> Any:
        """JMESPath's own gives null for what it cannot parse, which would pass for a missing value."""
        if given is None or isinstance(given, int | float):
            return given
        if isinstance(given, str):
            for kind in (int, float):
                with suppress(ValueError):
                    return kind(given)
        shown = f"the text {given[:200]!r}" if isinstance(given, str) else kind_of(given)
        raise Unreadable(f"to_number() cannot parse {shown}")


_OPTIONS = Options(custom_functions=_Functions())
_INTERPRETER = TreeInterpreter(_OPTIONS)


class _Tracer(TreeInterpreter):
    """An interpreter that notes the first step that looked for something which is not there."""

    miss: str | None = None

    def visit_field(self, node: Any, value: Any) -> Any:
        key = node["value"]
        if isinstance(value, dict) and key not in value:
            self._note(f"there is no key {key!r} among {list(value)[:12]}")
        elif not isinstance(value, dict | None):
            self._note(f"{kind_of(value)} has no key {key!r}")
        return super().visit_field(node, value)

    def visit_index(self, node: Any, value: Any) -> Any:
        index = node["value"]
        # An empty list is a usual way to say that nothing was found.
        if value not in (None, []) and not (isinstance(value, list) and -len(value) <= index < len(value)):
            self._note(f"{kind_of(value)} has no item {index}")
        return super().visit_index(node, value)

    def _note(self, miss: str) -> None:
        self.miss = self.miss or miss


class Path:
    """A JMESPath expression that has been checked and compiled."""

    def __init__(self, expression: object, where: str) -> None:
        self.expression = nonempty_text(where, expression)
        try:
            self._tree: Any = jmespath.compile(self.expression).parsed
        except JMESPathError as error:
            raise ArgumentError(f"{where} is not valid JMESPath: {error}") from None
        self._key = self._tree["value"] if self._tree["type"] == "field" else None
        self._check_functions(self._tree, where)

    @classmethod
    def to_key(cls, key: str) -> "Path":
        return cls(json.dumps(key), "a field's name")

    def _check_functions(self, node: Any, where: str) -> None:
        """JMESPath itself notices an unknown function only once a reply has been paid for."""
        if isinstance(node, dict):
            if node["type"] == "function_expression" and not hasattr(_Functions, f"_func_{node['value']}"):
                raise ArgumentError(f"{where} calls {node['value']}(), which JMESPath does not have")
            for child in node["children"]:
                self._check_functions(child, where)

    def find(self, data: Any) -> Any:
        """What is at this path, which is None only for a true null."""
        if self._key is not None and type(data) is dict and self._key in data:
            return data[self._key]
        try:
            found = _INTERPRETER.visit(self._tree, data)
        except JMESPathTypeError as error:
            self._require_present(data)
            problem = f"{error.function_name}() cannot take {kind_of(error.current_value)}"
            raise ReplyError(f"{self.expression} fails on the reply: {problem}") from None
        except (ValueError, TypeError, ArithmeticError) as error:
            raise ReplyError(f"{self.expression} fails on the reply: {error}") from None
        if found is None:
            self._require_present(data)
        return found

    def _require_present(self, data: Any) -> None:
        tracer = _Tracer(_OPTIONS)
        with suppress(JMESPathTypeError):
            tracer.visit(self._tree, data)
        if tracer.miss is not None:
            raise Absent(f"the reply has nothing at {self.expression}: {tracer.miss}")
