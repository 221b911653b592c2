"""Forecasts the final k-th score, to tell the probes that will be needed from those that only might be.

The *front* is the deepest stage that k rows have passed. The best k rows there are *scouts*: they go on
whatever the forecast says, to find out what lies ahead. Every other row is assumed to change, between its
own depth and the front, as one of the rows that got there did. The k-th best outcome is the forecast.
Stages beyond the front are assumed to lower no ceiling, which errs towards waiting.
"""

import math

import numpy as np

from async_topk._deciding.paper.queues import FIRST_KEY, LAST_KEY, Key, Keys, keys_of
from async_topk._deciding.search import NO_ROWS, best_rows
from async_topk._types import Floats, Ints

_MODELS = 256
_SURVEYED = 1024
_ROWS_AT_ONCE = 1 << 15
# A refresh reads every open row. Beyond this many, it waits until a share of them has changed.
_FEW_ROWS = 2048
_CHANGE_PER_REFRESH = 0.25


class Forecast:
    """`ceilings` and `depths` hold each row's current ceiling and number of stages read."""

    def __init__(self, rows: int, stages: int, k: int) -> None:
        self.ceilings = np.full(rows, math.inf)
        self.depths = np.zeros(rows, np.intp)
        self._k = k
        self._stages = stages
        self._past = np.zeros((stages + 1, rows))  # The ceiling that each row had at each depth.
        self._arrivals = [0] * (stages + 1)
        self._models = [NO_ROWS] * (stages + 1)
        self._front = 0
        self._rows: Ints = NO_ROWS  # Those that were seen and not yet ruled out, at the last refresh.
        self._newcomers: list[Ints] = []
        self._changed = 0.0
        self._limit = self._scout_limit = FIRST_KEY

    @property
    def size(self) -> int:
        return len(self._rows)

    def record(self, depth: int, rows: Ints, ceilings: Floats) -> None:
        self.ceilings[rows] = self._past[depth, rows] = ceilings
        self.depths[rows] = depth
        if self._arrivals[depth] < _MODELS:
            self._models[depth] = np.concatenate([self._models[depth], rows])[:_MODELS]
        self._arrivals[depth] += len(rows)
        self._changed += len(rows)
        if depth == 1:
            self._newcomers.append(rows)
        if depth > self._front and self._arrivals[depth] >= self._k:
            self._front, self._changed = depth, math.inf

    def limit(self, stage: int) -> Key:
        """The highest key with which a row should read `stage` now."""
        if stage > self._front:
            return LAST_KEY
        return max(self._limit, self._scout_limit) if stage == self._front else self._limit

    def refresh(self, cutoff: Key) -> bool:
        """`cutoff` is the key of the k-th best finished row. Returns whether anything was worked out anew."""
        if not self._front or self._changed <= (self.size > _FEW_ROWS) * self.size * _CHANGE_PER_REFRESH:
            return False
        self._changed = 0
        rows = np.concatenate([self._rows, *self._newcomers])
        self._newcomers = []
        changes = self._changes()
        kept, outcomes, scouts = [], [], []
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            part = rows[start : start + _ROWS_AT_ONCE]
            if cutoff < LAST_KEY:
                part = part[self.ceilings[part] >= -cutoff.real]
            kept.append(part)
            depths = np.minimum(self.depths[part], self._front)
            with np.errstate(over="ignore", invalid="ignore"):
                guesses = np.fmax(self.ceilings[part] + changes[depths, part % changes.shape[1]], -math.inf)
            outcomes.append(self._best_keys(guesses, part))
            if self._front < self._stages:
                part = part[depths == self._front]
                scouts.append(self._best_keys(self._past[self._front, part], part))
        self._rows = np.concatenate(kept)
        self._limit = self._kth(outcomes)
        if scouts:
            self._scout_limit = self._kth(scouts)
        elif self._arrivals[-1] > self._k:
            # Only rows that did well get to finish, so the more have, the more they flatter the rest.
            trust = self._k / self._arrivals[-1]
            self._limit = Key(
                complex(cutoff.real + trust * (self._limit.real - cutoff.real), self._limit.imag)
            )
        return True

    def expected_probes(self) -> Floats:
        """For each stage up to the front, about how many open rows have yet to read it."""
        stride = -(-self.size // _SURVEYED)
        rows = self._rows[::stride]
        depths, changes = np.minimum(self.depths[rows], self._front), self._changes()
        models = rows % changes.shape[1]
        ahead = np.arange(self._front + 1)[:, None] >= self.depths[rows]
        with np.errstate(over="ignore", invalid="ignore"):
            ceilings = self.ceilings[rows] + (changes[depths, models] - changes[:, models])
        going = np.logical_and.accumulate(~ahead | (ceilings > -self._limit.real), axis=0)
        probes: Floats = (going & ahead).sum(axis=1)[: self._stages] * float(stride)
        return probes

    def _changes(self) -> Floats:
        """For each depth and each model row, how its ceiling changed from there to the front."""
        past = self._past[: self._front + 1, self._models[self._front]]
        with np.errstate(over="ignore", invalid="ignore"):
            changes: Floats = past[-1] - past
        changes[-1] = 0
        return changes

    def _best_keys(self, priorities: Floats, rows: Ints) -> Keys:
        best = best_rows(priorities, self._k)
        return keys_of(priorities[best], rows[best])

    def _kth(self, parts: list[Keys]) -> Key:
        keys = np.sort(np.concatenate(parts), kind="stable")
        return Key(keys[self._k - 1]) if len(keys) >= self._k else LAST_KEY
