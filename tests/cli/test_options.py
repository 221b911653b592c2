"""Every option of `top_k` reaches a query from the command line."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from async_topk import Attribute, Exhaustive, __version__, evaluate, read_history
from async_topk._cli.query_files import LINE_KEYS
from async_topk._scheduler.arguments import QUERY_KEYS, ArgumentReader

CONFIG = "attributes.a = { weight = 1, cost = 0 }\n"
LINE = {"ids": ["x", "y", "z"], "known": {"a": [1, 3, 2]}}
# Each option has a value that is not its default, as a line gives it and, if it has one, as its flag does.
IN_A_LINE = LINE | {
    "k": 2,
    "min_score": 0.5,
    "budget": 7.0,
    "timeout": 60.0,
    "on_error": "degrade",
    "context": {"query": "shoes"},
    "weights": {"a": 2.0},
    "texts": ["one", "two", "three"],
    "name": "first",
}
FLAGS = "-k 2 --min-score 0.5 --budget 7 --timeout 60 --on-error degrade --context query=shoes --weight a=2"
WITH_NO_FLAG = ("ids", "known", "texts", "name")


@pytest.fixture(autouse=True)
def config(empty_folder):
    Path("topk.toml").write_text(CONFIG)


@pytest.fixture
def calls(monkeypatch):
    """Lists the arguments that queries are made with. The last are those that the client was given."""
    seen, read = [], ArgumentReader.read

    def noted(self, call):
        seen.append(call._asdict())
        return read(self, call)

    monkeypatch.setattr(ArgumentReader, "read", noted)
    return seen


def test_these_tests_cover_every_option():
    assert set(IN_A_LINE) == set(LINE_KEYS) == set(QUERY_KEYS) - {"strategy"}


def test_a_line_gives_every_option_in_place_of_the_flags(cli, calls):
    other_flags = "-k 9 --min-score 9 --budget 9 --timeout 9 --context query=hats --weight a=9"
    assert cli(f"query --queries - {other_flags}", json.dumps(IN_A_LINE)).code == 0
    assert calls[-1] == IN_A_LINE | {"strategy": None}


@pytest.mark.parametrize(("given", "text"), [("--queries -", json.dumps(LINE)), ("-", "id,a\nx,1\n")])
def test_the_flags_give_every_other_option(cli, calls, given, text):
    assert cli(f"query {given} {FLAGS} -s exhaustive", text).code == 0
    assert isinstance(calls[-1]["strategy"], Exhaustive)
    for key in IN_A_LINE.keys() - set(WITH_NO_FLAG):
        assert calls[-1][key] == IN_A_LINE[key], key


@pytest.mark.parametrize(
    ("flag", "own", "winners"),
    [
        ("", {}, ["y", "z"]),
        ("--min-score 2.5", {}, ["y"]),
        ("--min-score=-inf", {}, ["y", "z", "x"]),
        ("--min-score 2.5", {"min_score": 4}, []),
    ],
)
def test_the_minimum_score_is_the_lines_or_the_flags_or_the_configs(cli, flag, own, winners):
    Path("topk.toml").write_text(f"min_score = 2\n{CONFIG}")
    assert json.loads(cli(f"query --queries - --json {flag}", json.dumps(LINE | own)).out)["ids"] == winners


@pytest.mark.parametrize(("key", "flag"), [("min_score = 0.9", ""), ("", "--min-score 0.9")])
def test_evaluate_replays_with_the_minimum_score(cli, key, flag):
    Path("topk.toml").write_text(f"{key}\nattributes.a = {{ weight = 1, cost = 1 }}")
    values = np.random.default_rng(0).random((4, 10, 1))
    pd.DataFrame({"a": values.ravel(), "query": np.arange(40) // 10}).to_csv("past.csv", index=False)
    report = json.loads(cli(f"evaluate past.csv -s exhaustive -k 3 --budget 5 --json {flag}").out)

    def replayed(**options):
        strategies, attributes = {"exhaustive": Exhaustive()}, [Attribute("a", 1, 1)]
        return evaluate(strategies, values, attributes, 3, budget=5, curves=False, **options).to_dict()

    assert report["strategies"] == replayed(min_score=0.9)["strategies"] != replayed()["strategies"]


def test_recorded_queries_keep_their_names(cli):
    lines = "\n".join(json.dumps(LINE | {"name": name}) for name in ("topic-301", 302))
    assert cli("query --queries - --record past --concurrency 1", lines).code == 0
    assert list(read_history("past", [Attribute("a", 1, 0)]).queries) == ["topic-301", "302"]


def test_a_trec_run_keeps_the_order_of_ties(cli):
    line = {"name": "301", "ids": ["007", "d2", "d3"], "known": {"a": [2, 2, 5]}}
    assert cli("query --queries - -f trec", json.dumps(line)).out.splitlines() == [
        "301 Q0 d3 1 5.0 async-topk",
        "301 Q0 007 2 2.0 async-topk",
        "301 Q0 d2 3 1.9999999 async-topk",
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"name": "my query"}, "cannot hold the name 'my query'"),
        ({"ids": ["a b", "y", "z"]}, "cannot hold the id 'a b'"),
        ({"name": "1"}, "cannot hold two queries named '1'"),
    ],
)
def test_what_a_trec_run_cannot_hold_is_refused(cli, change, message):
    code, out, err = cli("query --queries - -f trec", f"{json.dumps(LINE)}\n{json.dumps(LINE | change)}")
    assert (code, out) == (2, "")
    assert message in err


def test_version(cli):
    assert cli("--version").out == f"async-topk {__version__}\n"
