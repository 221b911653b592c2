"""Bounds what a request may be charged before it is sent, where that depends on its candidates' texts.

No tokenizer in use makes a token of less than one byte, so a text's length in UTF-8 bounds its tokens. That
bound is reserved, and the usage that the reply reports settles the bill. Plans count on the usual share
of the bound, which is learned from those replies.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from async_topk._attribute import Attribute, shared_setting
from async_topk._errors import ArgumentError, TopKError
from async_topk._limits import Limits
from async_topk._search.pricing import Prices
from async_topk._source import Usage, describe, strings_in
from async_topk._types import Floats, Id, Ints

# For a source that does not say: separators and special tokens, and output where that has its own price.
_EXTRA_TOKENS = 16
_OUTPUT_TOKENS = 256
_TOKENS_PER_BYTE = 0.25
# A service that exceeded its bound once may do so by a little more.
_HEADROOM = 1.25
_MEMORY = 0.95


class Use(NamedTuple):
    """What one attempt is charged for."""

    ids: int
    units: float
    tokens: int
    output_tokens: int


class Charge(NamedTuple):
    """One attempt as it stands on the bill. `warning` says what was amiss with the usage in its reply."""

    use: Use
    cost: float
    warning: str | None = None

    @property
    def tokens(self) -> int:
        return self.use.tokens + self.use.output_tokens


class UsageModel:
    """What a client has learned of how one endpoint counts."""

    def __init__(self, members: Sequence[Attribute]) -> None:
        limits: Limits = shared_setting(members, "limits") or Limits()
        traits = members[0]._traits
        self.name = members[0].name
        self.counter = next((member.count_tokens for member in members if member.count_tokens), None)
        self.priced = any(any(member._token_costs) for member in members)
        self.most_tokens = min(limits.tokens_per_request or math.inf, limits.tokens_per_period or math.inf)
        self.most_cost = limits.cost_per_period or math.inf
        self.most_units = traits.most_units if any(member.request_cost for member in members) else None
        self.needs_sizes = self.priced or self.most_tokens < math.inf
        self.splits_by_size = self.needs_sizes and min(self.most_tokens, self.most_cost) < math.inf
        usual = _OUTPUT_TOKENS if any(member.output_token_cost for member in members) else 0
        # What is reserved: input tokens for each one counted, output tokens a row, and units for each bound.
        self.token_factor = self.unit_factor = 1.0
        self.output_tokens = usual if traits.max_output_tokens is None else traits.max_output_tokens
        self._prompt_for = traits.prompt_for
        self._extra_tokens = _EXTRA_TOKENS if traits.extra_tokens is None else traits.extra_tokens
        # Fading sums of what was counted and what was charged, which start from a guess.
        self._tokens = [1.0, 1.0 if self.counter else _TOKENS_PER_BYTE]
        self._output = [1e-3, 1e-3 * min(self.output_tokens, 1)]
        self._units = [1e-3, 1e-3]

    @property
    def expected(self) -> tuple[float, float, float]:
        """Input tokens for each one counted, output tokens a row, and units a request."""
        tokens, output, units = (
            charged / counted for counted, charged in (self._tokens, self._output, self._units)
        )
        return tokens, output, units

    def sizes(
        self, ids: Sequence[Id], texts: Sequence[str] | None, context: Mapping[str, Any]
    ) -> Ints | None:
        """A bound on each candidate's input tokens. None if no price or limit depends on them."""
        try:
            return self._sizes(ids, texts, context) if self.needs_sizes or self.most_units else None
        except TopKError:
            if self.needs_sizes:
                raise
            return None

    def observe(self, size: int, reserved: Use, usage: Usage) -> str | None:
        """Learns from a reply to a request of this `size`. Says so if it exceeded what was reserved."""
        excess = None
        if usage.tokens is not None and size:
            _fade_in(self._tokens, size, usage.tokens)
            if usage.tokens > reserved.tokens and self.needs_sizes:
                self.token_factor = max(self.token_factor, _HEADROOM * usage.tokens / size)
                excess = f"{usage.tokens:,} tokens where {reserved.tokens:,}"
        if usage.output_tokens is not None:
            _fade_in(self._output, reserved.ids, usage.output_tokens)
            if usage.output_tokens > reserved.output_tokens and self.needs_sizes:
                each = math.ceil(_HEADROOM * usage.output_tokens / reserved.ids)
                self.output_tokens = max(self.output_tokens, each)
                excess = f"{usage.output_tokens:,} output tokens where {reserved.output_tokens:,}"
        if usage.units is not None:
            _fade_in(self._units, 1, usage.units)
            if usage.units > reserved.units:
                self.unit_factor *= usage.units / reserved.units
                excess = f"{usage.units:g} units where {reserved.units:g}"
        return excess and (
            f"attribute {self.name!r} was charged {excess} were reserved; the bill holds the charge, "
            "which may exceed the budget, and more is reserved for later requests"
        )

    def _sizes(self, ids: Sequence[Id], texts: Sequence[str] | None, context: Mapping[str, Any]) -> Ints:
        count = self.counter or _utf8_length
        shared = self._extra_tokens
        try:
            if self._prompt_for is not None:
                own: Sequence[str | None] = texts or [None] * len(ids)
                texts = [self._prompt_for(id, text, context) for id, text in zip(ids, own, strict=True)]
            elif texts is not None:
                # A service may read the query again with each text.
                shared += count(" ".join(strings_in(context)))
            else:
                raise ArgumentError(f"attribute {self.name!r} is priced or limited by token, so give texts=")
            return np.array([max(int(count(text)), 0) for text in texts], np.intp) + shared
        except ArgumentError:
            raise
        except Exception as error:
            raise ArgumentError(
                f"cannot count tokens for attribute {self.name!r}: {describe(error)}"
            ) from None


