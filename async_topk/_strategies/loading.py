"""Opens a saved strategy of any kind."""

import json
from typing import Any

from async_topk._checks import excerpt
from async_topk._errors import FormatError
from async_topk._files.text import FilePath, TextFile, is_fence
from async_topk._search.saving import FORMAT, VERSION, checked_path, checksum
from async_topk._search.strategy import Strategy
from async_topk._strategies.adaptive import Adaptive
from async_topk._strategies.cascade.strategy import Cascade
from async_topk._strategies.exhaustive import Exhaustive
from async_topk._strategies.paper import PR, UB, MPro
from async_topk._strategies.sample import Sample

_KINDS: dict[str, type[Strategy]] = {
    kind.__name__: kind for kind in (Adaptive, Cascade, Exhaustive, MPro, PR, Sample, UB)
}
_MAX_BYTES = 256 << 20


def load_strategy(path: FilePath) -> Strategy:
    """Opens what `Strategy.save` wrote.

    The file's keys are `format`, `version`, `kind` (the class), `strategy` (all that its decisions depend on)
    and `checksum`. That is the SHA-256 of the values of `kind` and `strategy`, and detects damage, not
    forgery. Indenting the file, sorting its keys, or changing its line ends or Unicode encoding does no harm.

    Raises:
        FormatError: The file was edited, cut off or written by a newer release, is not a strategy, or is
            over 256 MiB.
    """
    file = TextFile(checked_path(path), max_bytes=_MAX_BYTES)
    saved = _parsed(file)
    if not isinstance(saved, dict) or saved.get("format") != FORMAT:
        raise FormatError(f"{file.name} is not a saved strategy; `save` and `async-topk fit` write them")
    damaged = f"{file.name} is damaged"
    version, kind, body = saved.get("version"), saved.get("kind"), saved.get("strategy")
    if type(version) is not int or version < 1:
        raise FormatError(f"{damaged}: its version is {excerpt(version)}")
    if version > VERSION:
        raise FormatError(
            f"{file.name} has format version {version}, from a newer release; "
            f"this one reads up to {VERSION}, so upgrade async-topk"
        )
    if not isinstance(kind, str) or not isinstance(body, dict):
        raise FormatError(f"{damaged}: it lacks its kind or its strategy")
    try:
        if saved.get("checksum") != checksum(kind, body):
            raise ValueError("it does not match its checksum, so it was changed after it was saved")
        if kind in _KINDS:
            return _KINDS[kind]._from_json(body)
    except KeyError as error:
        raise FormatError(f"{damaged}: it lacks {error}") from error
    except (ArithmeticError, AttributeError, IndexError, RecursionError, TypeError, ValueError) as error:
        raise FormatError(f"{damaged}: {error}") from error
    raise FormatError(f"{file.name} holds a {excerpt(kind)}, from a newer release; upgrade async-topk")


def _parsed(file: TextFile) -> Any:
    text = "\n".join("" if is_fence(line) else line for line in file.read().split("\n"))
    if not text.strip():
        raise FormatError(f"{file.name} is empty")
    try:
        return json.loads(text)
    except (RecursionError, ValueError) as error:
        what = "is damaged or cut off" if FORMAT in text[:200] else "is not a saved strategy, nor JSON"
        raise FormatError(f"{file.name} {what}: {error}") from None
