"""Bounds what a request may be charged before it is sent, where that depends on its candidates' texts.

No tokenizer in use makes a token of less than one byte, so a text's length in UTF-8 bounds its tokens. That
bound is reserved, and the usage that the reply reports settles the bill. Plans count on the usual share
of the bound, which is learned from those replies.
"""

import math
import re
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from async_topk._attribute import Attribute, shared_setting
from async_topk._errors import ArgumentError, BadIdError, TopKError
from async_topk._limits import Limits
from async_topk._search.pricing import Prices
from async_topk._source import describe, strings_in
from async_topk._types import Floats, Id, Ints

# For a source that does not say: separators and special tokens, and output where that has its own price.
_EXTRA_TOKENS = 16
_OUTPUT_TOKENS = 256
# English has about four bytes a token.
_TOKENS_PER_BYTE = 0.25
# A service that exceeded its bound once may do so by a little more.
_HEADROOM = 1.25
# The usual charge follows about the last twenty replies.
_MEMORY = 0.95
_PIECE_OF_A_WORD = re.compile(r" ?[A-Za-z][a-z]{0,2}")


class Use(NamedTuple):
    """What one attempt is charged for. The `cached_tokens` are among the `tokens`."""

    ids: int
    units: float
    tokens: int
    output_tokens: int
    cached_tokens: int = 0


class Charge(NamedTuple):
    """One attempt as it stands on the bill. `warning` says what was amiss with the usage in its reply."""

    use: Use
    cost: float
    warning: str | None = None

    @property
    def tokens(self) -> int:
        return self.use.tokens + self.use.output_tokens


@dataclass(slots=True)
class _Ratio:
    """What was charged for each one of something that was counted."""

    charged: float = 0.0
    counted: float = 0.0

    @property
    def value(self) -> float:
        return self.charged / self.counted

    def add(self, charged: float, counted: float, memory: float = 1.0) -> None:
        """`memory` is the weight that is left to what was added before."""
        self.charged = self.charged * memory + charged
        self.counted = self.counted * memory + counted


class UsualUse(NamedTuple):
    """Input tokens for each one counted, output tokens for each row, and units for each request."""

    tokens: float
    output_tokens: float
    units: float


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
        # Whether a rate limiter counts its money or tokens, here or in another process.
        self.is_rationed = min(self.most_tokens, self.most_cost) < math.inf or limits.shared is not None
        self.most_units = traits.most_units if any(member.request_cost for member in members) else None
        self.needs_sizes = self.priced or self.most_tokens < math.inf
        self.splits_by_size = self.needs_sizes and min(self.most_tokens, self.most_cost) < math.inf
        # What is reserved: input tokens for each one counted, output tokens a row, and units for each bound.
        self.token_factor = self.unit_factor = 1.0
        self.output_tokens = traits.max_output_tokens or 0
        if traits.max_output_tokens is None and any(member.output_token_cost for member in members):
            self.output_tokens = _OUTPUT_TOKENS
        self._prompt_for = traits.prompt_for
        self._extra_tokens = _EXTRA_TOKENS if traits.extra_tokens is None else traits.extra_tokens
        self.prices_cached_tokens = all(m.cached_token_cost is not None for m in members if m.token_cost)
        self.unstated_costs = _unstated_beside_other_prices(members)
        # The values that were plain grades, each with the reason.
        self.plain_grades: dict[float, str] = {}
        token_cost = sum(member.token_cost for member in members)
        self._share_saved_by_cache = token_cost and sum(m._cache_discount for m in members) / token_cost
        # These start from a guess, which weighs so little that the first reply replaces it.
        self._tokens = _Ratio(1.0 if self.counter else _TOKENS_PER_BYTE, 1.0)
        self._output = _Ratio(1e-3 * min(self.output_tokens, 1), 1e-3)
        self._units = _Ratio(1e-3, 1e-3)

    @property
    def expected(self) -> UsualUse:
        return UsualUse(self._tokens.value, self._output.value, self._units.value)

    def full_price_tokens(self, use: Use) -> float:
        """The input tokens that would cost as much if none were cached, which is what plans count."""
        return use.tokens - use.cached_tokens * self._share_saved_by_cache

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

    def observe(self, size: int, reserved: Use, billed: Use) -> str | None:
        """Learns from what a request of this `size` was billed. Says so if that was more than reserved."""
        excess = None
        if size:
            self._tokens.add(self.full_price_tokens(billed), size, _MEMORY)
        self._output.add(billed.output_tokens, billed.ids, _MEMORY)
        self._units.add(billed.units, 1, _MEMORY)
        if self.needs_sizes and size and billed.tokens > reserved.tokens:
            self.token_factor = max(self.token_factor, _HEADROOM * billed.tokens / size)
            excess = f"{billed.tokens:,} tokens where {reserved.tokens:,}"
        if self.needs_sizes and billed.output_tokens > reserved.output_tokens:
            each = math.ceil(_HEADROOM * billed.output_tokens / billed.ids)
            self.output_tokens = max(self.output_tokens, each)
            excess = f"{billed.output_tokens:,} output tokens where {reserved.output_tokens:,}"
        if billed.units > reserved.units:
            self.unit_factor *= billed.units / reserved.units
            excess = f"{billed.units:g} units where {reserved.units:g}"
        return excess and (
            f"attribute {self.name!r} was charged {excess} were reserved; the bill holds the charge, "
            "which may exceed the budget, and more is reserved for later requests"
        )

    def _sizes(self, ids: Sequence[Id], texts: Sequence[str] | None, context: Mapping[str, Any]) -> Ints:
        count = self.counter or (_utf8_length if self.needs_sizes else _pieces_of_words)
        shared = self._extra_tokens
        try:
            if self._prompt_for is not None:
                own: Sequence[str | None] = texts or [None] * len(ids)
                texts = [self._prompt(id, text, context) for id, text in zip(ids, own, strict=True)]
            elif texts is not None:
                # A service may read the query again with each text.
                shared += count(" ".join(strings_in(context)))
            else:
                raise ArgumentError(f"attribute {self.name!r} is priced or limited by token, so give texts=")
            return np.array(_counts(count, texts), np.intp) + shared
        except ArgumentError:
            raise
        except Exception as error:
            raise ArgumentError(
                f"cannot count tokens for attribute {self.name!r}: {describe(error)}"
            ) from None

    def _prompt(self, id: Id, text: str | None, context: Mapping[str, Any]) -> str:
        assert self._prompt_for is not None
        try:
            return self._prompt_for(id, text, context)
        except BadIdError:
            # This candidate cannot be sent. It fails alone and for free when its turn comes.
            return ""


