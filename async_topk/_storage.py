"""Strategies as JSON files."""

import hashlib
import json
import os
import secrets
import shutil
from pathlib import Path
from typing import Any

from async_topk._deciding.adaptive import Adaptive
from async_topk._deciding.cascade import Cascade
from async_topk._deciding.exhaustive import Exhaustive
from async_topk._deciding.paper import PR, UB, MPro
from async_topk._deciding.sample import Sample
from async_topk._deciding.strategy import Strategy
from async_topk._errors import ArgumentError, FormatError
from async_topk._text import FilePath, TextFile, excerpt, is_fence

FORMAT = "async-topk strategy"
VERSION = 1
KINDS: dict[str, type[Strategy]] = {
    "Adaptive": Adaptive,
    "Cascade": Cascade,
    "Exhaustive": Exhaustive,
    "MPro": MPro,
    "PR": PR,
    "Sample": Sample,
    "UB": UB,
}
_MAX_BYTES = 256 << 20


def save_strategy(strategy: Strategy, path: FilePath) -> None:
    kind = next((name for name, known in KINDS.items() if type(strategy) is known), None)
    if kind is None:
        raise ArgumentError(f"cannot save a {type(strategy).__name__}, only {', '.join(KINDS)}")
    body = strategy._to_json()
    saved = {"format": FORMAT, "version": VERSION, "kind": kind, "checksum": _checksum(kind, body)}
    text = json.dumps(saved | {"strategy": body}, allow_nan=False) + "\n"
    try:
        _write_atomically(Path(os.path.realpath(os.path.expanduser(_checked_path(path)))), text)
    except OSError as error:
        raise ArgumentError(f"cannot write {os.fsdecode(path)}: {error.strerror or error}") from error


def load_strategy(path: FilePath) -> Strategy:
    """Opens what `Strategy.save` wrote. A damaged, foreign or newer file raises `FormatError`."""
    file = TextFile(_checked_path(path), max_bytes=_MAX_BYTES)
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
        if saved.get("checksum") != _checksum(kind, body):
            raise ValueError("it does not match its checksum, so it was changed after it was saved")
        if kind in KINDS:
            return KINDS[kind]._from_json(body)
    except KeyError as error:
        raise FormatError(f"{damaged}: it lacks {error}") from error
    except (ArithmeticError, AttributeError, IndexError, RecursionError, TypeError, ValueError) as error:
        raise FormatError(f"{damaged}: {error}") from error
    raise FormatError(f"{file.name} holds a {excerpt(kind)}, from a newer release; upgrade async-topk")


def _checked_path(path: FilePath) -> FilePath:
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"path must be a file name, not {type(path).__name__}")
    return path


def _parsed(file: TextFile) -> Any:
    text = "\n".join("" if is_fence(line) else line for line in file.read().split("\n"))
    if not text.strip():
        raise FormatError(f"{file.name} is empty")
    try:
        return json.loads(text)
    except (RecursionError, ValueError) as error:
        what = "is damaged or cut off" if FORMAT in text[:200] else "is not a saved strategy, nor JSON"
        raise FormatError(f"{file.name} {what}: {error}") from None


def _checksum(kind: str, body: dict[str, Any]) -> str:
    """Covers the values, not their spelling, so a file survives tools that indent it or write 1.0 as 1."""

    def number(text: str) -> float:
        value = float(text)
        return int(value) if value.is_integer() else value

    plain = json.loads(json.dumps([kind, body]), parse_float=number)
    return "sha256:" + hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()


def _write_atomically(target: Path, text: str) -> None:
    if target.exists() and not target.is_file():
        raise OSError("it is a folder" if target.is_dir() else "it is not an ordinary file")
    draft = target.with_name(f".strategy-{secrets.token_hex(8)}.tmp")
    try:
        with open(draft, "x", encoding="utf-8", newline="\n") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)
