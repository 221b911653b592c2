"""Parses a config file into tables whose errors name the key at fault."""

import inspect
import json
import os
import re
import tomllib
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from async_topk._checks import real_number, suggestion
from async_topk._errors import ArgumentError, FormatError
from async_topk._files.text import TextFile, is_fence, undecoded
from async_topk._secrets import redact

T = TypeVar("T")

MAX_BYTES = 4 << 20

_VARIABLE = re.compile(r"\$\$\{|\$\{(?:([A-Za-z_]\w*)(?::-([^{}]*))?\})?")
# Masking a shorter value, such as a 1, would garble every message that happens to hold it.
_SHORTEST_SECRET = 4
# In TOML a key that is added at the end of a file falls into the last table, whichever that is.
_MISPLACED_TOP_KEYS = dict.fromkeys(
    ("score", "min_score", "background_allowance", "id_type"),
    "it belongs at the top of the file, above the first heading",
)
_KIND_NAMES = {
    str: "text in quotes",
    bool: "true or false",
    dict: "a table",
    list: "a list",
    int: "a whole number, with no quotes",
}
_SYNTAX_HINTS = (
    ("[\udc80-\udcff]", "it is not UTF-8; save the file as UTF-8"),
    ("[\u201c\u201d\u2018\u2019]", "it has curly quotes; type straight ones"),
    ("\xa0", "it has a no-break space; type an ordinary one"),
    (r'"[^"]*\\', "in a path, use forward slashes or single quotes"),
    (r"=\s*(True|False|TRUE|FALSE)\b", "write true and false in lower case"),
    (r"=\s*-?(\d+,\d|\.\d)", "write a number like 0.5"),
    (r"=\s*[A-Za-z$]", "text needs quotes round it"),
    (r"^\s*[\w-]+:\s", "write key = value"),
)


def key_text(key: str) -> str:
    """Returns a key as TOML spells it."""
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else quoted(key)


def quoted(text: str) -> str:
    letters = json.dumps(text, ensure_ascii=False)
    return "".join(letter if letter.isprintable() else f"\\U{ord(letter):08x}" for letter in letters)


