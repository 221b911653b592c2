import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from async_topk import Attribute, Cascade, evaluate, load_strategy
from async_topk._history import append_query

ATTRIBUTES = [Attribute("a", 3, 1), Attribute("b", -1, 4), Attribute("c", 0.5, 9)]
MATRICES = np.random.default_rng(0).normal(size=(10, 40, 3))
TABLE = "Name;Weight;Cost\na;3;1\nb;-1;4\nc;0,5;9\n"
CONFIG = "".join(
    f'[attributes.{each.name}]\nweight = {each.weight}\ncost = {each.cost}\nsource.url = "${{UNSET_URL}}"\n'
    for each in ATTRIBUTES
)


@pytest.fixture(autouse=True)
def files(empty_folder):
    frame = pd.DataFrame(MATRICES.reshape(-1, 3), columns=["a", "b", "c"])
    frame.assign(query=np.arange(400) // 40).to_csv("past.csv", index=False)
    Path("topk.toml").write_text(CONFIG)
    Path("attributes.csv").write_text(TABLE)


@pytest.mark.parametrize("kind", ["Adaptive", "Cascade", "PR", "MPro", "UB"])
def test_each_strategy_is_fitted_with_no_secret_and_saved(cli, kind):
    code, out, err = cli(f"fit past.csv -s {kind} -k 3")
    assert code == 0
    assert err == ""
    assert f"Fitted {kind} on 10 queries" in out
    assert type(load_strategy("plan.json")).__name__ == kind


def test_a_table_of_attributes_gives_the_same_plan_as_python(cli):
    out = cli("fit past.csv --attributes attributes.csv -s cascade -k 3 --recall 0.8 -o own.json --json").out
    Cascade.fit(MATRICES, ATTRIBUTES, 3, 0.8).save("expected.json")
    assert Path("own.json").read_text() == Path("expected.json").read_text()
    assert json.loads(out)["rows"] == 400


def test_evaluate_fits_on_earlier_queries_and_replays_later_ones(cli):
    report = json.loads(cli("evaluate past.csv -s cascade -k 3 --json").out)
    expected = evaluate(Cascade.fit(MATRICES[:7], ATTRIBUTES, 3), MATRICES[7:], ATTRIBUTES, 3, curves=False)
    assert report == expected.to_dict() | {"train_queries": 7}


def test_evaluate_shows_relevance_from_labels_in_parts(cli):
    frame = pd.read_csv("past.csv").assign(grade=lambda frame: (frame["a"] > 1).astype(int))
    frame[:200].to_csv("first.csv", index=False)
    frame[200:].to_csv("second.csv", index=False)
    command = "evaluate first.csv second.csv -s exhaustive -k 3 --label-column grade"
    report = json.loads(cli(f"{command} --json").out)
    with_a_relevant_row = np.mean([(matrix[:, 0] > 1).any() for matrix in MATRICES])
    assert (report["queries"], report["alone"]["a"]["ndcg"]) == (10, pytest.approx(with_a_relevant_row))
    assert all(text in cli(command).out for text in ("nDCG@3", "a alone", "reading everything"))


def test_a_table_of_attributes_can_price_by_token(cli):
    Path("attributes.csv").write_text("name,weight,cost,token_cost\na,1,0,\nb,1,0,0.5\n")
    pd.read_csv("past.csv").assign(n=7).to_csv("past.csv", index=False)
    out = cli("evaluate past.csv -c attributes.csv -s exhaustive --tokens-column b=n --json").out
    assert json.loads(out)["strategies"]["exhaustive"]["cost"]["mean"] == 40 * 7 * 0.5


def test_an_option_may_serve_only_one_of_two_histories(cli):
    for matrix in MATRICES:
        append_query("recorded", range(40), list("abc"), matrix)
    pd.read_csv("past.csv").rename(columns={"query": "day"}).to_csv("past.csv", index=False)
    report = json.loads(cli("evaluate past.csv --train recorded -s mpro --query-column day --json").out)
    assert (report["queries"], report["train_queries"]) == (10, 10)


def test_a_saved_strategy_is_replayed_on_every_query_at_its_own_k(cli):
    cli("fit past.csv -s pr -k 4")
    code, out, err = cli("evaluate past.csv -s plan.json -s exhaustive --plot curves.svg")
    assert code == 0
    assert "Top 4 over 10 queries." in out
    assert "Cost at 0.95" in out
    assert "looks too good" in err
    assert "<svg" in Path("curves.svg").read_text()


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("fit past.csv -o past.csv", "would be overwritten"),
        ("fit past.csv -o topk.toml", "would be overwritten"),
        ("fit past.csv -o absent/plan.json", "cannot write"),
        ("fit past.csv --recall 95", "recall must be at most 1"),
        ("fit past.csv --alpha 0.1", "--alpha applies only to fitting pr"),
        ("fit past.csv --query-column day", "no column is named 'day'"),
        ("fit past.csv --column a=z", "no column is named 'z'"),
        ("fit past.csv -c past.csv", "no column is named"),
        ("evaluate past.csv --plot curves.txt", "--plot must name"),
        ("evaluate past.csv --test-share 30", "--test-share"),
        ("evaluate past.csv -s exhaustive --train past.csv", "cannot apply"),
        ("evaluate past.csv --train past.csv --test-share 0.5", "not both"),
        ("evaluate past.csv -s adaptiv", "adaptiv"),
    ],
)
def test_bad_input_is_one_line(cli, command, message):
    code, out, err = cli(command)
    assert code == 2
    assert out == ""
    assert message in err
    assert err.count("\n") == 1


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (TABLE.replace("b;-1;4", "b;;4"), "line 3: attribute 'b' has no weight"),
        (TABLE.replace(";4", ";-4"), "line 3: cost of attribute 'b' must not be negative"),
        (TABLE.replace("b;", "a;"), "'a' is repeated"),
        ("name,weight,cost,low\na,1,1,0\n", "has no high"),
    ],
)
def test_a_mistake_in_a_table_of_attributes(cli, table, message):
    Path("attributes.csv").write_text(table)
    assert message in cli("fit past.csv -c attributes.csv").err
