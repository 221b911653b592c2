"""The one place that counts money."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from async_topk._result import AttributeBill, Bill
from async_topk._scheduler.tokens import Quote, Use
from async_topk._search.layout import Layout
from async_topk._search.pricing import spendable
from async_topk._source import Usage
from async_topk._types import Ints

Purpose = Literal["first", "retry", "hedge"]

_EMPTY_LINE = AttributeBill()
_NOTHING = Use(0, 0, 0, 0)
_SUMMED = (
    "possibly_charged",
    "cells",
    "requests",
    "retries",
    "hedges",
    "cache_hits",
    "tokens",
    "output_tokens",
)


@dataclass(slots=True)
class _Tally:
    """Counts, not sums of prices, so that rounding does not build up.

    certain: the use behind the attempts that were answered. doubtful: that behind the `open` ones.
    """

    requests: int = 0
    retries: int = 0
    hedges: int = 0
    answered: int = 0
    open: int = 0
    free_ids: int = 0
    seconds: float = 0.0
    certain: list[float] = field(default_factory=lambda: [0, 0, 0, 0])
    doubtful: list[float] = field(default_factory=lambda: [0, 0, 0, 0])


def _add(sums: list[float], use: Use, sign: int = 1) -> None:
    sums[0] += sign * use[0]
    sums[1] += sign * use[1]
    if use[2] or use[3]:
        sums[2] += sign * use[2]
        sums[3] += sign * use[3]


class Ledger:
    """An attempt is possibly charged from the moment it is sent until its outcome says otherwise.

    The bill is thus an upper bound at every moment, however the attempt ends. Entries are filed under
    the first column of their endpoint, and copied to the `parent`.
    """

    def __init__(self, layout: Layout, budget: float = math.inf, parent: "Ledger | None" = None) -> None:
        self._layout = layout
        self._budget = budget
        self._promised = 0.0
        self._tallies: defaultdict[int, _Tally] = defaultdict(_Tally)
        self._missing = [0] * layout.width
        self._parent = parent

    @property
    def left(self) -> float:
        return self._budget - self._promised

    @property
    def spendable(self) -> float:
        """Never negative, so that what is free can be had even after a service has overcharged."""
        return max(spendable(self._budget, self.left), 0.0)

    def reserve(self, amount: float) -> None:
        """Sets money aside; a negative amount frees it."""
        self._promised += amount

    def came_free(self, column: int, ids: int) -> None:
        for tally in self.tallies(column):
            tally.free_ids += ids

    def lacked(self, column: int, cells: int) -> None:
        self._missing[column] += cells
        if self._parent:
            self._parent.lacked(column, cells)

    def tallies(self, column: int) -> tuple[_Tally, ...]:
        own = self._tallies[column]
        return (own, self._parent._tallies[column]) if self._parent else (own,)

    def bill(self) -> Bill:
        lines = dict.fromkeys(self._layout.names, _EMPTY_LINE)
        for first, tally in self._tallies.items():
            for column in self._layout.group_of[first]:
                lines[self._layout.names[column]] = self._line(column, tally, leads=column == first)
        used = [line for line in lines.values() if line is not _EMPTY_LINE]
        totals = {name: sum([getattr(line, name) for line in used]) for name in _SUMMED}
        cost = math.fsum([line.cost for line in used])
        # Only rounding can put the sum above the budget; a real excess would stay visible.
        cost = min(cost, self._budget) if math.isclose(cost, self._budget, rel_tol=1e-10) else cost
        doubtful = math.fsum([line.possibly_charged_cost for line in used])
        return Bill(cost=cost, possibly_charged_cost=doubtful, attributes=lines, **totals)

    def _line(self, column: int, tally: _Tally, *, leads: bool) -> AttributeBill:
        own_charge, doubtful = self._layout.prices.own_charge, tally.doubtful
        ids, units, tokens, output = (
            sure + unsure for sure, unsure in zip(tally.certain, doubtful, strict=True)
        )
        return AttributeBill(
            cells=int(ids),
            missing=self._missing[column],
            requests=tally.requests * leads,
            retries=tally.retries * leads,
            hedges=tally.hedges * leads,
            cache_hits=tally.free_ids,
            cost=own_charge(column, int(ids), units * leads, tokens, output),
            possibly_charged=tally.open * leads,
            possibly_charged_cost=own_charge(column, int(doubtful[0]), doubtful[1] * leads, *doubtful[2:]),
            latency=tally.seconds / tally.answered if tally.answered else 0.0,
            tokens=int(tokens) * leads,
            output_tokens=int(output) * leads,
            units=units * leads,
        )


class Charge(NamedTuple):
    """One attempt as it stands on the bill. `warning` says what was amiss with the usage in its reply."""

    use: Use
    cost: float
    warning: str | None = None

    @property
    def tokens(self) -> int:
        return self.use.tokens + self.use.output_tokens


class Reservation:
    """The money that the ledger has set aside for a fetch's next attempt, at first that for all its rows."""

    def __init__(self, ledger: Ledger, quote: Quote, rows: Ints) -> None:
        self._ledger = ledger
        self._quote = quote
        self._tallies = ledger.tallies(quote.column)
        self._rows, self._bound = rows, self.bound(rows)
        self._held = self._bound.cost
        ledger.reserve(self._held)

    def bound(self, rows: Ints) -> Charge:
        """The most that one attempt at these rows may be charged."""
        use = self._quote.use(rows)
        return Charge(use, self._quote.charge(use))

    def covers(self, rows: Ints) -> bool:
        """Holds the price of one attempt at these rows, if the budget has that much."""
        bound = self.bound(rows)
        if bound.cost > self._held + self._ledger.spendable:
            return False
        self._ledger.reserve(bound.cost - self._held)
        self._rows, self._bound, self._held = rows, bound, bound.cost
        return True

    def spend(self, purpose: Purpose) -> Charge:
        """The attempt that was last covered is sent."""
        for tally in self._tallies:
            tally.requests += 1
            tally.retries += purpose == "retry"
            tally.hedges += purpose == "hedge"
            tally.open += 1
            _add(tally.doubtful, self._bound.use)
        self._held = 0.0
        return self._bound

    def answered(self, charge: Charge, usage: Usage, seconds: float) -> Charge:
        settled = self._reported(charge, usage)
        certain, unsure = settled.use, _NOTHING
        if usage.tokens is None and self._quote.model.priced:
            certain, unsure = Use(*certain[:2], 0, 0), Use(0, 0, *certain[2:])
            if self._quote.model.counter is None and settled.warning is None:
                name = self._quote.model.name
                message = (
                    f"attribute {name!r} reports no tokens, so its bill is an upper bound; see report_usage"
                )
                settled = settled._replace(warning=message)
        for tally in self._tallies:
            tally.open -= 1
            tally.answered += 1
            tally.seconds += seconds
            _add(tally.doubtful, settled.use, -1)
            _add(tally.certain, certain)
            if unsure is not _NOTHING:
                _add(tally.doubtful, unsure)
        return settled

    def failed(self, charge: Charge, usage: Usage, *, may_be_charged: bool) -> Charge:
        """A refusal is free, unless its reply reports that something was used."""
        if may_be_charged or usage.tokens or usage.output_tokens or usage.units:
            return self._reported(charge, usage)
        for tally in self._tallies:
            tally.open -= 1
            _add(tally.doubtful, charge.use, -1)
        self._held += charge.cost
        return Charge(_NOTHING, 0.0)

    def release(self) -> None:
        self._ledger.reserve(-self._held)
        self._held = 0.0

    def _reported(self, charge: Charge, usage: Usage) -> Charge:
        """Puts what the reply reports on the bill, in place of what was reserved."""
        if usage.tokens is None and usage.output_tokens is None and usage.units is None:
            return charge
        ids, units, tokens, output = reserved = charge.use
        if usage.tokens is not None:
            # A single count is a total.
            tokens, output = usage.tokens, 0
        output = output if usage.output_tokens is None else usage.output_tokens
        use = Use(ids, units if usage.units is None else usage.units, tokens, output)
        for tally in self._tallies:
            _add(tally.doubtful, reserved, -1)
            _add(tally.doubtful, use)
        cost = self._quote.charge(use)
        self._ledger.reserve(cost - charge.cost)
        warning = self._quote.observe(self._rows, reserved, usage)
        return Charge(use, cost, warning if cost > charge.cost or self._quote.model.needs_sizes else None)
