"""Turns the batches that a query's search wants into purchases, each with its slot and its money."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from async_topk._deciding.search import Batch
from async_topk._paying.cached_purchase import CachedPurchase
from async_topk._paying.purchase import Purchase
from async_topk._types import Ints

if TYPE_CHECKING:
    from async_topk._paying.query import Query


def fill_free_slots(query: Query) -> None:
    batches = []
    while batch := _reserve(query, query.runtime.dispatcher.room()):
        batches.append(batch)
    # Spare slots are handed out only now, so that spreading one batch cannot crowd out the next.
    for number, batch in enumerate(batches):
        endpoint = query.runtime.endpoint_of[batch.column]
        rivals = len(batches) - number if len(endpoint.gate.columns) > len(endpoint.group) else 1
        _launch(query, batch, endpoint.gate.free // rivals)


def fill_offer(query: Query, room: Ints) -> bool:
    batch = _reserve(query, room)
    if batch is not None:
        _launch(query, batch, spare_slots=0)
    return batch is not None


def lacks_only_a_slot(query: Query) -> bool:
    """Tells waiting from being out of money. Under load, the gates may never all be open at once."""
    if query.order.budget == math.inf:
        return True
    layout = query.runtime.layout
    batch = _next_batch(query, layout.batch_sizes * layout.concurrency)
    if batch is not None:
        query.search.withdraw(*batch)
    return batch is not None


def _next_batch(query: Query, room: Ints) -> Batch | None:
    if query.order.budget < math.inf:
        query.search.budget_left = query.ledger.left
        room = np.minimum(room, query.runtime.layout.affordable(query.ledger.spendable))
    return query.search.next_batch(room)


def _reserve(query: Query, room: Ints) -> Batch | None:
    batch = _next_batch(query, room)
    if batch is not None:
        endpoint = query.runtime.endpoint_of[batch.column]
        requests = endpoint.fewest_requests(len(batch.rows))
        endpoint.gate.take(requests)
        query.ledger.reserve(endpoint.price(len(batch.rows), requests))
    return batch


def _launch(query: Query, batch: Batch, spare_slots: int) -> None:
    endpoint, store = query.runtime.endpoint_of[batch.column], query.runtime.store
    pieces = endpoint.pieces(batch.rows, spare_slots)
    if extra := len(pieces) - endpoint.fewest_requests(len(batch.rows)):
        endpoint.gate.take(extra)
    namespaces = query.namespaces.get(endpoint, ())
    for rows in pieces:
        if store and namespaces:
            CachedPurchase(query, batch.column, rows, store, namespaces)
        else:
            Purchase(query, batch.column, rows)