class Quote:
    """The most that one endpoint may charge for some rows of one query."""

    def __init__(self, prices: Prices, column: int, model: UsageModel, sizes: Ints | None = None) -> None:
        self.column = column
        self.model = model
        self.sizes = sizes
        self._prices = prices
        # What this query has been billed: input tokens for a size, and output tokens for some rows.
        self._tokens, self._output = _Ratio(), _Ratio()
        self._flat_bounds: dict[tuple[int, float], Charge] = {}
        self._batch_size = int(prices.batch_sizes[column])

    def observe(self, rows: Ints, reserved: Use, billed: Use) -> str | None:
        size = 0 if self.sizes is None else int(self.sizes[rows].sum())
        if size:
            self._tokens.add(self.model.full_price_tokens(billed), size)
            self._output.add(billed.output_tokens, len(rows))
        return self.model.observe(size, reserved, billed)

    def bound(self, rows: Ints) -> Charge:
        """The most that one request for these rows may be charged."""
        model = self.model
        if self.sizes is None:
            key = len(rows), model.unit_factor
            if (bound := self._flat_bounds.get(key)) is None:
                bound = self._flat_bounds[key] = self.charge(Use(*key, 0, 0))
            return bound
        sizes = self.sizes[rows]
        units = max(model.most_units(sizes.tolist()), 1) if model.most_units else 1
        tokens = math.ceil(int(sizes.sum()) * model.token_factor)
        return self.charge(Use(len(rows), units * model.unit_factor, tokens, len(rows) * model.output_tokens))

    def charge(self, use: Use) -> Charge:
        cost = self._prices.charge(self.column, use.ids, use.units, use.tokens, use.output_tokens)
        if use.cached_tokens:
            group = next(group for group in self._prices.groups if self.column in group)
            cost -= self._prices.discount(group, use.cached_tokens)
        return Charge(use, cost)

    def price(self, rows: Ints) -> float:
        return self.bound(rows).cost

    def requests(self, rows: Ints) -> list[Ints]:
        """The rows in as few requests as the caps allow. A row that exceeds a cap by itself goes alone."""
        model, size = self.model, self._batch_size
        if self.sizes is None or not model.splits_by_size:
            return [rows[at : at + size] for at in range(0, len(rows), size)]
        parts = []
        while len(rows):
            tokens = np.cumsum(self.sizes[rows[:size]] * model.token_factor + model.output_tokens)
            fitting = rows[: max(int(np.count_nonzero(tokens <= model.most_tokens)), 1)]
            parts.append(fitting[: max(self.affordable(fitting, model.most_cost), 1)])
            rows = rows[len(parts[-1]) :]
        return parts

    def affordable(self, rows: Ints, money: float) -> int:
        """How many of the first rows of one request `money` covers."""
        if self.price(rows) <= money:
            return len(rows)
        return bisect_right(range(1, len(rows)), money, key=lambda count: self.price(rows[:count]))

    def expected_tokens(self) -> Floats:
        """Each row's input and output tokens: its share of those billed, or else the usual."""
        assert self.sizes is not None
        tokens, output, _ = self.model.expected
        if self._tokens.counted:
            tokens, output = self._tokens.value, self._output.value
        return np.column_stack([self.sizes * tokens, np.full(len(self.sizes), output)])


def _unstated_beside_other_prices(members: Sequence[Attribute]) -> list[str]:
    """The attributes whose default `cost` of 1 is charged on top of a price that the user did state."""
    if not any(member.request_cost or any(member._token_costs) for member in members):
        return []
    return [member.name for member in members if not member._states_cost]


def _counts(count: Callable[[str], int], texts: Sequence[str]) -> list[int]:
    """A tokenizer may refuse a text, as tiktoken does one with a special token. Its bytes then bound it."""
    counts = []
    for text in texts:
        try:
            counts.append(max(int(count(text)), 0))
        except Exception:
            # A counter that fails on a plain word too is itself at fault, and its error passes.
            int(count("word"))
            counts.append(_utf8_length(text))
    return counts


def _pieces_of_words(text: str) -> int:
    """A generous count of tokens: one for every three letters of a word, and one for each other byte.

    It serves where only whole units are charged. Bytes would count an ordinary passage as three documents,
    and leave two thirds of a unit unused.
    """
    rest, pieces = _PIECE_OF_A_WORD.subn("", text)
    return pieces + _utf8_length(rest)


def _utf8_length(text: str) -> int:
    return len(text) if text.isascii() else len(text.encode("utf-8", "surrogatepass"))
