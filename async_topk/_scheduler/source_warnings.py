"""Warns where the way that a source grades or charges has spoilt a query's answer or its bill."""

from collections.abc import Iterator

import numpy as np

from async_topk._scheduler.state import QueryState
from async_topk._scheduler.tokens import Quote
from async_topk._search.search import Search
from async_topk._types import Ints


def source_warnings(state: QueryState, search: Search, winners: Ints) -> Iterator[str]:
    for quote in state.supply.quotes.values():
        model = quote.model
        if model.plain_grades and (cause := _cause_of_tie(quote, search, winners)):
            yield (
                f"attribute {model.name!r} gives plain grades, since {cause}; "
                "so some winners tie with other candidates, and the order given decides between them"
            )
        if state.stop_reason == "budget" and _may_waste_units(quote):
            yield (
                f"attribute {model.name!r} counts its longer texts as several documents each, to keep within "
                "the budget; give it count_tokens, so that each unit is used in full"
            )
        for name in model.unstated_costs:
            yield (
                f"attribute {name!r} states no cost, so each value is billed the default of 1 on top of its "
                "request's other prices; give it cost=0, or cost=1 if that is meant"
            )


def _cause_of_tie(quote: Quote, search: Search, winners: Ints) -> str | None:
    """Why a winner has a plain grade, if another candidate has the same grade and the same score."""
    rows = search.finished_rows()
    scores, values = search.scores_of(rows), search.values[rows, quote.column]
    for place in np.flatnonzero(np.isin(rows, winners)):
        cause = quote.model.plain_grades.get(float(values[place]))
        if cause and np.count_nonzero((scores == scores[place]) & (values == values[place])) > 1:
            return cause
    return None


def _may_waste_units(quote: Quote) -> bool:
    most_units = quote.model.most_units
    if most_units is None or quote.sizes is None or quote.model.counter is not None:
        return False
    return most_units(quote.sizes.tolist()) > most_units([1] * len(quote.sizes))
