"""Finds a cascade's possible first stages, and the recall each reaches for every shortlist length."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from typing import Any, Literal, Self

import numpy as np

from async_topk._errors import ScoreError
from async_topk._search.layout import Layout
from async_topk._search.search import best_rows
from async_topk._search.signature import Signature
from async_topk._strategies.adaptive.schedule import Groups, Ordering, for_ordering
from async_topk._strategies.adaptive.training_set import ScoredQuery, TrainingSet, with_influences
from async_topk._strategies.cascade.search import Split
from async_topk._strategies.regression import (
    Imputer,
    NormalScale,
    medians,
    scales_from_json,
    scales_to_json,
    without_nan,
)
from async_topk._types import Floats, Ints

_FOLDS = 5
_RIDGE = 1e-6
# With many attributes, a first stage is tried only if its price is this far from the last one tried.
_PRICE_STEP, _MODEL_PRICE_STEP = 1.05, 1.15
_CURVE_POINTS = 48
# A history with fewer winners than this is checked against simulated queries too.
ENOUGH_WINNERS = 200
# Normal scores must save this share to be preferred.
_LEAST_SAVING = 0.02

Form = Literal["linear", "normal", "filled"]


@dataclass(frozen=True)
class Stage:
    """This is a first stage, with its regression and its out-of-fold recall at each of the `lengths`."""

    columns: tuple[int, ...]
    slopes: tuple[float, ...]
    lengths: tuple[int, ...]
    recalls: tuple[float, ...]

    def recall_at(self, length: float) -> float:
        return float(np.interp(length, self.lengths, self.recalls))

    def length_for(self, recall: float) -> int:
        return math.ceil(np.interp(recall, self.recalls, self.lengths) - 1e-9)


@dataclass(frozen=True)
class Tuning:
    """This is what `Cascade.fit` learned. Shortlist lengths are for `typical_rows` rows and this `k`."""

    signature: Signature
    k: int
    recall: float
    queries: int
    fewest_rows: int
    typical_rows: int
    most_rows: int
    means: tuple[float, ...]
    stages: tuple[Stage, ...]
    scales: tuple[NormalScale, ...] = field(default=(), compare=False)
    imputer: Imputer | None = field(default=None, compare=False)

    def shortlist(self, length: int, rows: int, k: int) -> int:
        return min(rows, k + int((length - self.k) * stretch(rows / self.typical_rows, k / self.k) + 0.5))

    def length_of(self, shortlist: int, rows: int, k: int) -> float:
        return self.k + (shortlist - k) / stretch(rows / self.typical_rows, k / self.k)

    def to_json(self) -> dict[str, Any]:
        later = {"scales": scales_to_json(self.scales), "imputer": self.imputer and self.imputer.to_json()}
        return {key: part for key, part in vars(self).items() if key not in later} | {
            "signature": self.signature.to_json(),
            "means": list(self.means),
            "stages": [{key: list(part) for key, part in asdict(each).items()} for each in self.stages],
            **{key: part for key, part in later.items() if part},
        }

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> Self:
        stages = tuple(Stage(**{key: tuple(part) for key, part in each.items()}) for each in saved["stages"])
        signature = Signature.from_json(saved["signature"])
        width = len(signature.names)
        parts: dict[str, Any] = {"signature": signature, "means": tuple(saved["means"]), "stages": stages}
        parts["scales"] = scales_from_json(saved.get("scales", ()), width + 1)
        parts["imputer"] = Imputer.from_json(saved["imputer"], width) if "imputer" in saved else None
        return cls(**saved | parts)


def stretch(rows_ratio: float, k_ratio: float) -> float:
    """How the shortlist's surplus over k grows: twice the rows and twice the k need twice as much."""
    return math.sqrt(rows_ratio * k_ratio)


