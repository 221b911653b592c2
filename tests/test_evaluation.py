import json
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from async_topk import (
    ArgumentError,
    Attribute,
    Cascade,
    Client,
    Exhaustive,
    Limits,
    MPro,
    Sample,
    TopKError,
    evaluate,
)
from async_topk._history.history import History, Query

ATTRIBUTES = [Attribute("cheap", 1.0, 1, request_cost=2), Attribute("expensive", -0.7, 9, missing=0.5)]
HISTORY = [np.random.default_rng(seed).standard_normal((100 + 10 * seed, 2)) for seed in range(8)]
CASCADE = Cascade(first=["cheap"], complete=15)


def source_for(column):
    async def source(ids, context):
        return HISTORY[context["query"]][ids, column]

    return source


@pytest.mark.parametrize("strategy", [CASCADE, Sample(0.4), Exhaustive()], ids=repr)
async def test_agrees_with_the_client_and_brute_force(strategy):
    report = evaluate(strategy, HISTORY, ATTRIBUTES, k=5, curves=False)[type(strategy).__name__]
    async with Client([replace(each, source=source_for(j)) for j, each in enumerate(ATTRIBUTES)]) as client:
        for query, matrix in enumerate(HISTORY):
            result = await client.top_k(range(len(matrix)), k=5, strategy=strategy, context={"query": query})
            best = np.argsort(matrix @ [-1, 0.7])[:5]
            assert report.recall.per_query[query] == len(set(best) & set(result.ids)) / 5
            assert report.cost.per_query[query] == result.cost
            assert report.cost_fraction.per_query[query] == pytest.approx(result.cost_fraction)
            assert report.requests.per_query[query] == result.bill.requests


def test_intervals_are_students():
    recall = evaluate(CASCADE, HISTORY, ATTRIBUTES, confidence=0.8, curves=False)["Cascade"].recall
    expected = stats.ttest_1samp(recall.per_query, 0).confidence_interval(0.8)
    assert (recall.low, recall.high) == pytest.approx(tuple(expected))


def test_one_query_has_no_interval():
    evaluation = evaluate(CASCADE, HISTORY[0], ATTRIBUTES)
    saved = json.loads(json.dumps(evaluation.to_dict(), allow_nan=False))
    assert saved["strategies"]["Cascade"]["recall"]["low"] is None
    assert "over 1 query" in str(evaluation)


def test_curve_rises_and_gives_the_cost_at_a_recall():
    report = evaluate(CASCADE, HISTORY, ATTRIBUTES)["Cascade"]
    assert (np.diff(report.curve, axis=0) > 0).all()
    assert report.cost_at(report.recall.mean) == pytest.approx(report.cost_fraction.mean)
    cost, recall = np.mean(report.curve[:2], axis=0)
    assert report.cost_at(recall) == pytest.approx(cost)
    assert report.cost_at(0) == report.curve[0].cost_fraction


def test_budget_and_sequential():
    report = evaluate(Exhaustive(), HISTORY, ATTRIBUTES, budget=60)["Exhaustive"]
    assert max(report.cost.per_query) <= 60
    assert report.cost_at(0.99) is None
    rounds = evaluate(CASCADE, HISTORY[0], ATTRIBUTES, sequential=True, curves=False)["Cascade"].rounds
    assert rounds.mean == 100 + 15


def test_ties_count_and_missing_cells_take_their_value():
    matrix = np.array([[1.0, np.nan], [1.0, 0.5], [2.0, 9.0], [1.0, 0.5]])
    assert evaluate(Cascade(["cheap"], 2), matrix[::-1], ATTRIBUTES, k=1)["Cascade"].recall.mean == 1


def test_names_table_warnings_and_progress():
    seen = []
    fitted = Cascade.fit(HISTORY, ATTRIBUTES, k=30)
    evaluation = evaluate([CASCADE, fitted, Exhaustive()], HISTORY, ATTRIBUTES, progress=seen.append)
    assert list(evaluation) == ["Cascade", "Cascade 2", "Exhaustive"]
    assert seen == sorted(seen)
    assert seen[-1] == 1
    assert "Exhaustive  1.000 (1.000-1.000)  1.000 (1.000-1.000)" in str(evaluation)
    assert "Cascade 2: the cascade was tuned for k=30" in str(evaluation)


