"""Gives a source the texts that its table holds, or that its `texts_file` does."""

import hashlib
import json
from typing import Any

from async_topk._collections import read_texts
from async_topk._config.document import Section

# These keys are the config's own. A source is given only `texts` and `texts_version`.
FILE_KEYS = ("texts_file", "titles")


def text_options(section: Section, *, offline: bool, integer_ids: bool) -> dict[str, Any]:
    """Returns the source's `texts` and `texts_version`, or nothing if the table gives it no texts by id."""
    texts = section.values.get("texts")
    if "texts_file" in section.values:
        texts = _from_file(section, offline=offline)
    elif "titles" in section.values:
        raise section.error("titles", "it applies only to a texts_file")
    if not isinstance(texts, dict):
        return {}
    # The digest lets scores be cached until a text changes.
    digest = hashlib.sha256(json.dumps(texts, default=str).encode()).hexdigest()
    if integer_ids:
        texts = {_as_integer(id_): text for id_, text in texts.items()}
    return {"texts": texts, "texts_version": section.values.get("texts_version", digest)}


def _from_file(section: Section, *, offline: bool) -> dict[str, str]:
    """An id whose text is blank has none, so a query for it fails."""
    if "texts" in section.values:
        raise section.error("texts_file", "give texts or texts_file, not both")
    path, titles = section.path("texts_file"), section.get("titles", bool, True)
    if offline:
        return {}
    with section.blamed("texts_file"):
        return {id_: text for id_, text in read_texts(path, titles=titles).items() if text.strip()}


def _as_integer(id_: str) -> int | str:
    return int(id_) if id_.removeprefix("-").isdecimal() else id_
