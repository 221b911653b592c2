"""A source for any JSON API."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Unpack

from async_topk._errors import ArgumentError, BadIdError, ReplyError, SourceError
from async_topk._source import Attempt, strings_in
from async_topk._types import Context, Id
from async_topk.sources._address import UrlTemplate
from async_topk.sources._base import distinct_names, flag
from async_topk.sources._error_bodies import error_within, explanation
from async_topk.sources._failures import Refusal
from async_topk.sources._json import (
    ABSENT,
    Unreadable,
    by_id,
    by_index,
    by_position,
    encode,
    kind_of,
    numbers,
)
from async_topk.sources._paths import Absent, Path
from async_topk.sources._remote import NO_BODY, HttpOptions, RemoteSource
from async_topk.sources._templates import OF_CANDIDATES, OF_ONE, Inputs, Tree

_DEFAULT_BODY = {"ids": "{ids}", "context": "{context}"}
_ABSENT_ADVICE = "if that means it has no value, set allow_absent"


class HttpSource(RemoteSource):
    """Any JSON API. By default: POST `{"ids": [...], "context": {...}}`, reply `{"values": [...]}`.

        HttpSource("https://shop.example/items/{id}", value="price.amount", missing_status=404)

    A template may hold `{id}`, `{text}`, `{context}` and `{context.KEY}`. The first two make one request for
    each candidate, except in a one-item list, which is repeated for each: `params={"id": ["{id}"]}` gives
    `?id=a&id=b`. `{ids}` and `{texts}` are the whole batch, as a JSON list or joined with commas. `{{name}}`
    is the text `{name}`. A placeholder that is a whole value in `body` keeps its type. What fills a template
    is escaped for its place and never parsed again. An id that cannot be sent safely fails unsent: an empty
    one, `.` or `..` in a path, one with a comma in a joined list, or one that a header would change.

    In a reply, `null` and NaN mean no value, and booleans count as 0 and 1. An infinity, an item with an
    `error`, or text that is not a model's category fails its id.
    A list of the wrong length, an id that was not asked for, conflicting items
    and a repeated or out-of-range index fail the batch. Paths are JMESPath, which drops nulls from a
    projection, so write `items="hits", value="p"` and not `items="hits[*].p"`. Paths may also call `zip`, as
    in `items="zip(ids, p)", item_id="[0]", value="[1]"`.

    Args:
        url: A template, apart from its host.
        method: GET, POST or PUT. The default is GET if the ids travel in the URL or headers and there is no
            body, and otherwise POST.
        params: Templates for the query string.
        body: JSON data with templates in it.
        items: The path to a list with one item for each id, or to an object keyed by id. The default is
            `values`, or the whole reply where a request has one candidate.
        item_id: The path within an item to its id. Set it or `item_index` whenever the service may reorder,
            since a list that is read by position cannot be checked.
        item_index: The path within an item to its position in the request.
        value: The path within an item to its number. The default is the item itself.
        fields: In place of `value`, several numbers: keys of an item, or `{name: path}`. `source[name]` is
            then an attribute's source.
        allow_absent: Whether an id or key that the reply leaves out has no value. By default that is an
            error, since a misspelt path would otherwise make every value missing.
        missing_status: One or more statuses that mean "no value". A batch that gets one is narrowed to its
            unknown ids, so set `max_batch=1` if those are common.
        options: Those of `HttpOptions`.
    """

    _items_are_assumed = False

    def __init__(
        self,
        url: str,
        *,
        method: str | None = None,
        params: Mapping[str, Any] | None = None,
        body: Any = None,
        items: str | None = None,
        item_id: str | None = None,
        item_index: str | None = None,
        value: str | None = None,
        fields: Sequence[str] | Mapping[str, str] | None = None,
        allow_absent: bool = False,
        missing_status: int | Collection[int] = (),
        **options: Unpack[HttpOptions],
    ) -> None:
        super().__init__(UrlTemplate(url, params), options)
        names = self._plan_request(method, body)
        self._allow_absent = flag("allow_absent", allow_absent)
        self._missing_statuses = _statuses(missing_status)

        if item_id is not None and item_index is not None:
            raise ArgumentError("give item_id or item_index, not both")
        self._items_are_assumed = items is None
        if items is None and not names & OF_ONE.keys():
            items = "values"
        self._items = _optional_path(items, "items")
        self._item_id = _optional_path(item_id, "item_id")
        self._item_index = _optional_path(item_index, "item_index")

        if value is not None and fields is not None:
            raise ArgumentError("give value or fields, not both")
        self._value = _optional_path(value, "value")
        self._field_paths = _field_paths(fields)
        self._fields = tuple(self._field_paths) or None
        self._fields_are_keys = isinstance(fields, list | tuple)

        picked = [[name, path.expression] for name, path in self._field_paths.items()]
        reading = [items, item_id, item_index, value, picked, allow_absent, sorted(self._missing_statuses)]
        self._settle(names, body, reading)
        if isinstance(body, Mapping):
            cap = body.get("max_completion_tokens") or body.get("max_tokens")
            if type(cap) is int:
                self.max_output_tokens = cap

    def prompt_for(self, id_: Id, text: str | None, context: Context) -> str:
        inputs = Inputs.of_one(id_, text, context)
        sent = []
        if self._template is not None:
            sent.append(self._template.fill(inputs))
        if self._url.names:
            sent.append(list(self._url.fill(inputs).query.values()))
        # A service that is sent only the id may look the text up by itself.
        if not self.uses_texts:
            sent.append(text)
        return " ".join(strings_in(sent))

    def _plan_request(self, method: str | None, body: Any) -> set[str]:
        """Chooses the method and the body, and returns the placeholders of the whole request."""
        names = self._url.names | self._headers.names
        if method is None:
            method = "GET" if body is None and names & OF_CANDIDATES else "POST"
        self._method = str(method).upper()
        if self._method not in ("GET", "POST", "PUT"):
            raise ArgumentError(f"method must be GET, POST or PUT, not {method!r}")
        if body is None and self._method != "GET" and not names & OF_CANDIDATES:
            body = _DEFAULT_BODY
        self._template = None if body is None else Tree(body, "body")
        if self._template is not None:
            names |= self._template.names
        if not names & OF_CANDIDATES:
            raise ArgumentError(
                "the request names no id: put {id}, {ids} or {text} in its url, params or body"
            )
        return names

    async def _body(self, attempt: Attempt, inputs: Inputs) -> Any:
        return NO_BODY if self._template is None else self._template.fill(inputs)

    def _is_no_value(self, status: int, ids: list[Id]) -> bool:
        return status in self._missing_statuses and (len(ids) == 1 or status < 300)

    def _known_failure(self, refusal: Refusal, ids: list[Id], sent: Any) -> SourceError | None:
        if refusal.status in self._missing_statuses:
            # It may be one id of the batch that has no value, or all of them.
            return BadIdError(refusal.message, may_be_charged=False)
        return None

    def _values(self, reply: Any, ids: list[Id], sent: Any) -> Any:
        try:
            found: Any = [reply] if self._items is None else self._items.find(reply)
        except Absent as absent:
            if not self._items_are_assumed:
                raise
            if self.max_batch != 1 or self._allow_absent or not (self._value or self._fields):
                raise ReplyError(f"{absent}; set items, or max_batch=1 if a reply is about one id") from None
            found = [reply]
        if self._fields is None:
            return numbers(self._column(self._aligned(found, ids), self._value), ids)
        if self._holds_columns(found):
            columns = {name: by_position(found[name], len(ids), repr(name)) for name in self._fields}
        else:
            items = self._aligned(found, ids)
            columns = {name: self._column(items, path) for name, path in self._field_paths.items()}
        return {name: numbers(column, ids, repr(name), name) for name, column in columns.items()}

    def _holds_columns(self, found: Any) -> bool:
        if not (self._fields_are_keys and isinstance(found, dict)) or self._item_id or self._item_index:
            return False
        return all(isinstance(found.get(name), list) for name in self._field_paths)

    def _aligned(self, found: Any, ids: list[Id]) -> list[Any]:
        what = "the reply" if self._items is None else self._items.expression
        if not isinstance(found, list | dict):
            raise ReplyError(f"{what} should be a list or an object keyed by id, but is {kind_of(found)}")
        listed = found.values() if isinstance(found, dict) else found
        if self._item_id is not None:
            items = by_id(((self._item_id.find(item), item) for item in listed if item is not None), ids)
        elif self._item_index is not None:
            indexed = ((self._item_index.find(item), item) for item in listed if item is not None)
            items = by_index(indexed, len(ids))
        elif isinstance(found, dict):
            if not (self._value or self._fields) and list in map(type, listed):
                raise ReplyError(
                    f"{what} holds lists named {list(found)[:12]}; name those you need in fields"
                )
            items = by_id(found.items(), ids)
        elif not found and len(ids) == 1 and self._allow_absent:
            return [None]
        else:
            return by_position(found, len(ids), what)
        if ABSENT in items and not self._allow_absent:
            raise ReplyError(f"the reply leaves out id {ids[items.index(ABSENT)]!r}; {_ABSENT_ADVICE}")
        return [None if item is ABSENT else item for item in items]

    def _column(self, items: list[Any], path: Path | None) -> list[Any]:
        return items if path is None else [self._pick(item, path) for item in items]

    def _pick(self, item: Any, path: Path) -> Any:
        try:
            value = None if item is None else path.find(item)
        except Unreadable as unreadable:
            return unreadable
        except Absent as absent:
            if not self._allow_absent and error_within(item) is None:
                raise ReplyError(f"{absent}; {_ABSENT_ADVICE}") from None
            value = None
        if (
            value is None
            and (status := error_within(item)) is not None
            and status not in self._missing_statuses
        ):
            return Unreadable(explanation(encode(item)))
        return value


def _optional_path(expression: str | None, where: str) -> Path | None:
    return None if expression is None else Path(expression, where)


def _field_paths(fields: object) -> dict[str, Path]:
    if fields is None:
        return {}
    if isinstance(fields, Mapping):
        return {name: Path(fields[name], f"fields.{name}") for name in distinct_names("fields", list(fields))}
    return {name: Path.to_key(name) for name in distinct_names("fields", fields)}


def _statuses(given: object) -> frozenset[int]:
    listed: Any = given if isinstance(given, list | tuple | set | frozenset) else [given]
    for status in listed:
        if not isinstance(status, int) or not 200 < status < 500 or status in (401, 407, 408, 429):
            raise ArgumentError(f"missing_status must be a status like 404 or 204, not {status!r}")
    return frozenset(listed)
