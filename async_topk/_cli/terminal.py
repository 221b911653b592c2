"""What the commands print with. Results go to standard output, and all else to standard error."""

import asyncio
import json
import logging
import signal
import sys
import warnings
from collections.abc import Callable, Coroutine, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from decimal import Decimal
from enum import IntEnum
from typing import Any, TypeVar

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Column, Table
from rich.text import Text

# Output that is piped is never wrapped or cut.
_PIPE_WIDTH = 100_000

# A progress bar is moved with `advance(fraction, note="")`.
Advance = Callable[..., None]


class Exit(IntEnum):
    """These are the exit codes. `BAD_INPUT` promises that nothing was spent."""

    COMPLETE = 0
    FAILED = 1
    BAD_INPUT = 2
    PARTIAL = 3
    INTERRUPTED = 130


def printable(text: object) -> str:
    """Returns one line with no terminal escapes, which ids and replies may hold."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in str(text))


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def print_json(value: object, *, indent: int | None = 2) -> None:
    print(json.dumps(value, indent=indent, allow_nan=False), flush=True)


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]], *, stderr: bool = False) -> None:
    """A heading that starts with `>` is of a right-aligned column."""
    columns = [
        Column(
            Text(printable(name.removeprefix(">"))),
            justify="right" if name.startswith(">") else "left",
            overflow="fold",
        )
        for name in headings
    ]
    table = Table(*columns, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    stream = sys.stderr if stderr else sys.stdout
    console = Console(file=stream, width=None if stream.isatty() else _PIPE_WIDTH)
    with console.capture() as captured:
        console.print(table)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()), file=stream, flush=True)


def amount(value: float) -> str:
    if 1e-12 < abs(value) < 1e-4:  # Prices by token are small, and are read more easily with no exponent.
        return f"{Decimal(f'{value:.6g}'):f}"
    if abs(value) >= 1e5:
        return f"{value:,.0f}"
    return f"{value:,.6g}"


def counted(number: int, noun: str, plural: str = "") -> str:
    if number == 1:
        return f"1 {noun}"
    return f"{number:,} {plural or noun + 's'}"


@contextmanager
def progress_bar(label: str) -> Iterator[Advance]:
    """Yields `advance(fraction, note="")`. It draws only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda fraction, note="": None
        return
    with Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(24),
        TimeElapsedColumn(),
        TextColumn("{task.fields[note]}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
    ) as progress:
        task = progress.add_task(label, total=1, note="")
        yield lambda fraction, note="": progress.update(task, completed=fraction, note=printable(note))


class _OneLine(logging.Handler):
    """This handler prints the library's log records as the command's own messages."""

    def __init__(self, verbose: bool) -> None:
        super().__init__()
        self._verbose = verbose

    def emit(self, record: logging.LogRecord) -> None:
        # A query's own warnings are printed with its result.
        if not hasattr(record, "event"):
            say(f"{record.levelname.lower()}: {record.getMessage()}")
        elif self._verbose:
            say(record.getMessage())


@contextmanager
def library_messages(*, verbose: bool) -> Iterator[None]:
    logger, handler = logging.getLogger("async_topk"), _OneLine(verbose)
    level = logger.level
    logger.setLevel(logging.DEBUG if verbose else logging.WARNING)
    logger.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


T = TypeVar("T")


def run_until_stopped(work: Coroutine[Any, Any, T]) -> T:
    """SIGTERM acts as Ctrl-C does: `work` is cancelled, and then `KeyboardInterrupt` is raised."""

    async def guarded() -> T:
        task = asyncio.current_task()
        assert task is not None
        # Windows and threads other than the main one have no such handlers.
        with suppress(NotImplementedError, RuntimeError, ValueError):
            asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, task.cancel)
        return await work

    try:
        return asyncio.run(guarded())
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None
