"""The file that gives a reranker each id's text."""

from pathlib import Path

from async_topk._errors import FormatError
from async_topk._history.columns import Wanted
from async_topk._history.labels import read_labels
from async_topk._text import TextFile, excerpt

MAX_BYTES = 1 << 30


def read_texts(path: Path) -> dict[str, str]:
    """From a table or JSON Lines with an `id` and a `text`."""
    file = TextFile(path, max_bytes=MAX_BYTES)
    texts: dict[str, str] = {}
    for line, (id_, text) in read_labels(file, Wanted(("id", "text")), hint="save the file as UTF-8"):
        if texts.setdefault(id_.strip(), text) != text:
            raise FormatError(f"{file.name}, line {line}: id {excerpt(id_)} already has another text")
    return texts
