"""The file that a strategy is saved in: its kind and its body, in a versioned envelope."""

import hashlib
import json
import os
import secrets
import shutil
from pathlib import Path
from typing import Any

import numpy as np

from async_topk._errors import ArgumentError
from async_topk._files.text import FilePath
from async_topk._types import Floats

FORMAT = "async-topk strategy"
VERSION = 3


def write_strategy(kind: str, version: int, body: dict[str, Any], path: FilePath) -> None:
    saved = {"format": FORMAT, "version": version, "kind": kind, "checksum": checksum(kind, body)}
    text = json.dumps(saved | {"strategy": body}, allow_nan=False) + "\n"
    try:
        _write_atomically(Path(os.path.realpath(os.path.expanduser(checked_path(path)))), text)
    except OSError as error:
        raise ArgumentError(f"cannot write {os.fsdecode(path)}: {error.strerror or error}") from error


def checked_path(path: FilePath) -> FilePath:
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"path must be a file name, not {type(path).__name__}")
    return path


def checksum(kind: str, body: dict[str, Any]) -> str:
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


def require(holds: object, key: str) -> None:
    if not holds:
        raise ValueError(f"its {key!r} is not as `save` writes it")


def numbers(saved: Any, key: str, shape: tuple[int, ...] | None = None) -> Floats:
    array = np.array(saved, np.float64)
    require(np.isfinite(array).all() and shape in (None, array.shape), key)
    return array


def integers(saved: dict[str, Any], key: str, least: int, below: float) -> tuple[int, ...]:
    require(all(type(each) is int and least <= each < below for each in saved[key]), key)
    return tuple(saved[key])