class TuningData:
    """These are the training queries, each centred, since only differences within one change its ranking."""

    def __init__(
        self, matrices: list[Floats], scores: list[Floats], layout: Layout, k: int, form: Form
    ) -> None:
        self.layout = layout
        self.k = k
        self.sizes = np.array([len(matrix) for matrix in matrices])
        self.typical_rows = int(np.median(self.sizes))
        self._edges = np.cumsum(self.sizes)[:-1]
        self._values, self._scores = np.concatenate(matrices), scores
        linear = layout.scorer.linear
        self.means = (
            np.mean([each.mean(axis=0) for each in matrices], axis=0) if linear else medians(self._values)
        )
        effects, numbers = layout.scorer.linear_part, without_nan(self._values, self.means)
        self.scales: tuple[NormalScale, ...] = ()
        if form != "linear":
            # The score joins as a last column, which is never read and holds all the weight.
            columns = [*numbers.T, np.concatenate(scores)]
            self.scales = tuple(map(NormalScale.of, columns))
            mapped = [scale.forward(column) for scale, column in zip(self.scales, columns, strict=True)]
            matrices, effects = np.split(np.column_stack(mapped), self._edges), np.append(effects * 0, 1)

        centred = [_centred(matrix, scores, k) for matrix, scores in zip(matrices, self._scores, strict=True)]
        cells, emphasis = (np.concatenate(parts) for parts in zip(*centred, strict=True))
        spreads = cells.std(axis=0)
        self._spreads = np.where(spreads > 0, spreads, 1.0)
        self._cells = cells / self._spreads
        self._weights = effects * self._spreads
        by_query = len(matrices) >= _FOLDS
        owners = np.repeat(np.arange(len(matrices)), self.sizes) if by_query else np.arange(len(cells))
        self._folds = owners % _FOLDS
        stressed = self._cells * np.sqrt(emphasis)[:, None]
        parts = (stressed[self._folds == fold] for fold in range(_FOLDS))
        self._scatters = [part.T @ part / len(cells) for part in parts]
        self._scatter: Floats = np.sum(self._scatters, axis=0)
        prices = {group: layout.prices.cost(group[0], self.typical_rows) for group in layout.groups}
        groups = (
            _order_under_model(np.split(self._values, self._edges), scores, layout, k)
            if form == "filled"
            else self._schedule(prices)
        )
        self._order = [(group, prices[group]) for group in groups]
        self.imputer: Imputer | None = None
        if form == "filled":
            order = [column for group, _ in self._order for column in group]
            folds = (numbers[self._folds != fold] if len(numbers) > 1 else numbers for fold in range(_FOLDS))
            categorical = list(self.layout.scorer.categories)
            self.imputer, *self._imputers = (
                Imputer.learn(rows, order).with_categories(categorical) for rows in (numbers, *folds)
            )
            self.scales = ()

    def first_stages(self) -> list[tuple[int, ...]]:
        """Everything weighted, then the prefixes of a greedy order by score variance explained per price."""
        weighted = self.layout.needed_groups()
        found = [tuple(sorted(column for group in weighted for column in group))]
        taken: list[int] = []
        price = last_price = 0.0
        for group, own_price in self._order:
            taken += group
            price += own_price
            if price >= last_price * (_MODEL_PRICE_STEP if self.imputer else _PRICE_STEP):
                found.append(tuple(sorted(taken)))
                last_price = price
        return list(dict.fromkeys(found))

    def stage(self, columns: tuple[int, ...]) -> Stage:
        chosen = list(columns)
        queries = list(zip(np.split(self._held_out_guesses(chosen), self._edges), self._scores, strict=True))
        trials = [self._needed_lengths(queries)]
        if len(queries) * self.k < ENOUGH_WINNERS:
            rng = np.random.default_rng(0)
            repeated = queries * math.ceil(ENOUGH_WINNERS / self.k / len(queries))
            if self.scales:
                repeated = [(guess, self.scales[-1].forward(scores)) for guess, scores in repeated]
            simulated = [(guess, guess + rng.permutation(scores - guess)) for guess, scores in repeated]
            trials.append(self._needed_lengths(simulated))

        longest = max(int(needed.max()) for trial in trials for needed in trial)
        lengths = np.unique(np.geomspace(1, longest - self.k + 1, _CURVE_POINTS).round()) + self.k - 1
        recalls = np.min([_cautious_recalls(trial, lengths) for trial in trials], axis=0)
        recalls, places = np.unique(np.maximum.accumulate(recalls), return_index=True)
        slopes = self._slopes(self._scatter, chosen) / self._spreads[chosen]
        kept = lengths[places].astype(int)
        return Stage(columns, tuple(slopes.tolist()), tuple(kept.tolist()), tuple(recalls.tolist()))

    def _held_out_guesses(self, chosen: list[int]) -> Floats:
        if not self.layout.scorer.linear and self.layout.needed[chosen].sum() == self.layout.needed.sum():
            return np.concatenate(self._scores)
        if self.imputer is None:
            by_fold = np.array(
                [self._slopes(self._scatter - held_out, chosen) for held_out in self._scatters]
            )
            guesses: Floats = np.einsum("ij,ij->i", self._cells[:, chosen], by_fold[self._folds])
            return guesses
        filled, depth = self._values.copy(), len(chosen)
        for fold, imputer in enumerate(self._imputers):
            rows = self._folds == fold
            filled[rows] = imputer.within_range(imputer.fill(filled[rows], depth), depth)
        return self.layout.scorer.estimate(filled)

    def _slopes(self, scatter: Floats, chosen: list[int]) -> Floats:
        """The weights themselves, plus a ridge regression of the rest of the score."""
        others = self._weights.copy()
        others[chosen] = 0
        ridge = (_RIDGE + 1 / len(self._cells)) * np.eye(len(chosen))
        return self._weights[chosen] + np.linalg.solve(
            scatter[np.ix_(chosen, chosen)] + ridge, scatter[chosen] @ others
        )

    def _needed_lengths(self, queries: list[tuple[Floats, Floats]]) -> list[Ints]:
        """For each winner of each query, the shortest shortlist that holds it."""
        needed = []
        for guesses, scores in queries:
            k = min(self.k, len(scores))
            # Tied rows fill only the places that better ones leave, the first to be reached first.
            ranks = np.sort(best_rows(scores[np.argsort(-guesses, kind="stable")], k)) + 1
            surplus = (ranks - k - 0.5) / stretch(len(scores) / self.typical_rows, k / self.k)
            needed.append(self.k + np.ceil(np.maximum(surplus, 0)).astype(np.intp))
        return needed

    def _schedule(self, prices: dict[tuple[int, ...], float]) -> Iterator[tuple[int, ...]]:
        # The covariance of the cells and, last, the score, given the columns taken so far.
        width = len(self._weights)
        with_score = np.column_stack([np.eye(width), self._weights / (np.abs(self._weights).max() or 1)])
        left = with_score.T @ self._scatter @ with_score + _RIDGE * np.eye(width + 1)

        def worth(group: tuple[int, ...]) -> float:
            links = left[group, -1]
            explained = float(links @ np.linalg.solve(left[np.ix_(group, group)], links))
            return explained / prices[group] if prices[group] else math.inf

        waiting = list(prices)
        while waiting:
            best = max(waiting, key=worth)
            waiting.remove(best)
            for column in best:
                left -= np.outer(left[column], left[column]) / left[column, column]
            yield best


