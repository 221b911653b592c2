"""The files of one set of attributes. Each is replaced or added whole, so a kill leaves none half written.

state.json    the `State`, with its format and version
history/      a recorded history file for each query, named by its time
plan-*.json   saved strategies
"""

import copy
import json
import logging
import secrets
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from async_topk._attribute import Attribute
from async_topk._errors import FormatError
from async_topk._history import History, append_query, read_history
from async_topk._history.history import Query as Record
from async_topk._search.strategy import Strategy
from async_topk._strategies.loading import load_strategy
from async_topk._tuning.policy import SavedPlan, State

FORMAT = "async-topk self-tuning"
VERSION = 1

_LOCK_WAIT = 2.0
_MOST_BYTES = 256 << 20
_ABANDONED_AFTER = 3600
_TYPES = {name: type(default) for name, default in vars(State()).items()}


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._history = path / "history"
        self.state_file = path / "state.json"

    def create(self) -> None:
        self._history.mkdir(parents=True, exist_ok=True)

    def read(self) -> State:
        """A damaged file loses only counts. The history is counted again, and a plan is fitted again."""
        try:
            saved = json.loads(self.state_file.read_bytes())
            if saved.pop("format") != FORMAT:
                raise ValueError("it is another program's")
            if (version := saved.pop("version")) <= VERSION:
                state = State(**saved | {"plans": [SavedPlan(**plan) for plan in saved["plans"]]})
                if any(type(getattr(state, name)) is not kind for name, kind in _TYPES.items()):
                    raise ValueError("a count has the wrong type")
                return state
        except (FileNotFoundError, AttributeError, KeyError, RecursionError, TypeError, ValueError) as error:
            if not isinstance(error, FileNotFoundError):
                logging.getLogger("async_topk").warning(
                    "%s is damaged (%s), so its counts begin anew", self.state_file, error
                )
            return State(history=(count := len(self.records())), recorded=count)
        raise FormatError(
            f"{self.state_file} has format version {version}, from a newer release; upgrade async-topk"
        )

    @contextmanager
    def changing(self) -> Iterator[State]:
        with self.lock("state", _LOCK_WAIT) as taken:
            if not taken:
                raise TimeoutError(f"another process keeps {self.path} locked")
            state = self.read()
            yield state
            saved = {
                "format": FORMAT,
                "version": VERSION,
                **vars(state),
                "plans": [p._asdict() for p in state.plans],
            }
            draft = self.path / ".state.tmp"
            draft.write_text(json.dumps(saved) + "\n", encoding="utf-8")
            draft.replace(self.state_file)

    @contextmanager
    def lock(self, name: str, seconds: float) -> Iterator[bool]:
        """Holds against other threads and processes, and ends with its process."""
        self.create()
        # It is made for each use, so that none is carried over a fork.
        lock = FileLock(self.path / f".{name}.lock")
        try:
            lock.acquire(timeout=seconds, poll_interval=0.001)
        except Timeout:
            yield False
            return
        try:
            yield True
        finally:
            lock.release()

    def open(self) -> None:
        self.create()
        if not self.state_file.exists():
            with self.changing():
                pass

    def load_record(self, file: Path, attributes: Sequence[Attribute]) -> History:
        return read_history(file, attributes)

    def save_plan(self, file: str, strategy: Strategy) -> None:
        strategy.save(self.path / file)

    def load_plan(self, file: str) -> Strategy:
        return load_strategy(self.path / Path(file).name)

    def add(self, name: str, record: Record, names: Sequence[str]) -> None:
        draft = self.path / f".{name}.tmp"
        append_query(
            draft,
            record.ids,
            names,
            record.values,
            weights=record.weights,
            tokens=record.tokens,
            units=record.units,
        )
        draft.replace(self._history / f"{name}.jsonl")

    def records(self, since: str = "") -> list[Path]:
        """Oldest first."""
        return sorted(path for path in self._history.glob("[0-9]*.jsonl") if path.stem >= since)

    def prune(self, most_records: int, fewest_records: int, plans: Sequence[SavedPlan]) -> None:
        """Only the holder of the lock for fitting calls this, so no file goes while it is being read."""
        size = 0
        for age, path in enumerate(reversed(self.records())):
            size += path.stat().st_size
            if age >= most_records or (size > _MOST_BYTES and age >= fewest_records):
                path.unlink()
        for path in set(self.path.glob("plan-*.json")) - {self.path / plan.file for plan in plans}:
            path.unlink()
        for path in self.path.glob(".*.tmp"):
            with suppress(OSError):
                if path.stat().st_mtime < time.time() - _ABANDONED_AFTER:
                    path.unlink()


class Memory(Folder):
    """Keeps in this process what a `Folder` keeps on disk."""

    def __init__(self) -> None:
        super().__init__(Path())
        self._state = State()
        self._records: dict[Path, Record] = {}
        self._plans: dict[str, Strategy] = {}
        self._locks = {"state": threading.Lock(), "fit": threading.Lock()}

    def create(self) -> None:
        pass

    def open(self) -> None:
        pass

    def read(self) -> State:
        return copy.copy(self._state)

    @contextmanager
    def changing(self) -> Iterator[State]:
        with self._locks["state"]:
            yield (state := self.read())
            self._state = state

    @contextmanager
    def lock(self, name: str, seconds: float) -> Iterator[bool]:
        taken = self._locks[name].acquire(timeout=seconds)
        try:
            yield taken
        finally:
            if taken:
                self._locks[name].release()

    def load_record(self, file: Path, attributes: Sequence[Attribute]) -> History:
        record = self._records[file]
        copied = record._replace(values=record.values.copy())
        return History([each.name for each in attributes], [copied])._filled(attributes)

    def save_plan(self, file: str, strategy: Strategy) -> None:
        self._plans[file] = strategy

    def load_plan(self, file: str) -> Strategy:
        return self._plans[file]

    def add(self, name: str, record: Record, names: Sequence[str]) -> None:
        self._records[Path(name)] = record

    def records(self, since: str = "") -> list[Path]:
        return sorted(path for path in list(self._records) if path.stem >= since)

    def prune(self, most_records: int, fewest_records: int, plans: Sequence[SavedPlan]) -> None:
        for path in self.records()[:-most_records]:
            del self._records[path]
        self._plans = {plan.file: self._plans[plan.file] for plan in plans}


def new_name() -> str:
    """Later names sort after earlier ones."""
    return f"{time.time_ns():020d}-{secrets.token_hex(4)}"
