"""Builds a source from its table."""

import hashlib
import json
import os
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

from async_topk._checks import excerpt
from async_topk._config.document import Section, parameters_of
from async_topk._errors import FormatError, SourceError
from async_topk._files.cells import read_cells
from async_topk._files.text import TextFile
from async_topk._traits import Traits
from async_topk._types import Id, Source

_SHARED_KEYS = ("type", "limits", "retry")
_MISPLACED = dict.fromkeys(
    ("weight", "cost", "request_cost", "token_cost", "output_token_cost", "max_text", "bounds"),
    "it belongs in [attributes.NAME]",
) | {
    "timeout": "write retry.timeout",
    "api_key": 'write token_env = "VARIABLE", or put it in headers',
    "batch_size": "write limits.batch_size",
    "concurrency": "write limits.concurrency",
}


class OfflineSource:
    """Stands in for a source while fitting, which needs to know only how requests are batched and shared."""

    def __init__(self, source: Source) -> None:
        self.traits = replace(Traits.of(source), texts="none", prompt_for=None, most_units=None, _origin=None)

    async def __call__(self, ids: list[Any], context: Any) -> Any:
        raise SourceError("the config was loaded with offline=True", may_be_charged=False)


def build_source(
    section: Section, *, offline: bool, integer_ids: bool
) -> tuple[Source, Collection[Id] | None]:
    """The source, and the ids that it has texts for if the config gives it those."""
    # Imported here so that a config with no sources does not wait for aiohttp.
    from async_topk.sources import FeastSource, HttpSource, InferenceSource, JudgeSource, RerankSource
    from async_topk.sources._remote import HttpOptions

    kinds: dict[str, Any] = {
        "http": HttpSource,
        "feast": FeastSource,
        "inference": InferenceSource,
        "rerank": RerankSource,
        "judge": JudgeSource,
    }
    kind = section.choice("type", kinds, "http")
    parameters = parameters_of(kinds[kind]) | dict.fromkeys(
        HttpOptions.__annotations__.keys() - {"session"}, False
    )
    if "texts" in parameters:
        parameters |= {
            "texts_file": False,
            "texts": parameters["texts"] and "texts_file" not in section.values,
        }
    own_keys = {key: f'it needs type = "{other}"' for other in kinds for key in parameters_of(kinds[other])}
    section.allow([*_SHARED_KEYS, *sorted(parameters)], own_keys | _MISPLACED)
    section.require(*(key for key, needed in parameters.items() if needed))

    written_url = section.get("url", str, "")
    section.get("token_env", str, "")
    section = section.expanded(_stand_in if offline else None)
    options = {key: value for key, value in section.values.items() if key not in _SHARED_KEYS}
    if "texts_file" in options:
        if "texts" in options:
            raise section.error("texts_file", "give texts or texts_file, not both")
        path = section.path("texts_file")
        del options["texts_file"]
        with section.blamed("texts_file"):
            options["texts"] = {} if offline else read_texts(path)
    if isinstance(options.get("texts"), dict):
        _settle_texts(options, integer_ids)
    if offline:
        options = {key: value for key, value in options.items() if key not in ("ca_file", "proxy")}
        if written_url.startswith("${") and not options["url"].startswith(("http://", "https://")):
            options["url"] = "http://localhost/" + options["url"]
    elif "ca_file" in options:
        options["ca_file"] = section.path("ca_file")
    with section.blamed():
        source: Source = kinds[kind](**options)
    if not offline and (variable := options.get("token_env")) and not os.environ.get(variable):
        # A token given here by mistake would pass for a name, but not for an upper-case one.
        name = variable if variable.isupper() else "that it names"
        raise section.error("token_env", f"the environment variable {name} is not set")
    return source, texts if isinstance(texts := options.get("texts"), dict) else None


def _stand_in(key: str) -> str:
    """Text that lets the source be built, and so checked, without a variable."""
    return {"service": "jina", "token_env": "UNSET"}.get(key, "1")


def _settle_texts(options: dict[str, Any], integer_ids: bool) -> None:
    texts = options["texts"]
    # The digest lets scores be cached until a text changes.
    options.setdefault("texts_version", hashlib.sha256(json.dumps(texts, default=str).encode()).hexdigest())
    if integer_ids:
        options["texts"] = {
            int(id_) if id_.lstrip("-").isdecimal() else id_: text for id_, text in texts.items()
        }


MAX_BYTES = 1 << 30


def read_texts(path: Path) -> dict[str, str]:
    """From a table with an `id` and a `text`. An id whose text is blank has none, so a query for it fails."""
    file = TextFile(path, max_bytes=MAX_BYTES)
    texts: dict[str, str] = {}
    for place, (id_, text) in read_cells(file, ("id", "text"), hint="save the file as UTF-8"):
        if text.strip() and texts.setdefault(id_.strip(), text) != text:
            raise FormatError(f"{file.name}, {place}: id {excerpt(id_)} already has another text")
    return texts
