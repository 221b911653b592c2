"""The life of one request: refused, or admitted, charged, delayed and answered."""

import asyncio
import json
import math
import time
from collections import OrderedDict
from dataclasses import dataclass, field
from email.utils import formatdate
from random import Random

import numpy as np
from aiohttp import web

from async_topk._errors import ArgumentError
from async_topk._types import Ints
from async_topk.mock_server._bill import Account, LoggedRequest, ServerBill
from async_topk.mock_server._caps import Demand, Gate
from async_topk.mock_server._faults import BEFORE_CHARGE, FaultSchedule
from async_topk.mock_server._latency import Latency, draw_seconds
from async_topk.mock_server._shapes import Asked, Shape
from async_topk.mock_server._tables import QueryValues, Tables

_LARGEST_BODY = 64 * 2**20
_REMEMBERED_KEYS = 100_000
_SERVER_ERRORS = (500, 502, 504)


@dataclass
class Service:
    """What all endpoints of one server have in common."""

    tables: Tables
    bill: ServerBill
    idempotent: bool
    started: float = 0.0
    in_flight: int = 0


@dataclass(slots=True)
class _Order:
    """One request, and what has been decided about it."""

    key: str | None
    shape: Shape
    asked: Asked = field(default_factory=lambda: Asked([], None))
    price: float = 0.0
    charged: float = 0.0
    outcome: str = "served"

    @property
    def demand(self) -> Demand:
        return Demand(len(self.asked.ids), self.price, self.asked.tokens + self.asked.output_tokens)


@dataclass(kw_only=True)
class Endpoint:
    """One route of the server, which sells the values of an attribute or of a group."""

    name: str
    columns: dict[str, int]
    is_group: bool
    price_per_id: float
    price_per_request: float
    price_per_token: float
    price_per_output_token: float
    service: Service
    gates: list[Gate]
    latency: Latency
    random: Random
    schedule: FaultSchedule
    _in_flight: int = 0
    _bodies_by_key: OrderedDict[str, int] = field(default_factory=OrderedDict)

    async def serve(self, request: web.BaseRequest, shape: Shape) -> web.Response:
        body = await _read(request)
        now = asyncio.get_running_loop().time()
        bill = self.service.bill
        accounts = (bill, bill.endpoints[self.name])
        for account in accounts:
            account.requests += 1
        order = _Order(request.headers.get("Idempotency-Key"), shape)
        try:
            try:
                table = self._admit(order, body, now, accounts)
                rows = table.rows(order.asked.ids)
                fault = self._draw_fault(order, accounts)
                if fault not in BEFORE_CHARGE:
                    self._charge(order, body, table, rows, accounts)
            finally:
                self._log(order, now)
            for gate in self.gates:
                gate.enter(now, order.demand)
            self._count_in_flight(1, accounts)
            try:
                return await self._answer(request, order, table, rows, fault)
            finally:
                self._count_in_flight(-1, accounts)
                for gate in self.gates:
                    gate.leave(len(order.asked.ids))
        except Refusal as refusal:
            for account in accounts:
                account.refusals[refusal.status] += 1
            return refusal.response()

    def _admit(
        self, order: _Order, body: bytes | None, now: float, accounts: tuple[Account, ...]
    ) -> QueryValues:
        order.outcome = "invalid"
        asked = order.asked = _parsed(body, order.shape)
        size = len(asked.ids)
        order.price = size * self.price_per_id + self.price_per_request
        order.price += asked.tokens * self.price_per_token + asked.output_tokens * self.price_per_output_token
        if self.schedule.is_down(now):
            _note_fault("outage", order, accounts)
            raise Refusal(503, "the service is down")
        try:
            table = self.service.tables.find(order.asked.query)
        except ArgumentError as error:
            raise Refusal(404, str(error)) from None
        if order.key is not None and self._bodies_by_key.get(order.key, hash(body)) != hash(body):
            raise Refusal(422, "this Idempotency-Key was used for another request")
        order.outcome = "too_large"
        if any(gate.never_fits(order.demand) for gate in self.gates):
            raise Refusal(413, f"a batch of {size} ids is too large")
        order.outcome = "over_cap"
        for gate in self.gates:
            if wait := gate.wait(now, order.demand):
                headers = retry_after(math.ceil(wait)) if gate.caps.send_retry_after else None
                raise Refusal(429, "over the rate cap", headers)
            if gate.is_busy(size):
                raise Refusal(429, "too much in flight")
        bad_ids = self.schedule.faults.bad_ids
        if bad_ids and any(id_ in bad_ids for id_ in order.asked.ids):
            _note_fault("bad_ids", order, accounts)
            raise Refusal(422, "the batch holds an invalid id")
        order.outcome = "served"
        return table

    def _draw_fault(self, order: _Order, accounts: tuple[Account, ...]) -> str | None:
        if fault := self.schedule.draw():
            _note_fault(fault, order, accounts)
        return fault

    def _charge(
        self, order: _Order, body: bytes | None, table: QueryValues, rows: Ints, accounts: tuple[Account, ...]
    ) -> None:
        if self.service.idempotent and order.key is not None:
            if order.key in self._bodies_by_key:
                for account in accounts:
                    account.replays += 1
                return
            self._bodies_by_key[order.key] = hash(body)
            if len(self._bodies_by_key) > _REMEMBERED_KEYS:
                self._bodies_by_key.popitem(last=False)
        order.charged = order.price
        for account in accounts:
            account.tokens += order.asked.tokens
            account.output_tokens += order.asked.output_tokens
        self.service.bill._charge(self.name, table, rows, list(self.columns.values()), order.price)

    def _log(self, order: _Order, now: float) -> None:
        log = self.service.bill.log
        if log.maxlen:
            time = now - self.service.started
            log.append(
                LoggedRequest(
                    time,
                    self.name,
                    order.asked.query,
                    order.asked.ids,
                    order.outcome,
                    order.charged,
                    order.key,
                )
            )

    def _count_in_flight(self, change: int, accounts: tuple[Account, ...]) -> None:
        self.service.in_flight += change
        self._in_flight += change
        for account, in_flight in zip(accounts, (self.service.in_flight, self._in_flight), strict=True):
            account.peak_concurrency = max(account.peak_concurrency, in_flight)

    async def _answer(
        self, request: web.BaseRequest, order: _Order, table: QueryValues, rows: Ints, fault: str | None
    ) -> web.Response:
        faults = self.schedule.faults
        if fault not in BEFORE_CHARGE:
            seconds = draw_seconds(self.latency, self.random, len(rows), order.price)
            if fault == "stall":
                seconds += faults.stall_seconds
            if seconds:
                await asyncio.sleep(seconds)
        match fault:
            case "throttle":
                raise Refusal(429, "slow down")
            case "throttle_with_seconds" | "throttle_with_date":
                headers = retry_after(faults.retry_after, as_date=fault == "throttle_with_date")
                raise Refusal(429, "slow down", headers)
            case "unavailable":
                raise Refusal(503, "the service is unavailable")
            case "error_before_charge" | "error_after_charge":
                raise Refusal(self.random.choice(_SERVER_ERRORS), "the service failed")
            case "drop_before_charge" | "drop_after_charge":
                return hang_up(request)
            case "cut_off":
                return hang_up(request, half_way_through=self._body(order, table, rows))
            case "not_json":
                return html_page()
            case "wrong_length":
                # The fault is at the front, so a client that pads or trims the end gets wrong values.
                rows = rows[1:] if len(rows) and self.random.random() < 0.5 else np.append(0, rows)
        return web.Response(body=self._body(order, table, rows), content_type="application/json")

    def _body(self, order: _Order, table: QueryValues, rows: Ints) -> bytes:
        values = {name: table.column(rows, column) for name, column in self.columns.items()}
        return order.shape.write(values if self.is_group else values[self.name], order.asked)


