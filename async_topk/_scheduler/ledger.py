"""The one place that counts money."""

import math
from collections import defaultdict
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Literal

from async_topk._result import AttributeBill, Bill
from async_topk._scheduler.tokens import Charge, Quote, Use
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
    "cached_tokens",
)


@dataclass(slots=True)
class _Tally:
    """One endpoint's part of a ledger. It holds counts, not sums of prices, so rounding does not build up.

    The first five are a `Use`: all that is on the bill. `doubtful` is the part that may not have been
    charged, apart from the attempts that are still `open`.
    """

    ids: int = 0
    units: float = 0
    tokens: int = 0
    output_tokens: int = 0
    cached_tokens: int = 0
    requests: int = 0
    retries: int = 0
    hedges: int = 0
    answered: int = 0
    unanswered: int = 0
    free_ids: int = 0
    seconds: float = 0.0
    doubtful: Use = _NOTHING
    open: list[Use] = field(default_factory=list)

    @property
    def use(self) -> Use:
        return Use(self.ids, self.units, self.tokens, self.output_tokens, self.cached_tokens)

    def add(self, use: Use, sign: int) -> None:
        ids, units, tokens, output_tokens, cached_tokens = use
        self.ids += sign * ids
        self.units += sign * units
        self.tokens += sign * tokens
        self.output_tokens += sign * output_tokens
        self.cached_tokens += sign * cached_tokens

    def take_in(self, other: "_Tally") -> None:
        self.add(other.use, 1)
        self.requests += other.requests
        self.retries += other.retries
        self.hedges += other.hedges
        self.answered += other.answered
        self.unanswered += other.unanswered + len(other.open)
        self.free_ids += other.free_ids
        self.seconds += other.seconds
        if other.open or other.doubtful is not _NOTHING:
            self.doubtful = _sum(self.doubtful, other.doubtful, *other.open)


_NO_TALLY = _Tally()


def _sum(*uses: Use) -> Use:
    return Use._make(map(sum, zip(*uses, strict=True)))


class Ledger:
    """The money that a query or a client has spent and set aside.

    An attempt is possibly charged from the moment it is sent until its outcome says otherwise. The bill is
    thus an upper bound at every moment, however the attempt ends. Entries are filed under
    the first column of their endpoint. A query's ledger counts towards its `parent`, the client's.
    """

    def __init__(self, layout: Layout, budget: float = math.inf, parent: "Ledger | None" = None) -> None:
        self._layout = layout
        self._budget = budget
        self._promised = 0.0
        self.tallies: defaultdict[int, _Tally] = defaultdict(_Tally)
        self._missing = [0] * layout.width
        self._parent = parent
        self._children: dict[Ledger, None] = {}
        if parent is not None:
            parent._children[self] = None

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
        self.tallies[column].free_ids += ids

    def lacked(self, column: int, cells: int) -> None:
        self._missing[column] += cells

    def close(self) -> None:
        """No attempt is open, and none will follow."""
        if self._parent is not None:
            del self._parent._children[self]
            self._parent._take_in(self)
            self._parent = None

    def _take_in(self, other: "Ledger") -> None:
        self._missing = [own + more for own, more in zip(self._missing, other._missing, strict=True)]
        for column, tally in other.tallies.items():
            self.tallies[column].take_in(tally)

    def bill(self) -> Bill:
        if self._children:
            whole = Ledger(self._layout)
            for ledger in (self, *self._children):
                whole._take_in(ledger)
            return whole.bill()
        lines = dict.fromkeys(self._layout.names, _EMPTY_LINE)
        for first, tally in self.tallies.items():
            for column in self._layout.group_of[first]:
                lines[self._layout.names[column]] = self._line(column, tally, leads=column == first)
        used = [line for line in lines.values() if line is not _EMPTY_LINE]
        totals = {name: sum(map(attrgetter(name), used)) for name in _SUMMED}
        cost = math.fsum([line.cost for line in used])
        # Only rounding can put the sum above the budget; a real excess would stay visible.
        cost = min(cost, self._budget) if math.isclose(cost, self._budget, rel_tol=1e-10) else cost
        doubtful = math.fsum([line.possibly_charged_cost for line in used])
        return Bill(cost=cost, possibly_charged_cost=doubtful, attributes=lines, **totals)

    def _line(self, column: int, tally: _Tally, *, leads: bool) -> AttributeBill:
        """Attributes that share requests show what is counted by request on the one that `leads`."""
        shared = tally if leads else _NO_TALLY
        doubtful = _sum(tally.doubtful, *tally.open) if tally.open else tally.doubtful
        return AttributeBill(
            cells=tally.ids,
            missing=self._missing[column],
            requests=shared.requests,
            retries=shared.retries,
            hedges=shared.hedges,
            cache_hits=tally.free_ids,
            cost=self._own_charge(column, tally.use, leads),
            possibly_charged=shared.unanswered + len(shared.open),
            possibly_charged_cost=self._own_charge(column, doubtful, leads),
            latency=tally.seconds / tally.answered if tally.answered else 0.0,
            tokens=shared.tokens,
            output_tokens=shared.output_tokens,
            units=shared.units,
            cached_tokens=shared.cached_tokens,
        )

    def _own_charge(self, column: int, use: Use, leads: bool) -> float:
        if use is _NOTHING:
            return 0.0
        prices = self._layout.prices
        cost = prices.own_charge(column, use.ids, use.units if leads else 0, use.tokens, use.output_tokens)
        return cost - prices.discount((column,), use.cached_tokens)


