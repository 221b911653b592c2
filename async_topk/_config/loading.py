"""Turns a config file into attributes and a cache."""

import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, cast

from async_topk._attribute import Attribute
from async_topk._blocking import BlockingClient
from async_topk._caches.base import Cache
from async_topk._client import Client
from async_topk._config.attributes import AttributeBuilder
from async_topk._config.document import MAX_BYTES, read_document
from async_topk._config.settings import Settings
from async_topk._errors import ArgumentError
from async_topk._events import Event
from async_topk._files.text import FilePath, TextFile
from async_topk._search.layout import Layout
from async_topk._search.models import load_model
from async_topk._tuning import SelfTuning
from async_topk._types import Id

# Each version only adds keys, so one reader serves all. Stating it tells an older release to upgrade.
VERSION = 3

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
    "min_score",
    "background_allowance",
)


@dataclass(frozen=True, eq=False)
class Config:
    """What a config file describes.

    Attributes:
        attributes: The attributes, in the order of the file.
        cache: The cache, if the file has one.
        id_type: How the command line sends the ids that it reads as text.
        score: The model that the file names, or None for the weighted sum.
        strategy: The `SelfTuning` that the file describes, to give to each query, or None.
        min_score: The minimum score of a winner, to give to each query, or None.
        background_allowance: As in `Client`.
    """

    attributes: tuple[Attribute, ...]
    cache: Cache | None
    id_type: Literal["text", "integer"]
    _check_id: object = field(default=None, repr=False)
    _check_context: Mapping[str, Any] = field(default_factory=dict, repr=False)
    score: object = field(default=None, repr=False)
    strategy: SelfTuning | None = None
    _check_text: str | None = field(default=None, repr=False)
    _score_file: str | None = field(default=None, repr=False)
    # For each attribute whose source has its own texts, the ids that it has one for.
    _with_texts: Mapping[str, Collection[Id]] | None = field(default=None, repr=False)
    min_score: float | None = None
    background_allowance: float | None = None
    # These arguments made `strategy`. A command lays its flags over them.
    _tuning: Mapping[str, Any] | None = field(default=None, repr=False)

    def client(
        self,
        *,
        record: FilePath | None = None,
        audit: float = 0.0,
        on_event: Callable[[Event], object] | None = None,
    ) -> Client:
        """Makes a `Client` with these attributes, and this score, cache and allowance."""
        return Client(self.attributes, record=record, audit=audit, on_event=on_event, **self._client_settings)

    def blocking_client(
        self,
        *,
        record: FilePath | None = None,
        audit: float = 0.0,
        on_event: Callable[[Event], object] | None = None,
    ) -> BlockingClient:
        """Makes a `BlockingClient` with these attributes, and this score, cache and allowance."""
        return BlockingClient(
            self.attributes, record=record, audit=audit, on_event=on_event, **self._client_settings
        )

    @property
    def _client_settings(self) -> dict[str, Any]:
        return {"score": self.score, "cache": self.cache, "background_allowance": self.background_allowance}


def load_config(path: FilePath, *, offline: bool = False) -> Config:
    """Reads a TOML config. It calls no service, but it loads any local model that the file names.

    Each table takes the arguments of the class that it describes, less those that are Python objects:
    `Attribute`, a source, `Limits`, `RetryPolicy`, a cache or `SelfTuning`. These keys are the file's own:

    - `version` is 1, 2 or 3, and the default is the newest. Version 2 adds `score`, `[self_tuning]`,
      `check.text`, token prices and limits, judges and `statuses`. Version 3 adds `min_score`,
      `background_allowance`, local models, `titles` and `cached_token_cost`. A newer version
      is refused.
    - `id_type` is `"text"` (the default) or `"integer"`, and says how the command line sends ids that it
      reads as text. A Feast entity of integer type needs `"integer"`.
    - `[check]` has the `id`, `text` and `context` that `async-topk check` uses.
    - An attribute's `field` picks one of its source's `fields`, `features` or `outputs`. The default is
      the attribute's name. The costs of attributes that share a request add up.
    - `limits` and `retry` go on an attribute or its source, and on the source if it is named and has
      several values. A `retry` table changes only the keys that it has in `[retry]`. `false` turns
      `timeout` or `hedge_after` off, and `retry_on` lists any of `"TransientError"`, `"ThrottledError"`,
      `"ReplyError"` and `"SourceError"`.
    - A source of `type = "local"` has the `model` that `Reranker` would be given.
    - A reranker's `texts_file` is a corpus in any format that `async-topk rerank` reads.
      With `titles = false`, a title is not put before its text.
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
    if version > VERSION:
        raise top.error("version", f"{version} is from a newer release; upgrade async-topk")
    if version < 1:
        raise top.error("version", f"{version} should be {VERSION}")
    top.allow(_TOP_KEYS, {"model": 'write score = "FILE"'})
    id_type = cast(Literal["text", "integer"], top.choice("id_type", ("text", "integer"), "text"))
    check = top.child("check")
    check.allow(("id", "context", "text"))
    if score_file is None and "score" in top.values:
        score_file = str(replace(top, values={"score": top.values["score"]}).expanded().path("score"))
    settings = Settings(top, offline=offline)
    builder = AttributeBuilder(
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
        attributes=attributes,
        cache=settings.cache(),
        id_type=id_type,
        score=score,
        strategy=settings.self_tuning(),
        min_score=top.number("min_score"),
        background_allowance=top.number("background_allowance", minimum=0, maximum=1),
        _check_id=check.values.get("id"),
        _check_context=check.child("context").expanded(str if offline else None).values,
        _check_text=check.get("text", str, "") or None,
        _score_file=score_file,
        _with_texts=builder.texts,
        _tuning=settings.tuning_arguments(),
    )
