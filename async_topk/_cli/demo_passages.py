"""The passages, the questions and the retriever of `async-topk demo rerank`."""

import ast
import math
import re
import sysconfig
import textwrap
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

import numpy as np

from async_topk._cli.terminal import say
from async_topk._errors import ArgumentError, FormatError
from async_topk._files.text import TextFile

_SUFFIXES = (".md", ".rst", ".txt")
_PACKAGES = ("asyncio", "collections", "concurrent", "email", "http", "json", "logging", "unittest", "urllib")
_SHORTEST_PASSAGE, _LONGEST_PASSAGE = 200, 1000
_MOST_PASSAGES = 20_000
_LARGEST_FILE = 16 << 20
_QUESTION_LENGTH = 80
# These are the defaults of Lucene's BM25.
_K1, _B = 1.2, 0.75

LIBRARY_QUESTIONS = (
    "How do I copy a directory with everything in it?",
    "How can I wait for several tasks at once, with a timeout?",
    "What turns a JSON string into Python objects?",
    "How do I create a temporary file that deletes itself?",
    "How can I run a command and capture its output?",
    "What is the way to split a URL into its parts?",
    "How do I cache the results of a function?",
    "How can I find the most common elements of a list?",
    "How do I rotate log files when they get too large?",
    "What compares two lists of lines and shows the differences?",
    "How can I pick random items without repeating any?",
    "How do I send an email through a mail server?",
    "How can I wrap a long paragraph to a fixed width?",
    "What computes the standard deviation of a sample?",
    "How do I extract the files of a tar archive?",
    "How can one thread wait until another signals it?",
    "How do I replace an object with a mock during a test?",
    "What finds all the file names that match a pattern?",
    "How do I round a decimal number to a fixed number of places?",
    "How can I check whether an IP address belongs to a network?",
    "How do I print the traceback of an exception?",
    "What keeps a list sorted as I insert into it?",
    "How can I encode bytes as base64?",
    "How do I get the source code of a function?",
)


def library_passages() -> list[str]:
    """The docstrings of the installed standard library, each after its name. No module is imported."""
    root = Path(sysconfig.get_path("stdlib"))
    files = [*root.glob("*.py"), *(file for name in _PACKAGES for file in (root / name).rglob("*.py"))]
    return _distinct(passage for file in sorted(files) for passage in _docstrings(file, root))


def folder_passages(folder: Path) -> list[str]:
    """The text files in and under a folder, cut into passages."""
    if not folder.is_dir():
        raise ArgumentError(f"{folder} is not a folder")
    files = [
        file
        for file in sorted(folder.rglob("*"))
        if file.suffix.lower() in _SUFFIXES and file.is_file() and not _is_hidden(file.relative_to(folder))
    ]
    if not files:
        raise ArgumentError(f"{folder} holds no file whose name ends in {', '.join(_SUFFIXES)}")
    return _distinct(passage for file in files for passage in _passages_in(file))


def read_questions(path: Path) -> list[str]:
    questions = [" ".join(line.split()) for line in _text_of(path).split("\n") if line.strip()]
    if not questions:
        raise FormatError(f"{path} holds no question; write one on each line")
    return questions


def opening_words(passages: Sequence[str], count: int) -> list[str]:
    """Stands in for questions, with the openings of passages from all over the folder."""
    chosen = passages[:: max(len(passages) // count, 1)][:count]
    return [textwrap.wrap(passage, _QUESTION_LENGTH)[0] for passage in chosen]


class Retriever:
    """The retriever finds passages by BM25."""

    def __init__(self, passages: Sequence[str]) -> None:
        self._passages = passages
        self._counts: defaultdict[str, dict[int, int]] = defaultdict(dict)
        lengths = np.zeros(len(passages))
        for row, passage in enumerate(passages):
            for word, count in Counter(_words(passage)).items():
                self._counts[word][row] = count
                lengths[row] += count
        self._damping = _K1 * (1 - _B + _B * lengths / max(lengths.mean(), 1))

    def search(self, question: str, count: int) -> tuple[list[str], list[float]]:
        """The best passages, and their scores."""
        scores = np.zeros(len(self._passages))
        for word in dict.fromkeys(_words(question)):
            if found := self._counts.get(word):
                rows, counts = np.array(list(found)), np.array(list(found.values()))
                rarity = math.log(1 + (len(scores) - len(rows) + 0.5) / (len(rows) + 0.5))
                scores[rows] += rarity * counts / (counts + self._damping[rows])
        best = np.argsort(-scores, kind="stable")[:count]
        return [self._passages[row] for row in best], scores[best].tolist()


def _words(text: str) -> list[str]:
    return re.findall(r"[^\W_]+", text.lower())


def _distinct(passages: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(islice(passages, _MOST_PASSAGES)))


def _is_hidden(path: Path) -> bool:
    return any(part.startswith(".") for part in path.parts)


def _docstrings(file: Path, root: Path) -> Iterator[str]:
    module = ".".join(file.relative_to(root).with_suffix("").parts).removesuffix(".__init__")
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.ClassDef | ast.FunctionDef | ast.AsyncFunctionDef):
            text = " ".join((ast.get_docstring(node) or "").split())
            if len(text) >= _SHORTEST_PASSAGE:
                yield f"{node.name} in {module}: {text}"[:_LONGEST_PASSAGE]


def _passages_in(file: Path) -> Iterator[str]:
    """Joins short paragraphs, and splits long ones."""
    try:
        text = _text_of(file)
    except FormatError as error:
        say(f"warning: a file is left out: {error}")
        return
    passage = ""
    for paragraph in re.split(r"\n\s*\n", text):
        passage = " ".join([*passage.split(), *paragraph.split()])
        if len(passage) >= _SHORTEST_PASSAGE:
            yield from textwrap.wrap(passage, _LONGEST_PASSAGE)
            passage = ""
    if passage:
        yield passage


def _text_of(path: Path) -> str:
    text = TextFile(path, max_bytes=_LARGEST_FILE).read()
    # The reader turns each byte that it cannot decode into half a surrogate pair.
    if re.search("[\0\udc80-\udcff]", text):
        raise FormatError(f"{path} is not UTF-8 text; save it as UTF-8")
    return text
