"""Turns a config file into attributes and a cache."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, cast

from async_topk._attribute import Attribute, Field
from async_topk._caches.base import Cache
from async_topk._checks import suggestion
from async_topk._client import Client
from async_topk._config.document import MAX_BYTES, Section, parameters_of, read_document
from async_topk._config.settings import Settings
from async_topk._config.sources import OfflineSource, build_source
from async_topk._errors import ArgumentError
from async_topk._events import Event
from async_topk._files.text import FilePath, TextFile
from async_topk._search.layout import Layout

VERSION = 1

_TOP_KEYS = ("version", "id_type", "attributes", "sources", "limits", "retry", "cache", "redis", "check")
_ATTRIBUTE_KEYS = (*(key for key in parameters_of(Attribute) if key != "name"), "field")
_MISPLACED = {
    "url": "write source.url",
    "name": "the name goes in the heading, as in [attributes.NAME]",
    "timeout": "write retry.timeout",
    "batch_size": "write limits.batch_size",
    "concurrency": "write limits.concurrency",
    "price": "did you mean 'cost'?",
}


@dataclass(frozen=True, eq=False)
class Config:
    """What a config file describes. `id_type` says how the command line reads ids from text."""

    attributes: tuple[Attribute, ...]
    cache: Cache | None
    id_type: Literal["text", "integer"]
    _check_id: object = field(repr=False)
    _check_context: Mapping[str, Any] = field(repr=False)

    def client(
        self,
        *,
        record: FilePath | None = None,
        audit: float = 0.0,
        on_event: Callable[[Event], object] | None = None,
    ) -> Client:
        """A `Client` for these attributes and this cache."""
        return Client(self.attributes, cache=self.cache, record=record, audit=audit, on_event=on_event)


def load_config(path: FilePath, *, offline: bool = False) -> Config:
    """Reads a TOML config. It connects to nothing.

    offline: load it for fitting or evaluating only. That needs no secret and no other file, and gives
    no cache and sources that refuse to be called.
    """
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"a config is read from a path, not a {type(path).__name__}")
    return config_from(TextFile(path, max_bytes=MAX_BYTES), offline=offline)


def config_from(file: TextFile, *, offline: bool) -> Config:
    top = read_document(file)
    version = top.get("version", int, VERSION)
    if version != VERSION:
        cause = "is from a newer release; upgrade async-topk" if version > VERSION else f"should be {VERSION}"
        raise top.error("version", f"{version} {cause}")
    top.allow(_TOP_KEYS)
    id_type = cast(Literal["text", "integer"], top.choice("id_type", ("text", "integer"), "text"))
    check = top.child("check")
    check.allow(("id", "context"))
    settings = Settings(top, offline=offline)
    builder = _AttributeBuilder(top, settings, offline=offline, integer_ids=id_type == "integer")
    attributes = tuple(builder.build(name, table) for name, table in top.children("attributes").items())
    if not attributes:
        raise top.error(None, "it has no attribute; add a table [attributes.NAME] with a weight and a cost")
    builder.check_unused()
    with top.blamed("attributes"):
        Layout(attributes)
    context = check.child("context").expanded(str if offline else None).values
    return Config(attributes, settings.cache(), id_type, check.values.get("id"), context)


@dataclass
class _Endpoint:
    source: Any
    stand_in: OfflineSource
    shared: dict[str, Any]
    only_reader: str | None = None


class _AttributeBuilder:
    def __init__(self, top: Section, settings: Settings, *, offline: bool, integer_ids: bool) -> None:
        self._settings = settings
        self._offline = offline
        self._integer_ids = integer_ids
        self._tables = top.children("sources")
        self._named: dict[str, _Endpoint] = {}

    def build(self, name: str, table: Section) -> Attribute:
        table.allow(_ATTRIBUTE_KEYS, _MISPLACED)
        table.require("weight", "cost")
        options = {key: value for key, value in table.values.items() if key not in ("field", "source")}
        options |= {"retry": self._settings.default_retry}
        endpoint = self._endpoint_of(table)
        if endpoint is not None:
            options |= endpoint.shared | {"source": self._source_of(name, table, endpoint)}
        elif "field" in table.values:
            raise table.error("field", "it names a field, but the attribute has no source")
        own = self._settings.stated_in(table)
        for key in own.keys() & (endpoint.shared if endpoint else {}):
            raise table.error(key, f"its source already sets {key}; keep one of the two")
        if endpoint is not None and endpoint.only_reader is None and isinstance(table.values["source"], str):
            for key in own:
                raise table.error(
                    key, f"this source's attributes share its requests, so set {key} on the source"
                )
        with table.blamed():
            return Attribute(name, **options | own)

    def check_unused(self) -> None:
        """A source that nothing reads needs no secrets, but a mistake in it is still reported."""
        for name in self._tables.keys() - self._named.keys():
            build_source(self._tables[name], offline=True, integer_ids=self._integer_ids)

    def _endpoint_of(self, table: Section) -> _Endpoint | None:
        name = table.values.get("source")
        if not isinstance(name, str):
            return None if name is None else self._endpoint(table.child("source"))
        if "://" in name or name.startswith("${"):
            raise table.error(
                "source", "this is the name of a [sources.NAME] table; for an address, write source.url"
            )
        if name not in self._tables:
            raise table.error("source", f"no source is named {name!r}; {suggestion(name, self._tables)}")
        if name not in self._named:
            self._named[name] = self._endpoint(self._tables[name])
        return self._named[name]

    def _endpoint(self, table: Section) -> _Endpoint:
        source = build_source(table, offline=self._offline, integer_ids=self._integer_ids)
        stand_in = OfflineSource(getattr(source, "max_batch", None))
        return _Endpoint(source, stand_in, self._settings.stated_in(table))

    def _source_of(self, name: str, table: Section, endpoint: _Endpoint) -> Any:
        if "field" in table.values or endpoint.source._fields is not None:
            key = table.get("field", str, name)
            with table.blamed("field"):
                chosen: Field = endpoint.source[key]
            return Field(endpoint.stand_in, chosen.name) if self._offline else chosen
        if endpoint.only_reader is not None:
            raise table.error(
                "source",
                f"attribute {endpoint.only_reader!r} already buys this source's one value; "
                "for several values from one request, list them in the source's fields, features or outputs",
            )
        endpoint.only_reader = name
        return endpoint.stand_in if self._offline else endpoint.source
