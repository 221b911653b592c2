"""The server's own account of what it was asked for. It shares no code with the client's bill."""

from collections import Counter, deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from async_topk._types import Bools, Id, Ints
from async_topk.mock_server._tables import UNKNOWN_ROW, QueryValues


class LoggedRequest(NamedTuple):
    """One request in the server's log.

    `time` is in seconds since the server started, and `cost` is what was charged.
    `outcome` is `served`, `invalid`, `too_large`, `over_cap`, `outage` or a fault's name.
    """

    time: float
    endpoint: str
    query: Any
    ids: list[Id]
    outcome: str
    cost: float
    idempotency_key: str | None


@dataclass
class Account:
    """What one endpoint, or the whole server, was asked for and charged.

    Attributes:
        requests: All that arrived.
        charged_requests: Those that were paid for. `cells`, `tokens`, `output_tokens` and `cost` are theirs.
        repeated_cells: The cells that had been paid for before.
        replays: The free repeats of an Idempotency-Key.
        refusals: The error replies, by status.
        faults: The injected faults, by name.
    """

    requests: int = 0
    charged_requests: int = 0
    cells: int = 0
    cost: float = 0.0
    repeated_cells: int = 0
    replays: int = 0
    peak_concurrency: int = 0
    refusals: Counter[int] = field(default_factory=Counter)
    faults: Counter[str] = field(default_factory=Counter)
    tokens: int = 0
    output_tokens: int = 0

    def to_dict(self) -> dict[str, Any]:
        counts = {name: getattr(self, name) for name in Account.__dataclass_fields__}
        refusals = {str(status): count for status, count in self.refusals.items()}
        return {**counts, "refusals": refusals, "faults": dict(self.faults)}


class ServerBill(Account):
    """The totals, with an account for each of the `endpoints` and a `log` of the latest requests."""

    def __init__(self, endpoints: Iterable[str], log_size: int) -> None:
        super().__init__()
        self.endpoints = {name: Account() for name in endpoints}
        self.log: deque[LoggedRequest] = deque(maxlen=log_size)
        self._sold: dict[tuple[QueryValues, int], Bools] = {}

    def to_dict(self) -> dict[str, Any]:
        endpoints = {name: account.to_dict() for name, account in self.endpoints.items()}
        return {**super().to_dict(), "endpoints": endpoints, "log": [entry._asdict() for entry in self.log]}

    def _charge(
        self, endpoint: str, table: QueryValues, rows: Ints, columns: list[int], price: float
    ) -> None:
        known = rows[rows != UNKNOWN_ROW]
        distinct = len(set(known.tolist()))
        repeated = 0
        for column in columns:
            sold = self._sold.get((table, column))
            if sold is None:
                sold = self._sold[table, column] = np.zeros(len(table.values), np.bool_)
            seen = sold[known]
            new = len(set(known[~seen].tolist())) if seen.any() else distinct
            repeated += len(known) - new
            sold[known] = True
        for account in (self, self.endpoints[endpoint]):
            account.charged_requests += 1
            account.cells += len(rows) * len(columns)
            account.cost += price
            account.repeated_cells += repeated
