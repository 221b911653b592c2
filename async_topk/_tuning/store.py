"""Holds a tuning in memory, and keeps its folder up to date whenever it has one that can be written."""

import errno
import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress

from async_topk._attribute import Attribute
from async_topk._errors import ArgumentError, FormatError
from async_topk._history.history import Query as Record
from async_topk._search.strategy import Strategy
from async_topk._tuning.background import Mutex
from async_topk._tuning.folder import Folder
from async_topk._tuning.state import State, Track
from async_topk._tuning.state_file import encoded

# Seconds to wait for another process's lock: as a rule, and once a wait has been in vain.
_LOCK_WAIT, _SHORT_LOCK_WAIT = 2.0, 0.05
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


class Store:
    """A store is one process's copy of the state, with the records and plans that are not on disk.

    A change never fails for the folder's sake. It is made in memory, `fault` says why it went no further,
    and it is written with the first later change that can be.
    """

    def __init__(self, folder: Folder | None) -> None:
        self.folder = folder
        self.fault = ""
        self._state = State()
        # The file's content when the state last agreed with it.
        self._content: bytes | None = None
        self._records: dict[str, tuple[Record, Sequence[str]]] = {}
        self._plans: dict[str, Strategy] = {}
        self._must_tidy = False
        self._changing = Mutex()
        self._fitting = Mutex()

    def after_fork(self) -> "Store":
        """A store for a forked child, in which no other thread will release a lock."""
        if self.folder is not None:
            return Store(self.folder)
        store = Store(None)
        store._state, store._records, store._plans = self._state, self._records, self._plans
        return store

    def open(self) -> None:
        """Refuses a folder that cannot even be made."""
        if self.folder is not None:
            try:
                self.folder.create()
            except OSError as error:
                place = self.folder.path.parent
                raise ArgumentError(f"cannot keep a tuning in {place}: {error.strerror}") from error

    @contextmanager
    def reading(self) -> Iterator[State]:
        with self._changing:
            with suppress(OSError):
                self._catch_up()
            yield self._state

    @contextmanager
    def changing(self) -> Iterator[State]:
        with self._changing, ExitStack() as locks:
            problem = None
            try:
                self._lock(locks)
            except OSError as error:
                problem = error
            try:
                self._catch_up()
            except OSError as error:
                problem = error
            yield self._state
            self._forget_unused()
            self._note(problem or self._write())

    def claim_fit(self) -> Callable[[], None] | None:
        """Takes the right to fit, and returns the function that gives it up. None if another has it."""
        if not self._fitting.try_acquire():
            return None
        lock = None
        # Without a folder that works, each process fits for itself.
        if self.folder is not None and not self.fault:
            with self._changing, suppress(OSError):
                if (lock := self.folder.lock("fit", 0)) is None:
                    self._fitting.release()
                    return None

        def release() -> None:
            # The library has locks of its own, for which threads must not compete under gevent.
            with self._changing, suppress(OSError):
                if lock is not None:
                    lock.release()
            self._fitting.release()

        return release

    def put_record(self, name: str, record: Record, names: Sequence[str]) -> None:
        """This and the next two methods are called during a change."""
        self._records[name] = record, names
        self._must_tidy = True

    def put_plan(self, file: str, strategy: Strategy) -> None:
        self._plans[file] = strategy
        self._must_tidy = True

    def tidy(self) -> None:
        """The next write will also delete the files that the state no longer names."""
        self._must_tidy = True

    def is_written(self, name: str) -> bool:
        """Whether a record is where this tuning keeps its history."""
        return self.folder is None or name not in self._records

    def record(self, name: str, attributes: Sequence[Attribute]) -> Record:
        if held := self._records.get(name):
            record, names = held
            return record._replace(values=record.values[:, [names.index(a.name) for a in attributes]])
        if self.folder is None:
            raise FormatError(f"the recorded query {name} is no longer kept")
        return self.folder.load_record(name, attributes)

    def plan(self, file: str) -> Strategy:
        if held := self._plans.get(file):
            return held
        if self.folder is None:
            raise FormatError(f"the plan {file} is no longer kept")
        return self.folder.load_plan(file)

    def _lock(self, locks: ExitStack) -> None:
        if self.folder is not None:
            lock = self.folder.lock("state", _SHORT_LOCK_WAIT if self.fault else _LOCK_WAIT)
            if lock is None:
                raise TimeoutError("another process keeps it locked")
            locks.callback(lock.release)

    def _catch_up(self) -> None:
        """Takes up what other processes have written, unless this one has changes of its own to write."""
        if self.folder is not None and not self.fault:
            content = self.folder.read()
            if content is None or content != self._content:
                self._state, self._content = self.folder.state_from(content), content

    def _forget_unused(self) -> None:
        if self._must_tidy:
            names = self._state.names()
            self._records = {name: held for name, held in self._records.items() if name in names}
            self._plans = {file: held for file, held in self._plans.items() if file in names}
            self._must_tidy = self.folder is not None

    def _write(self) -> Exception | None:
        """Returns what went wrong, if anything did."""
        if (folder := self.folder) is None:
            return None
        try:
            state = self._state
            if self.fault and (content := folder.read()) != self._content and content is not None:
                state = self._added_to(folder.state_from(content), folder)
            for name, (record, names) in self._records.items():
                folder.save_record(name, record, names)
            for file, strategy in self._plans.items():
                folder.save_plan(file, strategy)
            folder.write(content := encoded(state))
        except (OSError, ArgumentError) as error:
            return error
        self._state, self._content, self._records, self._plans = state, content, {}, {}
        if self._must_tidy:
            self._must_tidy = False
            folder.keep_only(state.names())
        return None

    def _added_to(self, theirs: State, folder: Folder) -> State:
        """Adds this process's unwritten counts and queries to a state that another has written meanwhile."""
        before = State() if self._content is None else folder.state_from(self._content)
        for goal, own in self._state.tracks.items():
            track = theirs.use_track(goal)
            track.goal = track.goal or own.goal
            track.totals = track.totals.plus(own.totals.minus((before.find_track(goal) or Track()).totals))
        for entry in self._state.period.entries:
            if entry.name in self._records:
                theirs.add(entry)
        return theirs

    def _note(self, problem: Exception | None) -> None:
        fault = ""
        if problem is not None and self.folder is not None:
            # The writers of records and plans wrap the system's error in one that names a draft file.
            error = problem if isinstance(problem, OSError) else problem.__cause__
            cause = getattr(error, "strerror", None) or problem
            if getattr(error, "errno", None) in _NO_LOCKS:
                cause = "its disk has no file locks"
            fault = (
                f"the tuning folder {self.folder.path.parent} cannot be written ({cause}), "
                "so this process goes on in memory until it can"
            )
            if not self.fault:
                logging.getLogger("async_topk").warning("%s", fault)
        self.fault = fault
