import json
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from async_topk import ArgumentError, Attribute, Cascade, Client, Exhaustive, Sample, TopKError, evaluate

ATTRIBUTES = [Attribute("cheap", 1.0, 1, request_cost=2), Attribute("dear", -0.7, 9, missing=0.5)]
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
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ArgumentError, match=message):
        evaluate(**{"strategies": CASCADE, "history": HISTORY, "attributes": ATTRIBUTES} | arguments)
