"""Turns a config file into attributes and a cache."""

import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, cast

from async_topk._attribute import Attribute, Field
from async_topk._blocking import BlockingClient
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
from async_topk._search.models import load_model
from async_topk._search.strategy import Strategy
from async_topk._types import Id

# Version 2 only adds keys, so one reader serves both. Stating it tells an older release to upgrade.
VERSION = 2

_TOP_KEYS = (
    "version",
    "id_type",
    "attributes",
    "sources",
    "limits",
    "retry",
    "cache",
    "redis",
    "check",
    "score",
    "self_tuning",
)
_ATTRIBUTE_KEYS = (*(key for key in parameters_of(Attribute) if key not in ("name", "count_tokens")), "field")
_MISPLACED = {
    "url": "write source.url",
    "name": "the name goes in the heading, as in [attributes.NAME]",
    "timeout": "write retry.timeout",
    "batch_size": "write limits.batch_size",
    "concurrency": "write limits.concurrency",
    "price": "did you mean 'cost'?",
    "count_tokens": "it takes a function, so it can be set only in Python",
    "score": "it belongs at the top of the file, above the first heading",
}


@dataclass(frozen=True, eq=False)
class Config:
    """What a config file describes.

    Attributes:
        attributes: The attributes, in the order of the file.
        cache: The cache, if the file has one.
        id_type: How the command line sends the ids that it reads as text.
        score: The model that the file names, or None for the weighted sum.
        strategy: The `SelfTuning` that the file describes, to give to each query, or None.
    """

    attributes: tuple[Attribute, ...]
    cache: Cache | None
    id_type: Literal["text", "integer"]
    _check_id: object = field(repr=False)
    _check_context: Mapping[str, Any] = field(repr=False)
    score: object = field(default=None, repr=False)
    strategy: Strategy | None = None
    _check_text: str | None = field(default=None, repr=False)
    _score_file: str | None = field(default=None, repr=False)
    # For each attribute whose source has its own texts, the ids that it has one for.
    _with_texts: Mapping[str, Collection[Id]] | None = field(default=None, repr=False)

    def client(
        self,
        *,
        record: FilePath | None = None,
        audit: float = 0.0,
        on_event: Callable[[Event], object] | None = None,
    ) -> Client:
        """Makes a `Client` with these attributes, this score and this cache."""
        return Client(
            self.attributes, score=self.score, cache=self.cache, record=record, audit=audit, on_event=on_event
        )

    def blocking_client(
        self,
        *,
        record: FilePath | None = None,
        audit: float = 0.0,
        on_event: Callable[[Event], object] | None = None,
    ) -> BlockingClient:
        """Makes a `BlockingClient` with these attributes, this score and this cache."""
        return BlockingClient(
            self.attributes, score=self.score, cache=self.cache, record=record, audit=audit, on_event=on_event
        )


def load_config(path: FilePath, *, offline: bool = False) -> Config:
    """Reads a TOML config. It connects to nothing.

    Each table takes the arguments of the class that it describes, less those that are Python objects:
    `Attribute`, a source, `Limits`, `RetryPolicy`, a cache or `SelfTuning`. These keys are the file's own:

    - `version` is 1 or 2, and the default is the newest. Version 2 adds `score`, `[self_tuning]`,
      `check.text`, token prices and limits, judges and `statuses`. A newer version is refused.
    - `id_type` is `"text"` (the default) or `"integer"`, and says how the command line sends ids that it
      reads as text. A Feast entity of integer type needs `"integer"`.
    - `[check]` has the `id`, `text` and `context` that `async-topk check` uses.
    - An attribute's `field` picks one of its source's `fields`, `features` or `outputs`. The default is
      the attribute's name. The costs of attributes that share a request add up.
    - `limits` and `retry` go on an attribute or its source, and on the source if it is named and has
      several values. A `retry` table changes only the keys that it has in `[retry]`. `false` turns
      `timeout` or `hedge_after` off, and `retry_on` lists any of `"TransientError"`, `"ThrottledError"`,
      `"ReplyError"` and `"SourceError"`.
    - A reranker's `texts_file` is a CSV, TSV, JSON Lines or Parquet file of up to 1 GiB, with the columns
      `id` and `text`. An id whose text is blank has none. Scores are cached until a text in it changes.
    - `cache.type` is `"memory"`, `"redis"` or `"sqlite"`, which `path` implies. `[redis]` has a `url`, and
      may have `timeout` and `lease`. `shared = true` keeps a named limit in Redis under that name, and
      `shared = "other-name"` keeps it under another.
    - Text in a source, `score`, `[cache]`, `[redis]`, `[self_tuning]` or `check.context` may hold `${NAME}`
      or `${NAME:-default}`. An empty variable counts as unset, and `$${` stands for a plain `${`.

    Args:
        path: The file, in UTF-8 or UTF-16 and of at most 4 MiB. Paths inside it start from its folder.
        offline: Whether to load it for fitting or evaluating only. That needs no secret, no Redis and no
            other file but the model's. It gives no cache, no strategy, and sources that refuse to be
            called, but it still knows which attributes share a request and how large a batch may be.

    Raises:
        FormatError: The file has a mistake. The message names its key, and masks what came from the
            environment.
    """
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"a config is read from a path, not a {type(path).__name__}")
    return config_from(TextFile(path, max_bytes=MAX_BYTES), offline=offline)


