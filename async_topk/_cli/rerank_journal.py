"""Keeps the answers of an unfinished `async-topk rerank`, so that running it again buys only the rest.

The journal is JSON Lines, with one query's answer on each line. An answer is filed under a digest of all
that it depends on, so one for another model, k or corpus is never taken for it, and no text is written.
"""

import hashlib
import json
import os
from contextlib import suppress
from dataclasses import asdict, dataclass

from async_topk._errors import FormatError

_FORMAT = "async-topk-rerank-journal"
_VERSION = 1
_OPENING = f'{{"format": "{_FORMAT}"'


@dataclass(frozen=True)
class Answer:
    """An answer is what the run and its summary need of one query's result.

    Attributes:
        winners: The score of each winner by its id, best first.
        stop_reason: As in `Result`.
        cost: As in `Result`.
        cost_fraction: As in `Result`.
    """

    winners: dict[str, float]
    stop_reason: str
    cost: float
    cost_fraction: float


def digest_of(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, default=repr).encode()).hexdigest()[:32]


class Journal:
    """A journal is the file of answers beside a run that is not yet complete."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.answers: dict[str, Answer] = {}
        if os.path.exists(path):
            with open(path, encoding="utf-8", errors="replace") as file:
                for line in file:
                    self._read(line.strip("\n\0"))

    def add(self, digest: str, answer: Answer) -> None:
        line = json.dumps(
            {"format": _FORMAT, "version": _VERSION, "digest": digest, "answer": asdict(answer)}
        )
        with open(self.path, "a", encoding="utf-8") as file:
            # The break comes first, to end a line that a killed writer left torn.
            file.write(f"\n{line}")
        self.answers[digest] = answer

    def remove(self) -> None:
        with suppress(FileNotFoundError):
            os.remove(self.path)

    def _read(self, line: str) -> None:
        if not line.startswith(_OPENING) and not _OPENING.startswith(line):
            raise FormatError(
                f"{self.path} is in the way, and is not ours; move it, or choose another --output"
            )
        try:
            entry = json.loads(line)
            if entry["version"] == _VERSION:
                self.answers[entry["digest"]] = Answer(**entry["answer"])
                return
        except (ValueError, KeyError, TypeError):
            return  # The line is torn, so its query is asked again.
        raise FormatError(f"{self.path} is from a newer release; upgrade async-topk, or remove the file")
