"""Describes a query to its caller, while it runs and when it has stopped."""

import asyncio

from async_topk._result import Item, Progress, QueryError, Result
from async_topk._scheduler.audit import Auditor
from async_topk._scheduler.query import Query
from async_topk._scheduler.state import QueryState
from async_topk._search.evidence import Evidence
from async_topk._search.search import NO_ROWS, Search
from async_topk._types import Ints

# Ranking this many cells would hold up the event loop for tens of milliseconds.
_CELLS_WORTH_A_THREAD = 500_000


async def conclude(stopped: Query, auditor: Auditor) -> Result:
    if stopped.error is not None:
        raise stopped.error
    query = stopped.state
    arguments, bill, stop_reason = query.arguments, stopped.bill, query.stop_reason
    evidence, audited_recall, caveats = None, None, []
    items: list[Item] = []
    exact, recorded = True, False
    if arguments.ids:
        search = query.search
        if query.audited and search.done and not query.failures:
            audited_recall = auditor.measure(query, query.audited)
        elif query.audited:
            query.warn("audit", "the audit could not finish, so the strategy's own answer stands")
            search = query.audited
        if search.state.size > _CELLS_WORTH_A_THREAD:
            evidence, items, proven = await asyncio.to_thread(_look_at, search, query)
        else:
            evidence, items, proven = _look_at(search, query)
        exact = stop_reason == "complete" and len(proven) == arguments.k
        caveats = arguments.strategy._caveats(query.runtime.layout, len(arguments.ids), arguments.k)
        recorded = await auditor.record(query)
    result = Result(
        items=items,
        stop_reason=stop_reason,
        exact=exact,
        cost_fraction=_fraction(query, bill.cost),
        bill=bill,
        warnings=(*query.warnings.values(), *caveats),
        failed=evidence.failed_ids() if evidence and stop_reason == "source_error" else {},
        calibrated=not caveats,
        audited_recall=audited_recall,
        recorded=recorded,
        _evidence=evidence,
    )
    if stop_reason == "source_error" and not arguments.degrade:
        raise QueryError(str(query.failures), result) from next(iter(query.failures.first.values()))
    return result


def progress_of(query: QueryState, result: Result | None = None) -> Progress:
    if not query.arguments.ids:
        return Progress(items=[], proven=[], cost=0.0, cost_fraction=0.0, open_rows=0, result=result)
    evidence, items, proven_rows = _look_at(query.audited or query.search, query)
    proven = evidence.items(proven_rows)
    if result is None:
        cost = query.ledger.bill().cost
    else:
        items, cost, proven = result.items, result.cost, result.items if result.exact else proven
    open_rows = 0 if result and result.stop_reason == "complete" else query.search.open_rows()
    share = _fraction(query, cost)
    return Progress(
        items=items, proven=proven, cost=cost, cost_fraction=share, open_rows=open_rows, result=result
    )


def _look_at(search: Search, query: QueryState) -> tuple[Evidence, list[Item], Ints]:
    """The search's cells, its winners so far, and the rows of those that are proven."""
    evidence = Evidence(search, query.arguments.ids, bounds_hold=query.bounds_hold)
    trusted = query.bounds_hold and (search is query.audited or not query.failures)
    return evidence, evidence.items(evidence.winners), search.proven() if trusted else NO_ROWS


def _fraction(query: QueryState, cost: float) -> float:
    full_cost = query.runtime.layout.prices.full_cost(len(query.arguments.ids))
    return cost / full_cost if full_cost else 0.0
