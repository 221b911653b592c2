"""Builds the attributes of a config, each with its source."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from async_topk._attribute import Attribute
from async_topk._checks import suggestion
from async_topk._config.document import Section, parameters_of
from async_topk._config.settings import Settings
from async_topk._config.sources import BuiltSource, build_source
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
class _SourceTable:
    """This is what became of one source's table.

    Attributes:
        built: The source.
        shared: The table's `limits` and `retry`, which its attributes share.
        only_reader: The attribute that buys its value, if it gives only one.
    """

    built: BuiltSource
    shared: dict[str, Any]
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
        self._named: dict[str, _SourceTable] = {}

    def build(self, name: str, table: Section) -> Attribute:
        table.allow(_ATTRIBUTE_KEYS, _MISPLACED)
        if self._weighted and "weight" not in table.values:
            raise table.error("weight", "this key is needed, unless score names a model file")
        origin = self._origin_of(table)
        defaults = self._defaults(origin.built if origin else None)
        if table.values.keys() & {"cost", "token_cost", "output_token_cost"}:
            defaults.pop("token_cost", None)
        elif "token_cost" not in defaults:
            table.require("cost")
        options = defaults | {
            key: value for key, value in table.values.items() if key not in ("field", "source")
        }
        own = self._settings.stated_in(table, defaults["retry"])
        if origin is not None:
            options |= origin.shared | {"source": self._source_of(name, table, origin)}
            _check_own_settings(table, own, origin)
            if origin.built.texts is not None and not self._offline:
                self.texts[name] = origin.built.texts
        elif "field" in table.values:
            raise table.error("field", "it names a field, but the attribute has no source")
        with table.blamed():
            return Attribute(name, **options | own)

    def check_unused(self) -> None:
        """A source that nothing reads needs no secrets, but a mistake in it is still reported."""
        for name in self._tables.keys() - self._named.keys():
            build_source(self._tables[name], offline=True, integer_ids=self._integer_ids)

    def _origin_of(self, table: Section) -> _SourceTable | None:
        name = table.values.get("source")
        if name is None:
            return None
        if not isinstance(name, str):
            return self._read(table.child("source"))
        if "://" in name or name.startswith("${"):
            raise table.error(
                "source", "this is the name of a [sources.NAME] table; for an address, write source.url"
            )
        if name not in self._tables:
            raise table.error("source", f"no source is named {name!r}; {suggestion(name, self._tables)}")
        if name not in self._named:
            self._named[name] = self._read(self._tables[name])
        return self._named[name]

    def _read(self, table: Section) -> _SourceTable:
        built = build_source(table, offline=self._offline, integer_ids=self._integer_ids)
        return _SourceTable(built, self._settings.stated_in(table, self._defaults(built)["retry"]))

    def _defaults(self, built: BuiltSource | None) -> dict[str, Any]:
        """Returns the arguments that an attribute has unless its table says otherwise."""
        defaults = {"cost": 0.0, "retry": self._settings.default_retry}
        if built is not None:
            defaults.update(built.defaults)
        return defaults

    def _source_of(self, name: str, table: Section, origin: _SourceTable) -> Any:
        built = origin.built
        if "field" in table.values or built.has_fields:
            with table.blamed("field"):
                return built.field_named(table.get("field", str, name))
        if origin.only_reader is not None:
            raise table.error(
                "source",
                f"attribute {origin.only_reader!r} already buys this source's one value; "
                "for several values from one request, list them in the source's fields, features or outputs",
            )
        origin.only_reader = name
        return built.to_call


def _check_own_settings(table: Section, own: Collection[str], origin: _SourceTable) -> None:
    shares_requests = origin.only_reader is None and isinstance(table.values["source"], str)
    for key in own:
        if key in origin.shared:
            raise table.error(key, f"its source already sets {key}; keep one of the two")
        if shares_requests:
            raise table.error(key, f"this source's attributes share its requests, so set {key} on the source")