class Quote:
    """The most that one endpoint may charge for some rows of one query."""

    def __init__(self, prices: Prices, column: int, model: UsageModel, sizes: Ints | None = None) -> None:
        self.column = column
        self.model = model
        self.sizes = sizes
        self._prices = prices
        # What this query's replies have reported: input tokens for a size, and output tokens for some rows.
        self._reported = np.zeros(4)
        self._flat_bounds: dict[tuple[int, float], Charge] = {}
        self._batch_size = int(prices.batch_sizes[column])

    def observe(self, rows: Ints, reserved: Use, usage: Usage) -> str | None:
        size = 0 if self.sizes is None else int(self.sizes[rows].sum())
        if size and usage.tokens is not None:
            self._reported += usage.tokens, size, usage.output_tokens or 0, len(rows)
        return self.model.observe(size, reserved, usage)

    def bound(self, rows: Ints) -> Charge:
        """The most that one request for these rows may be charged."""
        model = self.model
        if self.sizes is None:
            if (bound := self._flat_bounds.get(key := (len(rows), model.unit_factor))) is None:
                bound = self._flat_bounds[key] = self.charge(Use(*key, 0, 0))
            return bound
        sizes = self.sizes[rows]
        units = max(model.most_units(sizes.tolist()), 1) if model.most_units else 1
        tokens = math.ceil(int(sizes.sum()) * model.token_factor)
        return self.charge(Use(len(rows), units * model.unit_factor, tokens, len(rows) * model.output_tokens))

    def charge(self, use: Use) -> Charge:
        return Charge(use, self._prices.charge(self.column, *use))

    def price(self, rows: Ints) -> float:
        return self.bound(rows).cost

    def requests(self, rows: Ints) -> list[Ints]:
        """The rows in as few requests as the caps allow. A row that exceeds a cap by itself goes alone."""
        model, size = self.model, self._batch_size
        if self.sizes is None or not model.splits_by_size:
            return [rows] if len(rows) <= size else [rows[at : at + size] for at in range(0, len(rows), size)]
        parts = []
        while len(rows):
            tokens = np.cumsum(self.sizes[rows[:size]] * model.token_factor + model.output_tokens)
            fitting = rows[: max(int(np.count_nonzero(tokens <= model.most_tokens)), 1)]
            parts.append(fitting[: max(self.affordable(fitting, model.most_cost), 1)])
            rows = rows[len(parts[-1]) :]
        return parts

    def affordable(self, rows: Ints, money: float) -> int:
        """How many of the first rows of one request `money` covers."""
        low, high = (len(rows), len(rows)) if self.price(rows) <= money else (0, len(rows) - 1)
        while low < high:
            middle = (low + high + 1) // 2
            low, high = (middle, high) if self.price(rows[:middle]) <= money else (low, middle - 1)
        return low

    def expected_tokens(self) -> Floats:
        """Each row's input and output tokens: its share of those reported, or else the usual."""
        assert self.sizes is not None
        tokens, output, _ = self.model.expected
        if self._reported[1]:
            tokens, output = self._reported[::2] / self._reported[1::2]
        return np.column_stack([self.sizes * tokens, np.full(len(self.sizes), output)])


def _fade_in(sums: list[float], counted: float, charged: float) -> None:
    sums[:] = sums[0] * _MEMORY + counted, sums[1] * _MEMORY + charged


def _utf8_length(text: str) -> int:
    return len(text) if text.isascii() else len(text.encode("utf-8", "surrogatepass"))
