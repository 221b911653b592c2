"""Opens a store's records and plans for one client's attributes, and fits and replays on them."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple

import numpy as np

from async_topk._errors import ArgumentError, FormatError
from async_topk._history import History
from async_topk._history.history import Query as Record
from async_topk._scheduler.tuner import ScoredRows, Setup
from async_topk._search.layout import Layout
from async_topk._search.problem import Problem
from async_topk._search.replay import replay
from async_topk._search.search import MISSING, READ
from async_topk._search.strategy import Strategy, checked_strategy
from async_topk._strategies.adaptive import Adaptive
from async_topk._strategies.adaptive.plan import Goal
from async_topk._strategies.exhaustive import ExhaustiveSearch
from async_topk._tuning.state import Entry, new_name
from async_topk._tuning.store import Store
from async_topk._tuning.summary import packed, sketch_of, summary_of
from async_topk._types import Floats

_MOST_OPEN_PLANS = 32
# About what a value and a passage take in a history file.
_BYTES_PER_VALUE, _BYTES_PER_PASSAGE = 20, 600


class Trial(NamedTuple):
    """A trial holds a strategy's means over some queries. `drifts` is the share outside its history."""

    recall: float
    cost: float
    drifts: float


class Archive:
    """An archive reads a store as one client would see it. Its methods may block, and may call a model."""

    def __init__(self, store: Store, setup: Setup, goal: Goal, warn: Callable[[str], None]) -> None:
        self.setup = setup
        self.layout = Layout(*setup)
        self._store = store
        self._goal = goal
        self._warn = warn
        self._plans: dict[str, Strategy | None] = {}

    def plan(self, file: str) -> Strategy | None:
        """None if it is damaged, or was fitted for other weights or another model."""
        if file in self._plans:
            return self._plans[file]
        strategy = None
        try:
            strategy = checked_strategy(self._store.plan(file), self.layout)
        except ArgumentError as error:
            logging.getLogger("async_topk").debug("%s is not used: %s", file, error)
        self._plans = dict([*self._plans.items(), (file, strategy)][-_MOST_OPEN_PLANS:])
        return strategy

    def file_of(self, strategy: Strategy) -> str | None:
        return next((file for file, held in self._plans.items() if held is strategy), None)

    def records(self, entries: Sequence[Entry]) -> list[Record]:
        """Under load, the oldest make room for new ones meanwhile, so the latest are loaded first."""
        records = []
        for entry in reversed(entries):
            try:
                records.append(self._store.record(entry.name, self.setup.attributes))
            except FormatError as error:
                with self._store.reading() as state:
                    is_still_kept = entry.name in state.names()
                if is_still_kept:
                    self._warn(f"a recorded query is left out: {error}")
        return records[::-1]

    def entry_for(self, record: Record, coverage: float = 1.0) -> Entry:
        layout, matrix = self._opened(record)
        scores = layout.scores(matrix)
        sample = ScoredRows.of(record.values, scores, np.arange(len(scores)), record.passages)
        size = _BYTES_PER_VALUE * matrix.size
        if record.passages is not None:
            size += _BYTES_PER_PASSAGE * len(matrix)
        summary, sketch = packed(summary_of(sample, self.layout)), packed(sketch_of(record.ids, scores))
        return Entry(new_name(), 0, coverage, record.passages is not None, size, summary, sketch)

    def history(self, records: Sequence[Record]) -> History:
        copies = [record._replace(values=record.values.copy()) for record in records]
        return History(self.layout.names, copies)._filled(self.setup.attributes)

    def fit(self, records: Sequence[Record], recall: float, rounds: int | None) -> Adaptive:
        """`rounds` counts only the round trips that take time."""
        attributes, score = self.setup
        limit = self._goal.max_rounds
        # A plan that reads passages holds a setting for each number of round trips, and needs no limit.
        if rounds is not None and records[-1].passages is None:
            # Known values count as a round trip of the plan's.
            in_time = rounds + bool(self.layout.known.any())
            limit = min(limit or in_time, in_time)
        goal = replace(self._goal, recall=recall, max_rounds=limit)
        return Adaptive._fit(self.history(records), attributes, goal, score=score)

    def trial(self, strategy: Strategy, records: Sequence[Record], k: int | None = None) -> Trial | None:
        """Replays a strategy, by default at the goal's k. None if it can serve none of these queries."""
        trials = [self._trial(strategy, record, k or self._goal.k) for record in records]
        served = [trial for trial in trials if trial is not None]
        return Trial(*map(fmean, zip(*served, strict=True))) if served else None

    def _trial(self, strategy: Strategy, record: Record, k: int) -> Trial | None:
        layout, matrix = self._opened(record)
        if record.weights:
            try:
                strategy._check(layout)
            except ArgumentError:
                return None
        outcome = replay(strategy, layout, matrix, k, passages=record.passages)
        drifts = False
        if (fitted := strategy._fitted_for()) and fitted.profile:
            search = ExhaustiveSearch(Problem(layout, len(matrix), min(k, len(matrix))))
            search.values[:], search.state[:] = matrix, np.where(np.isnan(record.values), MISSING, READ)
            drifts = bool(fitted.profile.caveats(search))
        return Trial(outcome.recall, outcome.cost_fraction, drifts)

    def _opened(self, record: Record) -> tuple[Layout, Floats]:
        layout = self.layout
        if layout.scorer.linear:
            layout = layout.with_weights(record.weights)
        return layout, np.where(np.isnan(record.values), layout.missing, record.values)