@dataclass(frozen=True)
class Section:
    """A section is one table. `secrets` gathers what came from the environment, to keep it out of errors."""

    values: Mapping[str, Any] = field(repr=False)
    file: str
    keys: tuple[str, ...] = ()
    secrets: set[str] = field(default_factory=set, repr=False)

    def error(self, key: str | None, problem: str) -> FormatError:
        problem = redact(problem, self.secrets, whole=True)
        place = ".".join(key_text(each) for each in (*self.keys, key) if each is not None)
        return FormatError(": ".join(filter(None, (self.file, place, problem))))

    def allow(self, known: Collection[str], elsewhere: Mapping[str, str] | None = None) -> None:
        """`elsewhere` says where keys that are often misplaced belong."""
        hints = {**_MISPLACED_TOP_KEYS, **(elsewhere or {})}
        for key in self.values:
            if key not in known:
                raise self.error(key, f"unknown key; {hints.get(key) or suggestion(key, known)}")

    def require(self, *keys: str) -> None:
        for key in keys:
            if key not in self.values:
                raise self.error(key, "this key is needed")

    def get(self, key: str, kind: type[T], default: T) -> T:
        value = self.values.get(key, default)
        if type(value) is not kind:
            raise self.error(key, f"must be {_KIND_NAMES[kind]}")
        return value

    def number(self, key: str, **limits: float) -> float | None:
        """Returns the key's finite number, within the `limits` of `real_number`, or None if it is absent."""
        if key not in self.values:
            return None
        with self.blamed(key):
            return real_number(key, self.values[key], **limits)

    def choice(self, key: str, choices: Collection[str], default: str) -> str:
        value = self.get(key, str, default)
        if value.lower() not in choices:
            raise self.error(key, f"cannot be {value!r}; {suggestion(value, choices)}")
        return value.lower()

    def child(self, key: str) -> "Section":
        return replace(self, values=self.get(key, dict, {}), keys=(*self.keys, key))

    def children(self, key: str) -> dict[str, "Section"]:
        tables = self.values.get(key, {})
        if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
            raise self.error(key, f"each needs a table of its own, headed [{key}.NAME]")
        return {name: self.child(key).child(name) for name in tables}

    def path(self, key: str) -> Path:
        """Returns a path from the config's folder, so that it does not matter where a command is run."""
        return (Path(self.file).expanduser().parent / Path(self.get(key, str, "")).expanduser()).absolute()

    def expanded(self, unset: Callable[[str], str] | None = None) -> "Section":
        """Fills `${NAME}` from the environment. `unset` gives a key's stand-in, if need be."""
        return replace(
            self, values={key: self._expand(key, value, unset) for key, value in self.values.items()}
        )

    @contextmanager
    def blamed(self, key: str | None = None) -> Iterator[None]:
        """Turns a constructor's complaint into one about this table, and the key that it starts with."""
        try:
            yield
        except ArgumentError as error:
            named = next((word for word in re.split(r"\W+", str(error))[:4] if word in self.values), None)
            problem = self.error(key or named, str(error))
            error.args = problem.args  # It stays reachable as the context, and may quote a secret.
            raise problem from None

    def _expand(self, key: str, value: Any, unset: Callable[[str], str] | None) -> Any:
        def fill(match: re.Match[str]) -> str:
            name, default = match.groups()
            if match[0] == "$${":
                return "${"
            if name is None:
                raise self.error(
                    key, "write a variable as ${NAME} or ${NAME:-default}, and a plain ${ as $${"
                )
            if found := os.environ.get(name, "").strip("\r\n"):
                if len(found) >= _SHORTEST_SECRET:
                    self.secrets.add(found)
                return found
            if default is not None:
                return default
            if unset is None:
                raise self.error(key, f"the environment variable {name} is not set")
            return unset(key)

        if isinstance(value, dict):
            return {name: self._expand(key, item, unset) for name, item in value.items()}
        if isinstance(value, list):
            return [self._expand(key, item, unset) for item in value]
        if isinstance(value, str):
            return _VARIABLE.sub(fill, value)
        return value


def parameters_of(constructor: Callable[..., object]) -> dict[str, bool]:
    """Maps each parameter to whether it is needed. This keeps a table's keys in step with the Python API."""
    listed = inspect.signature(constructor).parameters.values()
    return {each.name: each.default is each.empty for each in listed if each.kind is not each.VAR_KEYWORD}


def read_document(file: TextFile) -> Section:
    lines = file.read().split("\n")
    filled = [number for number, line in enumerate(lines) if line.strip()]
    if filled and is_fence(lines[filled[0]]) and is_fence(lines[filled[-1]]):
        lines[filled[0]] = lines[filled[-1]] = ""
    try:
        values = tomllib.loads("\n".join(lines))
    except tomllib.TOMLDecodeError as error:
        raise FormatError(
            f"{file.name} is not valid TOML: {error}{_syntax_hint(str(error), lines)}"
        ) from None
    except (RecursionError, ValueError):
        raise FormatError(f"{file.name} is nested too deeply, or has too long a number") from None
    # A comment may be in any code page.
    if bad := re.search("[\udc80-\udcff]", json.dumps(values, ensure_ascii=False, default=str)):
        number = next(at for at, line in enumerate(lines, 1) if bad[0] in line and line.lstrip()[0] != "#")
        raise FormatError(f"{file.name}, line {number}: {undecoded(bad[0])}; save the file as UTF-8")
    return Section(values, file.name)


def _syntax_hint(message: str, lines: list[str]) -> str:
    """The line itself is not quoted, since it may hold a secret."""
    if not (place := re.search(r"at line (\d+)", message)) or message.startswith("Cannot"):
        return ""
    line = lines[int(place[1]) - 1]
    return next((f"; {hint}" for pattern, hint in _SYNTAX_HINTS if re.search(pattern, line)), "")
