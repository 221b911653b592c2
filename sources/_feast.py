"""A source for the Feast feature server."""

import re
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, Unpack

from async_topk._attribute import Field
from async_topk._checks import real_number
from async_topk._errors import ArgumentError, BadIdError, BatchTooLargeError, ReplyError, SourceError
from async_topk._source import Attempt
from async_topk._types import Context, Id
from async_topk.sources._address import UrlTemplate, named_settings
from async_topk.sources._base import distinct_names, nonempty_text
from async_topk.sources._json import by_position, numbers
from async_topk.sources._remote import HttpOptions, RemoteSource
from async_topk.sources._templates import Tree

# Feast answers 500 to many requests that are simply wrong. Only its words tell them from an outage.
_TOO_MANY_IDS = re.compile(r"too many SQL variables")
_BAD_ID = re.compile(r"invalid literal for int|Value out of range|surrogates not allowed")
_BAD_REQUEST = re.compile(
    r"not found in projection|Missing join key|Duplicate features|Invalid feature reference"
    r"|No features specified|must have the same columns|cannot serve features"
    r"|online versioning is disabled"
)
_NO_VALUE = ("NOT_FOUND", "NULL_VALUE", "OUTSIDE_MAX_AGE")


class FeastSource(RemoteSource):
    """Features from a Feast feature server.

        stats = FeastSource("http://feast:6566", ["stats:ctr", "stats:price"], entity="item_id")
        Attribute("ctr", weight=2, source=stats["ctr"])

    features: one "view:feature", or a list, which one request fills.
    entity: the join key that the ids are values of.
    entities: further join keys or request data, the same for each id: `{"user_id": "{context.user}"}`.
    feature_service: ask for this service by name. `features` then says which of its columns to read.
    max_age: seconds after which a stored value counts as missing. Feast does not apply a view's TTL.
    """

    def __init__(
        self,
        url: str,
        features: str | Sequence[str],
        *,
        entity: str,
        entities: Mapping[str, Any] | None = None,
        feature_service: str | None = None,
        max_age: float | None = None,
        **options: Unpack[HttpOptions],
    ) -> None:
        super().__init__(UrlTemplate(url, route="/get-online-features"), options)
        self._features = distinct_names("features", [features] if isinstance(features, str) else features)
        for feature in self._features:
            if not re.fullmatch(r"[^:\s]+:[^:]+", feature):
                raise ArgumentError(f'a feature is written "view:feature", not {feature!r}')
        self._fields = None if isinstance(features, str) else self._features
        self._entity = nonempty_text("entity", entity)
        self._entities = Tree(named_settings(entities, "entities"), "entities")
        if self._entities.names & {"id", "ids"} or entity in (entities or ()):
            raise ArgumentError(f"entities are the same for each id; the ids themselves go in {entity!r}")
        self._wanted: dict[str, object] = {"features": self._features}
        if feature_service is not None:
            self._wanted = {"feature_service": nonempty_text("feature_service", feature_service)}
        self._max_age = None if max_age is None else real_number("max_age", max_age, above=0)
        self._settle(set(), self._features, entity, entities, feature_service, self._max_age)

    def __getitem__(self, name: str) -> Field:
        """A feature by its full name, or by its short one where only one view has it."""
        matches = [feature for feature in self._features if name in (feature, feature.partition(":")[2])]
        if len(matches) > 1:
            raise ArgumentError(f"{name!r} could be any of {', '.join(matches)}; give the full name")
        return super().__getitem__(matches[0] if matches else name)

    async def _body(self, attempt: Attempt, ids: list[Id], context: Context) -> Any:
        columns = {name: [value] * len(ids) for name, value in self._entities.fill(ids, context).items()}
        return {**self._wanted, "entities": {self._entity: ids, **columns}, "full_feature_names": True}

    def _known_failure(self, status: int, said: str, message: str) -> SourceError | None:
        if status == 500 and _TOO_MANY_IDS.search(said):
            return BatchTooLargeError(message, may_be_charged=True)
        if status == 500 and _BAD_ID.search(said):
            return BadIdError(message)
        if status == 500 and _BAD_REQUEST.search(said):
            return SourceError(message)
        return None

    def _values(self, reply: Any, ids: list[Id]) -> Any:
        columns = _columns_by_name(reply)
        _check_keys(_entry(columns, self._entity, "values", len(ids)), ids)
        values = {feature: self._feature(columns, feature, ids) for feature in self._features}
        return values[self._features[0]] if self._fields is None else values

    def _feature(self, columns: dict[str, Any], feature: str, ids: list[Id]) -> list[Any]:
        name = feature.replace("@latest:", ":").replace(":", "__")
        values = _entry(columns, name, "values", len(ids))
        for row, status in enumerate(_entry(columns, name, "statuses", len(ids))):
            if status in _NO_VALUE:
                values[row] = None
            elif status != "PRESENT":
                raise ReplyError(f"{feature} has status {status!r} for id {ids[row]!r}")
        if self._max_age is not None:
            oldest = time.time() - self._max_age
            for row, stamp in enumerate(_entry(columns, name, "event_timestamps", len(ids))):
                # Features computed on demand carry time zero.
                if values[row] is not None and 0 != _seconds(stamp) < oldest:
                    values[row] = None
        return numbers(values, ids, feature)


def _columns_by_name(reply: Any) -> dict[str, Any]:
    """Feast's column order is arbitrary and changes when it restarts."""
    with suppress(KeyError, TypeError, ValueError):
        names = reply["metadata"]["feature_names"]
        columns = dict(zip(names, reply["results"], strict=True))
        if len(columns) == len(names) and all(isinstance(column, dict) for column in columns.values()):
            return columns
    raise ReplyError("the reply is not Feast's: it needs one of results for each of metadata.feature_names")


def _entry(columns: dict[str, Any], name: str, key: str, count: int) -> list[Any]:
    if name not in columns:
        raise ReplyError(f"the reply has no column {name!r}, only {', '.join(map(str, columns))}")
    return by_position(columns[name].get(key), count, f"{name}.{key}")


def _check_keys(echoed: list[Any], ids: list[Id]) -> None:
    """Feast converts keys to the entity's type, and can thereby look up another row."""
    for key, id_ in zip(echoed, ids, strict=True):
        if key != id_ and str(key) != str(id_) and not (type(key) is int and _as_integer(id_) == key):
            raise ReplyError(f"Feast answered for key {key!r} where id {id_!r} was asked for")


def _as_integer(id_: Id) -> int | None:
    return int(id_) if re.fullmatch(r"-?[0-9]{1,40}", str(id_)) else None


def _seconds(stamp: Any) -> float:
    with suppress(TypeError, ValueError):
        moment = datetime.fromisoformat(stamp)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    raise ReplyError(f"max_age needs event timestamps, but the reply has {stamp!r}")