def test_plot(tmp_path):
    evaluation = evaluate({"ours at $5^$": CASCADE, "everything": Exhaustive()}, HISTORY, ATTRIBUTES)
    evaluation.plot(tmp_path / "curves.svg")
    assert "everything" in (tmp_path / "curves.svg").read_text()
    with pytest.raises(ArgumentError, match=r"curves\.doc"):
        evaluation.plot(tmp_path / "curves.doc")


def test_plot_names_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(TopKError, match=r"async-topk\[plot\]"):
        evaluate(Exhaustive(), HISTORY, ATTRIBUTES).plot(tmp_path / "curves.png")


def recorded(attributes, matrices, **fields):
    """A history in which each query has its own entry of each field."""
    queries = [
        Query(f"q{number}", (), matrix, **{name: each[number] for name, each in fields.items()})
        for number, matrix in enumerate(matrices)
    ]
    return History([attribute.name for attribute in attributes], queries)


def test_ndcg_by_hand():
    attributes = [Attribute("distance", 0, 1), Attribute("expensive", 1, 3)]
    matrix = np.array([[0.1, 3], [0.3, 4], [0.2, 2], [0.4, 1]])
    labels = [np.array([3, np.nan, 1, -2]), np.zeros(4), np.full(4, np.nan)]
    history = recorded(attributes, [matrix] * 3, labels=labels)
    evaluation = evaluate(Exhaustive(), history, attributes, k=2)
    expected = (3 / np.log2(3)) / (3 + 1 / np.log2(3))
    assert evaluation["Exhaustive"].ndcg.per_query == pytest.approx((expected, 0))
    assert evaluation.everything == pytest.approx((1, 1, 1, expected / 2))
    assert evaluation.alone["expensive"] == pytest.approx((0.75, 1, 1, expected / 2))
    assert evaluation.alone["distance"] == pytest.approx((0.25, 0.5, 1, 1 / 2))
    assert "distance alone" in str(evaluation)


def test_ndcg_agrees_with_scikit_learn_and_is_plotted(tmp_path):
    metrics = pytest.importorskip("sklearn.metrics")
    labels = [np.clip(matrix.sum(axis=1).round(), 0, 3) for matrix in HISTORY]
    evaluation = evaluate([Exhaustive(), CASCADE], recorded(ATTRIBUTES, HISTORY, labels=labels), ATTRIBUTES)
    expected = [metrics.ndcg_score([y], [x @ [1, -0.7]], k=10) for x, y in zip(HISTORY, labels, strict=True)]
    assert evaluation["Exhaustive"].ndcg.per_query == pytest.approx(expected)
    saved = json.loads(json.dumps(evaluation.to_dict(), allow_nan=False))
    assert saved["everything"]["ndcg"] == pytest.approx(np.mean(expected))
    cascade = saved["strategies"]["Cascade"]
    assert [each["recall"] for each in cascade["ndcg_curve"]] == [each["recall"] for each in cascade["curve"]]
    assert cascade["ndcg_curve"][-1]["ndcg"] == pytest.approx(np.mean(expected))
    evaluation.plot(tmp_path / "curves.svg")
    assert "cheap alone" in (tmp_path / "curves.svg").read_text()


def test_without_labels_there_is_no_ndcg():
    evaluation = evaluate(CASCADE, HISTORY, ATTRIBUTES)
    assert (evaluation["Cascade"].ndcg, evaluation.everything, evaluation.alone) == (None, None, {})
    assert "nDCG" not in str(evaluation)


def test_each_candidate_costs_its_own_tokens_and_known_values_take_no_round_trip():
    attributes = [
        Attribute("retriever", 0.5, 0),
        Attribute(
            "judge", 1, 0, request_cost=3, token_cost=0.01, output_token_cost=0.5, limits=Limits(batch_size=4)
        ),
    ]
    rng = np.random.default_rng(0)
    tokens = [np.column_stack([rng.integers(5, 500, len(m)), rng.integers(1, 4, len(m))]) for m in HISTORY]
    history = recorded(attributes, HISTORY, tokens=[{"judge": each * 1.0} for each in tokens])
    evaluation = evaluate([Cascade(["retriever"], 15), Exhaustive()], history, attributes, curves=False)
    report = evaluation["Cascade"]
    for query, matrix in enumerate(HISTORY):
        prices = tokens[query] @ [0.01, 0.5]
        cost = prices[np.argsort(-matrix[:, 0])[:15]].sum() + 4 * 3
        assert report.cost.per_query[query] == pytest.approx(cost)
        full_cost = prices.sum() + 3 * np.ceil(len(matrix) / 4)
        assert report.cost_fraction.per_query[query] == pytest.approx(cost / full_cost)
    assert (report.rounds.mean, report.requests.mean) == (1, 4)
    assert evaluation["Exhaustive"].cost_fraction.mean == pytest.approx(1)
    for report in evaluate(
        [Cascade(["retriever"], 40), Exhaustive()], history, attributes, budget=100
    ).values():
        assert 70 < min(report.cost.per_query) <= max(report.cost.per_query) <= 100


