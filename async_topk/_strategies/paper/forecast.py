"""Forecasts the final k-th score, to tell the probes that will be needed from those that only might be.

The *front* is the deepest stage that k rows have passed. The best k rows there are *scouts*: they go on
whatever the forecast says, to find out what lies ahead. Every other row is assumed to change, between its
own depth and the front, as one of the rows that got there did. The k-th best outcome is the forecast.
Stages beyond the front are assumed to lower no ceiling, which errs towards waiting.
"""

import math

import numpy as np

from async_topk._search.search import NO_ROWS, best_rows
from async_topk._strategies.paper.queues import FIRST_KEY, LAST_KEY, Key, Keys, keys_of
from async_topk._types import Floats, Ints

# This many rows that reached a depth serve as examples. It is a power of two, since the last bits of a row's
# number pick its example.
_EXAMPLES = 256
_NO_KEYS: Keys = np.empty(0, np.complex128)
_ROWS_AT_ONCE = 1 << 15
# The first rows to finish are scouts, and are a fair sample. Later ones finished because they did well, so
# they make the forecast too high. Past this many for each winner, it is drawn to the k-th finished score.
_UNBIASED_PER_WINNER = 2
# A refresh reads every open row. Beyond this many, it waits until a share of them has changed.
_FEW_ROWS = 2048
_CHANGE_PER_REFRESH = 0.25


class Forecast:
    """Forecasts one query's final k-th score.

    `ceilings` and `depths` hold each row's current ceiling and the number of stages that it has read.
    """

    def __init__(self, rows: int, stages: int, k: int) -> None:
        self.ceilings = np.full(rows, math.inf)
        self.depths = np.zeros(rows, np.min_scalar_type(stages))
        self._k = k
        self._stages = stages
        self._past = np.zeros((stages + 1, rows))  # The ceiling that each row had at each depth.
        self._arrivals = [0] * (stages + 1)
        self._examples = [NO_ROWS] * (stages + 1)
        self._front = 0
        self._rows: Ints = NO_ROWS  # Those that were seen and not yet ruled out, at the last refresh.
        self._newcomers: list[Ints] = []
        self._newcomer_count = 0
        self._changed = 0.0
        self._limit = self._scout_limit = FIRST_KEY

    @property
    def size(self) -> int:
        return len(self._rows)

    @property
    def arrivals(self) -> int:
        """How many stages were read, over all rows."""
        return sum(self._arrivals)

    @property
    def stale(self) -> bool:
        least = self.size * _CHANGE_PER_REFRESH if self.size > _FEW_ROWS else 0
        return bool(self._front) and self._changed > least

    @property
    def large(self) -> bool:
        """Whether a refresh would take milliseconds."""
        return self.size + self._newcomer_count > _ROWS_AT_ONCE

    def record(self, depth: int, rows: Ints, ceilings: Floats) -> None:
        self.ceilings[rows] = self._past[depth, rows] = ceilings
        self.depths[rows] = depth
        if self._arrivals[depth] < _EXAMPLES:
            self._examples[depth] = np.concatenate([self._examples[depth], rows])[:_EXAMPLES]
        self._arrivals[depth] += len(rows)
        self._changed += len(rows)
        if depth == 1:
            self._newcomers.append(rows)
            self._newcomer_count += len(rows)
        if depth > self._front and self._arrivals[depth] >= self._k:
            self._front, self._changed = depth, math.inf

    def limit(self, stage: int) -> Key:
        """The highest key with which a row should read `stage` now."""
        if stage > self._front:
            return LAST_KEY
        return max(self._limit, self._scout_limit) if stage == self._front else self._limit

    def refresh(self, cutoff: Key) -> None:
        """`cutoff` is the key of the k-th best finished row."""
        if not self.stale:
            return
        self._changed = 0
        rows = np.concatenate([self._rows, *self._newcomers])
        self._newcomers, self._newcomer_count = [], 0
        changes = self._changes()
        kept, outcomes, scouts = [], _NO_KEYS, _NO_KEYS
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            part = rows[start : start + _ROWS_AT_ONCE]
            ceilings = self.ceilings.take(part)
            if cutoff < LAST_KEY:
                still_in = np.flatnonzero(ceilings >= -cutoff.real)
                part, ceilings = part.take(still_in), ceilings.take(still_in)
            kept.append(part)
            depths = np.minimum(self.depths.take(part), self._front)
            with np.errstate(over="ignore", invalid="ignore"):
                ceilings += changes.take(depths.astype(np.intp) * _EXAMPLES + (part & (_EXAMPLES - 1)))
            outcomes = self._best_of(outcomes, ceilings, part)
            if self._front < self._stages:
                part = part[depths == self._front]
                scouts = self._best_of(scouts, self._past[self._front].take(part), part)
        self._rows = np.concatenate(kept)
        self._limit, self._scout_limit = self._kth(outcomes), self._kth(scouts)
        unbiased = _UNBIASED_PER_WINNER * self._k
        if self._arrivals[-1] > unbiased and self._limit < cutoff:
            lead = (self._limit.real - cutoff.real) * unbiased / self._arrivals[-1]
            self._limit = Key(complex(cutoff.real + lead, self._limit.imag))

    def _changes(self) -> Floats:
        """For each depth and each example row, how its ceiling changed from there to the front."""
        past = self._past[: self._front + 1, np.resize(self._examples[self._front], _EXAMPLES)]
        with np.errstate(over="ignore", invalid="ignore"):
            changes: Floats = past[-1] - past
        changes[-1] = 0
        return changes

    def _best_of(self, best: Keys, priorities: Floats, rows: Ints) -> Keys:
        contenders = np.flatnonzero(priorities >= -self._kth(best).real)
        contenders = contenders[best_rows(priorities[contenders], self._k)]
        keys = np.concatenate([best, keys_of(priorities[contenders], rows[contenders])])
        return np.sort(keys, kind="stable")[: self._k]

    def _kth(self, keys: Keys) -> Key:
        return Key(keys[-1]) if len(keys) == self._k else LAST_KEY