class Reservation:
    """The money that the ledger has set aside for a fetch's next attempt, at first that for all its rows."""

    def __init__(self, ledger: Ledger, quote: Quote, rows: Ints) -> None:
        self.bound = quote.bound
        self._ledger = ledger
        self._quote = quote
        self._tally = ledger.tallies[quote.column]
        self._rows, self._bound = rows, quote.bound(rows)
        self._held = self._bound.cost
        ledger.reserve(self._held)

    def covers(self, rows: Ints) -> bool:
        """Holds the price of one attempt at these rows, if the budget has that much."""
        bound = self.bound(rows)
        if bound is self._bound and bound.cost == self._held:
            return True
        if bound.cost > self._held + self._ledger.spendable:
            return False
        self._ledger.reserve(bound.cost - self._held)
        self._rows, self._bound, self._held = rows, bound, bound.cost
        return True

    def spend(self, purpose: Purpose) -> Charge:
        """The attempt that was last covered is sent."""
        tally, use = self._tally, self._bound.use
        tally.requests += 1
        if purpose == "retry":
            tally.retries += 1
        elif purpose == "hedge":
            tally.hedges += 1
        tally.add(use, 1)
        tally.open.append(use)
        self._held = 0.0
        return self._bound

    def answered(self, charge: Charge, usage: Usage, seconds: float) -> Charge:
        tally, model = self._tally, self._quote.model
        tally.open.remove(charge.use)
        tally.answered += 1
        tally.seconds += seconds
        if self._quote.sizes is None and not usage.has_counts:
            return charge
        settled = self._settled(charge, usage)
        if any(unconfirmed := self._unconfirmed(settled.use, usage)):
            tally.doubtful = _sum(tally.doubtful, unconfirmed)
        if model.priced and usage.tokens is None and model.counter is None and settled.warning is None:
            message = f"attribute {model.name!r} reports no tokens, so its bill is a bound; see report_usage"
            return settled._replace(warning=message)
        return settled

    def failed(self, charge: Charge, usage: Usage, *, may_be_charged: bool) -> Charge:
        """A refusal is free, unless its reply reports that something was used."""
        tally = self._tally
        tally.open.remove(charge.use)
        if may_be_charged or usage.tokens or usage.output_tokens or usage.units:
            settled = self._settled(charge, usage) if usage.has_counts else charge
            tally.unanswered += 1
            tally.doubtful = _sum(tally.doubtful, settled.use)
            return settled
        tally.add(charge.use, -1)
        self._held += charge.cost
        return Charge(_NOTHING, 0.0)

    def release(self) -> None:
        self._ledger.reserve(-self._held)
        self._held = 0.0

    def _settled(self, charge: Charge, usage: Usage) -> Charge:
        """Puts what the reply reports on the bill, in place of what was reserved."""
        use = reserved = charge.use
        if usage.tokens is not None:
            use = use._replace(tokens=usage.tokens, cached_tokens=min(usage.cached_tokens or 0, usage.tokens))
        if usage.output_tokens is not None:
            use = use._replace(output_tokens=usage.output_tokens)
        elif usage.tokens is not None and not usage.wrote_output:
            # A single count is a total.
            use = use._replace(output_tokens=0)
        if usage.units is not None:
            use = use._replace(units=usage.units)
        self._tally.add(reserved, -1)
        self._tally.add(use, 1)
        cost = self._quote.charge(use).cost
        self._ledger.reserve(cost - charge.cost)
        warning = self._quote.observe(self._rows, reserved, use)
        return Charge(use, cost, warning if cost > charge.cost or self._quote.model.needs_sizes else None)

    def _unconfirmed(self, billed: Use, usage: Usage) -> Use:
        """The part of an answered attempt's bill that the service may not have charged."""
        unconfirmed = _NOTHING
        if usage.tokens is None:
            unconfirmed = unconfirmed._replace(tokens=billed.tokens)
        elif not self._quote.model.prices_cached_tokens:
            # They are billed at the full price, and the service charges an unknown part of it.
            cached = billed.cached_tokens
            unconfirmed = unconfirmed._replace(tokens=cached, cached_tokens=cached)
        if usage.output_tokens is None:
            unconfirmed = unconfirmed._replace(output_tokens=billed.output_tokens)
        if usage.units is None:
            unconfirmed = unconfirmed._replace(units=max(billed.units - 1, 0))
        return unconfirmed