def _order_under_model(matrices: list[Floats], scores: list[Floats], layout: Layout, k: int) -> Groups:
    queries = with_influences(
        [ScoredQuery(*pair, layout) for pair in zip(matrices, scores, strict=True)], layout, k
    )
    return Ordering(for_ordering(TrainingSet(queries, layout, k), layout, ()), layout, layout.needed).greedy()


def _centred(matrix: Floats, scores: Floats, k: int) -> tuple[Floats, Floats]:
    """The centred cells, and each row's weight in the regression, which must be best near the top."""
    emphasis = 1 / (k + np.searchsorted(np.sort(-scores), -scores))
    # Taking off the first row leaves a constant column at exactly 0, which a mean alone does not.
    shifted = matrix - matrix[0]
    return shifted - np.average(shifted, axis=0, weights=emphasis), emphasis / emphasis.mean()


def _cautious_recalls(needed: list[Ints], lengths: Floats) -> Floats:
    """Mean recall less half a standard error, since the cheapest of many settings did well by chance."""
    recalls = np.array([np.searchsorted(each, lengths, side="right") / len(each) for each in needed])
    cautious: Floats = recalls.mean(axis=0) - recalls.std(axis=0) / math.sqrt(len(needed)) / 2
    return cautious


def tune(
    matrices: list[Floats], layout: Layout, k: int, recall: float, progress: Callable[[float], object]
) -> tuple[Tuning, list[tuple[int, int]]]:
    """Also gives settings (stage, length) along the frontier. The first is the cheapest for `recall`."""
    scores = [layout.scores(matrix) for matrix in matrices]
    forms: tuple[Form, ...] = ("linear" if layout.scorer.linear else "filled", "normal")
    if layout.scorer.linear and len(matrices) * k < ENOUGH_WINNERS:
        # The quantiles of a few queries say little about the next one's.
        forms = forms[:1]
    signature, tuned = Signature.of(layout, matrices, k), []
    for number, form in enumerate(forms):
        # A model that takes only values that occur cannot be given guesses.
        with suppress(ScoreError):
            history = TuningData(matrices, scores, layout, k, form)
            stages, candidates = [], history.first_stages()
            for columns in candidates:
                stages.append(history.stage(columns))
                progress((number + len(stages) / len(candidates)) / len(forms))
            rows = int(history.sizes.min()), history.typical_rows, int(history.sizes.max())
            means, ranking = tuple(history.means.tolist()), (history.scales, history.imputer)
            tuning = Tuning(signature, k, recall, len(matrices), *rows, means, tuple(stages), *ranking)
            cost, settings = _settings(tuning, layout, history.sizes)
            tuned.append((cost * (1 + _LEAST_SAVING * number), tuning, settings))
    return min(tuned, key=lambda each: each[0])[1:]


