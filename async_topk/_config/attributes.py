"""Builds the attributes of a config, each with its source."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from async_topk._attribute import Attribute, Field
from async_topk._checks import suggestion
from async_topk._config.document import Section, parameters_of
from async_topk._config.settings import Settings
from async_topk._config.sources import OfflineSource, build_source
from async_topk._types import Id

_ATTRIBUTE_KEYS = (*(key for key in parameters_of(Attribute) if key not in ("name", "count_tokens")), "field")
_MISPLACED = {
    "url": "write source.url",
    "name": "the name goes in the heading, as in [attributes.NAME]",
    "timeout": "write retry.timeout",
    "batch_size": "write limits.batch_size",
    "concurrency": "write limits.concurrency",
    "price": "did you mean 'cost'?",
    "count_tokens": "it takes a function, so it can be set only in Python",
}


@dataclass
class _BuiltSource:
    """This is a source with what else its table gave.

    Attributes:
        source: The source itself.
        stand_in: What takes its place when the config is loaded offline.
        shared: The `limits` and `retry` of its table, which its attributes share.
        texts: The ids that it has a text for, if it has its own texts.
        only_reader: The attribute that buys its value, if it gives only one.
    """

    source: Any
    stand_in: OfflineSource
    shared: dict[str, Any]
    texts: Collection[Id] | None
    only_reader: str | None = None


class AttributeBuilder:
    """A builder makes attributes one by one, and builds each named source once, for all that read it.

    `texts` gathers, for each attribute whose source has its own texts, the ids that it has one for.
    """

    def __init__(
        self, top: Section, settings: Settings, *, offline: bool, integer_ids: bool, weighted: bool
    ) -> None:
        self.texts: dict[str, Collection[Id]] = {}
        self._weighted = weighted
        self._settings = settings
        self._offline = offline
        self._integer_ids = integer_ids
        self._tables = top.children("sources")
        self._named: dict[str, _BuiltSource] = {}

    def build(self, name: str, table: Section) -> Attribute:
        table.allow(_ATTRIBUTE_KEYS, _MISPLACED)
        if self._weighted and "weight" not in table.values:
            raise table.error("weight", "this key is needed, unless score names a model file")
        if not table.values.keys() & {"token_cost", "output_token_cost"}:
            table.require("cost")
        options = {key: value for key, value in table.values.items() if key not in ("field", "source")}
        options = {"cost": 0.0, **options, "retry": self._settings.default_retry}
        built = self._built_for(table)
        if built is not None:
            options |= built.shared | {"source": self._source_of(name, table, built)}
            if built.texts is not None and not self._offline:
                self.texts[name] = built.texts
        elif "field" in table.values:
            raise table.error("field", "it names a field, but the attribute has no source")
        own = self._settings.stated_in(table)
        if built is not None:
            _check_own_settings(table, own, built)
        with table.blamed():
            return Attribute(name, **options | own)

    def check_unused(self) -> None:
        """A source that nothing reads needs no secrets, but a mistake in it is still reported."""
        for name in self._tables.keys() - self._named.keys():
            build_source(self._tables[name], offline=True, integer_ids=self._integer_ids)

    def _built_for(self, table: Section) -> _BuiltSource | None:
        name = table.values.get("source")
        if name is None:
            return None
        if not isinstance(name, str):
            return self._built(table.child("source"))
        if "://" in name or name.startswith("${"):
            raise table.error(
                "source", "this is the name of a [sources.NAME] table; for an address, write source.url"
            )
        if name not in self._tables:
            raise table.error("source", f"no source is named {name!r}; {suggestion(name, self._tables)}")
        if name not in self._named:
            self._named[name] = self._built(self._tables[name])
        return self._named[name]

    def _built(self, table: Section) -> _BuiltSource:
        source, texts = build_source(table, offline=self._offline, integer_ids=self._integer_ids)
        return _BuiltSource(source, OfflineSource(source), self._settings.stated_in(table), texts)

    def _source_of(self, name: str, table: Section, built: _BuiltSource) -> Any:
        if "field" in table.values or built.source._fields is not None:
            key = table.get("field", str, name)
            with table.blamed("field"):
                chosen: Field = built.source[key]
            return Field(built.stand_in, chosen.name) if self._offline else chosen
        if built.only_reader is not None:
            raise table.error(
                "source",
                f"attribute {built.only_reader!r} already buys this source's one value; "
                "for several values from one request, list them in the source's fields, features or outputs",
            )
        built.only_reader = name
        return built.stand_in if self._offline else built.source


def _check_own_settings(table: Section, own: Collection[str], built: _BuiltSource) -> None:
    shares_requests = built.only_reader is None and isinstance(table.values["source"], str)
    for key in own:
        if key in built.shared:
            raise table.error(key, f"its source already sets {key}; keep one of the two")
        if shares_requests:
            raise table.error(key, f"this source's attributes share its requests, so set {key} on the source")
