"""Cheap models of weight zero in front of an expensive one, whatever form their scores take."""

from functools import cache

import numpy as np
import pytest

from async_topk import Adaptive, Attribute, Cascade, Client, evaluate
from async_topk._search.layout import Layout
from async_topk._search.replay import replay
from tests.strategies.adaptive.worlds import attributes, fitted, mean_outcome, queries

RERANKERS = [Attribute("small", 0, 1), Attribute("middle", 0, 8), Attribute("large", 1, 100)]
FORMS = {
    "probabilities": lambda logits: 1 / (1 + np.exp(-4 * logits)),
    "log-probabilities": lambda logits: -np.log1p(np.exp(-4 * logits)),
    "cubes": lambda logits: logits**3,
}


def logits(count, seed, noise=(0.9, 0.4, 0.2)):
    rng = np.random.default_rng(seed)
    relevance = rng.normal(size=(count, 100, 1)) + 0.5 * rng.normal(size=(count, 1, 1))
    return relevance + rng.normal(size=(count, 100, 3)) * noise


def grades(count, seed):
    return np.digitize(logits(count, seed), [-0.3, 0.4, 1.0]).astype(float)


@cache
def outcome_on_logits():
    return mean_outcome(Adaptive.fit(logits(60, 0), RERANKERS, 5), RERANKERS, logits(100, 1))


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_an_increasing_map_of_the_scores_changes_little(form):
    cost, recall = mean_outcome(
        Adaptive.fit(form(logits(60, 0)), RERANKERS, 5), RERANKERS, form(logits(100, 1))
    )
    assert cost == pytest.approx(outcome_on_logits()[0], rel=0.05)
    assert recall == pytest.approx(outcome_on_logits()[1], abs=0.01)


@pytest.mark.slow
def test_the_recall_is_met_on_average_over_histories():
    plans = [Adaptive.fit(logits(45, seed), RERANKERS, 5, 0.9) for seed in range(12)]
    assert (
        np.mean([mean_outcome(plan, RERANKERS, logits(60, 99 + n))[1] for n, plan in enumerate(plans)]) >= 0.9
    )


def test_values_beyond_all_of_history_keep_their_order():
    strategy = Adaptive.fit(logits(60, 0), RERANKERS, 5)
    assert mean_outcome(strategy, RERANKERS, logits(40, 1) + 6)[1] > 0.8


def test_grades_keep_the_recall_when_no_tie_stands_in_for_a_better_row():
    strategy, found = Adaptive.fit(grades(60, 0), RERANKERS, 5), []
    for matrix in grades(150, 1):
        winners = replay(strategy, Layout(RERANKERS), matrix, 5).winners
        wanted = sorted(matrix[:, 2])[-5:]
        for grade in matrix[winners, 2]:
            if grade in wanted:
                wanted.remove(grade)
        found.append(1 - len(wanted) / 5)
    assert np.mean(found) >= 0.94


def test_a_middle_model_is_bought_only_if_it_pays():
    assert "middle" in Adaptive.fit(logits(60, 0), RERANKERS, 5).schedule
    expensive = [RERANKERS[0], Attribute("middle", 0, 90), RERANKERS[2]]
    assert "middle" not in Adaptive.fit(logits(60, 0), expensive, 5).schedule


@pytest.mark.slow
def test_it_falls_back_on_a_cascade_where_only_ranks_tell_anything():
    def squeezed(count, seed):
        values = logits(count, seed)[..., [0, 2]]
        values[..., 0] *= np.exp(2 * np.random.default_rng(seed).normal(size=(count, 1)))
        return values

    pair = [RERANKERS[0], RERANKERS[2]]
    ratios = []
    for seed in range(5):
        both = [kind.fit(squeezed(80, seed), pair, 5) for kind in (Adaptive, Cascade)]
        reports = evaluate(both, squeezed(60, 99), pair, 5)
        ratios.append(reports["Adaptive"].cost_at(0.95) / reports["Cascade"].cost_at(0.95))
    assert np.median(ratios) < 1.02


def test_a_fit_says_when_little_can_be_saved(caplog):
    strategy = Adaptive.fit(logits(45, 0, noise=(6, 6, 0.2)), RERANKERS, 5)
    assert strategy.advice[0].startswith("Little can be saved")
    assert "better cheap predictor" in strategy.advice[1]
    assert strategy.advice[0] in caplog.text
    assert Adaptive.fit(logits(45, 0), RERANKERS, 5).advice == ()


def test_a_fit_for_one_round_says_that_known_values_need_a_second():
    attributes, history = [Attribute("small", 0, 0), RERANKERS[2]], [m[:, ::2] for m in logits(45, 0)]
    assert "max_rounds=2" in Adaptive.fit(history, attributes, 5, max_rounds=1).advice[0]
    report = evaluate(
        Adaptive.fit(history, attributes, 5, max_rounds=2), history, attributes, 5, curves=False
    )
    assert report["Adaptive"].rounds.mean == 1
    assert report["Adaptive"].cost_fraction.mean < 0.7


@pytest.mark.slow
def test_unranked_winners_cost_less_at_the_same_recall():
    new = queries(200, 1)
    cost, recall = mean_outcome(fitted(ranked=False), attributes(), new)
    assert recall == pytest.approx(fitted(ranked=False).expected_recall, abs=0.025)
    assert cost < 0.9 * mean_outcome(fitted(), attributes(), new)[0]


async def test_an_unfinished_winner_says_that_its_score_is_estimated():
    def source(column):
        async def read(ids, context):
            return context["matrix"][ids, column]

        return read

    live = [Attribute(each.name, each.weight, each.cost, source(j)) for j, each in enumerate(attributes())]
    items = []
    async with Client(live) as client:
        for matrix in queries(10, 1):
            result = await client.top_k(
                range(120), 5, strategy=fitted(ranked=False), context={"matrix": matrix}
            )
            assert len(set(result.ids)) == 5
            assert result.stop_reason == "complete"
            assert not result.exact
            items += result.items
    assert {item.estimated for item in items} == {True, False}
    assert all(item.estimated == (len(item.values) < 5) for item in items)


def test_the_table_of_round_trips_foretells_a_fit_with_that_limit():
    table = dict(fitted().round_trips)
    assert table[1] == pytest.approx(1)
    assert table[2] == pytest.approx(fitted(max_rounds=2).expected_cost, rel=0.15)
    assert fitted().expected_cost < 1.05 * min(table.values())