def _settings(tuning: Tuning, layout: Layout, query_sizes: Ints) -> tuple[float, list[tuple[int, int]]]:
    """The mean cost near the target, and the settings along the frontier."""
    k, recall, stages = tuning.k, tuning.recall, tuning.stages
    sizes = np.quantile(query_sizes, np.linspace(0.05, 0.95, 10), method="nearest").tolist()
    full_costs = [layout.prices.full_cost(rows) or 1.0 for rows in sizes]
    splits = [Split.of(layout, stage.columns) for stage in stages]

    def cost(setting: tuple[int, int]) -> float:
        split, length = splits[setting[0]], setting[1]
        prices = [split.price(rows, tuning.shortlist(length, rows, min(k, rows))) for rows in sizes]
        return float(np.divide(prices, full_costs).mean())

    def cheapest(level: float) -> list[tuple[int, int]]:
        return sorted(((number, stage.length_for(level)) for number, stage in enumerate(stages)), key=cost)

    settings = cheapest(recall)[:1]
    for level in (0.3, 0.5, 0.65, 0.75, 0.8, 0.85, 0.88, 0.91, 0.93, 0.95, 0.965, 0.98, 0.99, 0.995, 1.0):
        settings += cheapest(level)[: 1 if level < 0.8 else 3]
    # New queries can need more than any in the history did. Stage 0 reads everything.
    last, length = cheapest(1.0)[0]
    settings += [(last, k + (length - k + 1) * factor) for factor in (2, 4)] + [(0, k)]
    near = [cost(cheapest(1 - (1 - recall) * factor)[0]) for factor in (0.5, 1, 1.5)]
    return float(np.mean(near)), list(dict.fromkeys(settings))
