"""Templates for URLs, headers and bodies.

A template is parsed once, and what fills it is never parsed again, so ids and context stay data.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from async_topk._errors import ArgumentError, BadIdError, SourceError
from async_topk._types import Context, Id

_PLACEHOLDER = re.compile(r"\{(\{[^\W\d][\w.-]*\})\}|\{([^\W\d][\w.-]*)\}")
_KNOWN = re.compile(r"ids?|texts?|context(\.[\w-]+)*")
# The placeholders that stand for one candidate, each with the one for a whole batch.
OF_ONE = {"id": "ids", "text": "texts"}
OF_CANDIDATES = {*OF_ONE, *OF_ONE.values()}


class Inputs(NamedTuple):
    """What one request is made from. `texts` is in the order of `ids`, or None if the query has none."""

    ids: list[Id]
    context: Context
    texts: list[str] | None = None

    @classmethod
    def of_one(cls, id_: Id, text: str | None, context: Context) -> "Inputs":
        return cls([id_], context, None if text is None else [text])

    def each(self) -> list["Inputs"]:
        """The inputs of each candidate by itself."""
        texts: Sequence[str | None] = self.texts or [None] * len(self.ids)
        return [Inputs.of_one(id_, text, self.context) for id_, text in zip(self.ids, texts, strict=True)]

    def needed_texts(self) -> list[str]:
        if self.texts is None:
            raise SourceError("the source reads texts, so give texts=", may_be_charged=False)
        return self.texts


NO_INPUTS = Inputs([], {})


def mended(text: str) -> str:
    """The text with U+FFFD for each half of a surrogate pair, which PDF readers leave and servers refuse."""
    if not isinstance(text, str) or text.isascii():
        return text
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


class Placeholder(NamedTuple):
    """A name in braces, which stands for a part of the inputs."""

    name: str

    def value(self, inputs: Inputs) -> Any:
        if self.name == "ids":
            return inputs.ids
        if self.name == "id":
            return inputs.ids[0]
        if self.name == "context":
            return inputs.context
        if self.name in ("text", "texts"):
            texts = list(map(mended, inputs.needed_texts()))
            return texts if self.name == "texts" else texts[0]
        found: Any = inputs.context
        for key in self.name.split(".")[1:]:
            if not isinstance(found, Mapping) or key not in found:
                message = f"the request needs {{{self.name}}}, but the query's context has no {key!r}"
                raise SourceError(message, may_be_charged=False)
            found = found[key]
        return found

    def text(self, inputs: Inputs, escape: Callable[[str], str]) -> str:
        value = self.value(inputs)
        if not isinstance(value, list | tuple | np.ndarray):
            return escape(self._scalar_text(value))
        texts = [self._scalar_text(item) for item in value]
        if any("," in text for text in texts):
            raise self.refusal("holds a comma, so it cannot go in a comma-separated list")
        return ",".join(map(escape, texts))

    def _scalar_text(self, value: object) -> str:
        if isinstance(value, bool | np.bool_):
            return "true" if value else "false"
        if isinstance(value, date):
            return value.isoformat()
        if not (isinstance(value, str | int) or (isinstance(value, Real) and math.isfinite(value))):
            raise self.refusal("must be text or a finite number to be written as text")
        text = str(value)
        if not text.isascii() and text.encode(errors="replace").decode() != text:
            raise self.refusal("is not valid Unicode")
        return text

    def refusal(self, reason: str) -> SourceError:
        if self.name.startswith("context"):
            return SourceError(f"{{{self.name}}} {reason}", may_be_charged=False)
        subject = "a text" if "text" in self.name else "an id"
        return BadIdError(f"{subject} {reason}", may_be_charged=False)


class Text:
    """A template for text. `escape_literal` is applied to what lies between them."""

    def __init__(self, template: str, where: str, escape_literal: Callable[[str], str] = str) -> None:
        self._parts = [
            part if isinstance(part, Placeholder) else escape_literal(part)
            for part in _parse(template, where)
            if part
        ]
        self.placeholders = [part for part in self._parts if isinstance(part, Placeholder)]
        self.names = {placeholder.name for placeholder in self.placeholders}

    @property
    def sole_placeholder(self) -> Placeholder | None:
        return self.placeholders[0] if len(self._parts) == len(self.placeholders) == 1 else None

    def fill(self, inputs: Inputs, escape: Callable[[str], str] = str) -> str:
        return "".join(part if isinstance(part, str) else part.text(inputs, escape) for part in self._parts)

    def refusal(self, reason: str) -> SourceError:
        """Blames an id where one is involved, since the rest of its batch can then be saved."""
        return max(self.placeholders, key=lambda each: each.name in OF_CANDIDATES).refusal(reason)


def _parse(template: str, where: str) -> Iterator[str | Placeholder]:
    end = 0
    for match in _PLACEHOLDER.finditer(template):
        escaped, name = match.groups()
        if name and not _KNOWN.fullmatch(name):
            raise ArgumentError(
                f"{where} has an unknown placeholder {{{name}}}: use {{id}}, {{ids}}, {{text}} or "
                f"{{context.{name}}}, or double the braces to send it as it is"
            )
        yield template[end : match.start()]
        yield escaped or Placeholder(name)
        end = match.end()
    yield template[end:]


class _ForEachId(NamedTuple):
    """The only item of a list, which is repeated for each candidate."""

    item: Any


class Tree:
    """A template for JSON data.

    A string that is one placeholder keeps its value's type. A list whose only item holds `{id}` or
    `{text}` gets that item once for each id, and so counts as `{ids}` or `{texts}` in `names`.
    """

    def __init__(self, template: Any, where: str) -> None:
        self._root, self.names = _compile(template, where, may_repeat=True)

    def fill(self, inputs: Inputs) -> Any:
        return _fill(self._root, inputs)


def _compile(node: Any, where: str, *, may_repeat: bool) -> tuple[Any, set[str]]:
    if isinstance(node, str):
        text = Text(node, where)
        return text.sole_placeholder or text, text.names
    if isinstance(node, Mapping):
        if not all(isinstance(key, str) for key in node):
            raise ArgumentError(f"the keys in {where} must be text")
        if any(_KNOWN.fullmatch(match[2] or "") for key in node for match in _PLACEHOLDER.finditer(key)):
            raise ArgumentError(f"{where} may have placeholders in its values, but not in its keys")
        values, names = _compile_all(list(node.values()), where, may_repeat=may_repeat)
        return dict(zip(node, values, strict=True)), names
    if isinstance(node, list | tuple):
        if may_repeat and len(node) == 1:
            item, names = _compile(node[0], where, may_repeat=False)
            if names & OF_ONE.keys() and names & {*OF_ONE.values()}:
                raise ArgumentError(f"{where} has {{ids}} inside an item that is repeated for each {{id}}")
            if names & OF_ONE.keys():
                return _ForEachId(item), {OF_ONE.get(name, name) for name in names}
        return _compile_all(node, where, may_repeat=may_repeat)
    if node is None or isinstance(node, int | date) or (isinstance(node, float) and math.isfinite(node)):
        return node, set()
    kind = repr(node) if isinstance(node, float) else f"a {type(node).__name__}"
    raise ArgumentError(f"{where} must be JSON data, but holds {kind}")


def _compile_all(nodes: Sequence[Any], where: str, *, may_repeat: bool) -> tuple[list[Any], set[str]]:
    compiled = [_compile(node, where, may_repeat=may_repeat) for node in nodes]
    return [node for node, _ in compiled], {name for _, names in compiled for name in names}


def _fill(node: Any, inputs: Inputs) -> Any:
    if isinstance(node, Placeholder):
        return node.value(inputs)
    if isinstance(node, dict):
        return {key: _fill(value, inputs) for key, value in node.items()}
    if isinstance(node, Text):
        return node.fill(inputs)
    if isinstance(node, _ForEachId):
        return [_fill(node.item, one) for one in inputs.each()]
    if isinstance(node, list):
        return [_fill(item, inputs) for item in node]
    return node