def test_weights_are_the_recorded_ones_or_a_sample_dealt_in_turn():
    sample = [{"expensive": 0.0}, {"expensive": -9.0, "cheap": 0.1}]
    history = recorded(ATTRIBUTES, HISTORY, weights=sample * 4)
    expected = []
    for number, matrix in enumerate(HISTORY):
        best = np.argsort(-matrix @ [[1, 0], [0.1, -9]][number % 2])[:10]
        expected.append(np.isin(best, np.argsort(-matrix[:, 0])[:15]).mean())

    def recalls(history, **options):
        return evaluate(CASCADE, history, ATTRIBUTES, curves=False, **options)["Cascade"].recall.per_query

    assert recalls(history) == recalls(HISTORY, weights=sample) == tuple(expected)
    assert recalls(history, weights={}) == recalls(HISTORY) != tuple(expected)
    with pytest.raises(
        ArgumentError, match=r"MPro cannot replay query 'q0'.*weights=\{\}.*fitted with weight"
    ):
        evaluate(MPro.fit(HISTORY, ATTRIBUTES), history, ATTRIBUTES)


def test_a_model_is_given_missing_values_as_nan():
    attributes = [Attribute("a", cost=1), Attribute("b", cost=1)]
    matrix = np.array([[1.0, 2.0], [np.nan, 0.0], [3.0, 1.0]])
    history = recorded(attributes, [matrix], labels=[np.array([0.0, 1.0, 0.0])])
    evaluation = evaluate(
        Exhaustive(), history, attributes, 1, score=lambda x: 9 * np.isnan(x[:, 0]) + x[:, 1]
    )
    assert evaluation["Exhaustive"].recall.mean == evaluation["Exhaustive"].ndcg.mean == 1


class Staged(Exhaustive):
    def _round_trip_sweep(self):
        return [CASCADE, Sample(1.0)]


def test_cost_against_round_trips(tmp_path):
    evaluation = evaluate(Staged(), HISTORY, ATTRIBUTES)
    whole, staged = evaluation["Staged"].round_trips
    cascade = evaluate(CASCADE, HISTORY, ATTRIBUTES, curves=False)["Cascade"]
    assert whole == (1, 1, 1, None)
    assert staged == pytest.approx((cascade.cost_fraction.mean, cascade.recall.mean, 2, None))
    assert f"2.0          {staged.cost_fraction:.3f}" in str(evaluation)
    evaluation.plot(tmp_path / "curves.svg")
    assert "round trips" in (tmp_path / "curves.svg").read_text()
    assert not evaluate(Staged(), HISTORY, ATTRIBUTES, curves=False)["Staged"].round_trips
    assert evaluate(Staged(), HISTORY, ATTRIBUTES, curves=False, round_trips=True)["Staged"].round_trips


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"strategies": []}, "empty"),
        ({"strategies": Exhaustive}, "the class Exhaustive"),
        ({"strategies": "plan.json"}, "plan.json"),
        ({"strategies": {1: CASCADE}}, "name"),
        ({"strategies": Cascade(["other"], 5)}, "'other'"),
        ({"history": []}, "empty"),
        ({"k": 0}, "k must"),
        ({"budget": -1}, "budget"),
        ({"confidence": 95}, "confidence"),
        ({"weights": []}, "weights is empty"),
        ({"weights": [1.0, 2.0]}, "weights must map attribute names"),
        ({"weights": {"dera": 1.0}}, "'dera', which is no attribute"),
        ({"weights": {"expensive": 1.0}, "score": np.sum}, "the score is a model"),
        ({"progress": 3}, "progress must be a function"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ArgumentError, match=message):
        evaluate(**{"strategies": CASCADE, "history": HISTORY, "attributes": ATTRIBUTES} | arguments)
