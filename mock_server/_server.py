"""The mock server's settings, routes and lifetime."""

from __future__ import annotations

import asyncio
import contextlib
import dataclasses
import math
from collections.abc import Awaitable, Callable, Iterable, Mapping, Sequence
from random import Random
from typing import Any, Self, TypeVar
from urllib.parse import quote, unquote

from aiohttp import web

from async_topk._attribute import Attribute, checked_attributes
from async_topk._checks import whole_number
from async_topk._errors import ArgumentError, TopKError
from async_topk._types import Floats, Id
from async_topk.mock_server._bill import ServerBill
from async_topk.mock_server._caps import Caps, Gate
from async_topk.mock_server._endpoint import Endpoint, Refusal, Service
from async_topk.mock_server._faults import Faults, FaultSchedule
from async_topk.mock_server._latency import Latency
from async_topk.mock_server._shapes import OTHER_SHAPES, OWN_SHAPE, text_for
from async_topk.mock_server._tables import Tables, generated_matrix

T = TypeVar("T")


class MockServer:
    """Sells a table over HTTP: each attribute at `POST /NAME`, at its own prices.

        async with MockServer(attributes) as server, Client(server.attributes) as client:
            result = await client.top_k(server.ids(), k=10)
            assert result.cost == server.bill.cost

    A request is `{"ids": [...], "context": {...}}`, and its reply is `{"values": [...]}`, with `null` for an
    unknown id. A request's `"texts"` are charged at one token for every four bytes. An attribute also
    answers as a Cohere-like reranker at `/NAME/rerank`, and as a yes-or-no judge at
    `/NAME/chat/completions`, for the passages that `texts` gives. `GET /bill` shows the bill, and
    `DELETE /bill` resets it. A request is charged as it is admitted, even if its caller then leaves.

    An id with no exact match is matched as text, so `"7"` finds `7` but `"007"` does not. An unknown query
    gets 404, and a malformed body 400. A group replies with `{"values": {"NAME": [...]}}`, and charges for
    all its values and for the largest `request_cost` among them.

    Args:
        attributes: `Attribute`s, or names, which get a weight and a cost of 1.
        values: One matrix or data frame, or a mapping or list of them that `context["query"]` chooses from.
            NaN is served as null. Left out, it is drawn uniformly within each attribute's bounds.
        ids: One for each row, for all queries or for each. The default is a frame's index, or 0, 1, 2...
        rows: How many rows to draw, if there are no `values`.
        groups: Further endpoints, by name, that each fill several attributes with one request.
        latency: A `Latency` or seconds, for each endpoint alike, or a mapping from the names of endpoints.
        faults: `Faults`, in the same two forms.
        caps: `Caps`, in the same two forms.
        shared_caps: Caps on all endpoints together.
        idempotent: Whether to charge only once for requests that have the same `Idempotency-Key`. Each
            endpoint remembers 100,000 keys, and answers 422 to a known one with another body.
        log_size: How many of the latest requests `bill.log` keeps.
        seed: Fixes the drawn values, and each endpoint's latencies and faults in the order of arrival.
        host: The address to listen on. The server has no authentication.
        port: The port, or 0 for a free one.
    """

    def __init__(
        self,
        attributes: Iterable[Attribute | str],
        values: Any = None,
        *,
        ids: Any = None,
        rows: int = 1000,
        groups: Mapping[str, Sequence[str]] | None = None,
        latency: Latency | float | Mapping[str, Latency | float] | None = None,
        faults: Faults | Mapping[str, Faults] | None = None,
        caps: Caps | Mapping[str, Caps] | None = None,
        shared_caps: Caps | None = None,
        idempotent: bool = False,
        log_size: int = 0,
        seed: int = 0,
        host: str = "127.0.0.1",
        port: int = 0,
    ) -> None:
        self._attributes = _as_attributes(attributes)
        names = [attribute.name for attribute in self._attributes]
        self._groups = _checked_groups(groups or {}, names)
        self._names = [*names, *self._groups]
        self._seed = whole_number("seed", seed, minimum=0)
        self._log_size = whole_number("log_size", log_size, minimum=0)
        if not isinstance(host, str) or not host:
            raise ArgumentError(f"host must be a name or an address, not {host!r}")
        if whole_number("port", port, minimum=0) > 65535:
            raise ArgumentError(f"port must be at most 65535, not {port}")
        self._host, self._port = host, port
        self._listener: Listener | None = None

        if values is None:
            values = generated_matrix(self._attributes, whole_number("rows", rows), self._seed)
        bill = ServerBill(self._names, self._log_size)
        self._service = Service(Tables(values, ids, names), bill, idempotent)
        self._faults = self._by_endpoint("faults", faults, Faults)
        latencies = self._by_endpoint("latency", _as_latency(latency), Latency)
        own_caps = self._by_endpoint("caps", caps, Caps)
        if not isinstance(shared_caps, Caps | None):
            raise ArgumentError(f"shared_caps must be a Caps, not {type(shared_caps).__name__}")
        shared_gates = [Gate(shared_caps)] if shared_caps else []
        self._endpoints: dict[str, Endpoint] = {}
        for name in self._names:
            columns = {member: names.index(member) for member in self._groups.get(name, [name])}
            members = [self._attributes[column] for column in columns.values()]
            self._endpoints[name] = Endpoint(
                name=name,
                columns=columns,
                is_group=name in self._groups,
                price_per_id=math.fsum(member.cost for member in members),
                price_per_request=max(member.request_cost for member in members),
                price_per_token=math.fsum(member._token_costs[0] for member in members),
                price_per_output_token=math.fsum(member._token_costs[1] for member in members),
                service=self._service,
                gates=[Gate(own_caps[name]), *shared_gates] if name in own_caps else shared_gates,
                latency=latencies.get(name, Latency()),
                random=Random(f"latency {self._seed} {name}"),
                schedule=self._schedule(name, 0.0),
            )

    async def __aenter__(self) -> Self:
        if self._listener is not None:
            raise TopKError("this mock server is already running")
        self._listener = await Listener.open(self._route, self._host, self._port)
        self._service.started = asyncio.get_running_loop().time()
        self.set_faults(self._faults)
        return self

    async def __aexit__(self, *_: object) -> None:
        listener, self._listener = self._listener, None
        if listener is not None:
            await listener.aclose()

    def url(self, endpoint: str = "") -> str:
        """The address of an endpoint or, with no name, of the server."""
        host = f"[{self._host}]" if ":" in self._host else self._host
        base = f"http://{host}:{self._running().port}"
        return f"{base}/{quote(endpoint, safe='')}" if endpoint else base

    @property
    def attributes(self) -> list[Attribute]:
        """The given attributes, each with an `HttpSource` that points here."""
        from async_topk.sources import HttpSource

        def source(name: str, fields: list[str] | None = None) -> HttpSource:
            body = None
            if self._endpoints[name].price_per_token:
                body = {"ids": "{ids}", "context": "{context}", "texts": "{texts}"}
            return HttpSource(self.url(name), fields=fields, body=body)

        groups = [(source(group, members), members) for group, members in self._groups.items()]
        fields = {member: shared[member] for shared, members in groups for member in members}
        return [
            dataclasses.replace(each, source=fields.get(each.name) or source(each.name))
            for each in self._attributes
        ]

    @property
    def queries(self) -> list[Any]:
        """The values that `context["query"]` may take. Empty when one table serves every context."""
        return list(self._service.tables.queries)

    def ids(self, query: object = None) -> list[Id]:
        """The ids of a query's rows."""
        return list(self._service.tables.find(query).ids)

    def texts(self, query: object = None) -> list[str]:
        """A passage for each of `ids(query)`, which the reranker and the judge know its values by."""
        return [text_for(query, id_, row) for row, id_ in enumerate(self.ids(query))]

    def values(self, query: object = None) -> Floats:
        """A copy of what is served, with a row for each of `ids(query)`."""
        return self._service.tables.find(query).values.copy()

    @property
    def bill(self) -> ServerBill:
        """The running bill, which can still be read after the server has stopped.

        It has `requests`, `charged_requests`, `cells`, `repeated_cells`, `tokens`, `output_tokens`, `cost`,
        `replays`, `peak_concurrency`, `refusals` by status and `faults` by name. Each of its `endpoints` has
        the same, and `log` has the latest requests.
        """
        return self._service.bill

    def reset_bill(self) -> ServerBill:
        """Starts a new bill and returns the old one."""
        old, self._service.bill = self._service.bill, ServerBill(self._names, self._log_size)
        return old

    @property
    def open_connections(self) -> int:
        return self._listener.connections if self._listener else 0

    def set_faults(self, faults: Faults | Mapping[str, Faults] | None) -> None:
        """Replaces the faults of every endpoint. Their outages count from now."""
        self._faults = self._by_endpoint("faults", faults, Faults)
        if self._listener is not None:
            now = asyncio.get_running_loop().time()
            for name, endpoint in self._endpoints.items():
                endpoint.schedule = self._schedule(name, now)

    def _schedule(self, name: str, now: float) -> FaultSchedule:
        return FaultSchedule(self._faults.get(name, Faults()), Random(f"faults {self._seed} {name}"), now)

    def _running(self) -> Listener:
        if self._listener is None:
            raise TopKError("the mock server has no address until `async with` starts it")
        return self._listener

    def _by_endpoint(self, about: str, setting: object, kind: type[T]) -> dict[str, T]:
        if setting is None:
            return {}
        settings = dict(setting) if isinstance(setting, Mapping) else dict.fromkeys(self._names, setting)
        checked = {}
        for name, value in settings.items():
            if name not in self._names:
                raise ArgumentError(f"{about} names {name!r}, but the endpoints are {self._names}")
            if not isinstance(value, kind):
                raise ArgumentError(f"{about} must be a {kind.__name__}, not {type(value).__name__}")
            checked[name] = value
        return checked

    async def _route(self, request: web.BaseRequest) -> web.Response:
        name = unquote(request.rel_url.raw_path[1:])
        if request.method == "POST" and name in self._endpoints:
            return await self._endpoints[name].serve(request, OWN_SHAPE)
        for ending, shape in OTHER_SHAPES.items():
            endpoint = self._endpoints.get(name.removesuffix(ending))
            if request.method == "POST" and endpoint is not None and not endpoint.is_group:
                return await endpoint.serve(request, shape)
        if name == "bill" and request.method in ("GET", "DELETE"):
            bill = self.bill if request.method == "GET" else self.reset_bill()
            return web.json_response(bill.to_dict())
        if name in self._endpoints:
            return Refusal(405, "this endpoint takes POST", {"Allow": "POST"}).response()
        return Refusal(404, f"there is no such endpoint; POST to one of {self._names}").response()


