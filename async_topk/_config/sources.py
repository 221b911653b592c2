"""Builds a source from its table."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from async_topk._attribute import Field
from async_topk._config.document import Section, parameters_of
from async_topk._config.local_model import local_attribute
from async_topk._config.texts import FILE_KEYS, text_options
from async_topk._errors import ArgumentError, SourceError
from async_topk._traits import Traits
from async_topk._types import Id, Source

_SHARED_KEYS = ("type", "limits", "retry")
_PRICES = ("cost", "request_cost", "token_cost", "cached_token_cost", "output_token_cost")
_MISPLACED = {
    **dict.fromkeys((*_PRICES, "weight", "max_text", "bounds"), "it belongs in [attributes.NAME]"),
    "timeout": "write retry.timeout",
    "api_key": 'write token_env = "VARIABLE", or put it in headers',
    "batch_size": "write limits.batch_size",
    "concurrency": "write limits.concurrency",
}


class OfflineSource:
    """This stands in for a source while fitting, which needs to know only how requests are batched."""

    def __init__(self, source: Source) -> None:
        self.traits = replace(Traits.of(source), texts="none", prompt_for=None, most_units=None, _origin=None)

    async def __call__(self, ids: list[Any], context: Any) -> Any:
        raise SourceError("the config was loaded with offline=True", may_be_charged=False)


@dataclass(frozen=True)
class BuiltSource:
    """This is a source, with what its attributes need to know of it.

    Attributes:
        source: The source itself.
        to_call: What its attributes call, which is a stand-in if the config was loaded offline.
        texts: The ids that it has a text for, if the config gives it texts of its own.
        defaults: Arguments for its attributes, which their tables may change.
    """

    source: Any
    to_call: Any
    texts: Collection[Id] | None = None
    defaults: Mapping[str, Any] = field(default_factory=dict)

    @property
    def has_fields(self) -> bool:
        return getattr(self.source, "_fields", None) is not None

    def field_named(self, name: str) -> Field:
        if not hasattr(self.source, "__getitem__"):
            raise ArgumentError(f"its source gives one value for each id, so it has no field {name!r}")
        return Field(self.to_call, self.source[name].name)


def build_source(section: Section, *, offline: bool, integer_ids: bool) -> BuiltSource:
    # Imported here so that a config with no sources does not wait for aiohttp.
    from async_topk.sources import FeastSource, HttpSource, InferenceSource, JudgeSource, RerankSource

    classes: dict[str, Any] = {
        "http": HttpSource,
        "feast": FeastSource,
        "inference": InferenceSource,
        "rerank": RerankSource,
        "judge": JudgeSource,
    }
    kind = section.choice("type", [*classes, "local"], "http")
    if kind == "local":
        return _local_source(section, offline=offline)
    _check_keys(section, kind, classes)
    written = section
    section = written.expanded(_stand_in if offline else None)
    options = {key: value for key, value in section.values.items() if key not in (*_SHARED_KEYS, *FILE_KEYS)}
    options |= text_options(section, offline=offline, integer_ids=integer_ids)
    if offline:
        options = {key: value for key, value in options.items() if key not in ("ca_file", "proxy")}
        if written.values["url"].startswith("${") and not options["url"].startswith(("http://", "https://")):
            options["url"] = "http://localhost/" + options["url"]
    elif "ca_file" in options:
        options["ca_file"] = section.path("ca_file")
    with section.blamed():
        source = classes[kind](**options)
    if offline:
        return BuiltSource(source, OfflineSource(source))
    _check_token(section)
    if isinstance(options.get("texts"), dict):
        return BuiltSource(source, source, options["texts"])
    return BuiltSource(source, source)


def _local_source(section: Section, *, offline: bool) -> BuiltSource:
    section.allow((*_SHARED_KEYS, "model"), _MISPLACED)
    attribute = local_attribute(section.expanded(_stand_in if offline else None), offline=offline)
    defaults = {key: getattr(attribute, key) for key in ("token_cost", "count_tokens", "limits", "retry")}
    return BuiltSource(attribute.source, attribute.source, defaults=defaults)


def _check_keys(section: Section, kind: str, classes: Mapping[str, Any]) -> None:
    from async_topk.sources._remote import HttpOptions

    parameters = parameters_of(classes[kind])
    needed = [key for key, is_needed in parameters.items() if is_needed]
    known = {*parameters, *HttpOptions.__annotations__} - {"session"}
    if "texts" in parameters:
        known.update(FILE_KEYS)
    of_other_kinds = {
        key: f'it needs type = "{other}"' for other in classes for key in parameters_of(classes[other])
    }
    of_other_kinds["model"] = 'it needs type = "rerank", "judge" or "local"'
    section.allow([*_SHARED_KEYS, *sorted(known)], of_other_kinds | _MISPLACED)
    section.require(*needed)
    for key in ("url", "token_env"):
        section.get(key, str, "")


def _check_token(section: Section) -> None:
    variable = section.get("token_env", str, "")
    if variable and not os.environ.get(variable):
        # A token given here by mistake would pass for a name, but not for an upper-case one.
        name = variable if variable.isupper() else "that it names"
        raise section.error("token_env", f"the environment variable {name} is not set")


def _stand_in(key: str) -> str:
    """Returns text that lets the source be built, and so checked, without a variable."""
    return {"service": "jina", "token_env": "UNSET"}.get(key, "1")