def config_from(file: TextFile, *, offline: bool, score_file: str | None = None) -> Config:
    """`score_file` takes the place of the file's own `score`."""
    top = read_document(file)
    version = top.get("version", int, VERSION)
    if not 1 <= version <= VERSION:
        cause = "is from a newer release; upgrade async-topk" if version > VERSION else f"should be {VERSION}"
        raise top.error("version", f"{version} {cause}")
    top.allow(_TOP_KEYS, {"model": 'write score = "FILE"'})
    id_type = cast(Literal["text", "integer"], top.choice("id_type", ("text", "integer"), "text"))
    check = top.child("check")
    check.allow(("id", "context", "text"))
    if score_file is None and "score" in top.values:
        score_file = str(replace(top, values={"score": top.values["score"]}).expanded().path("score"))
    settings = Settings(top, offline=offline)
    builder = _AttributeBuilder(
        top, settings, offline=offline, integer_ids=id_type == "integer", weighted=score_file is None
    )
    attributes = tuple(builder.build(name, table) for name, table in top.children("attributes").items())
    if not attributes:
        raise top.error(None, "it has no attribute; add a table [attributes.NAME] with a weight and a cost")
    builder.check_unused()
    with top.blamed("score"):
        score = None if score_file is None else load_model(score_file)
    with top.blamed("attributes"):
        Layout(attributes, score)
    return Config(
        attributes,
        settings.cache(),
        id_type,
        check.values.get("id"),
        check.child("context").expanded(str if offline else None).values,
        score,
        settings.self_tuning(),
        check.get("text", str, "") or None,
        score_file,
        builder.texts,
    )


@dataclass
class _Endpoint:
    source: Any
    stand_in: OfflineSource
    shared: dict[str, Any]
    texts: Collection[Id] | None
    only_reader: str | None = None


class _AttributeBuilder:
    def __init__(
        self, top: Section, settings: Settings, *, offline: bool, integer_ids: bool, weighted: bool
    ) -> None:
        self.texts: dict[str, Collection[Id]] = {}
        self._weighted = weighted
        self._settings = settings
        self._offline = offline
        self._integer_ids = integer_ids
        self._tables = top.children("sources")
        self._named: dict[str, _Endpoint] = {}

    def build(self, name: str, table: Section) -> Attribute:
        table.allow(_ATTRIBUTE_KEYS, _MISPLACED)
        if self._weighted and "weight" not in table.values:
            raise table.error("weight", "this key is needed, unless score names a model file")
        if not table.values.keys() & {"token_cost", "output_token_cost"}:
            table.require("cost")
        options = {key: value for key, value in table.values.items() if key not in ("field", "source")}
        options = {"cost": 0.0, **options, "retry": self._settings.default_retry}
        endpoint = self._endpoint_of(table)
        if endpoint is not None:
            options |= endpoint.shared | {"source": self._source_of(name, table, endpoint)}
            self.texts |= {} if endpoint.texts is None or self._offline else {name: endpoint.texts}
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
        source, texts = build_source(table, offline=self._offline, integer_ids=self._integer_ids)
        return _Endpoint(source, OfflineSource(source), self._settings.stated_in(table), texts)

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