def _as_attributes(given: Iterable[Attribute | str]) -> tuple[Attribute, ...]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ArgumentError("attributes must be a list of Attribute objects or of names")
    return checked_attributes([Attribute(each, 1.0) if isinstance(each, str) else each for each in given])


def _as_latency(given: object) -> object:
    if isinstance(given, Mapping):
        return {name: _as_latency(value) for name, value in given.items()}
    return Latency(given) if isinstance(given, int | float) else given


def _checked_groups(groups: Mapping[str, Sequence[str]], names: Sequence[str]) -> dict[str, list[str]]:
    if not isinstance(groups, Mapping):
        raise ArgumentError("groups must map the name of an endpoint to a list of attribute names")
    free = set(names)
    for group, members in groups.items():
        if not isinstance(group, str) or not group or group in names:
            raise ArgumentError(f"a group needs a name that no attribute has, not {group!r}")
        if not isinstance(members, list | tuple) or not members:
            raise ArgumentError(f"group {group!r} must be a list of attribute names, not {members!r}")
        for member in members:
            if member not in free:
                cause = "is already in a group" if member in names else "is not an attribute"
                raise ArgumentError(f"{member!r} in group {group!r} {cause}")
            free.remove(member)
    return {group: list(members) for group, members in groups.items()}


# A connection that overflows the backlog waits for a real second, which in virtual time is a timeout.
_BACKLOG = 4096
# asyncio hands an accepted socket to its protocol over this many turns of the loop.
_TURNS_TO_ACCEPT = 4