def _note_fault(fault: str, order: _Order, accounts: tuple[Account, ...]) -> None:
    order.outcome = fault
    for account in accounts:
        account.faults[fault] += 1


async def _read(request: web.BaseRequest) -> bytes | None:
    """The body, or None if it is too large."""
    chunks, size = [], 0
    while chunk := await request.content.readany():
        chunks.append(chunk)
        size += len(chunk)
        if size > _LARGEST_BODY:
            return None
    return b"".join(chunks)


def _parsed(body: bytes | None, shape: Shape) -> Asked:
    if body is None:
        raise Refusal(413, f"the body is over {_LARGEST_BODY // 2**20} MiB")
    try:
        document = json.loads(body)
    except (ValueError, RecursionError):
        raise Refusal(400, "the body is not JSON") from None
    try:
        return shape.read(document if isinstance(document, dict) else {})
    except ValueError as error:
        raise Refusal(400, str(error)) from None


class Refusal(Exception):
    """An error status, which ends a request."""

    def __init__(self, status: int, reason: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(reason)
        self.status = status
        self.headers = headers

    def response(self) -> web.Response:
        return web.json_response({"error": str(self)}, status=self.status, headers=self.headers)


def retry_after(seconds: int, *, as_date: bool = False) -> dict[str, str]:
    if not as_date:
        return {"Retry-After": str(seconds)}
    # Both dates come from one reading of the clock, so their difference is right in virtual time too.
    now = time.time()
    return {"Date": formatdate(now, usegmt=True), "Retry-After": formatdate(now + seconds, usegmt=True)}


def html_page() -> web.Response:
    return web.Response(text="<html><body>Back soon.</body></html>", content_type="text/html")


def hang_up(request: web.BaseRequest, *, half_way_through: bytes | None = None) -> web.Response:
    if (transport := request.transport) is not None:
        if (body := half_way_through) is not None:
            head = f"HTTP/1.1 200 OK\r\nContent-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n"
            transport.write(head.encode() + body[: len(body) // 2])
        transport.close()
    # aiohttp wants a response, and discards it when it finds the connection closing.
    return web.Response()
