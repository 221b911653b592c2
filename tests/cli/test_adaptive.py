"""The options and the output of `fit` and `evaluate` that are Adaptive's."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pytest

from async_topk import Adaptive, Attribute, load_strategy
from async_topk._history import append_query

ATTRIBUTES = [Attribute("a", 3, 1), Attribute("b", -1, 4), Attribute("c", 0.5, 9)]
MATRICES = np.random.default_rng(0).normal(size=(10, 60, 3))
WEIGHTS = [{"b": -0.5}, {"b": -2.0}]


@pytest.fixture(autouse=True)
def files(empty_folder):
    tables = (f"attributes.{a.name} = {{ weight = {a.weight}, cost = {a.cost} }}\n" for a in ATTRIBUTES)
    Path("topk.toml").write_text("".join(tables))
    for matrix in MATRICES:
        append_query("history.jsonl", range(60), list("abc"), matrix)


def test_the_manuals_commands_show_cost_against_round_trips(cli):
    page = (Path(__file__).parents[2] / "docs" / "cli.md").read_text()
    block = re.search(r"## Fitting.*?```sh\n(.*?)```", page, re.DOTALL)[1]
    fit, evaluate = (cli(shlex.split(line)[1:]) for line in block.splitlines())
    strategy = load_strategy("five.json")
    assert not strategy.ranked
    assert strategy.k == 5
    assert len(strategy.round_trips) > 1
    for rounds, cost in strategy.round_trips:
        assert re.search(rf"{rounds} +{cost:.1%}", fit.out)
    assert "cost against round trips" in evaluate.out
    assert Path("curves.png").exists()


def test_advice_is_shown_where_little_can_be_saved(cli):
    _, out, err = cli("fit history.jsonl -k 50 --json")
    advice = json.loads(out)["advice"]
    assert advice
    assert [err.count(sentence) for sentence in advice] == [1] * len(advice)


@pytest.mark.parametrize("text", [json.dumps(WEIGHTS), "\n".join(map(json.dumps, WEIGHTS))])
def test_a_sample_of_weights_gives_the_same_plan_as_python(cli, text):
    assert cli("fit history.jsonl -k 3 --weights -", text).code == 0
    Adaptive.fit(MATRICES, ATTRIBUTES, 3, weights=WEIGHTS).save("expected.json")
    assert Path("plan.json").read_text() == Path("expected.json").read_text()


def test_recorded_weights_leave_only_adaptive_to_evaluate(cli):
    for matrix, weights in zip(MATRICES, WEIGHTS * 5, strict=True):
        append_query("varied", range(60), list("abc"), matrix, weights=weights)
    assert list(json.loads(cli("evaluate varied -k 3 --json").out)["strategies"]) == ["Adaptive"]