class Listener:
    """The listening socket and its connections, which close without leaving anything behind."""

    def __init__(self, http: web.Server, server: asyncio.Server) -> None:
        self._http = http
        self._server = server
        self.port: int = server.sockets[0].getsockname()[1]

    @classmethod
    async def open(
        cls, handler: Callable[[web.BaseRequest], Awaitable[web.StreamResponse]], host: str, port: int
    ) -> Listener:
        http = web.Server(handler, handler_cancellation=True, access_log=None)
        try:
            server = await asyncio.get_running_loop().create_server(http, host, port, backlog=_BACKLOG)
        except OSError as error:
            raise ArgumentError(f"cannot listen on {host} port {port}: {error.strerror or error}") from error
        return cls(http, server)

    @property
    def connections(self) -> int:
        return len(self._http.connections)

    async def aclose(self) -> None:
        # Closing the server first would leak any socket that is part way through being accepted.
        with contextlib.suppress(NotImplementedError):
            for socket in self._server.sockets:
                asyncio.get_running_loop().remove_reader(socket.fileno())
        try:
            for _ in range(_TURNS_TO_ACCEPT):
                await asyncio.sleep(0)
        finally:
            self._server.close()
            for connection in self._http.connections:
                if connection.transport is not None:
                    connection.transport.abort()
        await asyncio.sleep(0)
        await self._http.shutdown(timeout=0.001)
