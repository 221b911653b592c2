"""A source for the Feast feature server."""

import math
import re
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, Unpack

from async_topk._attribute import Field
from async_topk._checks import real_number
from async_topk._errors import (
    ArgumentError,
    BadIdError,
    ReplyError,
    SourceError,
    TransientError,
)
from async_topk._source import Attempt
from async_topk._types import Id
from async_topk.sources._address import UrlTemplate, named_settings
from async_topk.sources._base import distinct_names, nonempty_text
from async_topk.sources._failures import Refusal
from async_topk.sources._json import by_position, numbers
from async_topk.sources._remote import HttpOptions, RemoteSource
from async_topk.sources._templates import OF_CANDIDATES, Inputs, Tree

# Feast answers 500 to many requests that are simply wrong. Only its words tell them from an outage.
_BAD_ID = re.compile(r"invalid literal for int|Value out of range|surrogates not allowed")
_BAD_REQUEST = re.compile(
    r"not found in projection|Missing join key|Duplicate features|Invalid feature reference"
    r"|No features specified|must have the same columns|cannot serve features"
    r"|online versioning is disabled|NoneType|null"
)
_NO_VALUE = ("NOT_FOUND", "NULL_VALUE", "OUTSIDE_MAX_AGE")


class FeastSource(RemoteSource):
    """Features from a Feast feature server.

        stats = FeastSource("http://feast:6566", ["stats:ctr", "stats:price"], entity="item_id")
        Attribute("ctr", weight=2, source=stats["ctr"])

    Unknown ids, stored nulls and values that Feast marks `OUTSIDE_MAX_AGE` have no value. If a view has
    several join keys and one is left out or misspelt, Feast reports every id as unknown.

    Args:
        url: The server's address.
        features: One `"view:feature"`, or a list, which one request fills. Index the source by a feature's
            full name, or by its short name if that is unique.
        entity: The join key that the ids are values of.
        entities: Further join keys or request data, the same for each id: `{"user_id": "{context.user}"}`.
        feature_service: Asks for this service by name. `features` then says which of its columns to read.
        max_age: The seconds after which a stored value counts as missing, since Feast serves rows that are
            older than their view's TTL. It does not apply to values with no event time, or to cached ones.
        options: Those of `HttpOptions`.
    """

    # Whether the entity's keys are numbers, once a reply has shown it.
    _numeric_keys: bool | None = None
    _full_names = True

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
        if self._entities.names & OF_CANDIDATES or entity in (entities or ()):
            raise ArgumentError(f"entities are the same for each id; the ids themselves go in {entity!r}")
        self._wanted: dict[str, object] = {"features": self._features}
        if feature_service is not None:
            self._wanted = {"feature_service": nonempty_text("feature_service", feature_service)}
        # Asked for full names, Feast leaves out the features of Python on-demand views.
        self._full_names = feature_service is not None or not self._short_names_will_do()
        self._max_age = None if max_age is None else real_number("max_age", max_age, above=0)
        self._settle({"ids"}, self._features, entity, entities, feature_service, self._max_age)

    def __getitem__(self, name: str) -> Field:
        """A feature by its full name, or by its short one where only one view has it."""
        matches = [feature for feature in self._features if name in (feature, feature.partition(":")[2])]
        if len(matches) > 1:
            raise ArgumentError(f"{name!r} could be any of {', '.join(matches)}; give the full name")
        return super().__getitem__(matches[0] if matches else name)

    async def _body(self, attempt: Attempt, inputs: Inputs) -> Any:
        ids = inputs.ids
        columns = {name: [value] * len(ids) for name, value in self._entities.fill(inputs).items()}
        keys = [ids[row] for row in self._sorted_rows(ids)]
        return {
            **self._wanted,
            "entities": {self._entity: keys, **columns},
            "full_feature_names": self._full_names,
        }

    def _short_names_will_do(self) -> bool:
        names = [self._entity, *(feature.partition(":")[2] for feature in self._features)]
        return len(set(names)) == len(names)

    def _sorted_rows(self, ids: list[Id]) -> list[int]:
        """A precomputed service lays its values out in the order of sorted keys, whatever order it echoes."""
        numeric = isinstance(ids[0], int) if self._numeric_keys is None else self._numeric_keys
        keys: list[Any] = [_as_integer(id_) or 0 for id_ in ids] if numeric else list(map(str, ids))
        return sorted(range(len(ids)), key=keys.__getitem__)

    def _known_failure(self, refusal: Refusal, ids: list[Id], sent: Any) -> SourceError | None:
        status, _, words, message = refusal
        if status == 500 and _BAD_ID.search(words):
            others = (column[0] for name, column in sent["entities"].items() if name != self._entity)
            blames_other = any(re.search(rf"[ ']{re.escape(str(other))}'?$", words) for other in others)
            return SourceError(message) if blames_other else BadIdError(message)
        return SourceError(message) if status == 500 and _BAD_REQUEST.search(words) else None

    def _values(self, reply: Any, ids: list[Id], sent: Any) -> Any:
        columns, keys = _columns_by_name(reply), sent["entities"][self._entity]
        for name, asked in sent["entities"].items():
            if name == self._entity or (name in columns and isinstance(asked[0], str | int | float)):
                _check_keys(name, _entry(columns, name, "values", len(ids)), asked)
        echoed = columns[self._entity]["values"]
        self._numeric_keys = type(echoed[0]) is int
        if "feature_service" in sent and len({*map(type, echoed)}) == 1 and echoed != sorted(echoed):
            raise TransientError("the entity's keys sort in another order than the ids, which is now known")
        rows = {key: row for row, key in enumerate(keys)}
        by_key = {
            feature: self._feature(columns, feature, keys, sent["full_feature_names"])
            for feature in self._features
        }
        values = {feature: [column[rows[id_]] for id_ in ids] for feature, column in by_key.items()}
        return values[self._features[0]] if self._fields is None else values

    def _feature(self, columns: dict[str, Any], feature: str, ids: list[Id], full_names: bool) -> list[Any]:
        name = feature.replace("@latest:", ":").replace(":", "__")
        if not full_names and (short := feature.partition(":")[2]) in columns:
            name = short
        elif full_names and name not in columns and self._short_names_will_do():
            self._full_names = False
            raise TransientError(
                f"the reply has no column {name!r}, so short names are asked for from now on"
            )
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
        return numbers(values, ids, feature, feature if self._fields else None)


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


def _check_keys(name: str, echoed: list[Any], asked: list[Any]) -> None:
    """Feast converts keys to the entity's type, and can thereby look up another row."""
    for key, own in zip(echoed, asked, strict=True):
        # Request data of 32 bits comes back rounded.
        rounded = type(key) is type(own) is float and math.isclose(key, own, rel_tol=1e-6)
        if (
            key != own
            and str(key) != str(own)
            and not (rounded or (type(key) is int and _as_integer(own) == key))
        ):
            raise ReplyError(f"Feast answered for key {key!r} of {name} where {own!r} was asked for")


def _as_integer(id_: Id) -> int | None:
    return int(id_) if re.fullmatch(r"-?[0-9]{1,40}", str(id_)) else None


def _seconds(stamp: Any) -> float:
    with suppress(TypeError, ValueError):
        moment = datetime.fromisoformat(stamp)
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    raise ReplyError(f"max_age needs event timestamps, but the reply has {stamp!r}")
