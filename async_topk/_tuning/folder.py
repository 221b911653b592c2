"""The files of one set of attributes. Each is replaced or added whole, so a kill leaves none half written.

state.json    the `State`, as state_file.py says
history/      a recorded history file for each query, named by its time
plan-*.json   saved strategies

Only the holder of the state's lock writes or deletes a file.
"""

import errno
import logging
from collections.abc import Collection, Sequence
from contextlib import suppress
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout

from async_topk._attribute import Attribute
from async_topk._errors import FormatError
from async_topk._history import append_query, read_history
from async_topk._history.history import Query as Record
from async_topk._search.strategy import Strategy
from async_topk._strategies.loading import load_strategy
from async_topk._tuning.state import Entry, Period, State
from async_topk._tuning.state_file import NewerVersion, decoded


class Folder:
    """A folder reads and writes the files, and raises an error when it cannot."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.state_file = path / "state.json"
        self._history = path / "history"
        self._draft = path / ".draft.tmp"

    def create(self) -> None:
        self._history.mkdir(parents=True, exist_ok=True)

    def lock(self, name: str, seconds: float) -> BaseFileLock | None:
        """A lock that is held against other threads and processes, or None if one of those keeps it.

        It is made for each use, so that none is carried over a fork. Any thread may release it.
        """
        lock = FileLock(self.path / f".{name}.lock", thread_local=False)
        try:
            lock.acquire(timeout=seconds, poll_interval=0.001)
        except Timeout:
            return None
        except NotImplementedError as error:
            raise OSError(errno.ENOSYS, str(error)) from error
        return lock

    def has_history(self) -> bool:
        return bool(self._record_files())

    def read(self) -> bytes | None:
        try:
            return self.state_file.read_bytes()
        except FileNotFoundError:
            return None

    def state_from(self, content: bytes | None) -> State:
        """A damaged file loses only counts. The history is listed again, and a plan is fitted again."""
        try:
            if content is not None:
                return decoded(content, self._entries)
        except NewerVersion as error:
            raise FormatError(
                f"{self.state_file} has format version {error}, from a newer release; upgrade async-topk"
            ) from None
        except ValueError as error:
            logging.getLogger("async_topk").warning(
                "%s is damaged (%s), so its counts begin anew", self.state_file, error
            )
        entries = self._entries()
        return State([Period(entries=entries)], recorded=len(entries))

    def write(self, content: bytes) -> None:
        self._draft.write_bytes(content)
        self._draft.replace(self.state_file)

    def save_record(self, name: str, record: Record, names: Sequence[str]) -> None:
        self.create()
        self._draft.unlink(missing_ok=True)
        append_query(
            self._draft,
            record.ids,
            names,
            record.values,
            weights=record.weights,
            tokens=record.tokens,
            units=record.units,
            passages=record.passages,
        )
        self._draft.replace(self._record_file(name))

    def load_record(self, name: str, attributes: Sequence[Attribute]) -> Record:
        """Its values are NaN where they are missing, as they were when it was saved."""
        return read_history(self._record_file(name), attributes)._with_gaps()._queries[0]

    def save_plan(self, file: str, strategy: Strategy) -> None:
        strategy.save(self.path / file)

    def load_plan(self, file: str) -> Strategy:
        return load_strategy(self.path / Path(file).name)

    def keep_only(self, names: Collection[str]) -> None:
        """Deletes the other records and plans, and the drafts of writers that were killed."""
        unwanted = [path for path in self._record_files() if path.stem not in names]
        unwanted += [path for path in self.path.glob("plan-*.json") if path.name not in names]
        for path in (*unwanted, *self.path.glob(".*.tmp")):
            with suppress(OSError):
                path.unlink()

    def _record_file(self, name: str) -> Path:
        return self._history / Path(f"{name}.jsonl").name

    def _record_files(self) -> list[Path]:
        return sorted(self._history.glob("[0-9]*.jsonl"))

    def _entries(self) -> list[Entry]:
        return [Entry(path.stem, number) for number, path in enumerate(self._record_files(), 1)]


def folders_in(root: Path) -> list[Folder]:
    """One for each set of attributes, from the one that was used last."""
    files = sorted(root.glob("*/state.json"), key=lambda file: file.stat().st_mtime_ns, reverse=True)
    return [Folder(file.parent) for file in files]
